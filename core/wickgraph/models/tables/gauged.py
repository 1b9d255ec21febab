"""Tables as one Pfaffian, under a gauge that is given or searched for."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, all_good, climb, renumbered
from wickgraph.accuracy.reduction import NothingAllowed
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import Weights
from wickgraph.models.tables.alphabets import settle_row
from wickgraph.models.tables.gauge_search import Miss, attempts, near_rows, refusal
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.settling import settle_under
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.errors import IN_ROW, WickgraphError, row_error
from wickgraph.topology.graph import Graph, embedding_of


def identities(count: int, size: int = 2) -> Weights:
    matrices = np.tile(np.eye(size), (count, 1, 1))
    return Weights(matrices, matrices)


@dataclass(frozen=True, kw_only=True)
class _NumberedRows(Rows):
    number: Ints  # [row]: its place in the batch, which a refusal names


class GaugedTables:
    """`given` is the gauge at the second end of each edge, if none is to be searched for."""

    def __init__(self, graph: Graph, edge_tables: Weights, given: Weights | None, estimator: str | None) -> None:
        self.graph, self.edge_tables, self._given = graph, edge_tables, given
        self.alphabet = edge_tables.floats.shape[1]
        self.estimator = estimator  # what a refusal may advise

    def under(self, second_ends: Weights) -> "GaugedTables":
        return GaugedTables(self.graph, self.edge_tables, second_ends, self.estimator)

    @cached_property
    def _binary(self) -> "GaugedTables":
        return GaugedTables(self.graph, identities(self.graph.edge_count), None, self.estimator)

    @cached_property
    def reduction(self) -> TableReduction:
        if self.alphabet != 2:
            return self._binary.reduction
        return TableReduction(
            embedding_of(self.graph), self.edge_tables, self._given or identities(self.graph.edge_count)
        )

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

    def settle(self, rows: Rows, demand: Demand) -> Settled:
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
