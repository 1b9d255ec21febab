"""Evidence, marginals, samples and best states of any model that is a product of small tables, by contraction."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.sharpening import sharpened
from wickgraph.inputs.numbers import Weights
from wickgraph.models.asking import Asking, Question
from wickgraph.models.part import StatePart, by_pattern, by_values
from wickgraph.models.result import Lowest, Result, Settle, energy_of, rounding_of
from wickgraph.routes.choice import MPS, Family, Way, by_contraction, by_matrix_products, cheapest_allowed
from wickgraph.routes.evidence import Restricted, gathered, restriction_of, scattered
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph

T = TypeVar("T")


class FactorModel(NamedTuple):
    """The first `place_count` variables of the family's factors are the state. Logarithms must have powers of 1."""

    family: Family[Reduction]
    graph: Graph
    place_count: int
    value_count: int
    width: int  # of the weights whose derivatives a caller sees
    lists_values: bool = False  # whether its marginals have an axis for the values
    constants: Weights | None = None  # one row of further weights, which follow a caller's


def in_factor_parts(model: FactorModel, question: Question, rows: GivenRows, work: Callable[["FactorPart"], T]) -> T:
    """The evidence must have been read. Rows that fix the same variables and mask the same weights are a part."""
    given = np.full((1, model.place_count), -1, np.int8) if rows.given is None else rows.given
    given = np.broadcast_to(given, (len(rows), model.place_count))
    rows = replace(rows, given=given)

    def in_part(_: Array, places: Ints | slice) -> T:
        return work(FactorPart(model, question, rows[places], places))

    if (is_masked := rows.weights.floats == -np.inf).any():
        return by_values(np.c_[given, np.broadcast_to(is_masked, (len(rows), is_masked.shape[1]))], in_part)
    return by_pattern(given >= 0, in_part)


class FactorPart(StatePart):
    """Its weights are the entries of the tables that the evidence leaves."""

    def __init__(self, model: FactorModel, question: Question, rows: GivenRows, places: Ints | slice) -> None:
        assert rows.given is not None
        self.model, self._given, self._weight_count = model, rows.given, rows.weights.floats.shape[1]
        if model.constants is not None:
            width = model.constants.floats.shape[1]
            directions = None if rows.directions is None else np.pad(rows.directions, ((0, 0), (0, width)))
            rows = replace(rows, weights=rows.weights.extended(model.constants), directions=directions)
        self._source_count = rows.weights.floats.shape[1]
        is_given = np.asarray((self._given >= 0).any(axis=0))
        own = restriction_of(model.family, model.graph.vertex_count, model.graph.edge_indices, is_given)
        budget.require_memory(48 * len(rows) * own.entry_count, "The tables of this batch")
        is_shared = len(rows) > 0 and (self._given == self._given[0]).all()
        self._entries = own.entries_for(self._given[:1] if is_shared else self._given)
        floats, originals = (
            gathered(each, self._entries, own.is_logarithmic, not own.is_logarithmic) for each in rows.weights
        )
        is_masked = floats == -np.inf
        weights = Weights(np.where(is_masked, 0, floats), np.where(is_masked, 0, originals))
        directions = (
            None if rows.directions is None else gathered(rows.directions, self._entries, own.is_logarithmic, 0)
        )
        if len(weights.floats) != len(rows):
            weights = Weights(*(np.broadcast_to(each, (len(rows), own.entry_count)) for each in weights))
        super().__init__(question, Rows(weights, rows.beta, directions), own.entry_count, places)
        self._is_free = ~is_given
        self._family = Restricted(own, (model.family, is_given.tobytes()), is_masked.any(axis=0).tobytes())

    def contraction(self, count: int, gradient: bool) -> Way[Reduction]:
        graph = self.model.graph
        return by_contraction(self._family, graph.vertex_count, graph.edge_indices, count, gradient)

    def _way(self, family: Restricted, count: int, gradient: bool) -> Way[Reduction]:
        graph = self.model.graph
        if self.question.method == MPS:
            return by_matrix_products(family, graph.vertex_count, graph.edge_indices)
        way = by_contraction(family, graph.vertex_count, graph.edge_indices, count, gradient)
        suits_mps = partial(self.model.family.suits_mps, graph.vertex_count, graph.edge_indices)
        return cheapest_allowed([way], count, self.model.family.estimator, suits_mps)

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        return self._way(self._family, count, gradient)

    def by_weight(self, derivatives: Array) -> Array:
        is_logarithmic = self._family.restriction.is_logarithmic
        return scattered(derivatives, self._entries, is_logarithmic, self._source_count)[:, : self._weight_count]

    def result(self, settle: Settle, asked: frozenset[str]) -> Result:
        result = super().result(settle, asked)
        seen = {name: getattr(result, name)[:, : self.model.width] for name in asked & {"grad", "grad_z", "hvp"}}
        return replace(result, **seen)

    def _with_probes(self, places: Ints | slice) -> tuple[Way[Reduction], Rows]:
        family = replace(self._family, has_probes=True)
        rows = Rows(family.with_probes(self.rows.weights), self.rows.beta)[places]
        return self._way(family, len(rows), True), rows

    def evaluate(self, asking: Asking) -> Result:
        """The marginals are the slopes by the probes. Beside slopes by plain weights, they need sums of their own."""
        if "marginals" not in asking.outputs:
            return super().evaluate(asking)
        count, accuracy = self.model.value_count, self.question.accuracy
        slopes = np.zeros((len(self.rows), self._is_free.sum() * count), self.rows.dtype)
        if self._family.restriction.is_logarithmic and "grad_z" not in asking.outputs:
            way, rows = self._with_probes(slice(None))
            settled = way.route.settle(rows, accuracy.with_probabilities(rows))
            result, slopes = self.result_from(settled, way.method, asking.outputs), settled.gradient[:, self.width :]
        elif len(places := np.flatnonzero((result := super().evaluate(asking)).sign)):
            way, rows = self._with_probes(places)
            with renumbered(places):
                slopes[places] = sharpened(
                    way.route.settle, rows, accuracy.for_probabilities, lambda own: own[:, self.width :], 1
                ).gradient
        marginals = (self._given[..., None] == np.arange(count)).astype(self.rows.dtype)
        marginals[:, self._is_free] = slopes.reshape(len(slopes), self._is_free.sum(), count)
        if self._family.restriction.is_logarithmic and not self.rows.is_complex:
            marginals = marginals.clip(0, 1)
        marginals[result.sign == 0] = np.nan
        return replace(result, marginals=marginals if self.model.lists_values else marginals[..., 1])

    def _with_given(self, free: Array) -> Array:
        """Give [row, state, place] from the values of the free variables."""
        states = self._given[:, None].repeat(free.shape[1], axis=1)
        states[..., self._is_free] = free[..., : int(self._is_free.sum())]
        return states

    def draw(self, drawing: Drawing) -> Array:
        return self._with_given(self.way(len(self.rows), gradient=True).route.draw(self.rows, drawing))

    def lowest(self, twisted: bool) -> Lowest:
        """The tables must be logarithms."""
        scores = self.rows.weights.floats * np.sign(self.rows.betas)
        for row in scores:
            energy_of(np.abs(row))  # it refuses weights that would overflow
        states, errors = self.way(len(scores), gradient=True).route.likeliest(scores)
        chosen = np.take_along_axis(scores, self._family.restriction.chosen(states), axis=1)
        errors += [2 * rounding_of(self.rows[np.array([row])]) for row in range(len(scores))]
        return Lowest(self._with_given(states[:, None]), np.array([[energy_of(row)] for row in chosen]), errors)
