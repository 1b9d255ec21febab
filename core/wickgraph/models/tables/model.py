"""A general edge-binary model, which is solvable when a gauge brings its tables to Wick form."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.dimer import NothingAllowed
from wickgraph.models.model import Estimate, Model, Result, read_outputs
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.gauge import TABLE_LAYOUT, read_gauge, read_matrices, require_skew_orthogonal
from wickgraph.models.tables.gauge_search import find_reduction, fitting_rows
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.weights import Weights, as_rationals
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
        """A gauge that brings the first row to Wick form. Under `jit`, `log_z` needs a model that was given one."""
        reduction = self._find(self._read(weights).floats[0], 0)
        if reduction is None:
            raise WickgraphError("not_wick_form", "weights: every state has weight 0, so Z = 0 and no gauge is needed.")
        second = reduction.second_ends.floats
        return np.stack([vertex_tables.inverse_of(second).swapaxes(1, 2), second], axis=1)

    def _read(self, weights: Any) -> Weights:
        rows = super()._read(weights)
        return _as_complex(rows) if np.iscomplexobj(self._edge_tables.floats) else rows

    def _find(self, row: Array, number: int) -> TableReduction | None:
        latest = self._latest
        if latest is None or not fitting_rows(latest, row[None])[0]:
            latest = self._latest = find_reduction(self.graph, self._edge_tables, self._given, row, number)
        return latest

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

    def _settle(self, reduction: Reduction, weights: Weights, demand: Demand) -> Settled:
        settled, waiting = Settled.blank(weights.floats, demand), np.arange(len(weights.floats))
        while len(waiting):
            found = self._find(weights.floats[waiting[0]], int(waiting[0]))
            fits = np.zeros(len(waiting), bool) if found is None else fitting_rows(found, weights.floats[waiting])
            fits[0] = True
            rows, waiting = waiting[fits], waiting[~fits]
            try:
                part = weights.take(rows)
                settled.put(
                    rows,
                    settle(NothingAllowed(), part, demand) if found is None else _settle(found, part, demand),
                )
            except LimitError as error:
                error.details.pop("rows", None)  # they count within this gauge's rows
                raise
        return settled

    def _estimate(self, reduction: Reduction, rows: jax.Array, twins: bool) -> Estimate:
        from wickgraph.models.tables import traced

        known = traced.first_row_if_known(rows)
        return traced.estimate((None if known is None else self._find(known, 0)) or self._reduction, rows, twins)


def _as_complex(weights: Weights) -> Weights:
    return Weights(*[weights.floats.astype(complex)] * 2)


def _settle(reduction: TableReduction, weights: Weights, demand: Demand) -> Settled:
    is_real = not np.iscomplexobj(weights.floats)
    if np.iscomplexobj(reduction.second_ends.floats):
        if demand.exact:
            raise WickgraphError("unsupported_output", "outputs: exact needs a real gauge. Ask for log_z.")
        weights = _as_complex(weights)
    if demand.exact:
        reduction = reduction.with_decimal_constants()
    settled = settle(reduction, weights, demand)
    # A row that was too delicate for float64 may also be too delicate for a misfit of the size of rounding.
    for row in np.flatnonzero(settled.precision != "float64"):
        if misfit := reduction.exact_misfit(
            as_rationals(weights.originals[row]) if demand.exact else weights.originals[row]
        ):
            gradient = settle(reduction, weights.take([row]), replace(demand, gradient=True)).gradient[0]
            settled.error[row] += misfit * np.abs(gradient * weights.floats[row]).sum()
            if demand.exact or settled.sign[row] == 0 or settled.error[row] > demand.allowed_error(settled.log_z[row]):
                raise WickgraphError(
                    "not_wick_form",
                    f"weights: the tables are of Wick form only to {misfit:.0e}, which is not enough for this result. "
                    "Give them as exact fractions, or ask for less accuracy.",
                )
    return replace(settled, sign=np.rint(settled.sign.real), gradient=settled.gradient.real) if is_real else settled
