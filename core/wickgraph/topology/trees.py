"""Sums along rooted trees, in as many array operations as the logarithm of their depth."""

from functools import cached_property

import numpy as np

from wickgraph.runtime.arrays import Ints, stable_order, starts_of


class Trees:
    """Nodes are numbers, and a root has the parent -1. Of two siblings, the one with the lower number is the elder."""

    def __init__(self, parent: Ints) -> None:
        self.parent = parent

    @cached_property
    def _jumps(self) -> list[Ints]:
        """The ancestors 1, 2, 4 ... steps up. One more node stands above all roots."""
        jumps, jump = [], np.append(self.parent, -1)
        while jump.max() >= 0:
            jumps.append(jump)
            jump = jump[jump]
        return jumps

    @cached_property
    def of_grandparents(self) -> "Trees":
        return Trees(np.append(self.parent, -1)[self.parent])

    @cached_property
    def depths(self) -> Ints:
        return self.sum_above(np.ones_like(self.parent)) - 1

    def sum_above(self, values: Ints) -> Ints:
        """Over each node and its ancestors."""
        totals = np.append(values, 0)
        for jump in self._jumps:
            totals += totals[jump]
        return totals[:-1]

    def sum_below(self, values: Ints) -> Ints:
        """Over each node and its descendants."""
        totals = np.append(values, 0)
        for jump in self._jumps:
            np.add.at(totals, jump, totals.copy())
        return totals[:-1]

    @cached_property
    def _families(self) -> tuple[Ints, Ints]:
        """The nodes by parent, and where in that order each one's eldest sibling is."""
        order = stable_order(self.parent)
        return order, np.searchsorted(self.parent[order], self.parent[order])

    def _sum_before(self, values: Ints) -> Ints:
        (order, eldest), totals = self._families, np.empty_like(values)
        before = starts_of(values[order])
        totals[order] = before[:-1] - before[eldest]
        return totals

    def sum_of_elder_siblings(self, values: Ints) -> Ints:
        """A root has none."""
        return np.asarray(self._sum_before(values) * (self.parent >= 0))

    def depth_first_places(self) -> Ints:
        """Each node's place when the trees are walked in turn, with children before their parent."""
        counts = self.sum_below(np.ones_like(self.parent))
        return np.asarray(self.sum_above(self._sum_before(counts)) + counts - 1)
