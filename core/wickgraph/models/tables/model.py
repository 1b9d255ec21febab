"""A general edge-binary model, which is solvable when a gauge brings its tables to Wick form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.accuracy.functions import LogZ, RowFunction
from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.dimer import NothingAllowed
from wickgraph.models.model import Estimate, Model, Result, read_outputs
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.gauge import TABLE_LAYOUT, read_gauge, read_matrices, require_skew_orthogonal
from wickgraph.models.tables.gauge_search import Attempt, Miss, attempts, near_rows, refusal
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.settling import as_complex, settle_under
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.weights import Weights, require_floats
from wickgraph.topology.graph import embedding_of

if TYPE_CHECKING:
    import jax


class Tables(Model):
    """The sum over 0/1 values on the edges of the product of a table at each vertex.

    A row holds 2^degree values for each vertex, whose lowest edge is the most significant bit. With
    `edge_tables`, the two ends of an edge have their own values. Without a `gauge`, one is searched for.
    """

    _layout = TABLE_LAYOUT

    def __init__(self, graph: Any, edge_tables: Any = None, gauge: Any = None) -> None:
        super().__init__(graph)
        count = self.graph.edge_count
        if self.graph.vertex_count == 0:
            raise WickgraphError("invalid_graph", "The graph has no vertices, so it has no tables. Give an edge.")
        equalities = np.tile(np.eye(2), (count, 1, 1))
        self._edge_tables = read_matrices(
            equalities if edge_tables is None else edge_tables, (count, 2, 2), "edge_tables"
        )
        self._given: Weights | None = None
        if gauge is not None:
            matrices = read_gauge(gauge, count)
            if edge_tables is None:
                require_skew_orthogonal(matrices.floats)
            self._given = matrices.take((slice(None), 1))
        self._latest: TableReduction | None = None

    @property
    def weight_count(self) -> int:
        return sum(block.columns.size for block in self._reduction.blocks)

    @cached_property
    def _reduction(self) -> TableReduction:
        identities = np.tile(np.eye(2), (self.graph.edge_count, 1, 1))
        return TableReduction(
            embedding_of(self.graph), self._edge_tables, self._given or Weights(identities, identities)
        )

    def find_gauge(self, weights: Any) -> Array:
        """A gauge that brings the first row to Wick form. The unchecked sweep needs one under `jit`."""
        reduction = self._find(self._read(weights).take([0]))
        if reduction is None:
            raise WickgraphError("not_wick_form", "weights: every state has weight 0, so Z = 0 and no gauge is needed.")
        second = reduction.second_ends.floats
        return np.stack([vertex_tables.inverse_of(second).swapaxes(1, 2), second], axis=1)

    def _read(self, weights: Any) -> Weights:
        rows = require_floats(super()._read(weights), "weights")
        return as_complex(rows) if np.iscomplexobj(self._edge_tables.floats) else rows

    def _attempts(self, row: Weights) -> Iterator[Attempt]:
        return attempts(self.graph, self._edge_tables, self._given, row)

    def _find(self, row: Weights) -> TableReduction | None:
        self._settle(self._reduction, row, Demand())
        return self._latest

    def _evaluate(
        self, reduction: Reduction, weights: Weights, asked: set[str], tolerance: float, vectors: Any
    ) -> Result:
        read_outputs(asked, ("log_z", "sign", "error", "precision", "grad", "grad_z", "exact"))
        result = super()._evaluate(reduction, weights, asked, tolerance, vectors)
        if "grad_z" in asked and (result.sign == 0).any():
            raise WickgraphError(
                "unsupported_output",
                f"Row {np.argmax(result.sign == 0)}: tables have no grad_z where Z = 0. Use the wick or dimer model.",
            )
        return result

    def _search(self, row: Weights, number: int, demand: Demand) -> Settled:
        """One row under the first gauge that serves, which is then kept for the next rows."""
        misses, self._latest = {}, None
        for name, outcome in self._attempts(row):
            if outcome is None:
                return settle(NothingAllowed(), row, demand)
            if isinstance(outcome, Miss):
                misses[name] = outcome
                continue
            if demand.exact and np.iscomplexobj(outcome.second_ends.floats):
                raise WickgraphError("unsupported_output", "outputs: exact needs a real gauge. Ask for log_z.")
            settled, missed = settle_under(outcome, row, demand)
            if not missed:
                self._latest = outcome
                return settled
            misses[name] = missed[0]
        raise refusal(self.graph, misses, number)

    def _settle(self, reduction: Reduction, weights: Weights, demand: Demand) -> Settled:
        settled, waiting = Settled.blank(weights.floats, demand), np.ones(len(weights.floats), bool)
        try:
            while waiting.any():
                rows, latest = np.flatnonzero(waiting), self._latest
                if latest is not None and not (demand.exact and np.iscomplexobj(latest.second_ends.floats)):
                    rows = rows[near_rows(latest, weights.floats[rows])]
                    if len(rows):
                        answers, misses = settle_under(latest, weights.take(rows), demand)
                        settled.put(rows, answers)
                        waiting[np.delete(rows, list(misses))] = False
                for row in np.flatnonzero(waiting)[:1].tolist():
                    settled.put(row, self._search(weights.take([row]), row, demand))
                    waiting[row] = False
        except LimitError as error:
            error.details.pop("rows", None)  # they count within one gauge's rows
            raise
        return settled

    def _function(self) -> RowFunction:
        def settle_rows(reduction: Reduction, weights: Weights, demand: Demand) -> Settled:
            settled = self._settle(reduction, self._read(weights.floats), demand)
            return settled if np.iscomplexobj(weights.floats) else replace(settled, gradient=settled.gradient.real)

        return LogZ(self._reduction, settle_rows, partial(self._estimate, self._reduction, twins=True))

    def _estimate(self, reduction: Reduction, rows: jax.Array, twins: bool) -> Estimate:
        from wickgraph.models.tables import traced

        known = traced.first_row_if_known(rows)
        return traced.estimate(
            (self._latest if known is None else self._find(self._read(known))) or self._reduction, rows, twins
        )
