"""What a caller asks of `evaluate`: the outputs, and their accuracy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, Demand
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.errors import WickgraphError, brief

OUTPUTS = ("log_z", "sign", "error", "precision", "grad", "grad_z", "exact", "hvp")


class Question(NamedTuple):
    """What decides the shape of a computation, beside the graph. The numbers come as `Rows`.

    With evidence, a row's case is its `given`. An Ising row has its couplings, and then a field for each of
    `field_spins`.
    """

    method: str = PFAFFIAN
    field_spins: tuple[int, ...] = ()
    has_evidence: bool = False


def read_outputs(outputs: Iterable[str], known: Iterable[str] = OUTPUTS) -> set[str]:
    asked = {outputs} if isinstance(outputs, str) else set(outputs)
    if unknown := asked.difference(known):
        raise WickgraphError(
            "unsupported_output",
            f"outputs: this model has no {brief(min(unknown))}. Choose from {', '.join(known)}.",
        )
    return asked


def has_gradient(asked: set[str]) -> bool:
    return bool(asked & {"grad", "grad_z"})


@dataclass(frozen=True)
class Accuracy:
    tolerance: float
    atol: float

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and 1e-15 <= self.tolerance <= 1):
            raise WickgraphError("invalid_tolerance", f"tolerance: got {brief(self.tolerance)}. Give 1e-15 to 1.")
        if not (isinstance(self.atol, int | float) and 0 <= self.atol < math.inf):
            raise WickgraphError(
                "invalid_tolerance", f"atol: got {brief(self.atol)}. Give a finite number of 0 or more."
            )

    def demand(self, asked: set[str], rows: Rows, width: int) -> Demand:
        """dZ / d weights is the gradient times Z, so neither a wide tolerance nor `atol` would be harmless to it."""
        if "grad_z" in asked:
            return Demand(min(self.tolerance, DEFAULT_TOLERANCE), True, "exact" in asked, width)
        scale = self.atol and min(self.atol / GRADIENT_TOLERANCE / float(np.abs(rows.betas).max(initial=1)), 1e300)
        return Demand(self.tolerance, "grad" in asked, "exact" in asked, width, gradient_scale=scale)
