"""How a dimer model reads its arguments, and answers what samples, distributions and frameworks ask of it.

Evidence leaves out edges: those that are given as unmatched, and all that touch one that is given as matched.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.autodiff.framework import Framework
from wickgraph.inputs.numbers import Weights
from wickgraph.models.asking import Question
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.ground_states import heaviest_matchings
from wickgraph.models.dimer.reduction import dimer_reduction
from wickgraph.models.dimer.samples import draw_matchings
from wickgraph.models.distribution import Distribution, evidence_of
from wickgraph.models.evidence import DIMERS, by_pattern, common_length, given_rows, read_given
from wickgraph.models.labelled import warn_of_unused_weights
from wickgraph.models.lowest import Lowest
from wickgraph.models.operands import NO_COLUMNS, given_operands
from wickgraph.models.states import StateModel
from wickgraph.routes.choice import PFAFFIAN, choose, is_automatic, known_embedding
from wickgraph.runtime.arrays import Array, Ints, stable_order, starts_of
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, GraphLike, embedding_of, with_edges

T = TypeVar("T")

_SURE_CHANCE = 1e-6  # a computed probability above this is not 0


def allowed_edges(graph: Graph, given: Array) -> Array:
    """[row, edge]. Matched edges that touch each other are all left out, so that no matching is left."""
    is_matched, edges = given == 1, graph.edge_indices
    covers, (row, edge) = np.zeros((len(given), graph.vertex_count), np.int64), np.nonzero(is_matched)
    np.add.at(covers, (row[:, None], edges[edge]), 1)
    return np.asarray((given != 0) & (covers[:, edges[:, 0]] + covers[:, edges[:, 1]] == 2 * is_matched))


def on_all_edges(values: Array, is_kept: Array) -> Array:
    spread = np.zeros((*values.shape[:-1], len(is_kept)), values.dtype)
    spread[..., is_kept] = values
    return spread


def _require_no_spin_options(beta: Any, fields: Any) -> None:
    if beta is not None or fields is not None:
        raise WickgraphError("unsupported_model", "beta and fields are for Ising models. Leave them out.")


class MatchingStates(StateModel):
    _layout = "one weight for each edge"
    _coding = DIMERS

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        super().__init__(graph)
        self.log_weights = log_weights

    @cached_property
    def _reduction(self) -> Reduction:
        return dimer_reduction(embedding_of(self.graph), self.log_weights)

    @property
    def _family(self) -> Dimers:
        return Dimers(self.log_weights)

    @cached_property
    def _in_logarithms(self) -> Self:
        return self if self.log_weights else type(self)(self.graph, True)

    def _read(self, weights: Any) -> Weights:
        if weights is None:
            warn_of_unused_weights(self.graph)
        return super()._read(np.full(self.weight_count, float(not self.log_weights)) if weights is None else weights)

    def _route(self, method: str, rows: int, may_split: bool = True) -> Route:
        if not is_automatic(method):
            return self._reduction
        count, edges = self.graph.vertex_count, self.graph.edge_indices
        return choose(self._family, count, edges, known_embedding(self.graph), rows, True, may_split).route

    def _pose(self, weights: Any, beta: Any, fields: Any, given: Any, method: str) -> tuple[Question, Rows]:
        _require_no_spin_options(beta, fields)
        is_automatic(method)
        rows = Rows(self._read(weights), cases=given_rows(self.graph, given, DIMERS))
        common_length(weights=rows.weights.floats, given=rows.cases)
        return Question(method, (), given is not None), rows

    def _operands(self, framework: Framework, weights: Any, **options: Any) -> tuple[Question, list[Any]]:
        _require_no_spin_options(options.get("beta"), options.get("fields"))
        is_automatic(options["method"])
        given = given_operands(framework, self.graph, options["given"], DIMERS)
        question = Question(options["method"], (), given.shape[-1] > 0)
        return question, [self._rows_in(framework, weights), NO_COLUMNS, NO_COLUMNS, given]

    def _in_parts(self, rows: Rows, work: Callable[[Self, Rows, Array, Any], T]) -> T:
        """`work` gets the model without the edges that the evidence leaves out, its rows, a mask, and the places."""
        if rows.cases is None or len(rows) == 0:
            return work(self, Rows(rows.weights.take(slice(len(rows)))), np.ones(self.weight_count, bool), slice(None))

        def in_part(is_kept: Array, places: Ints | None) -> T:
            chosen = np.arange(len(rows)) if places is None else places
            weights = (np.broadcast_to(part, (len(rows), len(is_kept)))[chosen][:, is_kept] for part in rows.weights)
            model = type(self)(with_edges(self.graph, is_kept, known_embedding(self.graph)), self.log_weights)
            return work(model, Rows(Weights(*weights)), is_kept, chosen)

        return by_pattern(allowed_edges(self.graph, read_given(self.graph, rows.cases, DIMERS)), len(rows), in_part)

    def _require_not_negative(self, rows: Rows) -> None:
        if not self.log_weights and len(negative := np.argwhere(rows.weights.floats < 0)):
            place = "".join(f"[{index}]" for index in negative[0, int(len(rows.weights.floats) == 1) :])
            message = f"weights{place} is negative, so there is no distribution. Give weights of 0 or more."
            raise WickgraphError("invalid_weights", message)

    def _draw(self, question: Question, rows: Rows, count: int, seeds: Sequence[int | None], batched: bool) -> Array:
        def draw(model: Self, own: Rows, is_kept: Array, places: Any) -> Array:
            rngs = [np.random.default_rng(seeds[place]) for place in np.arange(len(rows))[places]]
            route = model._route(question.method, len(own), may_split=False)
            return on_all_edges(draw_matchings(model.graph, route, own, count, rngs, batched), is_kept)

        self._require_not_negative(rows)
        return self._in_parts(rows, draw)

    def _lowest(self, question: Question, rows: Rows, twisted: bool) -> Lowest:
        def find(model: Self, own: Rows, is_kept: Array, _: Any) -> Lowest:
            reduction = model._reduction if question.method == PFAFFIAN else None
            lowest = heaviest_matchings(model.graph, reduction, own, not self.log_weights)
            return lowest._replace(states=on_all_edges(lowest.states, is_kept))

        if twisted:
            raise WickgraphError("unsupported_output", "twisted is for Ising models. Leave it out.")
        self._require_not_negative(rows)
        return self._in_parts(rows, find)

    def _distribution_in(self, framework: Framework, weights: Any, **options: Any) -> Distribution:
        """Plain weights go over to their logarithms, and a weight of 0 into the evidence."""
        if self.log_weights:
            return super()._distribution_in(framework, weights, **options)
        xp, (question, (rows, _, _, given)) = framework.xp, self._operands(framework, weights, **options)
        if not framework.is_traced(rows):
            self._require_not_negative(Rows(self._read(rows.reshape(-1, rows.shape[-1]))))
        if framework.is_traced(rows) or not (rows > 0).all():
            given = framework.array(given if question.has_evidence else np.full(rows.shape[-1], DIMERS.free), rows)
            rows, given = framework.broadcast([rows, given])
            rows = xp.where((rows == 0) & (given == 1), np.nan, rows)
            options, rows = options | {"given": xp.where(rows == 0, 0, given)}, xp.where(rows == 0, 1, rows)
        return self._in_logarithms._distribution_in(framework, xp.log(rows), **options)

    def _statistics(self, framework: Framework, question: Question, states: Any) -> tuple[Any, Any]:
        vertex_of_end, xp = self.graph.edge_indices.ravel(), framework.xp
        starts = starts_of(np.bincount(vertex_of_end, minlength=self.graph.vertex_count))
        by_vertex = xp.concatenate([0 * states[..., :1], states[..., stable_order(vertex_of_end) >> 1]], axis=-1)
        totals = xp.cumsum(by_vertex, -1)
        is_covered = (totals[..., starts[1:]] - totals[..., starts[:-1]] == 1).all(axis=-1)
        return states, is_covered & ((states == 0) | (states == 1)).all(axis=-1)

    def _means(self, distribution: Distribution, pairs: Any) -> Any:
        if pairs is not None:
            raise WickgraphError("unsupported_model", "correlations are for Ising models. Use mean, with given.")
        return distribution._log_z_and_means()[1]

    def _has_states_of(self, other: Any) -> bool:
        return isinstance(other, MatchingStates) and other.graph.edges == self.graph.edges

    def _means_for(self, distribution: Distribution, own_means: Any, other: Distribution) -> tuple[Any, Any]:
        """Where a forbidden state is too unlikely to be sure that it exists, the means are NaN."""
        xp = distribution._framework.xp
        own, theirs, means = distribution._framework.broadcast(
            [evidence_of(distribution), evidence_of(other), own_means]
        )
        is_new = (theirs != DIMERS.free) & (theirs != own)
        is_forbidden = (is_new & (abs(means - theirs) > _SURE_CHANCE)).any(axis=-1)
        return xp.where(is_new, np.nan, means), is_forbidden
