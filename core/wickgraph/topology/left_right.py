"""The left-right planarity test with its embedding, after Brandes, "The Left-Right Planarity Test" (2009).

networkx has the same test, but in Python it would be most of a new graph's set-up. Ties are
broken as they are there, because a Wick model's value depends on the rotation that is found.

A depth-first search directs each edge. Tree edges point up, away from the root, and back edges return to an
ancestor. The graph is planar if each back edge can be put on the left or the right of the tree without a conflict.
"""

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, stable_order
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.left_right_loops import (
    LOOPS,
    NONE,
    Search,
    Sides,
    Visits,
    choose_sides,
    direct_edges,
    time_visits,
)


def _chained(order: Ints, owner: Ints, owner_count: int) -> tuple[Ints, Ints]:
    """Each owner's first item, and each item's next. In `order` an owner's items follow each other."""
    first, following = np.full(owner_count, NONE), np.full(len(order), NONE)
    continues = np.diff(owner[order], prepend=NONE) == 0
    first[owner[order[~continues]]], following[order[:-1][continues[1:]]] = order[~continues], order[continues]
    return first, following


class _Directed:
    """The edges as the first search leaves them."""

    def __init__(self, vertex_count: int, edges: Ints) -> None:
        vertex, other, count = edges.ravel(), edges[:, ::-1].ravel(), len(edges)
        order = stable_order(vertex * (vertex_count + 1) + np.where(other < vertex, other, vertex_count))
        height, parent_edge, path = np.full((3, vertex_count), NONE)
        tail_end, low, second_low = np.full((3, count), NONE)
        by_vertex = *_chained(order, vertex, vertex_count), other, height, parent_edge, path
        self.search = Search(vertex_count, *by_vertex, tail_end, low, second_low, np.arange(count))
        LOOPS.run(direct_edges, self.search, count)
        self.tail = vertex[tail_end]
        self.head = other[tail_end]
        self.nesting = 2 * low + (second_low < height[self.tail])
        self._by_turn = order[tail_end[order >> 1] == order] >> 1

    def leaving(self, depth: Ints) -> tuple[Ints, Ints]:
        """The edges that leave each vertex, chained by rising `depth`."""
        checkpoint()
        count, by_turn = self.search.vertex_count, self._by_turn
        order = by_turn[stable_order((self.tail * (4 * count + 4) + depth)[by_turn])]
        return _chained(order, self.tail, count)


def _sides(directed: _Directed) -> Ints | None:
    """-1 for each edge on the left, and 1 on the right. None if there is a conflict."""
    search, (eldest, following), count = directed.search, directed.leaving(directed.nesting), len(directed.tail)
    (follows, lowest_return, stack_before), side = np.full((3, count + 1), NONE), np.ones(count + 1, np.int64)
    sides = Sides(
        vertex_count=search.vertex_count,
        height=search.height,
        parent_edge=search.parent_edge,
        tail=directed.tail,
        head=directed.head,
        low=search.low,
        eldest=eldest,
        unvisited=eldest.copy(),
        following=following,
        follows=follows,
        flip=side,
        lowest_return=lowest_return,
        stack_before=stack_before,
        stack=np.zeros(4 * np.count_nonzero(search.trunk != np.arange(count)), np.int64),
    )
    if not LOOPS.run(choose_sides, sides, count):
        return None
    while (follows != NONE).any():  # the last cell stands for no edge
        side, follows = side * side[follows], follows[follows]
    return side[:-1]


def _clockwise_turns(directed: _Directed, side: Ints) -> Ints:
    """For each end, a number that rises clockwise round its vertex.

    The edge from the parent comes first. Each leaving edge lies between the returns from above it, latest first.
    """
    search, (eldest, following) = directed.search, directed.leaving(side * directed.nesting)
    trunk, tail_end, firsts = search.trunk, search.tail_end, eldest[search.parent_edge == NONE]
    above, time = np.where(trunk == np.arange(len(side)), eldest[directed.head], NONE), np.zeros_like(side)
    LOOPS.run(time_visits, Visits(len(firsts), np.resize(firsts, len(side)), following, above, time), len(side))
    count, turns = len(time), np.empty(2 * len(time), np.int64)
    turns[tail_end] = (3 * time + 2) * count
    turns[tail_end ^ 1] = np.where(trunk == np.arange(count), 0, (3 * time[trunk] + 2 + side) * count - time)
    return turns


def _by_first_mention(values: Ints) -> tuple[Ints, Ints]:
    """Where each distinct value first occurs, in that order, and each value's number in that order."""
    order = stable_order(values)
    is_first, numbers = np.diff(values[order], prepend=-1) != 0, np.empty_like(order)
    first = order[is_first]
    by_mention = stable_order(first)
    numbers[order] = inverse_permutation(by_mention)[np.cumsum(is_first) - 1]
    return first[by_mention], numbers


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
    directed = _Directed(len(vertices), links[distinct])
    if (side := _sides(directed)) is None:
        return None
    is_reversed = links[:, :1] != links[distinct[simple_edge], :1]
    turn = _clockwise_turns(directed, side)
    angles[is_link] = -turn[2 * simple_edge[:, None] + (is_reversed ^ np.array([0, 1]))]
    return angles.ravel()
