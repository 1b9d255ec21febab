"""What can be asked of tables through their Pfaffian."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from wickgraph.accuracy.ladder import Gathered, all_good, renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.sharpening import sharpened
from wickgraph.kernel.backends import sweep_seconds
from wickgraph.models.asking import Asking, Question
from wickgraph.models.part import StatePart
from wickgraph.models.result import Lowest, Result
from wickgraph.models.tables.gauged import GaugedTables, identities
from wickgraph.models.tables.layout import Layout
from wickgraph.models.tables.mixing import NeedsContraction, mixed_sum
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.routes.choice import PFAFFIAN, Way, cheapest_allowed
from wickgraph.routes.subgraphs import Occupations, draw_subgraphs
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, no_state

_WIDEST_LOGARITHMS = 600  # in one table, whose exponentials must not underflow
_WORST_EDGE_TABLE = 1e6  # its condition number, for the gradient by it
_SECONDS_FOR_A_TERM = 0.03, 300  # of a mixed sum: for its search, and as a multiple of one sweep
_NOT_AS_THEY_STAND = ("not_wick_form", "bond_rank")


def _needs_contraction(reason: str) -> NeedsContraction:
    return NeedsContraction("unsupported_output", reason)


class TablePart(StatePart):
    """Evidence sets entries of the tables to 0. That keeps them of Wick form, unless the gauge mixes those values."""

    rows: GivenRows

    def __init__(
        self,
        gauged: GaugedTables,
        layout: Callable[[], Layout],
        question: Question,
        rows: GivenRows,
        are_logarithms: bool,
        is_narrow: Callable[[], bool],
    ) -> None:
        super().__init__(question, rows, rows.weights.floats.shape[1])
        self._gauged, self._layout = gauged, layout
        self._are_logarithms, self._is_narrow = are_logarithms, is_narrow

    @cached_property
    def _unmixed(self) -> GaugedTables:
        """With no gauge but the edge flips."""
        return (
            self._gauged.under(identities(self._gauged.graph.edge_count))
            if self._gauged.alphabet == 2
            else self._gauged
        )

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        raise _needs_contraction("Tables that were rounded are of Wick form only in float64.")

    def lowest(self, twisted: bool) -> Lowest:
        raise _needs_contraction("A Pfaffian adds up the weights of tables, and cannot find the largest.")

    @np.errstate(all="ignore")
    def _exponentials(self, rows: GivenRows) -> tuple[GivenRows, Array, Array]:
        """Give plain tables, [row] what they take out of ln Z, and [row] what their rounding adds to its error."""
        if not self._are_logarithms or len(rows) == 0:
            return rows, np.zeros(1), np.zeros(1)
        layout, logs = self._layout(), rows.weights.floats
        scales = np.nan_to_num(np.maximum.reduceat(logs.real, layout.starts[:-1], axis=1), neginf=0)
        below = np.where(logs == -np.inf, 0, scales[:, layout.vertex] - logs.real)
        if below.max() > _WIDEST_LOGARITHMS:
            raise _needs_contraction("The entries of one of these tables are too far apart for float64.")
        sizes = np.maximum.reduceat(below, layout.starts[:-1], axis=1) + np.abs(scales) + 1
        tables = GivenRows.of(np.exp(logs - scales[:, layout.vertex]), given=rows.given)
        return tables, scales.sum(axis=1), 2.0**-52 * sizes.sum(axis=1)

    def _masked(self, rows: GivenRows) -> Rows:
        return Rows.beside(
            rows if rows.given is None else rows.times(self._layout().agreeing(rows.given).view(np.int8))
        )

    def _mixed(self, rows: GivenRows, demand: Demand) -> Settled:
        if self._gauged.alphabet != 2 or demand.gradient or demand.exact or self._is_narrow():
            raise _needs_contraction(
                "given: the gauge mixes the values of these edges, which leaves only ln Z a sum of Pfaffians."
            )
        found = Gathered(len(rows))
        for place in np.arange(len(rows))[:, None]:
            row = rows[place]
            assert row.given is not None
            with renumbered(place):
                whole, gauge = self._gauged.search(row.weights, Demand(demand.tolerance), 0)
                if gauge is not None:
                    settle = self._gauged.under(gauge.second_ends).settle
                    whole = all_good(
                        mixed_sum(self._layout(), gauge, settle, row.weights.floats[0], row.given[0], demand)
                    )
            found.add(place, whole)
        return found.answers  # type: ignore[no-any-return]

    def _plain(self, rows: GivenRows, demand: Demand) -> Settled:
        """Settle plain tables. The gradient is still by all their entries, also those against the evidence."""
        if rows.given is None or (rows.given < 0).all():
            return self._gauged.settle(self._masked(rows), demand)
        try:
            return self._unmixed.settle(self._masked(rows), demand)
        except WickgraphError as error:
            if error.code not in _NOT_AS_THEY_STAND:
                raise
        return self._mixed(rows, demand)

    def settle(self, rows: Rows, demand: Demand) -> tuple[Settled, str]:
        assert isinstance(rows, GivenRows)
        if demand.curvature:
            raise _needs_contraction("hvp: a step in two tables at once leaves Wick form, so it is no Pfaffian.")
        tables, offset, rounding = self._exponentials(rows)
        if demand.gradient and len(rows) and (rows.given is not None or self._are_logarithms):
            agreeing = np.ones((1, 1)) if rows.given is None else self._layout().agreeing(rows.given)
            factors = agreeing * (tables.weights.floats if self._are_logarithms else 1)
            settled = sharpened(self._plain, tables, demand, lambda slopes: slopes * factors, 1)
        else:
            settled = self._plain(tables, demand)
        if not self._are_logarithms:
            return settled, PFAFFIAN
        settled = replace(settled, log_z=settled.log_z + offset, error=settled.error + rounding)
        if (settled.error > 2 * demand.allowed_error(settled.log_z)).any():
            raise _needs_contraction("The exponentials of these tables round by more than the tolerance.")
        return settled, PFAFFIAN

    def _as_they_stand(self, demand: Demand) -> Iterator[tuple[Ints, Rows, TableReduction | None, Array]]:
        """Give the places of rows that need no gauge but the same flips, those rows, their reduction and its flips."""
        rows = self._masked(self._exponentials(self.rows)[0])
        is_open = np.ones(len(rows), bool)
        while len(places := np.flatnonzero(is_open)):
            with renumbered(places):
                found, reduction = self._unmixed.search(rows[places].weights, demand, int(places[0]))
            is_open[places[found.good]] = False
            flips = np.zeros(0, bool) if reduction is None else reduction.second_ends.floats[:, 0, 0] == 0
            yield places[found.good], rows[places[found.good]], reduction, flips

    def _occupations(self, is_defined: Array) -> Array | None:
        """Give [row, edge] the marginals, if each edge of the network is an edge's own value or its opposite."""
        is_used = self._gauged.edge_tables.floats != 0
        if self._gauged.alphabet != 2 or (is_used.sum(axis=1) > 1).any() or (is_used.sum(axis=2) > 1).any():
            return None
        marginals = np.zeros((len(self.rows), len(is_used)), self.rows.dtype)
        demand, is_crossed = self.question.accuracy.for_probabilities, is_used[:, 0, 1] | is_used[:, 1, 0]
        try:
            for places, rows, reduction, flips in self._as_they_stand(Demand(demand.tolerance)):
                if reduction is not None and len(own := np.flatnonzero(is_defined[places])):
                    route = Occupations(reduction, reduction.embedding, flips ^ is_crossed)
                    with renumbered(places[own]):
                        marginals[places[own]] = route.settle(rows[own], demand).gradient
        except WickgraphError as error:
            if error.code not in _NOT_AS_THEY_STAND:
                raise
            return None
        return marginals

    def _by_ratios(self, whole: Result) -> Array:
        """Give [row, edge] the marginals from a mixed sum for each edge."""
        assert self.rows.given is not None
        given, count = self.rows.given, self._gauged.graph.edge_count
        terms = count * len(self.rows) * 2.0 ** min((given >= 0).sum(axis=1).max(), 100)
        seconds = terms * (_SECONDS_FOR_A_TERM[0] + _SECONDS_FOR_A_TERM[1] * sweep_seconds(count, 0))
        cheapest_allowed(
            [Way(f"{terms:.0f} Pfaffians, since the gauge mixes the given values", self._gauged.reduction, seconds)], 1
        )
        tables, offset, _ = self._exponentials(self.rows)
        marginals = np.broadcast_to(given, (len(self.rows), count)).astype(self.rows.dtype)

        def fill(edges: Ints) -> None:
            for place in np.flatnonzero((marginals[:, edges[0]] == -1) & (whole.sign != 0))[:, None]:
                row, log_z = tables[place], (whole.log_z - offset)[place].item()
                fixed = np.where(np.arange(count) == edges[0], 1, np.asarray(row.given)).astype(np.int8)
                with renumbered(place):
                    part = self._plain(
                        replace(row, given=fixed),
                        Demand(self.question.accuracy.for_probabilities.gradient_tolerance / 2, log_scale=log_z),
                    )
                marginals[place, edges] = part.sign / whole.sign[place] * np.exp(part.log_z - log_z)

        workers.map_chunks(fill, workers.chunks_of(np.arange(count), 1))
        return marginals

    def _marginals(self, whole: Result) -> Array:
        if (marginals := self._occupations(whole.sign != 0)) is not None:
            return marginals
        tables, layout = self._exponentials(self.rows)[0], self._layout()
        entries = np.pad(self._masked(tables).weights.floats, ((0, 0), (0, 1)))[:, layout.by_value]

        def by_value(slopes: Array) -> Array:
            return np.reshape((entries * slopes[:, layout.by_value]).sum(axis=3), (len(slopes), -1))

        gain = np.abs(entries).sum(axis=3).max(axis=(1, 2), initial=0)
        try:
            chances = sharpened(self._plain, tables, self.question.accuracy.for_probabilities, by_value, gain).gradient
        except NeedsContraction:
            if layout.alphabet != 2 or self.rows.given is None or self._is_narrow():
                raise
            return self._by_ratios(whole)
        chances = chances.reshape(len(chances), -1, layout.alphabet)
        return chances if layout.alphabet > 2 else chances[..., 1]

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        marginals = self._marginals(result)
        marginals[result.sign == 0] = np.nan
        return replace(result, marginals=marginals)

    def edge_gradient(self) -> Array:
        """Give [row, cell] the slopes by the edge tables, which follow from those by the second vertex's table.

        With D those slopes and E the edge table, that table times its own slopes is D' E.
        """
        edge_tables, layout = self._gauged.edge_tables.floats, self._layout()
        if not (np.linalg.cond(edge_tables) < _WORST_EDGE_TABLE).all():
            raise _needs_contraction(
                "grad_edge_tables: an edge table is singular, so the vertices' slopes do not show all of its own."
            )
        inverses, tables = np.linalg.inv(edge_tables), self._masked(self.rows).weights.floats

        def by_cell(slopes: Array) -> Array:
            return np.reshape((layout.overlaps(tables, slopes) @ inverses).swapaxes(2, 3), (len(slopes), -1))

        gains = layout.overlaps(np.abs(tables), np.ones(tables.shape)) @ np.abs(inverses)
        demand = self.question.accuracy.demand(["grad"], self.rows, None)
        return sharpened(self._plain, self.rows, demand, by_cell, gains.max(axis=(1, 2, 3), initial=0)).gradient

    def draw(self, drawing: Drawing) -> Array:
        """The tables must have no signs and no edge tables."""
        reason = "A sample decides edge after edge, and the gauge of these tables mixes their values, if they have one."
        if self._gauged.alphabet != 2:
            raise _needs_contraction(reason)
        count = self._gauged.graph.edge_count
        states, rngs = np.zeros((len(self.rows), drawing.count, count), np.int8), drawing.generators()
        try:
            for places, rows, reduction, flips in self._as_they_stand(Demand(drawing.tolerance / 2, log_scale=-1e300)):
                if reduction is None:
                    raise no_state()
                for number, place in enumerate(places.tolist()):
                    with renumbered(np.full(max(drawing.count, 1), place)):
                        row = rows[np.array([number])]
                        present = draw_subgraphs(reduction, row, drawing.count, rngs[place], drawing.tolerance / 2)
                    states[place] = present[:, :count] ^ flips
        except WickgraphError as error:
            raise _needs_contraction(reason) if error.code in _NOT_AS_THEY_STAND else error from None
        return states
