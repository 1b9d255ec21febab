"""Where the factors of H can differ from zero. This is the symbolic analysis of a sparse factorisation.

Edges are numbered here in the order of their contraction. The *rank* of an end is twice that number, plus 1 for the
row y. Each merge of the plan is one front. A *slot* is one end of one front, and a front's slots go by rank.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from wickgraph.kernel.fronts import positions_in_merges
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, stable_order, starts_of
from wickgraph.topology.plan import Plan

ZERO_CELLS = 2
"""Every heap begins with so many cells that hold zeros. Padding reads those."""


_LINES_AT_ONCE = 1 << 18


def table_of_runs(lengths: Ints, lines: Callable[[Ints, Ints], Ints]) -> Array:
    """Make a table of 32 bits from each line's run and its place there, in parts, so as to need little more memory."""
    starts = starts_of(lengths)
    table = np.empty(starts[-1], np.int32)
    for first, stop in pairwise([*np.searchsorted(starts, range(0, len(table), _LINES_AT_ONCE)), len(lengths)]):
        budget.checkpoint()
        run, place = enumerate_runs(lengths[first:stop])
        table[starts[first] : starts[stop]] = lines(first + run, place)
    return table


class Pattern:
    """An edge's rows x and y have a column for each later slot of its front."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.sizes = 2 * plan.shared + plan.sizes[plan.vertex_count :]
        self.first_slot = starts_of(self.sizes)
        self.front_of_slot, self.position = enumerate_runs(self.sizes)
        self.is_own = self.position < 2 * plan.shared[self.front_of_slot]  # its front contracts it
        self.slot_of_rank = np.flatnonzero(self.is_own)

        self.front_of_edge, turn_of_edge = enumerate_runs(plan.shared)
        self.first_column = 2 * turn_of_edge + 2
        self.column_count = self.sizes[self.front_of_edge] - self.first_column
        self.level_of_edge = self.first_levels()[self.front_of_edge] + turn_of_edge

        # For each end of each of the plan's regions, its slot in the front that takes that region in.
        self.slot_in_parent = self.first_slot[np.repeat(plan.parent, plan.sizes)] + positions_in_merges(plan)
        end_of_slot = np.empty_like(self.position)
        end_of_slot[self.slot_in_parent] = plan.slot_end
        rank_of_end = np.empty_like(self.slot_of_rank)
        rank_of_end[end_of_slot[self.is_own]] = np.arange(len(rank_of_end))
        self.rank = rank_of_end[end_of_slot]
        self._keys = self.front_of_slot * len(rank_of_end) + self.rank

    def find(self, fronts: Ints, ranks: Ints) -> tuple[Ints, Array]:
        """Give the positions of ends in fronts, and say which of them are there at all."""
        keys = fronts * len(self.slot_of_rank) + ranks
        slots = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return self.position[slots], self._keys[slots] == keys

    def first_levels(self, pause: int = 0) -> Ints:
        """Say when each front can begin, if each edge takes one level and each front `pause` more."""
        levels = [0] * len(self.sizes)
        parents = self.plan.parent[self.plan.vertex_count :].tolist()
        for front, (parent, edges) in enumerate(zip(parents, self.plan.shared.tolist(), strict=True)):
            if parent >= 0:
                levels[parent] = max(levels[parent], levels[front] + edges + pause)
        return np.array(levels)

    def entry_slots(self) -> Ints:
        """[2, entry]: the two ends of each entry of H, in the first front that has them."""
        pairs = self.slot_in_parent[np.stack(self.plan.pair_slots())]
        bonds = np.empty((2, len(self.front_of_edge)), np.int64)
        bonds[:, self.plan.edge_order] = self.slot_of_rank.reshape(-1, 2).T
        return np.concatenate([pairs, bonds], axis=1)


class Blocks:
    """A heap's layout, in which the edges go by their levels.

    Each edge has a block of cells. Its pivot comes first, and after `head` cells come x and y, column by column. They
    have `extra_columns` after those of the front.
    """

    def __init__(self, pattern: Pattern, levels: Ints, head: int, extra_columns: int = 0) -> None:
        self.pattern = pattern
        self.head = head
        self.order = stable_order(levels)
        self.starts = ZERO_CELLS + starts_of(head + 2 * (pattern.column_count[self.order] + extra_columns))
        self.pivot_at = np.empty_like(self.order)
        self.pivot_at[self.order] = self.starts[:-1]
        self.rows_at = self.pivot_at + head
        self.origin = self.rows_at - 2 * pattern.first_column  # where the front's position 0 would be

    def cells(self) -> tuple[Ints, Ints]:
        """For each cell after the zeros, give its edge and its place in that edge's block."""
        block, place = enumerate_runs(np.diff(self.starts))
        return self.order[block], place

    def address(self, first: Ints, second: Ints) -> Ints:
        """Give the cells of the entries between two ends, from their ranks. The lower rank comes first."""
        edge = first >> 1
        position, _ = self.pattern.find(self.pattern.front_of_edge[edge], second)
        in_rows: Ints = self.origin[edge] + 2 * position + (first & 1)
        return np.where(second >> 1 == edge, self.pivot_at[edge], in_rows)

    def entry_addresses(self) -> Ints:
        first, second = self.pattern.rank[self.pattern.entry_slots()]
        return self.address(first, second)
