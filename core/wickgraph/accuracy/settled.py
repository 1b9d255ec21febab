"""What is asked of ln Z and its derivatives, and the answers to it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from wickgraph.runtime.arrays import Array

DEFAULT_TOLERANCE = 1e-10
GRADIENT_TOLERANCE = 1e-7  # of the largest entry
NEGLIGIBLE = 1e-290  # a derivative's error this near underflow counts as none


@dataclass(frozen=True)
class Demand:
    tolerance: float = DEFAULT_TOLERANCE
    gradient: bool = False
    exact: bool = False
    width: int | None = None  # how many of the derivatives' entries the caller sees
    curvature: bool = False  # with `gradient`: also the Hessian times each row's direction
    gradient_tolerance: float = GRADIENT_TOLERANCE
    gradient_scale: float = 0.0  # a gradient smaller than this needs only absolute accuracy
    curvature_tolerance: float = GRADIENT_TOLERANCE
    slopes_at_zero: bool = False  # whether dZ / d weights is needed also where Z = 0
    log_scale: float | None = None  # if given, the tolerance is relative to Z itself, or to exp(this) if that is larger

    @property
    def order(self) -> int:
        """Of the highest derivative that is asked for."""
        return self.gradient + self.curvature

    def allowed_error(self, log_z: Any, xp: Any = np) -> Any:
        if self.log_scale is None:
            return self.tolerance * xp.maximum(1, xp.abs(log_z))
        return self.tolerance * xp.exp(xp.clip(self.log_scale - log_z, 0, 700))

    def allowed_in_derivatives(self, largest: Any, xp: Any = np) -> Any:
        """[row, order], from the size of each derivative's largest entry."""
        tolerances = np.array([[self.gradient_tolerance, self.curvature_tolerance]])[:, : self.order]
        return tolerances * xp.maximum(largest, np.array([[self.gradient_scale, 0]])[:, : self.order]) + NEGLIGIBLE


CURVATURE_ALONE = Demand(1e-6, gradient=True, curvature=True, gradient_scale=np.inf)


@dataclass
class Settled:
    """Arrays with one entry for each row."""

    log_z: Array
    sign: Array
    error: Array
    precision: Array  # of strings
    derivatives: Array  # [row, order, weight], of ln Z; where Z = 0, of Z itself
    derivative_errors: Array  # [row, order], in any one entry; infinite where only the demand is known to be met
    exact: Array
    other_logs: Array  # [row, sum]: ln of the network's further sums, each within the demand

    @classmethod
    def of(
        cls,
        precision: str,
        log_z: Array,
        sign: Array,
        error: Array,
        derivatives: Array,
        other_logs: Array | None = None,
    ) -> "Settled":
        count, others = len(log_z), np.zeros((len(log_z), 0)) if other_logs is None else other_logs
        unknown, precisions = np.full(derivatives.shape[:2], np.inf), np.array([precision] * count, object)
        return cls(log_z, sign, error, precisions, derivatives, unknown, np.empty(count, object), others)

    @classmethod
    def of_no_rows(cls, weight_count: int, dtype: Any, demand: Demand) -> "Settled":
        derivatives = np.zeros((0, demand.order, weight_count), dtype)[..., : demand.width]
        return cls.of("float64", np.zeros(0), np.zeros(0, dtype), np.zeros(0), derivatives)

    @property
    def gradient(self) -> Array:
        """[row, weight], with no columns unless it was asked for."""
        return self.derivatives[:, 0] if self.derivatives.shape[1] else np.zeros((len(self), 0), self.derivatives.dtype)

    @property
    def curvature(self) -> Array:
        """[row, weight]: the Hessian times the row's direction."""
        return self.derivatives[:, 1]

    def __len__(self) -> int:
        return len(self.log_z)

    def __getitem__(self, rows: Any) -> "Settled":
        return Settled(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Any, answers: "Settled") -> None:
        for field in fields(self):
            if (values := getattr(answers, field.name)).size:
                getattr(self, field.name)[rows] = values
