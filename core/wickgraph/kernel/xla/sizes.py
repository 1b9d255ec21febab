"""The few sizes to which fronts are padded, and how a front of each size lies on the heap."""

from typing import NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Ints

_FEW_EDGES, _MANY_EDGES = 4, 32
_LONGEST_WITH_FEW = 128
_MENU = (
    (2, (8,)),
    (_FEW_EDGES, (16, 32, 64, _LONGEST_WITH_FEW)),
    (_MANY_EDGES, tuple(step << power for power in range(5, 20) for step in (4, 6))),
)
"""For each number of edges, the numbers of other ends that it comes with. Each class is compiled once."""


class SizeClass(NamedTuple):
    """A front in which `edges` edges are contracted, and `rest` other ends remain."""

    edges: int
    rest: int

    @property
    def front(self) -> int:
        return 2 * self.edges + self.rest

    @property
    def multiplier_cells(self) -> int:
        return 2 * self.edges * self.front

    @property
    def adjoint_offsets(self) -> Ints:
        """F' is kept as its top rows and then all of S'. Entry (i, j) is at `adjoint_offsets[i] + j`."""
        ends = 2 * self.edges
        return np.append(np.arange(ends) * self.front, ends * self.front + np.arange(self.rest) * self.rest - ends)


def most_edges(ends: Ints) -> Ints:
    return np.where(ends - 2 * _FEW_EDGES > _LONGEST_WITH_FEW, _MANY_EDGES, _FEW_EDGES)


def size_classes(edges: Ints, rest: Ints) -> tuple[list[SizeClass], Ints]:
    """The classes that these fronts fall into, and the number of each front's class."""
    keys = np.zeros(len(edges), np.int64)
    for most, lengths in reversed(_MENU):
        fits = (edges <= most) & (rest <= lengths[-1])
        keys[fits] = most << 32 | np.take(lengths, np.searchsorted(lengths, rest[fits]))
    keys, class_of = np.unique(keys, return_inverse=True)
    return [SizeClass(key >> 32, key & 0xFFFFFFFF) for key in keys.tolist()], class_of
