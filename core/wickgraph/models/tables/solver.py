"""How tables find their way to Z: by a gauge that is searched for, or by contraction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, all_good, climb, renumbered
from wickgraph.accuracy.reduction import NothingAllowed, Reduction
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import Weights, require_floats
from wickgraph.models.asking import COMMON, Question
from wickgraph.models.part import Part
from wickgraph.models.result import Estimate
from wickgraph.models.solver import Solver, WholePart
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.alphabets import settle_row
from wickgraph.models.tables.gauge import read_gauge, read_matrices, require_skew_orthogonal
from wickgraph.models.tables.gauge_search import Miss, attempts, near_rows, refusal
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.settling import as_complex, settle_under
from wickgraph.routes.choice import PFAFFIAN, Family, by_contraction, cheapest_allowed
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.errors import IN_ROW, WickgraphError, brief, row_error
from wickgraph.topology.graph import Graph, embedding_of

T = TypeVar("T")

_LARGEST_ALPHABET = 256
_SEARCH_SECONDS = 0.05  # a contraction that takes less is cheaper than finding a gauge
_NEEDS_ANOTHER_WAY = ("not_wick_form", "bond_rank", "unsupported_output", "not_planar", "genus_limit", "degree_limit")


@dataclass(frozen=True)
class _AnyTables(Family[Reduction]):
    """With edge tables, a row holds them too, after the vertices' tables."""

    alphabet: int
    has_edge_tables: bool

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        ends, shift = ends_at_vertices(vertex_count, edges), int(not self.has_edge_tables)
        pairs = [[2 * edge, 2 * edge + 1] for edge in range(len(edges) * self.has_edge_tables)]
        factors, start = Factors([self.alphabet] * (2 * len(edges) >> shift)), 0
        for scope in [[end >> shift for end in own] for own in ends] + pairs:
            factors.add(scope, 1, start + np.arange(size := self.alphabet ** len(scope)))
            start += size
        return factors


@dataclass(frozen=True, kw_only=True)
class _NumberedRows(Rows):
    number: Ints  # [row]: its place in the batch, which a refusal names


class TableSolver(Solver[Part]):
    name = "tables"
    offers = COMMON - {"hvp"} | {"approximate"}
    reduction: TableReduction

    def __init__(self, graph: Graph, edge_tables: Any = None, gauge: Any = None, alphabet: int = 2) -> None:
        super().__init__(graph)
        if not isinstance(alphabet, int | np.integer) or not 2 <= alphabet <= _LARGEST_ALPHABET:
            raise WickgraphError(
                "invalid_alphabet",
                f"alphabet: got {brief(alphabet)}. Give a whole number from 2 to {_LARGEST_ALPHABET}.",
            )
        self.alphabet = int(alphabet)
        self.estimator = "approximate" if alphabet == 2 else None  # what a refusal may advise
        self.has_edge_tables = edge_tables is not None
        self.layout = f"{alphabet}^degree values for each vertex"
        count = self.graph.edge_count
        if self.graph.vertex_count == 0:
            raise WickgraphError("invalid_graph", "The graph has no vertices, so it has no tables. Give an edge.")
        budget.require_memory(32 * count * self.alphabet**2, "The edge tables")
        equalities = np.tile(np.eye(alphabet), (count, 1, 1))
        self.edge_tables = read_matrices(
            equalities if edge_tables is None else edge_tables, equalities.shape, "edge_tables"
        )
        self._given: Weights | None = None
        if gauge is not None:
            self.require_binary("gauge")
            matrices = read_gauge(gauge, count)
            if edge_tables is None:
                require_skew_orthogonal(matrices.floats)
            self._given = matrices.take((slice(None), 1))

    @cached_property
    def weight_count(self) -> int:
        degrees, counts = np.unique(
            np.bincount(self.graph.edge_indices.ravel(), minlength=self.graph.vertex_count), return_counts=True
        )
        if self.alphabet ** int(degrees[-1]) > 2**vertex_tables.MAX_DEGREE:
            raise vertex_tables.degree_refusal(self.graph.edge_indices, self.alphabet)
        return int(self.alphabet**degrees @ counts)

    @property
    def family(self) -> Family[Reduction]:
        return _AnyTables(self.alphabet, self.has_edge_tables)

    @cached_property
    def _binary(self) -> "TableSolver":
        solver = TableSolver(self.graph)
        solver.estimator = self.estimator
        return solver

    def require_binary(self, what: str) -> None:
        if self.alphabet != 2:
            raise WickgraphError(
                "invalid_alphabet", f"{what} is for an alphabet of 2. Use evaluate or log_z without it."
            )

    def new_reduction(self) -> TableReduction:
        if self.alphabet != 2:
            return self._binary.new_reduction()
        identities = np.tile(np.eye(2), (self.graph.edge_count, 1, 1))
        return TableReduction(
            embedding_of(self.graph), self.edge_tables, self._given or Weights(identities, identities)
        )

    def read(self, weights: Any) -> Weights:
        return self._like_edge_tables(require_floats(super().read(weights), "weights"))

    def _like_edge_tables(self, rows: Weights) -> Weights:
        return as_complex(rows) if np.iscomplexobj(self.edge_tables.floats) else rows

    def gauge_for(self, row: Weights) -> TableReduction | None:
        return self.search(row, Demand(), 0)[1]

    def search(self, rows: Weights, demand: Demand, number: int) -> tuple[Outcome, TableReduction | None]:
        """Find a gauge that serves the first row, which has this `number`, and settle the others that it serves too.

        A row that allows no state needs no gauge.
        """
        misses, found, first = {}, Gathered(len(rows.floats)), rows.take([0])
        for name, gauge in attempts(self.graph, self.edge_tables, self._given, first):
            if gauge is None:
                found.add(np.zeros(1, np.int64), all_good(NothingAllowed().settle(Rows(first), demand)))
                return Outcome(found.answers, found.good), None
            if isinstance(gauge, Miss):
                misses[name] = gauge
                continue
            if demand.exact and np.iscomplexobj(gauge.second_ends.floats):
                raise WickgraphError("unsupported_output", "outputs: exact needs a real gauge. Ask for log_z.")
            near = np.flatnonzero(np.r_[True, near_rows(gauge, rows.floats[1:]) if len(found.good) > 1 else []])
            with renumbered(near):
                settled, missed = settle_under(gauge, rows.take(near), demand)
            if 0 not in missed:
                found.add(near, Outcome(settled, ~np.isin(np.arange(len(near)), list(missed))))
                return Outcome(found.answers, found.good), gauge
            misses[name] = missed[0]
        raise refusal(self.graph, misses, number, self.estimator)

    def _settle_first(self, demand: Demand, rows: _NumberedRows) -> Outcome:
        """This is the rung of tables. It settles at least the first open row."""
        number = int(rows.number[0])
        if self.alphabet == 2:
            return self.search(rows.weights, demand, number)[0]

        def in_binary(row: Weights, own_demand: Demand) -> Any:
            return self._binary.search(row, own_demand, number)[0].answers

        return all_good(settle_row(self.graph, self.edge_tables, rows.weights, number, demand, in_binary))

    def by_gauge(self, rows: Rows, demand: Demand) -> Settled:
        reduction = self.reduction  # it refuses a graph that has no drawing
        if len(rows) == 0:
            return reduction.settle(rows, demand)
        only_first = None if self.alphabet == 2 else lambda rows: np.arange(len(rows)) == 0
        rungs = repeat(Rung(partial(self._settle_first, demand), suits=only_first))
        settled: Settled = climb(_NumberedRows.beside(rows, number=np.arange(len(rows))), rungs).answers
        if demand.slopes_at_zero and (settled.sign == 0).any():
            cause = 'as Pfaffians, tables have no grad_z where Z = 0. Use method="auto".'
            raise row_error(WickgraphError, "unsupported_output", IN_ROW, int(np.argmax(settled.sign == 0)), cause)
        return settled

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[Part], T]) -> T:
        return work(_TablePart(self, question, replace(rows, weights=self._like_edge_tables(rows.weights))))

    def estimate(self, reduction: Reduction, rows: Any, twins: bool) -> Estimate:
        from wickgraph.models.tables import jax_estimate

        self.require_binary("The unchecked sweep")
        known = jax_estimate.first_row_if_known(rows)
        found = None if known is None else self.gauge_for(self.read(known))
        return jax_estimate.estimate(found or self.reduction, rows, twins)


class _TablePart(WholePart):
    solver: TableSolver

    def settle(self, rows: Rows, demand: Demand) -> tuple[Settled, str]:
        """Whether the tables are of Wick form shows only when it is tried."""
        solver, graph = self.solver, self.solver.graph
        if self.question.method == PFAFFIAN:
            return solver.by_gauge(rows, demand), PFAFFIAN
        way = by_contraction(solver.family, graph.vertex_count, graph.edge_indices, len(rows), demand.gradient)
        if way.seconds > _SEARCH_SECONDS or way.bytes > budget.current().memory_bytes:
            try:
                return solver.by_gauge(rows, demand), PFAFFIAN
            except WickgraphError as error:
                if error.code not in _NEEDS_ANOTHER_WAY:
                    raise
        if solver.has_edge_tables:
            rows = Rows(rows.weights.extended(Weights(*(part.reshape(1, -1) for part in solver.edge_tables))))
        route = cheapest_allowed([way], len(rows), solver.estimator).route
        return route.settle(rows, replace(demand, width=self.width)), way.method
