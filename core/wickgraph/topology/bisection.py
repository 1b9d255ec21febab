"""Halving a graph again and again by minimum cuts, as `runtime.loops`. It is inertial flow without coordinates.

A part's vertices are ranked by which of two far ends they are nearer to. The first ones are sources and the last ones
sinks, and a maximum flow through the band between them finds the cut. Two directions are tried.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Ints, inverse_permutation, stable_order, starts_of
from wickgraph.runtime.loops import Cells, Loops, Words

_UNSEEN = -1
_PERCENT_AT_AN_END = 33
_EDGES_TO_SHARE = 10_000  # among threads
_HUB = 4  # times the mean degree
_ITEMS_FOR_AN_EDGE = 2  # its work at each depth, beside that of a planarity test


class _Halving(NamedTuple):
    """An arc is an edge seen from one vertex. Each part is first copied into arrays of its own, which stay in cache."""

    start: int  # of the places in `order` to do, which must be whole parts
    stop: int
    parts: Cells
    order: Cells  # part by part
    place: Cells  # in that order
    all_starts: Words  # of each vertex's arcs
    all_heads: Words
    all_opposite: Words
    own_arc: Words  # the number of each in its part
    all_sides: Cells
    starts: Words  # from here on, for one part
    heads: Words
    opposite: Words
    flow: Words
    first: Words  # distances from one end
    second: Words  # and from the other
    queue: Words
    counts: Words
    ranked: Words
    rank: Words
    arrival: Words  # the arc back along which the search for a path has come
    side: Words


def _copy_part(halving: _Halving, start: int, size: int) -> None:
    count = 0
    for own in range(size):
        vertex, halving.starts[own] = halving.order[start + own], count
        for arc in range(halving.all_starts[vertex], halving.all_starts[vertex + 1]):
            head = halving.place[halving.all_heads[arc]] - start
            if 0 <= head < size and head != own:
                halving.heads[count], halving.own_arc[arc] = head, count
                if head < own:
                    back = halving.own_arc[halving.all_opposite[arc]]
                    halving.opposite[count], halving.opposite[back] = back, count
                count += 1
    halving.starts[size] = count


def _spread(halving: _Halving, size: int, source: int, distances: Words) -> int:
    """Breadth first, going on into any other components. Returns the last vertex."""
    starts, heads, queue = halving.starts, halving.heads, halving.queue
    for vertex in range(size):
        distances[vertex] = _UNSEEN
    queue[0], distances[source], length, unseen = source, 0, 1, 0
    for turn in range(size):
        if turn == length:
            while distances[unseen] != _UNSEEN:
                unseen += 1
            queue[length], distances[unseen], length = unseen, distances[queue[turn - 1]] + 1, length + 1
        vertex = queue[turn]
        further = distances[vertex] + 1
        for arc in range(starts[vertex], starts[vertex + 1]):  # without a branch, which would often be mispredicted
            head = heads[arc]
            is_new, queue[length] = distances[head] == _UNSEEN, head
            distances[head] += is_new * (further - _UNSEEN)
            length += is_new
    return queue[size - 1]  # type: ignore[no-any-return]


def _rank(halving: _Halving, size: int) -> None:
    """A counting sort of the queue, by the difference of the two distances."""
    counts, first, second, queue = halving.counts, halving.first, halving.second, halving.queue
    for key in range(2 * size + 1):
        counts[key] = 0
    for turn in range(size):
        counts[size + first[queue[turn]] - second[queue[turn]] + 1] += 1
    for key in range(2 * size):
        counts[key + 1] += counts[key]
    for turn in range(size):
        vertex = queue[turn]
        key = size + first[vertex] - second[vertex]
        halving.ranked[counts[key]], halving.rank[vertex] = vertex, counts[key]
        counts[key] += 1


def _push(halving: _Halving, last_arc: int, vertex: int, low: int) -> int:
    """One unit from a source to a sink, along the search's path to `vertex`. Returns 0 if that path is used up."""
    flow, arrival, heads, at = halving.flow, halving.arrival, halving.heads, vertex
    while halving.rank[at] >= low:
        if flow[arrival[at]] < 0:
            return 0
        at = heads[arrival[at]]
    flow[last_arc] += 1
    while halving.rank[vertex] >= low:
        flow[arrival[vertex]] -= 1
        flow[halving.opposite[arrival[vertex]]] += 1
        vertex = heads[arrival[vertex]]
    return 1


def _search(halving: _Halving, low: int, high: int) -> int:
    """Through the band of these ranks, pushing along every path that is found. Returns how many were."""
    starts, heads, flow, rank = halving.starts, halving.heads, halving.flow, halving.rank
    arrival, queue, length, turn, pushed = halving.arrival, halving.queue, 0, 0, 0
    for place in range(low, high):
        vertex = halving.ranked[place]
        arrival[vertex] = _UNSEEN
        for arc in range(starts[vertex], starts[vertex + 1]):
            if rank[heads[arc]] < low and flow[arc] >= 0 and arrival[vertex] == _UNSEEN:
                arrival[vertex], queue[length], length = arc, vertex, length + 1
    while turn < length:
        vertex, turn = queue[turn], turn + 1
        for arc in range(starts[vertex], starts[vertex + 1]):
            head = heads[arc]
            if flow[arc] > 0 or rank[head] < low:
                continue
            if rank[head] >= high:
                pushed += _push(halving, arc, vertex, low)
            elif arrival[head] == _UNSEEN:
                arrival[head], queue[length], length = halving.opposite[arc], head, length + 1
    return pushed


def _is_beyond(halving: _Halving, vertex: int, low: int, high: int) -> bool:
    return halving.rank[vertex] >= high or (halving.rank[vertex] >= low and halving.arrival[vertex] == _UNSEEN)  # type: ignore[no-any-return]


def _cut(halving: _Halving, size: int, shortest: int) -> int:
    """Set the sides if this cut is shorter than the shortest so far. Returns the length of the shorter."""
    starts, ranked, low = halving.starts, halving.ranked, max(size * _PERCENT_AT_AN_END // 100, 1)
    _rank(halving, size)
    for place in range(low, size - low):
        for arc in range(starts[ranked[place]], starts[ranked[place] + 1]):
            halving.flow[arc] = 0
    while _search(halving, low, size - low):
        pass
    length = 0
    for place in range(size - low):
        if not _is_beyond(halving, ranked[place], low, size - low):
            for arc in range(starts[ranked[place]], starts[ranked[place] + 1]):
                length += _is_beyond(halving, halving.heads[arc], low, size - low)
    for place in range(size if length < shortest else 0):
        halving.side[ranked[place]] = int(_is_beyond(halving, ranked[place], low, size - low))
    return min(length, shortest)


def halve_parts(halving: _Halving) -> int:
    order, first, second, start = halving.order, halving.first, halving.second, halving.start
    while start < halving.stop:
        size = 1
        while start + size < halving.stop and halving.parts[order[start + size]] == halving.parts[order[start]]:
            size += 1
        _copy_part(halving, start, size)
        end, shortest = _spread(halving, size, 0, first), 1 << 62
        for _ in range(2 if size > 1 else 0):
            _spread(halving, size, _spread(halving, size, end, first), second)
            shortest = _cut(halving, size, shortest)
            for vertex in range(size):  # the next direction starts far from both of these ends
                if min(first[vertex], second[vertex]) > min(first[end], second[end]):
                    end = vertex
        for vertex in range(size if size > 1 else 0):
            halving.all_sides[order[start + vertex]] = halving.side[vertex]
        start += size
    return 0


LOOPS = Loops(halve_parts)


def parts_by_flows(vertex_count: int, edges: Ints, depth: int) -> Ints:
    """Each vertex's side of so many nested cuts, as bits. The first cut is the highest."""
    degrees = np.bincount(edges.ravel(), minlength=vertex_count)
    edges = edges[degrees[edges].max(axis=1) <= _HUB * degrees.mean()]  # one such as the outer face hides all distances
    ends, items = stable_order(edges.ravel()), _ITEMS_FOR_AN_EDGE * len(edges) * depth
    starts, opposite = (
        starts_of(np.bincount(edges.ravel(), minlength=vertex_count)),
        inverse_permutation(ends)[ends ^ 1],
    )
    arcs = [each.astype(np.int32) for each in (starts, edges.ravel()[ends ^ 1], opposite, ends)]
    parts, order = np.zeros(vertex_count, np.int64), np.arange(vertex_count)
    threads = workers.worker_count() if LOOPS.is_compiled_for(items) and len(edges) >= _EDGES_TO_SHARE else 1

    def halve(run: tuple[int, int]) -> None:
        by_arc, by_vertex = np.zeros((3, len(ends)), np.int32), np.zeros((8, vertex_count + 1), np.int32)
        own_starts, first, second, queue, ranked, rank, arrival, side = by_vertex
        own = (
            own_starts,
            *by_arc,
            first,
            second,
            queue,
            np.zeros(2 * vertex_count + 1, np.int32),
            ranked,
            rank,
            arrival,
            side,
        )
        LOOPS.run(halve_parts, _Halving._make((*run, parts, order, place, *arcs, sides, *own)), items // depth)

    for _ in range(depth):
        place, sides, in_order = inverse_permutation(order), np.zeros(vertex_count, np.int64), parts[order]
        borders = np.append(np.flatnonzero(np.diff(in_order, prepend=-1)), vertex_count)
        nearest = [borders[np.abs(borders - share).argmin()] for share in np.linspace(0, vertex_count, threads + 1)]
        workers.share_out(halve, list(pairwise(np.unique(nearest).tolist())), threads)
        parts = 2 * parts + sides
        order = order[stable_order(parts[order])]
    return parts
