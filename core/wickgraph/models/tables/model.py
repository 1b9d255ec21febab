"""A general edge-binary model, which is solvable when a gauge brings its tables to Wick form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, all_good, climb, renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import DirectSum, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.autodiff.row_function import LogZFunction, RowFunction
from wickgraph.inputs.numbers import Weights, require_floats
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.asking import Accuracy, has_gradient, read_outputs
from wickgraph.models.dimer.reduction import NothingAllowed
from wickgraph.models.model import Estimate, Model, Result
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.alphabets import settle_row
from wickgraph.models.tables.gauge import read_gauge, read_matrices, require_skew_orthogonal
from wickgraph.models.tables.gauge_search import Miss, attempts, near_rows, refusal
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.settling import as_complex, settle_under
from wickgraph.routes.choice import Family, by_contraction, cheapest_allowed
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import IN_ROW, WickgraphError, brief, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import GraphLike, embedding_of

if TYPE_CHECKING:
    import jax


_OUTPUTS = ("log_z", "sign", "error", "precision", "grad", "grad_z", "exact")
_LARGEST_ALPHABET = 256
_SEARCH_SECONDS = 0.05  # a contraction that takes less is cheaper than finding a gauge
_NEEDS_ANOTHER_WAY = ("not_wick_form", "bond_rank", "unsupported_output", "not_planar", "genus_limit", "degree_limit")


@dataclass(frozen=True)
class _AnyTables(Family):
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


class Tables(Model):
    """The sum over the edges' values of the product of a table at each vertex.

    A row holds alphabet^degree entries for each vertex, whose lowest edge is the most significant digit.

    Args:
        graph: The graph.
        edge_tables: [edge, alphabet, alphabet]. With these, the two ends of an edge have their own values.
        gauge: [edge, 2, 2, 2], which brings the tables to Wick form. Without it, one is searched for in each call.
        alphabet: The number of values of an edge.

    >>> wg.Tables([(0, 1), (1, 2), (2, 0)]).evaluate([1, 0, 0, 2] * 3, ["exact"]).exact  # 1 + 2^3
    [9]
    """

    def __init__(
        self,
        graph: GraphLike,
        edge_tables: NumbersLike | None = None,
        gauge: NumbersLike | None = None,
        alphabet: int = 2,
    ) -> None:
        super().__init__(graph)
        if not isinstance(alphabet, int | np.integer) or not 2 <= alphabet <= _LARGEST_ALPHABET:
            raise WickgraphError(
                "invalid_alphabet",
                f"alphabet: got {brief(alphabet)}. Give a whole number from 2 to {_LARGEST_ALPHABET}.",
            )
        self.alphabet, self._has_edge_tables = int(alphabet), edge_tables is not None
        self._layout = f"{alphabet}^degree values for each vertex"
        count = self.graph.edge_count
        if self.graph.vertex_count == 0:
            raise WickgraphError("invalid_graph", "The graph has no vertices, so it has no tables. Give an edge.")
        budget.require_memory(32 * count * self.alphabet**2, "The edge tables")
        equalities = np.tile(np.eye(alphabet), (count, 1, 1))
        self._edge_tables = read_matrices(
            equalities if edge_tables is None else edge_tables, equalities.shape, "edge_tables"
        )
        self._given: Weights | None = None
        if gauge is not None:
            self._require_binary("gauge")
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
    def _family(self) -> Family:
        return _AnyTables(self.alphabet, self._has_edge_tables)

    @cached_property
    def _binary(self) -> Tables:
        return Tables(self.graph)

    def _require_binary(self, what: str) -> None:
        if self.alphabet != 2:
            raise WickgraphError(
                "invalid_alphabet", f"{what} is for an alphabet of 2. Use evaluate or log_z without it."
            )

    @cached_property
    def _reduction(self) -> TableReduction:
        if self.alphabet != 2:
            return self._binary._reduction
        identities = np.tile(np.eye(2), (self.graph.edge_count, 1, 1))
        return TableReduction(
            embedding_of(self.graph), self._edge_tables, self._given or Weights(identities, identities)
        )

    @isolated
    def find_gauge(self, weights: NumbersLike) -> Array:
        """Find a gauge that brings tables to Wick form. The unchecked sweep needs one as `gauge` under `jit`.

        Args:
            weights: [weight], or [row, weight] of which the first row counts.

        Returns:
            [edge, 2, 2, 2].

        >>> wg.Tables([(0, 1), (1, 2), (2, 0)]).find_gauge([1, 0, 0, 2] * 3).shape
        (3, 2, 2, 2)
        """
        self._require_binary("find_gauge")
        reduction = self._find(self._read(weights).take([0]))
        if reduction is None:
            raise WickgraphError("not_wick_form", "weights: every state has weight 0, so Z = 0 and no gauge is needed.")
        second = reduction.second_ends.floats
        return np.stack([vertex_tables.inverse_of(second).swapaxes(1, 2), second], axis=1)

    def _read(self, weights: Any) -> Weights:
        rows = require_floats(super()._read(weights), "weights")
        return as_complex(rows) if np.iscomplexobj(self._edge_tables.floats) else rows

    def _find(self, row: Weights) -> TableReduction | None:
        return self._search(row, Demand(), 0)[1]

    def _evaluate_anyhow(
        self, family: Family, weights: Weights, asked: set[str], accuracy: Accuracy, vectors: Any
    ) -> Result:
        """Whether the tables are of Wick form shows only when it is tried."""
        graph, rows = self.graph, len(weights.floats)
        read_outputs(asked, _OUTPUTS)
        way = by_contraction(family, graph.vertex_count, graph.edge_indices, rows, has_gradient(asked))
        if way.seconds > _SEARCH_SECONDS or way.bytes > budget.current().memory_bytes:
            try:
                return self._evaluate(self._reduction, Rows(weights), asked, accuracy, vectors)
            except WickgraphError as error:
                if error.code not in _NEEDS_ANOTHER_WAY:
                    raise
        if self._has_edge_tables:
            pairs = zip(weights, self._edge_tables, strict=True)
            weights = Weights(*(np.c_[own, np.tile(more.ravel(), (rows, 1))] for own, more in pairs))
        route = cheapest_allowed([way], rows).route
        return replace(super()._evaluate(route, Rows(weights), asked, accuracy, vectors), method=way.method)

    def _evaluate(self, route: Route, rows: Rows, asked: set[str], accuracy: Accuracy, vectors: Any) -> Result:
        read_outputs(asked, _OUTPUTS)
        result = super()._evaluate(route, rows, asked, accuracy, vectors)
        if "grad_z" in asked and (result.sign == 0).any():
            cause = "tables have no grad_z where Z = 0. Use the wick or dimer model."
            raise row_error(WickgraphError, "unsupported_output", IN_ROW, int(np.argmax(result.sign == 0)), cause)
        return result

    def _search(self, rows: Weights, demand: Demand, number: int) -> tuple[Outcome, TableReduction | None]:
        """Find a gauge that serves the first row, which has this `number`, and settle the others that it serves too.

        A row that allows no state needs no gauge.
        """
        misses, found, first = {}, Gathered(len(rows.floats)), rows.take([0])
        for name, gauge in attempts(self.graph, self._edge_tables, self._given, first):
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
        raise refusal(self.graph, misses, number)

    def _settle_first(self, demand: Demand, rows: Rows) -> Outcome:
        """The rung of tables. It settles at least the first open row. A row's case is its number."""
        number = int(rows.cases[0])
        if self.alphabet == 2:
            return self._search(rows.weights, demand, number)[0]

        def in_binary(row: Weights, own_demand: Demand) -> Any:
            return self._binary._search(row, own_demand, number)[0].answers

        return all_good(settle_row(self.graph, self._edge_tables, rows.weights, number, demand, in_binary))

    def _settle(self, route: Route, rows: Rows, demand: Demand) -> Settled:
        if isinstance(route, DirectSum) or len(rows) == 0:
            return route.settle(rows, demand)
        only_first = None if self.alphabet == 2 else lambda rows: np.arange(len(rows)) == 0
        rungs = repeat(Rung(partial(self._settle_first, demand), suits=only_first))
        return climb(replace(rows, cases=np.arange(len(rows))), rungs).answers  # type: ignore[no-any-return]

    def _function(self, reduction: Reduction) -> RowFunction:
        def settle(rows: Rows, demand: Demand) -> Settled:
            settled = self._settle(reduction, Rows(self._read(rows.weights.floats)), demand)
            return settled if rows.is_complex else replace(settled, derivatives=settled.derivatives.real)

        return LogZFunction(reduction, settle, partial(self._estimate, reduction, twins=True))

    def _estimate(self, reduction: Reduction, rows: jax.Array, twins: bool) -> Estimate:
        from wickgraph.models.tables import jax_estimate

        self._require_binary("The unchecked sweep")
        known = jax_estimate.first_row_if_known(rows)
        return jax_estimate.estimate(
            (None if known is None else self._find(self._read(known))) or self._reduction, rows, twins
        )
