"""Dimers at an inverse temperature: each weight is raised to the power beta, by way of its logarithm."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.sharpening import sharpened
from wickgraph.inputs.numbers import Weights, require_floats
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.models.asking import Asking, Question
from wickgraph.models.edges.solver import EdgePart, EdgeSolver
from wickgraph.models.part import StatePart
from wickgraph.models.result import Lowest, Result
from wickgraph.routes.choice import Way
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError

T = TypeVar("T")

_BITS_OF_A_LOGARITHM = 1200  # enough for a product that is as large as float64 allows


def _precise_logarithm(weight: Any) -> Fraction:
    numbers = Numbers(_BITS_OF_A_LOGARITHM)
    mantissa, exponent = map(int, numbers.compute(lambda: numbers.number(weight).log().mid().man_exp()))
    return mantissa * Fraction(2) ** exponent


@np.errstate(all="ignore")
def tempered_rows(solver: EdgeSolver, rows: GivenRows, tolerance: float) -> tuple[GivenRows, Array]:
    """Give log-weights with beta in them, and [row] what their rounding may add to the error of ln Z."""
    if not solver.log_weights:
        if np.iscomplexobj(rows.weights.floats):
            raise WickgraphError("invalid_weights", "beta: complex weights have no single power. Give log-weights.")
        solver.require_distribution(rows.weights)
    logs = solver.natural_rows(rows.weights)
    is_masked = np.broadcast_to(logs == -np.inf, (len(rows), logs.shape[1]))
    floats = np.where(is_masked, 0, logs) * rows.betas
    floats = originals = require_floats(Weights(floats, floats), "beta x ln weights").floats
    rounding = 2.0**-51 * np.sort(np.abs(floats))[:, ::-1][:, : solver.graph.vertex_count // 2].sum(axis=1)
    if (rounding > tolerance / 4).any() and not rows.is_complex:
        exact: Any = np.frompyfunc(Fraction, 1, 1)
        logarithm: Any = exact if solver.log_weights else np.frompyfunc(_precise_logarithm, 1, 1)
        originals = logarithm(np.where(is_masked, 1, rows.weights.originals)) * exact(rows.betas)
        rounding = 0 * rounding
    weights = Weights(np.where(is_masked, -np.inf, floats), np.where(is_masked, -np.inf, originals))
    return GivenRows(weights, given=rows.given), rounding


class TemperedPart(StatePart):
    """Like all derivatives of rows with a beta, its own are over beta."""

    rows: GivenRows

    def __init__(self, solver: EdgeSolver, question: Question, rows: GivenRows, places: Ints | slice) -> None:
        super().__init__(question, rows, solver.weight_count, places)
        self.solver = solver

    def _in_logarithms(self, work: Callable[[EdgePart], T]) -> T:
        rows, _ = tempered_rows(self.solver, self.rows, self.question.accuracy.tolerance)
        return self.solver.natural.in_parts(self.question, rows, work)

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        return self.solver.natural.way(self.question.method, count, gradient, may_split)

    @np.errstate(all="ignore")
    def settle(self, rows: Rows, demand: Demand) -> tuple[Settled, str]:
        assert isinstance(rows, GivenRows)
        logs, rounding = tempered_rows(self.solver, rows, demand.tolerance)
        weights, methods = rows.weights.floats, list[str]()
        slopes = np.ones((1, 1)) if self.solver.log_weights else np.where(weights == 0, 0, 1 / weights)

        def settle_logs(own: GivenRows, demand: Demand) -> Settled:
            halved = replace(demand, tolerance=demand.tolerance / 2, width=None)
            settled, method = self.solver.natural.in_parts(self.question, own, lambda part: part.sums(halved))
            methods.append(method)
            return settled

        if demand.curvature:
            along = rows.directions if self.solver.log_weights else rows.directions * slopes
            settled = settle_logs(replace(logs, directions=along), replace(demand, gradient_scale=0))
            if not self.solver.log_weights:
                bend = np.where(rows.betas == 0, 0, settled.gradient * along / rows.betas)
                settled.derivatives[:, 1] = (settled.curvature - bend) * slopes
        elif demand.gradient:
            settled = sharpened(
                settle_logs, logs, demand, lambda each: each * slopes, np.abs(slopes).max(axis=1, initial=0)
            )
        else:
            settled = settle_logs(logs, demand)
        if (
            demand.gradient
            and not self.solver.log_weights
            and ((weights == 0) & (rows.betas.real <= demand.order)).any()
        ):
            message = "weights: at this beta a weight of 0 has no finite slope. Give log-weights, with -inf for it."
            raise WickgraphError("invalid_weights", message)
        settled.error += rounding
        return settled, methods[0]

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        marginals = self._in_logarithms(lambda part: part.evaluate(Asking(frozenset(["marginals"]))).marginals)
        return replace(result, marginals=marginals)

    def draw(self, drawing: Drawing) -> Array:
        return self._in_logarithms(lambda part: part.draw(drawing.at(part.places)))

    def lowest(self, twisted: bool) -> Lowest:
        return self._in_logarithms(lambda part: part.lowest(twisted))
