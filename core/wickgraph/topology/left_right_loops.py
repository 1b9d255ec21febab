"""The three depth-first searches of `left_right`, as `runtime.loops`."""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops

NONE = -1


class Search(NamedTuple):
    """Directs the edges, and finds the two lowest heights to which each one leads back."""

    vertex_count: int
    unvisited: Cells  # each vertex's next end
    following: Cells  # each end's next
    across: Cells  # the vertex at each end's other end
    height: Cells
    parent_edge: Cells
    path: Cells  # from the root, by height
    tail_end: Cells
    low: Cells
    second_low: Cells
    trunk: Cells  # for a back edge, the tree edge by which its head leads up to it


def direct_edges(search: Search) -> int:
    _, unvisited, following, across, height, parent_edge, path, tail_end, low, second_low, trunk = search
    for root in range(search.vertex_count):
        if height[root] != NONE:
            continue
        height[root], path[0], vertex = 0, root, root
        while unvisited[vertex] != NONE or vertex != root:
            end = unvisited[vertex]
            if end == NONE:
                edge, vertex = parent_edge[vertex], path[height[vertex] - 1]
            else:
                edge, head, unvisited[vertex] = end >> 1, across[end], following[end]
                if tail_end[edge] != NONE:
                    continue
                tail_end[edge] = end
                low[edge] = second_low[edge] = height[vertex]
                if height[head] == NONE:
                    height[head], parent_edge[head] = height[vertex] + 1, edge
                    path[height[head]] = vertex = head
                    continue
                low[edge], trunk[edge] = height[head], parent_edge[path[height[head] + 1]]
            below = parent_edge[vertex]
            if below == NONE:
                continue
            if low[edge] < low[below]:
                low[below], second_low[below] = low[edge], min(low[below], second_low[edge])
            else:
                second_low[below] = min(second_low[below], low[edge] if low[edge] > low[below] else second_low[edge])
    return 0


class Sides(NamedTuple):
    """Each edge's side is `flip` times that of the edge that it `follows`.

    A pair on the stack holds two intervals of back edges that must lie on opposite sides, in four cells: lowest left,
    highest left, lowest right, highest right. Within an interval each edge follows the next lower.
    """

    vertex_count: int
    height: Cells
    parent_edge: Cells
    tail: Cells
    head: Cells
    low: Cells
    eldest: Cells  # each vertex's first edge
    unvisited: Cells
    following: Cells
    follows: Cells
    flip: Cells
    lowest_return: Cells
    stack_before: Cells
    stack: Cells


def _extended(follows: Cells, bottom: int, top: int, lowest: int, highest: int) -> tuple[int, int]:
    """An interval, after another has been put below it."""
    if bottom == NONE and top == NONE:
        return lowest, highest
    follows[bottom] = highest
    return lowest, top


def _constrain(sides: Sides, top: int, edge: int, below: int) -> int:
    """Put the returns of `edge` on one side, and the higher ones of its elder siblings on the other.

    Returns the new top of the stack, or `NONE` if that cannot be.
    """
    stack, low, follows = sides.stack, sides.low, sides.follows
    left_bottom = left_top = right_bottom = right_top = NONE
    while top > sides.stack_before[edge]:
        top -= 4
        if stack[top + 1] != NONE and stack[top + 3] != NONE:
            return NONE
        used = top if stack[top + 1] != NONE else top + 2
        if low[stack[used]] > low[below]:
            right_bottom, right_top = _extended(follows, right_bottom, right_top, stack[used], stack[used + 1])
        else:
            follows[stack[used]] = sides.lowest_return[below]
    while top > 0 and max(low[stack[top - 3]], low[stack[top - 1]]) > low[edge]:
        top -= 4
        left, right = (top + 2, top) if low[stack[top + 3]] > low[edge] else (top, top + 2)
        if low[stack[right + 1]] > low[edge]:
            return NONE
        follows[right_bottom] = stack[right + 1]
        if stack[right] != NONE:
            right_bottom = stack[right]
        left_bottom, left_top = _extended(follows, left_bottom, left_top, stack[left], stack[left + 1])
    if left_top == NONE and right_top == NONE:
        return top
    stack[top], stack[top + 1], stack[top + 2], stack[top + 3] = left_bottom, left_top, right_bottom, right_top
    return top + 4


def _drop_returns(sides: Sides, top: int, vertex: int, edge: int) -> int:
    """Those to `vertex`, when the search has come back down `edge` to it. Returns the new top of the stack."""
    stack, low, follows, height = sides.stack, sides.low, sides.follows, sides.height[vertex]
    while top > 0 and not (NONE < low[stack[top - 4]] < height or NONE < low[stack[top - 2]] < height):
        top -= 4
        sides.flip[stack[top]] = -1
    if top == 0:
        return top
    for side in range(top - 4, top, 2):
        while stack[side + 1] != NONE and sides.head[stack[side + 1]] == vertex:
            stack[side + 1] = follows[stack[side + 1]]
        if stack[side + 1] == NONE and stack[side] != NONE:
            follows[stack[side]], sides.flip[stack[side]] = stack[side ^ 2], -1
            stack[side] = NONE
    if low[edge] < height:
        follows[edge] = stack[top - 3] if low[stack[top - 3]] > low[stack[top - 1]] else stack[top - 1]
    return top


def choose_sides(sides: Sides) -> int:
    """1 if every back edge fits on a side, and else 0."""
    unvisited, parent_edge, lowest_return, stack = sides.unvisited, sides.parent_edge, sides.lowest_return, sides.stack
    sides.low[NONE], top = NONE, 0
    for root in range(sides.vertex_count):
        vertex = root
        while parent_edge[root] == NONE and (unvisited[vertex] != NONE or vertex != root):
            edge = unvisited[vertex]
            if edge == NONE:
                edge = parent_edge[vertex]
                vertex = sides.tail[edge]
                top = _drop_returns(sides, top, vertex, edge)
            elif parent_edge[sides.head[edge]] == edge:
                sides.stack_before[edge], vertex = top, sides.head[edge]
                continue
            else:
                sides.stack_before[edge], lowest_return[edge] = top, edge
                stack[top], stack[top + 1], stack[top + 2], stack[top + 3] = NONE, NONE, edge, edge
                top += 4
            unvisited[vertex] = sides.following[edge]
            if sides.low[edge] >= sides.height[vertex]:
                continue
            if edge == sides.eldest[vertex]:
                lowest_return[parent_edge[vertex]] = lowest_return[edge]
            else:
                top = _constrain(sides, top, edge, parent_edge[vertex])
                if top == NONE:
                    return 0
    return 1


class Visits(NamedTuple):
    root_count: int
    waiting: Cells  # a stack of edges, which begins with each root's first
    following: Cells
    above: Cells  # for a tree edge, the first edge that leaves its head
    time: Cells


def time_visits(visits: Visits) -> int:
    top, waiting, following, above, time = visits
    clock = 0
    while top > 0:
        top -= 1
        edge = waiting[top]
        time[edge], clock = clock, clock + 1
        if following[edge] != NONE:
            waiting[top], top = following[edge], top + 1
        if above[edge] != NONE:
            waiting[top], top = above[edge], top + 1
    return 0


LOOPS = Loops(direct_edges, choose_sides, time_visits, has_spare=True)
