"""Some perfect matching: a greedy start, finished by Edmonds' search for augmenting paths, as `runtime.loops`.

The matchers in SciPy and PyMatching take tens of seconds on some lattices of 3,000 to 15,000 vertices.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.loops import Cells, Loops
from wickgraph.topology.embedding import adjacency

_NONE = -1
_SIZES_BETWEEN_CHECKPOINTS = 16  # the searches may visit the whole graph so many times


class _Matching(NamedTuple):
    """A search grows an alternating tree from one free vertex. Each odd cycle that it closes shrinks into its base."""

    vertex_count: int
    starts: Cells  # of each vertex's run in `neighbours`
    neighbours: Cells
    order: Cells
    mate: Cells
    base: Cells  # of the outer vertices
    parent: Cells
    marks: Cells
    queue: Cells  # the outer vertices
    scratch: Cells


def match_greedily(matching: _Matching) -> int:
    """Sweep across the graph, but first serve any vertex that has only one choice left."""
    count, starts, neighbours, order, mate, _, _, choices, _, pending = matching
    top = count
    for place in range(count):
        vertex = pending[count - 1 - place] = order[place]
        choices[vertex] = starts[vertex + 1] - starts[vertex]
        if choices[vertex] == 1:
            pending[top], top = vertex, top + 1
    while top > 0:
        top -= 1
        vertex, partner = pending[top], _NONE
        if mate[vertex] != _NONE or choices[vertex] == 0:
            continue
        for place in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[place]
            if mate[other] == _NONE and (partner == _NONE or choices[other] < choices[partner]):
                partner = other
        mate[vertex], mate[partner] = partner, vertex
        for matched in (vertex, partner):
            for place in range(starts[matched], starts[matched + 1]):
                choices[neighbours[place]] -= 1
                if choices[neighbours[place]] == 1:
                    pending[top], top = neighbours[place], top + 1
    return 0


def _base_of(base: Cells, vertex: int) -> int:
    while base[vertex] != vertex:
        base[vertex] = base[base[vertex]]
        vertex = base[vertex]
    return vertex


def _meeting_point(matching: _Matching, one: int, other: int) -> int:
    marks = matching.marks
    marks[_NONE] -= 1  # the spare cell holds a mark that no vertex has yet
    while True:
        if one != _NONE:
            one = _base_of(matching.base, one)
            if marks[one] == marks[_NONE]:
                return one
            marks[one] = marks[_NONE]
            one = matching.parent[matching.mate[one]]
        one, other = other, one


def _reach(matching: _Matching, vertex: int, length: int) -> int:
    """Make it an outer vertex. Returns the new length of the queue."""
    if matching.base[vertex] != _NONE:
        return length
    matching.base[vertex] = matching.queue[length] = vertex
    return length + 1


def _shrink(matching: _Matching, one: int, other: int, length: int) -> int:
    base, parent, members = matching.base, matching.parent, matching.scratch
    top, count = _meeting_point(matching, one, other), 0
    for vertex, previous in ((one, other), (other, one)):
        while _base_of(base, vertex) != top:
            parent[vertex], previous = previous, matching.mate[vertex]
            length = _reach(matching, previous, length)
            members[count], members[count + 1], count = vertex, previous, count + 2
            vertex = parent[previous]
    for place in range(count):
        base[_base_of(base, members[place])] = top
    return length


def _augment(matching: _Matching, root: int) -> int:
    """Returns how many outer vertices the search reached, or 0 if it found no path."""
    _, starts, neighbours, _, mate, base, parent, _, queue, _ = matching
    length, turn, free = _reach(matching, root, 0), 0, _NONE
    while turn < length and free == _NONE:
        vertex, turn = queue[turn], turn + 1
        for place in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[place]
            if base[other] != _NONE:
                length = _shrink(matching, vertex, other, length)
            elif parent[other] == _NONE:
                parent[other] = vertex
                if mate[other] == _NONE:
                    free = other
                    break
                length = _reach(matching, mate[other], length)
    if free == _NONE:
        return 0
    while free != _NONE:
        partner = parent[free]
        following = mate[partner]
        mate[free], mate[partner] = partner, free
        free = following
    for turn in range(length):  # every vertex of the tree is an outer one, or is now matched to one
        vertex = queue[turn]
        base[vertex] = parent[vertex] = parent[mate[vertex]] = _NONE
    return length


def augment_paths(matching: _Matching) -> int:
    """1 if the matching is perfect, 0 if none is, and `_NONE` if this has to be run again."""
    matching.parent[_NONE], visited = _NONE, 0
    for vertex in range(matching.vertex_count):
        matching.marks[vertex] = 0
    for place in range(matching.vertex_count):
        if matching.mate[matching.order[place]] == _NONE:
            if visited > _SIZES_BETWEEN_CHECKPOINTS * matching.vertex_count:
                return _NONE
            reached = _augment(matching, matching.order[place])
            if reached == 0:
                return 0
            visited += reached
    return 1


LOOPS = Loops(match_greedily, augment_paths, has_spare=True)


def perfect_mates(vertex_count: int, edges: Ints) -> Ints | None:
    """Each vertex's partner, or None if there is no perfect matching."""
    if vertex_count == 0:
        return np.zeros(0, np.int64)
    matrix = adjacency(vertex_count, edges)
    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True).copy()
    mate, base, parent, marks, queue = np.full((5, vertex_count), _NONE)
    scratch = np.zeros(2 * vertex_count + 2, np.int64)
    matching = _Matching(vertex_count, matrix.indptr, matrix.indices, order, mate, base, parent, marks, queue, scratch)
    LOOPS.run(match_greedily, matching, len(edges))
    outcome = _NONE if (mate == _NONE).any() else 1
    while outcome == _NONE:
        checkpoint()
        outcome = LOOPS.run(augment_paths, matching, len(edges))
    return np.asarray(mate) if outcome else None
