"""Recognising square, triangular and honeycomb tori from a bare edge list.

A regular graph of degree 4, 6 or 3 is such a torus exactly when it can be tiled by faces of length 4, 3 or 6.
The tiling grows face by face. On a wide torus each step is forced. On a narrow one, short cycles that wind
round the torus look like faces, so the search can back up.
"""

from collections import deque
from itertools import islice

import numpy as np

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint

_FACE_LENGTH = {3: 6, 4: 4, 6: 3}
_FEWEST_VERTICES = 9  # K5, K3,3 and K7 tile the torus too, but nobody means them as lattices
_LOOK_AHEAD = 24


class _Tiling:
    """A partial rotation. A face is the list of the ends by which its boundary walk leaves each vertex."""

    def __init__(self, edges: Ints, degree: int) -> None:
        self.degree = degree
        self.vertex: list[int] = edges.ravel().tolist()
        self.ends_at: list[list[int]] = np.argsort(edges.ravel(), kind="stable").reshape(-1, degree).tolist()
        self.following = [-1] * len(self.vertex)

    def is_walked(self, end: int) -> bool:
        return self.following[end ^ 1] >= 0

    def _may_follow(self, arrival: int, departure: int) -> bool:
        """The ends of a vertex must close into one cycle, not several."""
        length, end = 1, departure
        while end != arrival and end >= 0:
            length, end = length + 1, self.following[end]
        return end < 0 or length == self.degree

    def faces_through(self, first: int) -> list[list[int]]:
        walks = [[first]]
        for _ in range(_FACE_LENGTH[self.degree] - 1):
            walks = [
                [*walk, end]
                for walk in walks
                for end in self.ends_at[self.vertex[walk[-1] ^ 1]]
                if not self.is_walked(end) and self._may_follow(walk[-1] ^ 1, end)
            ]
        return [
            walk
            for walk in walks
            if self.vertex[walk[-1] ^ 1] == self.vertex[first]
            and self._may_follow(walk[-1] ^ 1, first)
            and len({self.vertex[end] for end in walk}) == len(walk)
        ]

    def set(self, face: list[int], present: bool) -> None:
        for place, end in enumerate(face):
            self.following[face[place - 1] ^ 1] = end if present else -1

    def fewest_choices(self, frontier: deque[int]) -> list[list[int]]:
        choices = []
        for end in islice((end for end in frontier if not self.is_walked(end)), _LOOK_AHEAD):
            choices.append(self.faces_through(end))
            if len(choices[-1]) <= 1:
                break
        return min(choices, key=len)


def _tile(tiling: _Tiling) -> bool:
    placed: list[list[list[int]]] = []  # for each face on the surface: its untried rivals, then itself
    frontier = deque([0])
    for _ in range(2000 + 2 * len(tiling.vertex)):
        checkpoint()
        while frontier and tiling.is_walked(frontier[0]):
            frontier.popleft()
        if not frontier:
            return True
        choices = tiling.fewest_choices(frontier)
        while not choices:
            if not placed:
                return False
            choices = placed.pop()
            removed = choices.pop()
            tiling.set(removed, False)
            frontier = deque(end for end in [*removed, *frontier] if tiling.is_walked(end ^ 1))
        tiling.set(choices[-1], True)
        placed.append(choices)
        frontier.extend(end ^ 1 for end in choices[-1])
    return False


def torus_angles(edges: Ints) -> Array | None:
    """Each end's place round its vertex, if this connected graph is a lattice on a torus."""
    degrees = np.bincount(edges.ravel())
    degree = int(degrees[0])
    if len(degrees) < _FEWEST_VERTICES or degree not in _FACE_LENGTH or (degrees != degree).any():
        return None
    tiling = _Tiling(edges, degree)
    if not _tile(tiling):
        return None
    following, angles = np.array(tiling.following), np.zeros(edges.size)
    ends = np.array(tiling.ends_at)[:, 0]
    for place in range(degree):
        angles[ends] = place
        ends = following[ends]
    return angles
