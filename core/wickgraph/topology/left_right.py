"""The left-right planarity test with its embedding, after Brandes, "The Left-Right Planarity Test" (2009).

networkx has the same test, but takes ten times as long, which would be most of a new graph's set-up. Ties are
broken as they are there, because a Wick model's value depends on the rotation that is found.

A depth-first search directs each edge. Tree edges point up, away from the root, and back edges return to an
ancestor. The graph is planar if each back edge can be put on the left or the right of the tree without a conflict.
"""

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.runtime.budget import checkpoint

_NONE = -1  # lists indexed by edge have one more entry, so that this is a harmless index
_EDGES_BETWEEN_CHECKPOINTS = 0xFFFF


def _chained(order: Ints, owner: Ints, owner_count: int) -> tuple[list[int], list[int]]:
    """Each owner's first item, and each item's next. In `order` an owner's items follow each other."""
    first, following = np.full(owner_count, _NONE), np.full(len(order), _NONE)
    continues = np.diff(owner[order], prepend=_NONE) == 0
    first[owner[order[~continues]]], following[order[:-1][continues[1:]]] = order[~continues], order[continues]
    return first.tolist(), following.tolist()


class _Search:
    """Directs the edges, and finds the two lowest heights to which each one leads back."""

    def __init__(self, vertex_count: int, edges: Ints) -> None:
        vertex, other = edges.ravel(), edges[:, ::-1].ravel()
        order = np.lexsort((np.where(other < vertex, other, vertex_count), vertex))
        self.height, self.parent_edge, self.roots = [_NONE] * vertex_count, [_NONE] * vertex_count, list[int]()
        self.tail_end, self.low, self._second_low = [_NONE] * len(edges), [0] * len(edges), [0] * len(edges)
        self.trunk = list(range(len(edges)))  # for a back edge, the tree edge by which its head leads up to it
        self._explore(*_chained(order, vertex, vertex_count), other.tolist())
        self.tail, self.head = vertex[self.tail_end], other[self.tail_end]
        self.nesting = 2 * np.array(self.low) + (np.array(self._second_low) < np.array(self.height)[self.tail])
        self._turn = inverse_permutation(order)[self.tail_end]

    def _explore(self, unvisited: list[int], following: list[int], across: list[int]) -> None:
        height, parent_edge, tail_end = self.height, self.parent_edge, self.tail_end
        low, second_low = self.low, self._second_low
        for root in (vertex for vertex in range(len(height)) if height[vertex] == _NONE):
            self.roots.append(root)
            height[root], path, vertex = 0, [root], root
            while (end := unvisited[vertex]) != _NONE or vertex != root:
                if end == _NONE:
                    edge, vertex = parent_edge[path.pop()], path[-1]
                else:
                    edge, head, unvisited[vertex] = end >> 1, across[end], following[end]
                    if tail_end[edge] != _NONE:
                        continue
                    if edge & _EDGES_BETWEEN_CHECKPOINTS == 0:
                        checkpoint()
                    tail_end[edge] = end
                    low[edge] = second_low[edge] = height[vertex]
                    if height[head] == _NONE:
                        height[head], parent_edge[head], vertex = len(path), edge, head
                        path.append(head)
                        continue
                    low[edge], self.trunk[edge] = height[head], parent_edge[path[height[head] + 1]]
                if (below := parent_edge[vertex]) == _NONE:
                    continue
                if low[edge] < low[below]:
                    low[below], second_low[below] = low[edge], min(low[below], second_low[edge])
                elif (other_low := low[edge] if low[edge] > low[below] else second_low[edge]) < second_low[below]:
                    second_low[below] = other_low

    def leaving(self, depth: Ints) -> tuple[list[int], list[int]]:
        """The edges that leave each vertex, chained by rising `depth`."""
        return _chained(np.lexsort((self._turn, depth, self.tail)), self.tail, len(self.height))


class _Conflict(Exception):
    """A back edge fits on neither side."""


class _Sides:
    """Each edge's side is `flip` times that of the edge that it `follows`.

    A pair on the stack holds two intervals of back edges that must lie on opposite sides, as the list
    [lowest left, highest left, lowest right, highest right]. Within an interval each edge follows the next lower.
    """

    def __init__(self, search: _Search) -> None:
        self.search, self.low, count = search, [*search.low, _NONE], len(search.low) + 1
        self.tail, self.head = search.tail.tolist(), search.head.tolist()
        self.follows, self.flip, self.lowest_return = [_NONE] * count, [1] * count, [_NONE] * count
        self.pairs: list[list[int]] = []
        (eldest, following), stack_before = search.leaving(search.nesting), [0] * count
        unvisited = eldest.copy()
        for root in search.roots:
            vertex = root
            while (edge := unvisited[vertex]) != _NONE or vertex != root:
                if edge == _NONE:
                    edge = search.parent_edge[vertex]
                    vertex = self.tail[edge]
                    self._drop_returns_to(vertex, edge)
                elif search.parent_edge[self.head[edge]] == edge:
                    if edge & _EDGES_BETWEEN_CHECKPOINTS == 0:
                        checkpoint()
                    stack_before[edge], vertex = len(self.pairs), self.head[edge]
                    continue
                else:
                    stack_before[edge], self.lowest_return[edge] = len(self.pairs), edge
                    self.pairs.append([_NONE, _NONE, edge, edge])
                unvisited[vertex] = following[edge]
                if self.low[edge] >= search.height[vertex]:
                    continue
                if edge == eldest[vertex]:
                    self.lowest_return[search.parent_edge[vertex]] = self.lowest_return[edge]
                else:
                    self._constrain(edge, search.parent_edge[vertex], stack_before[edge])

    def _extend(self, pair: list[int], side: int, lowest: int, highest: int) -> None:
        if pair[side] == pair[side + 1] == _NONE:
            pair[side + 1] = highest
        else:
            self.follows[pair[side]] = highest
        pair[side] = lowest

    def _constrain(self, edge: int, below: int, stack_before: int) -> None:
        """The returns of `edge` go on one side, and the higher returns of its elder siblings on the other."""
        pairs, low, joined = self.pairs, self.low, [_NONE] * 4
        while len(pairs) > stack_before:
            pair = pairs.pop()
            if pair[1] != _NONE and pair[3] != _NONE:
                raise _Conflict
            lowest, highest = pair[:2] if pair[1] != _NONE else pair[2:]
            if low[lowest] > low[below]:
                self._extend(joined, 2, lowest, highest)
            else:
                self.follows[lowest] = self.lowest_return[below]
        while pairs and (low[pairs[-1][1]] > low[edge] or low[pairs[-1][3]] > low[edge]):
            pair = pairs.pop()
            if low[pair[3]] > low[edge]:
                pair = pair[2:] + pair[:2]
            if low[pair[3]] > low[edge]:
                raise _Conflict
            self.follows[joined[2]] = pair[3]
            if pair[2] != _NONE:
                joined[2] = pair[2]
            self._extend(joined, 0, pair[0], pair[1])
        if joined[1] != _NONE or joined[3] != _NONE:
            pairs.append(joined)

    def _drop_returns_to(self, vertex: int, edge: int) -> None:
        """When the search has come back down `edge` to `vertex`."""
        pairs, low, height = self.pairs, self.low, self.search.height[vertex]
        while pairs:
            pair = pairs[-1]
            if _NONE < low[pair[0]] < height or _NONE < low[pair[2]] < height:
                break
            self.flip[pairs.pop()[0]] = -1
        else:
            return
        for side in (0, 2):
            while pair[side + 1] != _NONE and self.head[pair[side + 1]] == vertex:
                pair[side + 1] = self.follows[pair[side + 1]]
            if pair[side + 1] == _NONE and pair[side] != _NONE:
                self.follows[pair[side]], self.flip[pair[side]], pair[side] = pair[2 - side], -1, _NONE
        if low[edge] < height:
            self.follows[edge] = pair[1] if low[pair[1]] > low[pair[3]] else pair[3]

    def resolved(self) -> Ints:
        """-1 for each edge on the left, and 1 on the right."""
        follows, side = np.array(self.follows), np.array(self.flip)
        follows[_NONE], side[_NONE] = _NONE, 1
        while (follows != _NONE).any():
            side, follows = side * side[follows], follows[follows]
        return side[:-1]


def _clockwise_turns(search: _Search, side: Ints) -> Ints:
    """For each end, a number that rises clockwise round its vertex.

    The edge from the parent comes first. Each leaving edge lies between the returns from above it, latest first.
    """
    (eldest, following), head, visits = search.leaving(side * search.nesting), search.head.tolist(), []
    waiting = [eldest[root] for root in search.roots]
    while waiting:
        visits.append(edge := waiting.pop())
        if following[edge] != _NONE:
            waiting.append(following[edge])
        if search.trunk[edge] == edge and eldest[head[edge]] != _NONE:
            waiting.append(eldest[head[edge]])
    time, trunk, tail_end = inverse_permutation(np.array(visits)), np.array(search.trunk), np.array(search.tail_end)
    count, turns = len(time), np.empty(2 * len(time), np.int64)
    turns[tail_end] = (3 * time + 2) * count
    turns[tail_end ^ 1] = np.where(trunk == np.arange(count), 0, (3 * time[trunk] + 2 + side) * count - time)
    return turns


def _by_first_mention(values: Ints) -> tuple[Ints, Ints]:
    """Where each distinct value first occurs, in that order, and each value's number in that order."""
    _, first, distinct = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], inverse_permutation(order)[distinct]


def plane_angles(edges: Ints) -> Array | None:
    """For each end, a number that rises counter-clockwise round its vertex. None if the graph is not planar."""
    angles, is_link = np.ones(edges.shape), edges[:, 0] != edges[:, 1]
    if not is_link.any():
        return angles.ravel()
    vertices, numbers = _by_first_mention(edges[is_link].ravel())
    links = numbers.reshape(-1, 2)
    distinct, simple_edge = _by_first_mention(links.min(axis=1) * len(vertices) + links.max(axis=1))
    if len(distinct) > max(1, 3 * len(vertices) - 6, len(vertices) - 1):
        return None
    search = _Search(len(vertices), links[distinct])
    try:
        side = _Sides(search).resolved()
    except _Conflict:
        return None
    is_reversed = links[:, :1] != links[distinct[simple_edge], :1]
    turn = _clockwise_turns(search, side)
    angles[is_link] = -turn[2 * simple_edge[:, None] + (is_reversed ^ np.array([0, 1]))]
    return angles.ravel()
