"""What is asked of a batch of rows, and the answers to it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from wickgraph.runtime.arrays import Array

DEFAULT_TOLERANCE = 1e-10
GRADIENT_TOLERANCE = 1e-7  # of the largest entry
NEGLIGIBLE = 1e-290  # a gradient error this near underflow counts as none


@dataclass(frozen=True)
class Demand:
    tolerance: float = DEFAULT_TOLERANCE
    gradient: bool = False
    exact: bool = False
    width: int | None = None  # how many of the gradient's entries the caller sees
    imaginary: bool = False  # only the gradient's imaginary part is wanted, for a complex step
    gradient_scale: float = 0.0  # a gradient smaller than this needs only absolute accuracy
    gradient_tolerance: float = GRADIENT_TOLERANCE
    absolute: bool = False  # the tolerance applies to Z itself, which is at most 1
    floor: float = 0.0  # a Z that is proved smaller than this is given as 0

    @property
    def part(self) -> Callable[[Array], Array]:
        return lambda gradient: (gradient.imag if self.imaginary else gradient)[..., : self.width]

    def allowed_error(self, log_z: Any, xp: Any = np) -> Any:
        return self.tolerance * xp.maximum(1, xp.exp(xp.minimum(-log_z, 700)) if self.absolute else xp.abs(log_z))


@dataclass
class Settled:
    """Arrays with one entry for each row."""

    log_z: Array
    sign: Array
    error: Array
    precision: Array  # of strings
    gradient: Array  # of ln Z; where Z = 0, of Z itself
    exact: Array
    other_logs: Array  # [row, sum]: ln of the network's further sums, within the same error

    @classmethod
    def of(
        cls, precision: str, log_z: Array, sign: Array, error: Array, gradient: Array, other_logs: Array | None = None
    ) -> "Settled":
        others = np.zeros((len(log_z), 0)) if other_logs is None else other_logs
        return cls(
            log_z, sign, error, np.full(len(log_z), precision, object), gradient, np.full(len(log_z), None), others
        )

    @classmethod
    def blank(cls, rows: Array, demand: Demand) -> "Settled":
        gradient = demand.part(np.zeros_like(rows))[:, : None if demand.gradient else 0]
        return cls.of("float64", np.zeros(len(rows)), np.zeros(len(rows), rows.dtype), np.zeros(len(rows)), gradient)

    def put(self, rows: int | Array, answer: "Settled") -> None:
        for field in fields(self):
            getattr(self, field.name)[np.atleast_1d(rows)] = getattr(answer, field.name)

    def take(self, rows: list[int] | Array) -> "Settled":
        return Settled(*(getattr(self, field.name)[rows] for field in fields(self)))
