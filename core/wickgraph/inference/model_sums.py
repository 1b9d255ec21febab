"""ln Z of any model under its evidence, as a function of the parameters that a fit moves."""

from dataclasses import dataclass, replace

import numpy as np

from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.asking import Question
from wickgraph.models.part import Part
from wickgraph.models.solver import Solver
from wickgraph.runtime.arrays import Array


@dataclass(frozen=True)
class ModelSums:
    solver: Solver[Part]
    question: Question
    given: Array | None = None
    is_free: Array | None = None  # which weights are parameters, if not all
    rest: float = 0.0  # the value of the others
    takes_exponentials: bool = False  # whether the parameters are the logarithms of the weights

    def weights(self, parameters: Array, rest: float | None = None) -> Array:
        """Give [..., weight] with these numbers in the parameters' places."""
        if self.is_free is None:
            return parameters
        weights = np.full((*parameters.shape[:-1], len(self.is_free)), self.rest if rest is None else rest)
        weights[..., self.is_free] = parameters
        return weights

    def settle(self, rows: Rows, demand: Demand) -> Settled:
        count = max(len(rows), 1 if self.given is None else len(self.given))
        values = np.broadcast_to(rows.weights.floats, (count, rows.weights.floats.shape[1]))
        slopes = np.exp(values) if self.takes_exponentials else np.ones((1, 1))
        along = None if rows.directions is None else rows.directions * slopes
        own = GivenRows.of(
            self.weights(slopes if self.takes_exponentials else values),
            np.ones(1) if self.solver.has_temperature else None,
            None if along is None else self.weights(along, 0),
            given=self.given,
        )
        if self.takes_exponentials and demand.curvature:  # the chain rule needs the gradient too
            demand = replace(demand, gradient_scale=0)
        settled = self.solver.in_parts(self.question, own, lambda part: part.sums(demand)[0])
        if demand.order == 0:
            return settled
        derivatives = settled.derivatives if self.is_free is None else settled.derivatives[..., self.is_free]
        derivatives = derivatives * slopes[:, None]
        if self.takes_exponentials and demand.curvature:
            derivatives[:, 1] += derivatives[:, 0] * rows.directions
        return replace(settled, derivatives=derivatives)
