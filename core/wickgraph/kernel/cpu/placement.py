"""The order of the fronts, and where each matrix lies on the heap.

Fronts run depth first, on two stacks that alternate with the depth. The working set then stays in cache, and no
matrix is moved. For several threads the tree is cut into branches, each with stacks of its own.

Most multipliers belong to small subtrees. A schedule may leave those out, and *redo* each such subtree's forward sweep
just before its reverse one. For a huge graph that takes less time than the fresh memory would.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wickgraph.kernel.cpu.layout import (
    CACHED_FRONT,
    CELLS_OF_PROBES,
    INPUTS_AT,
    LONGEST_STRIP,
    Areas,
)
from wickgraph.kernel.cpu.numbers import PLAIN, Packing
from wickgraph.kernel.fronts import Fronts
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import PROBE_COUNT
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, stable_order, starts_of
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan
from wickgraph.topology.trees import Trees

_WORK_OF_AN_ENTRY = 6  # gathering and storing it, in terms of a sum
_FEWEST_REDONE_SUBTREES = 128


class _Branches(NamedTuple):
    """For each front, in the plan's order."""

    trees: Trees  # of the fronts within each branch
    root: Ints  # of its branch
    wave: Ints


def work_of(edges: Ints, rest: Ints) -> Ints:
    ends, size = 2 * edges, 2 * edges + rest
    return np.asarray((size**3 - rest**3) // 6 + _WORK_OF_AN_ENTRY * (size**2 // 2 + ends * size))


@cached
def total_work(plan: Plan) -> int:
    """Of one forward sweep, in terms of sums."""
    return int(work_of(plan.shared, plan.sizes[plan.vertex_count :]).sum())


def _cut_into_branches(whole: Trees, work: Ints, threads: int) -> _Branches:
    """Subtrees that are a small part of the work form the first wave. Above them, each chain is a branch."""
    parent, count = whole.parent, len(work)
    if threads == 1:
        return _Branches(whole, np.zeros(count, np.int64), np.zeros(count, np.int64))
    is_top = whole.sum_below(work) > work.sum() / (2.5 * threads)
    has_siblings = np.bincount(parent + 1, minlength=count + 1)[parent + 1] > 1
    is_root = (parent < 0) | is_top[parent] & (has_siblings | ~is_top)
    trees = Trees(np.where(is_root, -1, parent))
    depth = whole.sum_above((is_root & is_top).astype(np.int64))
    return _Branches(trees, trees.sum_above(np.arange(count) * is_root), (depth.max() + 1 - depth) * is_top)


def _waves(branches: _Branches, order: Ints, work: Ints, threads: int) -> list[list[range]]:
    """Small branches that follow each other share a range."""
    if threads == 1:
        return [[range(len(order))]]
    wave, starts = branches.wave[order], np.flatnonzero(np.diff(branches.root[order], prepend=-1))
    share = work[starts] * (16 * threads) // max(work[-1], 1)
    is_small = np.diff(work[np.append(starts, len(order))]) * (16 * threads) < work[-1]
    joins = (np.diff(share) == 0) & (np.diff(wave[starts]) == 0) & is_small[1:]
    waves: dict[int, list[range]] = {}
    for start, stop in pairwise([0, *starts[1:][~joins].tolist(), len(order)]):
        waves.setdefault(wave[start], []).append(range(start, stop))
    return [sorted(ranges, key=lambda run: work[run.start] - work[run.stop]) for ranges in waves.values()]


def _teams(wave: list[range], work: Ints, count: int) -> list[list[range]]:
    """Give each range, from the longest, to the team that has the least so far."""
    teams: list[list[range]] = [[] for _ in range(min(count, len(wave)))]
    for fronts in wave:
        min(teams, key=lambda team: sum(work[each.stop] - work[each.start] for each in team)).append(fronts)
    return teams


class Placement:
    """Where the matrices of each front lie. Arrays are in the plan's order of fronts."""

    def __init__(
        self, network: Network, fronts: Fronts, packing: Packing, gradient: bool, threads: int, redoes: bool
    ) -> None:
        count = network.plan.vertex_count
        self.rest, self.parent = fronts.sizes[count:], fronts.parent[count:]
        self.size = self.rest + 2 * fronts.edges
        self.work = work_of(fronts.edges, self.rest)
        whole = Trees(self.parent)
        self.branches = _cut_into_branches(whole, self.work, threads)
        self.order = inverse_permutation(whole.depth_first_places())
        self.order = self.order[stable_order(self.branches.wave[self.order])]
        self.work_before = starts_of(self.work[self.order])
        self.waves = _waves(self.branches, self.order, self.work_before, threads)
        self.teams = _teams(self.waves[0], self.work_before, threads) if redoes else [[each] for each in self.waves[0]]
        self.is_redone = np.zeros(len(self.work), bool)
        if redoes:  # a small subtree lies within one branch, and only its root is kept
            is_small = whole.sum_below(self.work) * max(_FEWEST_REDONE_SUBTREES, 4 * threads) <= self.work.sum()
            self.is_redone = np.append(is_small, False)[self.parent]

        self.lanes, self.longest = packing.lanes, max(int(self.size.max()), CELLS_OF_PROBES)
        self.has_probes = packing.number is PLAIN
        self._place_areas(network, gradient)
        self._place_matrices(2 * fronts.edges, packing.strip, CELLS_OF_PROBES * self.has_probes, gradient)

    def _place_areas(self, network: Network, gradient: bool) -> None:
        inputs, entries, edges = network.atom_count + network.constants.shape[1], len(network.signs), network.edge_count
        reverse = (2 * inputs, 2 * PROBE_COUNT * edges) if self.has_probes else (inputs, 0)
        lengths = inputs + self.longest, entries, edges, edges, *(length * gradient for length in reverse)
        starts = (INPUTS_AT + np.cumsum(lengths)).tolist()
        self.areas = Areas(inputs, network.atom_count * gradient, self.longest, entries, starts[0], edges, *starts[1:5])
        self.cells: int = starts[-1]

    def _place_matrices(self, ends: Ints, strip: int, margin: int, gradient: bool) -> None:
        """The reverse sweep's adjoints take the place of the forward sweep's panels and remainders."""
        # A row has room for the strip that runs past its end. No multiplier is in the first two columns.
        self.stride = _staggered(self.size + strip - 1 + margin * gradient)
        self.remainder_stride = _staggered(self.rest + max(strip - 1, margin))
        self.multipliers_stride = _staggered(self.size - 2)
        multipliers = ends * self.multipliers_stride
        self.multipliers_at = (self._kept(multipliers * ~self.is_redone) if gradient else self._reused(multipliers)) - 2
        self.panel_at, self.remainder_at = np.zeros((2, len(ends)), np.int64)
        if self.is_redone.any():  # these are needed beside the adjoints
            self.multipliers_at[self.is_redone] = self._kept_for_a_run(multipliers)[self.is_redone] - 2
            self._place_panels_and_remainders(self.is_redone, ends, margin)
        stacks_at = self.cells
        self._place_panels_and_remainders(~self.is_redone, ends, margin)
        forward_end, self.cells, self.adjoint_at = self.cells, stacks_at, np.zeros_like(self.size)
        if gradient:
            self.adjoint_at = self._stacked_adjoints(margin)
        self.cells = max(self.cells, forward_end) + self.longest + LONGEST_STRIP

    def _place_panels_and_remainders(self, is_placed: Array, ends: Ints, margin: int) -> None:
        self.panel_at[is_placed] = self._reused(ends * self.stride * is_placed)[is_placed]
        remainders = (self.rest * self.remainder_stride + margin) * is_placed
        below = self.branches.trees.sum_of_elder_siblings(remainders)
        self.remainder_at[is_placed] = margin + self._stacked(remainders, below)[is_placed]

    def _stacked_adjoints(self, margin: int) -> Ints:
        """An adjoint is kept until its elder child, which comes last, has read it."""
        adjoints, trees = margin + self.size * self.stride, self.branches.trees
        is_younger = trees.sum_of_elder_siblings(np.ones_like(adjoints)) > 0
        waiting = np.append(adjoints[trees.parent] * is_younger, 0)
        owner = self.branches.root.copy()
        for first, *others in self.teams:
            for fronts in others:
                owner[self.order[fronts.start : fronts.stop]] = owner[self.order[first.start]]
        return margin + self._stacked(adjoints, waiting[trees.parent], owner)

    def _kept(self, lengths: Ints) -> Ints:
        starts = self.cells + starts_of(lengths[self.order])
        self.cells = int(starts[-1])
        return np.asarray(starts[inverse_permutation(self.order)])

    def _kept_for_a_run(self, lengths: Ints) -> Ints:
        """All the redone runs of a branch begin in one place."""
        is_redone = self.is_redone[self.order]
        starts = starts_of(lengths[self.order] * is_redone)[:-1]
        offsets = (starts - np.maximum.accumulate(starts * ~is_redone))[inverse_permutation(self.order)]
        return np.asarray(self._reused((offsets + lengths) * self.is_redone) + offsets)

    def _reused(self, lengths: Ints, owner: Ints | None = None) -> Ints:
        """One place for all the fronts of a branch, or of another owner."""
        owner, longest = self.branches.root if owner is None else owner, np.zeros(len(lengths), np.int64)
        np.maximum.at(longest, owner, lengths)
        starts = self.cells + starts_of(longest)
        self.cells = int(starts[-1])
        return np.asarray(starts[owner])

    def _stacked(self, lengths: Ints, kept_below: Ints, owner: Ints | None = None) -> Ints:
        """A matrix lies where its grandparent's does, but above the cells that have to be kept meanwhile."""
        offsets, is_odd = self.branches.trees.of_grandparents.sum_above(kept_below), self.branches.trees.depths & 1
        even, odd = (self._reused((offsets + lengths) * (is_odd == parity), owner) for parity in (0, 1))
        return np.where(is_odd, odd, even) + offsets


def _staggered(strides: Ints) -> Ints:
    """Rows that are a high power of two apart would compete for the same few lines of the cache."""
    return np.asarray(strides + 2 * ((strides > CACHED_FRONT) & (strides % 16 == 0)))
