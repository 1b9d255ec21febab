"""Two states with no fields are an Ising model: J for agreeing ends is J / 2 + J s s' / 2. State 0 is the spin +1."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import Weights
from wickgraph.models.asking import Asking, Question, single_values
from wickgraph.models.ising.part import SpinPart
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.models.part import StatePart
from wickgraph.models.result import Lowest, Result, energy_of
from wickgraph.routes.choice import Way
from wickgraph.runtime.arrays import Array

T = TypeVar("T")

_SHARPER = 64  # than the demand, for what the constant takes away
_LEAST_GRADIENT = 1 / _SHARPER
_TIGHTEST = 1e-14


class NeedsTables(Exception):
    """As spins, this would cancel or be untrue, and a contraction of the tables would not."""


def are_spins(rows: GivenRows, has_tables: bool) -> bool:
    """Whole tables must look the same with both states exchanged, and evidence would tell those apart."""
    floats, originals = rows.weights
    if (floats == -np.inf).any():
        return False
    if not has_tables:
        return True
    tables = originals.reshape(len(originals), originals.shape[1] // 4, 4)
    return rows.given is None and bool((tables == tables[..., ::-1]).all())


class SpinView(StatePart):
    rows: GivenRows

    def __init__(self, spins: SpinSolver, question: Question, rows: GivenRows, has_tables: bool) -> None:
        super().__init__(question, rows, rows.weights.floats.shape[1])
        self._spins, self._has_tables = spins, has_tables

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        raise NeedsTables

    def _halves(self, values: Array, sign: int) -> Array:
        """Give the couplings for the sign -1, and the constants for 1."""
        halves = np.asarray(values if values.dtype != object else np.frompyfunc(Fraction, 1, 1)(values)) / 2
        return np.asarray(halves[:, ::4] + sign * halves[:, 1::4] if self._has_tables else halves)

    def in_spins(self, rows: GivenRows, work: Callable[[SpinPart], T]) -> T:
        weights = Weights(*(self._halves(each, -1) for each in rows.weights))
        given = None if rows.given is None else np.where(rows.given < 0, 0, 1 - 2 * rows.given).astype(np.int8)
        directions = None if rows.directions is None else self._halves(rows.directions, -1)
        return self._spins.in_parts(self.question, GivenRows(weights, rows.beta, directions, given=given), work)

    def constants(self, rows: Rows) -> tuple[Array, Array]:
        """Give [row] the part of minus the energy that all states have, and what rounding may do to any state's."""
        floats = rows.weights.floats
        return self._halves(floats, 1).sum(axis=1), 2.0**-49 * np.abs(floats).sum(axis=1)

    def settle(self, rows: Rows, demand: Demand) -> tuple[Settled, str]:
        assert isinstance(rows, GivenRows)
        if demand.curvature and self._has_tables:
            raise NeedsTables
        constant, rounding = (each * rows.betas[:, 0] for each in self.constants(rows))
        own = replace(demand, tolerance=max(demand.tolerance / 4, _TIGHTEST), width=None)
        settled, method = self.in_spins(rows, lambda part: part.sums(own))
        log_z = settled.log_z + constant.real
        is_small = (np.abs(1 + settled.gradient).max(axis=1, initial=0) < 1) & demand.gradient
        if (settled.error > demand.allowed_error(log_z) / 2).any() or is_small.any():
            own = replace(own, tolerance=_TIGHTEST, gradient_tolerance=demand.gradient_tolerance / _SHARPER)
            settled, method = self.in_spins(rows, lambda part: part.sums(own))
        derivatives = (settled.derivatives + (np.arange(demand.order) == 0)[:, None]) / 2
        if self._has_tables:
            derivatives = np.stack([derivatives, 1 - derivatives, 1 - derivatives, derivatives], axis=3) / 2
            derivatives = derivatives.reshape(len(rows), demand.order, self.width * bool(demand.order))
        sign = settled.sign * np.exp(1j * constant.imag) if rows.is_complex else settled.sign
        settled = replace(
            settled,
            log_z=settled.log_z + constant.real,
            sign=sign,
            error=settled.error + np.abs(rounding),
            derivatives=derivatives,
        )
        largest = np.abs(settled.gradient).max(axis=1, initial=0 if settled.gradient.size else 1)
        if (settled.error > demand.allowed_error(settled.log_z)).any() or (
            np.maximum(largest, demand.gradient_scale) < _LEAST_GRADIENT
        ).any():
            raise NeedsTables
        return settled, method

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        means = self.in_spins(self.rows, lambda part: part.means(single_values(self._spins.graph.vertex_count)))
        return replace(result, marginals=np.stack([1 + means, 1 - means], axis=2) / 2)

    def draw(self, drawing: Drawing) -> Array:
        return np.asarray(self.in_spins(self.rows, lambda part: part.draw(drawing.at(part.places))) < 0, np.int8)

    def lowest(self, twisted: bool) -> Lowest:
        spins, _, errors = self.in_spins(self.rows, lambda part: part.lowest(False))
        states, scores = (1 - spins) // 2, self.rows.weights.floats * np.sign(self.rows.betas)
        first, second = states[:, 0, self._spins.graph.edge_indices.T].swapaxes(0, 1)
        if self._has_tables:
            terms = np.take_along_axis(scores, 4 * np.arange(first.shape[1]) + 2 * first + second, axis=1)
        else:
            terms = scores * (first == second)
        errors = errors + self.constants(self.rows)[1] * self._has_tables
        return Lowest(states, np.array([[energy_of(row)] for row in terms]), errors)
