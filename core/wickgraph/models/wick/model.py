"""The paper's Wick model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import NothingAllowed, Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.inputs.numbers import Weights
from wickgraph.models.asking import Asking, Question
from wickgraph.models.model import Model
from wickgraph.models.part import Part, by_values
from wickgraph.models.result import Result
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.solver import NO_POWERS, TableSolver, TableStates
from wickgraph.models.wick.reductions import WickReduction, WickUnderEvidence, even_completion
from wickgraph.routes.choice import PFAFFIAN, Way, by_pfaffians
from wickgraph.routes.subgraphs import (
    MOST_SAMPLES_IN_LANES,
    Occupations,
    draw_batch,
    draw_for_each_row,
    draw_subgraphs,
    may_have_zero_modes,
)
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, lists_by_key
from wickgraph.runtime.cache import topologies
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of

T = TypeVar("T")


def _under_evidence(embedding: Embedding, given: Array) -> Reduction:
    state = even_completion(embedding, given)
    return NothingAllowed() if state is None else WickUnderEvidence(embedding, given, state)


class _WickPart(Part):
    """Its rows have the same evidence."""

    def __init__(
        self, solver: "WickSolver", question: Question, rows: Rows, given: Array | None, places: Ints | slice
    ) -> None:
        super().__init__(question, rows, solver.weight_count, places)
        self._embedding, self._route = embedding_of(solver.graph), solver.reduction
        if given is not None and (given >= 0).any():
            key = "wick", self._embedding.digest, given.tobytes()
            self._route = topologies.get(key, partial(_under_evidence, self._embedding, given.copy()))

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        return by_pfaffians(PFAFFIAN, self._route)

    def _occupations(self, rows: Rows) -> Array:
        demand, none = self.question.accuracy.for_probabilities, np.zeros(len(self._embedding.edges), bool)
        if isinstance(self._route, WickUnderEvidence):
            return self._route.occupations(rows, demand)
        return Occupations(self._route, self._embedding, none).settle(rows, demand).gradient

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        marginals = np.full((len(self.rows), len(self._embedding.edges)), np.nan, self.rows.dtype)
        if len(places := np.flatnonzero(result.sign)):
            with renumbered(places):
                marginals[places] = self._occupations(Rows(self.rows.weights)[places])
        return replace(result, marginals=marginals)


class WickSolver(TableStates):
    name = "wick"
    layout = "one weight for each pair of a vertex's edge ends, vertex by vertex"
    reasons = MappingProxyType({"beta": NO_POWERS, "thermodynamics": NO_POWERS})
    takes_mps = True  # for a ground state, which no Pfaffian gives

    @cached_property
    def weight_count(self) -> int:
        degrees = np.bincount(self.graph.edge_indices.ravel())
        return int(degrees @ (degrees - 1)) // 2

    def new_reduction(self) -> Reduction:
        return WickReduction(embedding_of(self.graph))

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[Any], T]) -> T:
        if (given := self.evidence(rows)) is None:
            return work(_WickPart(self, question, rows, None, slice(None)))

        def in_part(values: Array, places: Ints | slice) -> T:
            weights = Weights(*(np.broadcast_to(each, (len(rows), self.weight_count))[places] for each in rows.weights))
            return work(_WickPart(self, question, Rows(weights, None, rows[places].directions), values, places))

        return by_values(np.broadcast_to(given, (len(rows), given.shape[1])), in_part)

    @cached_property
    def natural(self) -> TableSolver:
        return TableSolver(self.graph, log_weights=True)

    @cached_property
    def blocks(self) -> list[tuple[vertex_tables.Block, Ints]]:
        """The vertices of each degree, and where their pair weights are."""
        embedding = embedding_of(self.graph)
        blocks = vertex_tables.table_blocks(embedding.vertex_count, embedding.edges, embedding.ends)
        return [(block, vertex_tables.pair_places(embedding, block)) for block in blocks]

    def tables_in(self, xp: Any, weights: Any, cast: Callable[[Array], Any], sizes: bool) -> Any:
        weights, tables = abs(weights) if sizes else weights, []
        for block, places in self.blocks:
            empty = xp.broadcast_to(cast(np.eye(1, 2**block.degree)), (*weights.shape[:-1], *block.columns.shape))
            own = vertex_tables.times_wick_table(block.degree, weights[..., places], empty, not sizes, cast)
            tables.append(own.reshape(*weights.shape[:-1], block.columns.size))
        columns = np.concatenate([block.columns.ravel() for block, _ in self.blocks])
        return xp.concatenate(tables, axis=-1)[..., inverse_permutation(columns)]

    def is_state(self, xp: Any, states: Any) -> Any:
        ends = lists_by_key(
            self.graph.edge_indices.ravel(), np.arange(2 * self.graph.edge_count) >> 1, self.graph.vertex_count
        )
        degrees = xp.concatenate([states, xp.zeros_like(states.sum(axis=-1)[..., None])], axis=-1)[..., ends].sum(
            axis=-1
        )
        return super().is_state(xp, states) & (degrees % 2 == 0).all(axis=-1)

    def marginal_terms(self, question: Question) -> Ints:
        ends = np.concatenate(embedding_of(self.graph).pairs)
        pairs = np.tile(np.arange(self.weight_count), 2)
        return lists_by_key(ends[ends % 2 == 0] >> 1, pairs[ends % 2 == 0], self.graph.edge_count)

    def draw(self, question: Question, rows: GivenRows, drawing: Drawing) -> Array:
        if rows.given is not None:
            return super().draw(question, rows, drawing)
        count, own = self.graph.edge_count, Rows(rows.weights)

        def together(places: Ints) -> Array:
            rngs = drawing.at(places).generators()
            return draw_for_each_row(self.reduction, own[places], drawing.count, rngs, drawing.tolerance)[..., :count]

        def alone(row: int) -> Array:
            rng = np.random.default_rng(drawing.seeds[row])
            present = draw_subgraphs(self.reduction, own[np.array([row])], drawing.count, rng, drawing.tolerance)
            return present[:, :count].view(np.int8)

        in_lanes = np.full(len(rows), drawing.batched and drawing.count <= MOST_SAMPLES_IN_LANES)
        in_lanes &= ~may_have_zero_modes(self.reduction, own)
        return draw_batch((len(rows), drawing.count, count), in_lanes, together, alone)


class Wick(Model):
    """A sum over even subgraphs, in which each vertex weighs the Pfaffian of the pairs of ends that are used.

    Such a vertex is a matchgate. A row holds, vertex by vertex, a weight for each pair of its edge ends, in
    lexicographic order of edge index. A state is 1 for each edge of the subgraph, and 0 for the others.

    Args:
        graph: The graph. Its rotation decides which pairs cross, and so the value.

    >>> wg.Wick([(0, 1), (1, 2), (2, 0)]).evaluate([2, 3, 5], ["exact"]).exact  # 1 + 2 x 3 x 5
    [31]
    """

    __solver__ = WickSolver
