"""The correlations of a list of pairs. Many pairs of one row share the inverse of its domain walls' matrix.

Negating the walls along a path is a minor of that inverse. The shortest paths from one spin form a tree, so each
further spin adds one edge to a minor that is already there. What this leaves open takes a sweep for each pair.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from wickgraph.accuracy.entries import settle_minors
from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, climb, none_good, renumbered
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import DOUBLES, float_rung
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.combinatorics.shortest_paths import ShortestPaths
from wickgraph.kernel.minors import Minors
from wickgraph.models.ising.correlations import Correlation, SpinRows, edge_lengths, settle_pairs
from wickgraph.models.ising.frozen import may_have_stand_in, stand_in_for, warmed
from wickgraph.models.ising.paths import OnPaths
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.stand_ins import StandIn
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs, runs_of
from wickgraph.topology.trees import Trees

_LEAST_FLOAT = math.ulp(0)
_LARGEST_LOG_COUNT = 600  # one over it must be well above underflow
_CELLS_AT_ONCE = 1 << 24  # pairs x edges
_CELLS_OF_A_ROW_ALONE = 1 << 16
_FEWEST_CELLS_TOGETHER = 1 << 18  # fewer are not worth compiling for
_NODES_AT_ONCE = 1 << 19  # sources x vertices
_DEPTH_OVER_SIDE = 8  # a longer path's minor costs more than a sweep


def path_forest(paths: ShortestPaths, count: int, pairs: Ints) -> tuple[Ints, Ints, Ints]:
    """For the shortest paths from each pair's first spin, give each node's parent and edge, and each pair's node.

    There is a node for each source and each of `count` vertices. One at which no path ends has the edge -1.
    """
    sources, source_of = np.unique(pairs[:, 0], return_inverse=True)
    before, edges = paths.trees(sources)
    parent = np.where(before < 0, -1, before + count * np.arange(len(sources))[:, None]).ravel()
    parent[before.ravel()[parent] < 0] = -1
    return parent, edges.ravel(), source_of * count + pairs[:, 1]


@dataclass(frozen=True)
class _Together(Correlation):
    """Values alone, for rows that share their couplings and whose first spins are few."""

    def in_floats(self, route: OnPaths, rows: SpinRows, parts: int) -> Outcome:
        assert route.walls is not None
        edge_count = len(route.walls.reference)
        count = route.walls.embedding.vertex_count
        atoms = route.along(np.zeros((1, edge_count), bool)).long_atoms(rows, parts).atoms[0]
        parent, edges, nodes = path_forest(route.paths, count, rows.spins)
        minors = Minors.negating(route.network, parent, np.maximum(edges, 0), route.walls.reference[edges])

        found = Gathered(len(rows))
        is_near = Trees(parent).depths[nodes] <= _DEPTH_OVER_SIDE * math.sqrt(edge_count)
        if len(places := np.flatnonzero((edges[nodes] >= 0) & is_near)):
            values, good = settle_minors(
                route.network, atoms, minors, nodes[places], self.relative_error(route) / 2, self.scale
            )
            found.add(places, Outcome(np.clip(values, -1, 1)[:, None], good))
        return Outcome(found.answers, found.good)


def _rungs_together(route: OnPaths, quantity: Correlation, fewest: float) -> list[Rung]:
    together = _Together(**asdict(quantity))

    def suits(parts: int, rows: SpinRows) -> Array:
        most = min(parts, DOUBLES[-2])  # beyond that, a sweep for each pair costs less
        # The guess errs on the safe side, and the pairs that it doubts add little to the others' cost.
        return np.asarray(quantity.fits_in_walls(route, most, rows).sum() >= fewest)

    rungs = []
    for parts in (1, *DOUBLES):
        rungs.append(
            rung := float_rung(route, together, parts)._replace(fewest_rows=fewest, suits=partial(suits, parts))
        )
        if parts in DOUBLES[1:] or (parts > 1 and route.inner.embedding.genus):
            rungs.append(rung._replace(attempt=partial(together.dithered, route, parts)))
    return rungs


def _settle_together(model: HighTemperature, quantity: Correlation, rows: SpinRows, fewest: float) -> Outcome:
    count, pairs, found = model.embedding.vertex_count, rows.spins, Gathered(len(rows))
    uses = np.bincount(pairs.ravel())[pairs]
    pairs = np.where(uses[:, :1] >= uses[:, 1:], pairs, pairs[:, ::-1])  # the busier spin is the source
    row = warmed(model.embedding, Rows.beside(rows))
    rungs = _rungs_together(OnPaths(model.walls_for(row), edge_lengths(row)[0]), quantity, fewest)
    rungs.insert(1, Rung(partial(quantity.by_decay, model)))  # after float64
    order = np.argsort(pairs[:, 0], kind="stable")
    blocks = np.unique(pairs[order, 0], return_inverse=True)[1] // max(_NODES_AT_ONCE // count, 1)
    with budget.unless_memory_is_short():  # a sweep for each pair needs less
        for places in runs_of(order, blocks):
            found.add(places, climb(SpinRows.beside(row, spins=pairs[places]), rungs, may_fail=True))
    return Outcome(found.answers, found.good)


def _underflow(found: StandIn[HighTemperature], rows: SpinRows) -> Array:
    """Say which correlations the ground states cancel, where all other states together are below the least float.

    The ground states' own mean is a whole number over their count. So it is 0 if it is less than one over that.
    """
    warm = beta = found.row.betas[0, 0]

    def log_effect_of_others(beta: float) -> float:
        return float(math.log(2 * found.chance + _LEAST_FLOAT) - found.gap * abs(beta - warm))

    if log_effect_of_others(rows.betas[0, 0]) > math.log(_LEAST_FLOAT) - 2 or found.log_count > _LARGEST_LOG_COUNT:
        return np.zeros(len(rows), bool)
    atol = math.exp(-found.log_count) / 8
    while log_effect_of_others(beta) > math.log(atol):
        beta *= 2
    if abs(beta) >= abs(rows.betas[0, 0]):
        return np.zeros(len(rows), bool)
    row = replace(found.row, beta=np.array([[beta]]))
    return np.asarray(np.abs(pair_correlations(found.model, row, rows.spins, DEFAULT_TOLERANCE, atol)[0]) <= 4 * atol)


def _settle_by_stand_in(model: HighTemperature, quantity: Correlation, rows: SpinRows) -> Outcome:
    """Its chance moves a correlation by at most twice itself."""
    pairs, found = rows.spins, stand_in_for(model, Rows.beside(rows))
    if found is None:
        return none_good(rows)
    relative = min(quantity.tolerance * model.embedding.vertex_count, 1) / 2
    atol = max(relative * quantity.scale, 2 * found.chance)
    values = pair_correlations(found.model, found.row, found.cluster[pairs], quantity.tolerance / 2, atol).T
    good = 4 * found.chance <= relative * np.maximum(np.abs(values[:, 0]), quantity.scale)
    if found.gap and len(places := np.flatnonzero(~good)):
        good[places] = _underflow(found, rows[places])
        values[places] = 0
    return Outcome(values * found.signs[pairs].prod(axis=1, keepdims=True), good)


def _row_by_row(
    model: HighTemperature, quantity: Correlation, rows: Rows, pairs: Ints
) -> Iterator[tuple[int, Outcome]]:
    """Try all the pairs of a row at once, if it has a stand-in or there are enough of them to share its inverse."""
    edge_count, fewest = max(len(model.embedding.edges), 1), math.inf
    if pairs.shape[1] == 2:
        fewest = max(max(model.embedding.vertex_count, 1) / 2, _FEWEST_CELLS_TOGETHER / edge_count)
    rungs = [
        Rung(partial(_settle_by_stand_in, model, quantity)),
        Rung(lambda own: _settle_together(model, quantity, own, fewest), fewest_rows=fewest),
    ]
    can_share_the_inverse = len(pairs) >= fewest and edge_count > 1
    is_worth_trying = may_have_stand_in(model.embedding, rows) | can_share_the_inverse
    for row in np.flatnonzero(is_worth_trying & (len(pairs) > 0)).tolist():
        with renumbered(np.full(len(pairs), row)):
            outcome = climb(SpinRows.beside(rows[np.array([row])], spins=pairs), rungs, may_fail=True)
        yield row, outcome


def _pair_by_pair(
    model: HighTemperature, quantity: Correlation, rows: Rows, pairs: Ints, is_open: Array
) -> Iterator[tuple[Ints, Ints, Array]]:
    """Give each open entry of [row, pair] a sweep of its own. It yields rows, pairs and their values, in chunks."""
    edge_count, places = max(len(model.embedding.edges), 1), np.flatnonzero(is_open)
    if len(places) == 0:
        return
    # Their weights are then not copied for each pair.
    keeps_rows_apart = len(pairs) * edge_count >= _CELLS_OF_A_ROW_ALONE
    at_once = max(_CELLS_AT_ONCE // edge_count, 1)
    for block in runs_of(places, places // len(pairs)) if keeps_rows_apart else [places]:
        for chunk in np.array_split(block, math.ceil(len(block) / at_once)):
            row_of, pair_of = np.divmod(chunk, len(pairs))
            own = SpinRows.beside(rows[row_of[:1] if keeps_rows_apart else row_of], spins=pairs[pair_of])
            with renumbered(row_of):
                values = settle_pairs(model, quantity, own)[:, 0]
            yield row_of, pair_of, values


def pair_correlations(model: HighTemperature, rows: Rows, pairs: Ints, tolerance: float, atol: float) -> Array:
    """[row, pair]. The error is at most `atol`, or relative to the value `tolerance` times the number of spins."""
    distinct, place_of_pair = distinct_pairs(pairs) if pairs.shape[1] == 2 else (pairs, np.arange(len(pairs)))
    relative_error = min(tolerance * max(model.embedding.vertex_count, 1), 1)
    quantity = Correlation(tolerance=tolerance, scale=atol / relative_error)
    values = np.zeros((len(rows), len(distinct)))
    is_open = np.ones(values.shape, bool)
    with budget.counting(values.size) as advance:
        for row, (answers, good) in _row_by_row(model, quantity, rows, distinct):
            if good.any():
                values[row] = answers[:, 0]
                is_open[row] = ~good
            if advance:
                advance(good.sum())
        for row_of, pair_of, found in _pair_by_pair(model, quantity, rows, distinct, is_open):
            values[row_of, pair_of] = found
            if advance:
                advance(len(found))
    return values[:, place_of_pair]
