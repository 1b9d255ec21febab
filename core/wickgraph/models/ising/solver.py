"""What an Ising model supplies."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import GivenRows
from wickgraph.autodiff.lists import FEWEST_LISTED, ListFunction, in_pieces
from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.inputs.states import StateSpace, spins_on
from wickgraph.models.asking import ARGUMENTS, OPERATIONS, OUTPUTS, Question
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.models.ising.part import SpinPart
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.routes import Ratio, SpinRoute, spin_route
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE, WickEstimate
from wickgraph.models.part import by_pattern
from wickgraph.models.solver import StateSolver
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import embedding_of, vertices_of

T = TypeVar("T")


class SpinSolver(StateSolver[SpinPart]):
    name = "ising"
    layout = "one coupling for each edge"
    offers = frozenset([*OUTPUTS, *ARGUMENTS, *OPERATIONS]) - {"exact", "monomers", "grad_edge_tables"}
    reasons = MappingProxyType({"exact": "Z is a sum of exponentials, and so no fraction"})
    has_temperature = True
    takes_mps = True

    def new_reduction(self) -> HighTemperature:
        return HighTemperature(embedding_of(self.graph))

    @cached_property
    def space(self) -> StateSpace:
        return spins_on(vertices_of(self.graph))

    def terms(self, question: Question) -> Ints:
        return np.array(Conditioned(self.graph, question.field_spins).terms)

    def is_state(self, xp: Any, states: Any) -> Any:
        return (abs(states) == 1).all(axis=-1)

    def is_symmetric(self, question: Question) -> bool:
        return not (question.field_spins or question.has_evidence)

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[SpinPart], T]) -> T:
        given = self.evidence(rows)
        if given is None or len(rows) == 0:
            return work(SpinPart(self, question, rows))

        def in_part(_: Array, places: Ints | slice) -> T:
            return work(SpinPart(self, question, rows[places], given[places], places))

        return by_pattern(given != 0, in_part)

    def one_sweep(self, question: Question) -> Reduction | None:
        if question.is_plain:
            return self.reduction
        if question.has_evidence:
            return None
        return Conditioned(self.graph, question.field_spins).way(question.method).pfaffian

    def function(self, question: Question, products: Ints | None) -> RowFunction:
        if products is not None:
            return _ProductFunction(self, question, products)
        return WickEstimate(self, question) if question.method == WICK_ESTIMATE else super().function(question, None)


class _ProductFunction(ListFunction):
    """The mean of a product of spins. A row's entry is the number of its product."""

    def __init__(self, solver: SpinSolver, question: Question, products: Ints) -> None:
        self._solver = solver
        self._question = question
        self._products = products
        self.length = len(products)
        self._route: SpinRoute | None = None
        if not question.has_evidence:  # now, so that a refusal does not come from a compiled program
            model = Conditioned(solver.graph, question.field_spins)
            self._route = spin_route(model, model.way(question.method))

    def _settled(self, rows: CallRows, order: int) -> Array:
        assert rows.entry is not None
        products = self._products[np.broadcast_to(rows.entry, len(rows))]
        return self._solver.in_parts(self._question, rows, lambda part: part.own_means(products[part.places], order))

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        return self._settled(rows, 0)[:, 0], self._settled(rows, 1) if gradient else np.zeros((len(rows), 0))

    def hessian_times(self, rows: CallRows) -> Array:
        products = np.zeros((len(rows), rows.weights.floats.shape[1]))
        if len(moved := np.flatnonzero(rows.directions.any(axis=1))):
            products[moved] = self._settled(rows[moved], 2)
        return products

    def all_values(self, rows: CallRows) -> Array:
        return self._solver.in_parts(self._question, rows, lambda part: part.means(self._products, is_listed=True))

    def gradient_of_sum(self, rows: CallRows, factors: Array) -> Array:
        gradient, is_open = np.zeros((len(rows), rows.weights.floats.shape[1])), factors != 0
        if len(many := np.flatnonzero(is_open.sum(axis=1) >= FEWEST_LISTED)):
            gradient[many], is_taken = self._solver.in_parts(
                self._question,
                rows[many],
                lambda part: part.gradient_of_sum(self._products, factors[many][part.places]),
            )
            is_open[many] &= ~is_taken
        for places, entries in in_pieces(is_open, gradient.shape[1]):
            found = self._settled(replace(rows[places], entry=entries), 1)
            np.add.at(gradient, places, found * factors[places, entries, None])
        return gradient

    @cached_property
    def _ratio(self) -> Ratio | None:
        return self._route.ratio(self._products) if self._route else None

    def unchecked(self, point: Any, entry: Any) -> tuple[Any, Any]:
        return self._ratio(point, entry, True) if self._ratio else super().unchecked(point, entry)
