"""The few sizes to which fronts are padded, and how a front of each size lies on the heap."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from wickgraph.kernel.xla.elimination import EDGES_UNROLLED
from wickgraph.runtime.arrays import Ints, starts_of

LONGEST_BY_LANES = 192  # longer fronts are faster as matrix products
EDGES_BY_MATMUL = 32

_LONG = tuple(step << power for power in range(6, 20) for step in (4, 6))

Menu: TypeAlias = tuple[tuple[int, tuple[int, ...]], ...]
"""For each number of edges, the numbers of other ends that it comes with."""

FINE: Menu = (
    (1, (4, 6, 8)),
    (2, (4, 6, 8, 12, 16)),
    (4, (8, 12, 16, 24, 32)),
    (EDGES_UNROLLED, (16, 24, 32, 48, 64, 80, 96, 128, 160, LONGEST_BY_LANES, *_LONG)),
    (EDGES_BY_MATMUL, _LONG),
)
"""Little padding, for steps that are compiled once for all graphs."""

COARSE: Menu = ((2, (8,)), (4, (16, 32, 64, 128, LONGEST_BY_LANES)), (EDGES_BY_MATMUL, _LONG))
"""Little to compile, for a caller's own `jit`."""


class Staircase(NamedTuple):
    """An upper triangle, kept as strips. A strip has the rows between two `breaks`, right of its first diagonal."""

    breaks: tuple[int, ...]
    width: int

    @property
    def strips(self) -> list[tuple[int, int]]:
        return list(pairwise(self.breaks))

    @property
    def row_offsets(self) -> Ints:
        """Entry (i, j) is at `row_offsets[i] + j`."""
        first_columns = np.array([start + 1 for start, stop in self.strips for _ in range(start, stop)])
        return np.asarray(starts_of(self.width - first_columns)[:-1] - first_columns)

    @property
    def cells(self) -> int:
        return sum((stop - start) * (self.width - start - 1) for start, stop in self.strips)


class SizeClass(NamedTuple):
    """A front in which `edges` edges are contracted, and `rest` other ends remain."""

    edges: int
    rest: int

    @property
    def front(self) -> int:
        return 2 * self.edges + self.rest

    @property
    def uses_matmul(self) -> bool:
        return self.rest > LONGEST_BY_LANES

    @property
    def remainder(self) -> Staircase:
        """S. Its last row has nothing right of the diagonal."""
        height = -(-self.rest // (2 if self.rest <= 8 else 4))
        return Staircase((*range(0, self.rest - 1, height), self.rest - 1), self.rest)

    @property
    def multipliers(self) -> Staircase:
        return Staircase(tuple(range(0, 2 * self.edges + 1, 2 * self.edges if self.uses_matmul else 2)), self.front)

    @property
    def adjoint_offsets(self) -> Ints:
        """F' is kept as its top rows and then all of S'. Entry (i, j) is at `adjoint_offsets[i] + j`."""
        ends = 2 * self.edges
        return np.append(np.arange(ends) * self.front, ends * self.front + np.arange(self.rest) * self.rest - ends)

    @property
    def adjoint_cells(self) -> int:
        return 2 * self.edges * self.front + self.rest**2


def size_classes(menu: Menu, edges: Ints, rest: Ints) -> tuple[list[SizeClass], Ints]:
    """The classes that these fronts fall into, and the number of each front's class."""
    keys = np.zeros(len(edges), np.int64)
    for most_edges, lengths in reversed(menu):
        fits = (edges <= most_edges) & (rest <= lengths[-1])
        keys[fits] = most_edges << 32 | np.take(lengths, np.searchsorted(lengths, rest[fits]))
    keys, class_of = np.unique(keys, return_inverse=True)
    return [SizeClass(key >> 32, key & 0xFFFFFFFF) for key in keys.tolist()], class_of
