"""The reverse pass through `kernel.minors`: from a weight on each node's pivot to W, the slopes by the inverse.

Eliminating a node's ancestors has turned its two ends into vectors a and b over the ends of its line, and its pivot
changes by its `change` times b' dG a. So a node of weight w adds w (b a' - a b') to the skew matrix W.
"""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Reals

NOISE_PERIOD = 251
_LEVELS_TO_GROW = 3


class Lines(NamedTuple):
    """All floats come in pairs, for a row and its twin. A block has the four entries between two nodes' ends."""

    start: int
    stop: int
    parent: Cells
    depth: Cells
    first_block: Cells  # of a node's own run, which has a block for each ancestor and then itself
    multipliers_at: Cells  # of that run
    targets: Cells  # for each of those blocks: twice the block of W that it goes to, plus 1 if it is transposed
    multipliers: Reals
    weights: Reals
    sums: Reals  # the blocks of W
    sizes: Reals  # for each entry of W, the sum of the squares of what has been rounded
    noise: Reals  # `NOISE_PERIOD` pairs, and two more for each end of the longest line
    line: Cells  # these three are scratch
    first: Reals
    second: Reals


def _sum_of(one: float, other: float, third: float, noise: float) -> float:
    return one + other + third + noise * (abs(one) + abs(other) + abs(third))


def _expand(lines: Lines, node: int, lane: int) -> None:
    """Find the two vectors of the last node of the line.

    Along a line of small values both would grow in one direction, and b a' - a b' would cancel. So every few levels b
    loses its part along a, which changes nothing else.
    """
    first, second, depth = lines.first, lines.second, lines.depth[node]
    for end in range(2 * depth + 2):
        first[end], second[end] = 0.0, 0.0
    first[2 * depth], second[2 * depth + 1] = 1.0, 1.0
    for level in range(depth, 0, -1):
        at, own = 2 * lines.multipliers_at[lines.line[level]] + lane, 2 * level
        first_x, first_y, second_x, second_y = first[own], first[own + 1], second[own], second[own + 1]
        noise_at = 2 * ((node + 7 * level) % NOISE_PERIOD) + lane
        for end in range(own):
            of_x, of_y = lines.multipliers[at + 4 * end], lines.multipliers[at + 4 * end + 2]
            first[end] = _sum_of(first[end], first_x * of_x, first_y * of_y, lines.noise[noise_at + 4 * end])
            second[end] = _sum_of(second[end], second_x * of_x, second_y * of_y, lines.noise[noise_at + 4 * end + 2])
        if level % _LEVELS_TO_GROW != 1:
            continue
        length = overlap = 0.0
        for end in range(2 * depth + 2):
            length, overlap = length + first[end] * first[end], overlap + first[end] * second[end]
        share = overlap / length
        for end in range(2 * depth + 2):
            second[end] = _sum_of(second[end], -share * first[end], 0.0, lines.noise[noise_at + 2 * end])


def _add_blocks(lines: Lines, depth: int, weight: float, lane: int) -> None:
    first, second = lines.first, lines.second
    for later in range(depth + 1):
        block = lines.first_block[lines.line[later]]
        for column in range(2):
            of_first, of_second = weight * first[2 * later + column], weight * second[2 * later + column]
            for end in range(2 * later + column):
                target, row = lines.targets[block + (end >> 1)], end & 1
                left, right = second[end] * of_first, first[end] * of_second
                entry = 4 * (target >> 1) + (2 * column + row if target & 1 else 2 * row + column)
                lines.sums[2 * entry + lane] += right - left if target & 1 else left - right
                lines.sizes[2 * entry + lane] += (abs(left) + abs(right) + abs(lines.sums[2 * entry + lane])) ** 2


def pass_back_through_minors(lines: Lines) -> int:
    for node in range(lines.start, lines.stop):
        above = node
        while above >= 0:
            lines.line[lines.depth[above]], above = above, lines.parent[above]
        for lane in range(2):
            _expand(lines, node, lane)
            _add_blocks(lines, lines.depth[node], lines.weights[2 * node + lane], lane)
    return 0


LOOPS = Loops(pass_back_through_minors)
