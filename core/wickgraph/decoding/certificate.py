"""A proof that a matching's class is the more likely of two, which spares the shot its sweep.

Any errors of the other class differ from the matched ones E by a simple path between the two boundaries, and by a set
of E's own class. So with the odds x = p / (1 - p),

    P(other) / P(own) <= the sum over such paths of (the product of x) / (the product of x over E on the path)^2

The sum over paths is at most that over walks, which is one sparse solve. In a long experiment no path meets all of E.
So each vertex gets a level, and walks gain exp(tilt) for each level that they move. That pays for counting only the
errors of the worst range of levels, less tilt times its length.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from wickgraph.accuracy.ladder import Outcome
from wickgraph.combinatorics.joins import Matcher
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs
from wickgraph.topology.embedding import adjacency, spanning_forest

_UNITS = 1024  # in a cost of 1. PyMatching adds whole numbers exactly, and they are rounded up
_TILTS = (1.0, 2.0, 3.0)
_SLACK = 1.001  # of the solve, so that its rounding cannot hide in the check
_FLOOR = 1e-280
_PILOT_SHOTS = 64
_SHARE_THAT_PAYS = 0.25
_CELLS_AT_ONCE = 1 << 24  # of one call of PyMatching, which holds the GIL


class Certificate:
    """For a connected part with one observable. Its boundary is the vertex `count`."""

    def __init__(self, count: int, ends: Ints, labels: Ints, log_odds: Array) -> None:
        self._count, self._ends, self._labels, self._odds = count, ends, labels, np.exp(log_odds)
        self._costs, self._is_leaf = np.ceil(-log_odds * _UNITS + 1e-6), ends[:, 1] == count
        self._sides = spanning_forest(count + 1, ends, ~self._is_leaf).around_cycles(ends, labels)
        self._matcher = Matcher(count + 1, ends, self._costs, count, labels)
        self._log_walks = np.inf if self._sides[~self._is_leaf].any() else self._log_sum_of_walks(1)

    @property
    def can_prove(self) -> bool:
        return bool(self._log_walks < 0) and self._matcher.is_exact

    def _log_sum_of_walks(self, gains: Any) -> float:
        """An upper bound, or infinity. Any positive f with W f + b <= f lies above the sum of W^n b."""
        (a, b), odds = self._ends[~self._is_leaf].T, self._odds[~self._is_leaf] * gains
        steps = csr_array((np.r_[odds, odds], (np.r_[a, b], np.r_[b, a])), (self._count,) * 2)
        starts, stops = (
            np.bincount(self._ends[:, 0], self._odds * (self._is_leaf & (self._sides == side)), self._count)
            for side in (0, 1)
        )
        if steps.sum(axis=1).mean() >= 1:
            return np.inf
        try:
            factors = splu((eye_array(self._count) - _SLACK * steps).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:  # it is singular
            return np.inf
        sums = factors.solve(_SLACK * stops + _FLOOR)
        is_bound = (sums > 0).all() and ((steps @ sums + stops) * (1 + 1e-9) <= sums).all()
        return float(np.log(starts @ sums * _SLACK + _FLOOR)) if is_bound else np.inf

    @cached_property
    def _tilted(self) -> tuple[Array, list[tuple[float, float]]]:
        """Each edge's level, which is its distance from one end of the graph, and each useful tilt with its sum."""
        inner = self._ends[~self._is_leaf]
        matrix = adjacency(self._count, inner)
        levels = csgraph.dijkstra(matrix, indices=csgraph.breadth_first_order(matrix, 0)[0][-1], unweighted=True)
        moves = np.abs(levels[inner[:, 0]] - levels[inner[:, 1]])
        sums = [(tilt, self._log_sum_of_walks(np.exp(tilt * moves))) for tilt in _TILTS]
        return levels[self._ends[:, 0]], [each for each in sums if each[1] < 0]

    def _as_a_whole(self, syndromes: Array) -> Outcome:
        flips, costs = self._matcher.solver.decode_batch(syndromes.view(np.uint8), return_weights=True)
        return Outcome(flips[:, 0].view(bool), self._log_walks + 2 * costs / _UNITS < 0)

    def _by_ranges(self, syndromes: Array) -> Outcome:
        levels, tilts = self._tilted
        matched = [self._matcher.solver.decode_to_edges_array(each) for each in syndromes.view(np.uint8)]
        shot, pairs = enumerate_runs(np.array(list(map(len, matched))))[0], np.concatenate(matched) % (self._count + 1)
        edges = self._matcher.chosen[np.searchsorted(self._matcher.keys, np.sort(pairs, axis=1) @ [self._count + 1, 1])]
        edges = edges[np.lexsort((levels[edges], shot))]
        gains, good = 2 * self._costs[edges] / _UNITS, np.zeros(len(syndromes), bool)
        for tilt, log_walks in tilts:
            totals = np.cumsum(gains) - tilt * levels[edges]
            apart = shot * (np.abs(totals).max(initial=0) + gains.sum()) * 2  # so that no range spans two shots
            worst = np.zeros(len(syndromes))
            np.maximum.at(worst, shot, totals - apart - np.minimum.accumulate(totals - gains - apart))
            good |= log_walks + worst < -1e-3
        return Outcome(np.bincount(shot, self._labels[edges], len(syndromes)) % 2 == 1, good)

    def prove(self, syndromes: Array) -> Outcome:
        """[shot] the flips, and which are proved. A test that fails most of its shots is not tried on further ones."""
        flips, good = np.zeros((2, len(syndromes)), bool)
        for test in (self._as_a_whole, self._by_ranges):
            places, start, size = np.flatnonzero(~good), 0, _PILOT_SHOTS
            while start < len(places):
                budget.checkpoint()
                some = places[start : start + size] if len(places) < len(good) else slice(start, start + size)
                flips[some], good[some] = test(np.ascontiguousarray(syndromes[some]))
                start, size = start + size, max(_CELLS_AT_ONCE // self._count, _PILOT_SHOTS)
                if good[some].mean() < _SHARE_THAT_PAYS:
                    break
        return Outcome(flips, good)
