"""Packing levels of independent sums into a few loops, in each of which all steps have one shape.

The compiler's time goes by the number of loops, a GPU's launches by the number of steps, and its memory traffic by the
padding. The costs below weigh these against each other.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Ints

_WORK_OF_THOSE_COSTS = 4e6  # a larger pass gives its phases a larger cost, so that it does not get many more
_MOST_BOUNDARIES = 48  # from either end, among which the best are chosen
_WIDTHS_IN_AN_OCTAVE = 4


class Costs(NamedTuple):
    """The unit is one term of a sum."""

    cell: int
    step: int
    phase: int


GPU_COSTS = Costs(cell=24, step=70_000, phase=180_000)
CPU_COSTS = Costs(cell=16, step=3_000, phase=200_000)


class Work(NamedTuple):
    """One pass as a list of items, such as edges. Each has a run of cells, and needs only items of lower levels."""

    levels: Ints  # in rising order
    starts: Ints  # each item's first cell, and then the end
    terms: Ints  # of each item's longest sum
    cells: Any  # a named tuple of columns, with a line for each cell from the first item's on
    items: Any = ()  # likewise, if the steps need it

    def level_starts(self) -> Ints:
        return np.concatenate([[0], np.flatnonzero(np.diff(self.levels)) + 1, [len(self.levels)]])


class Phase(NamedTuple):
    """The shape of one loop. Each step takes consecutive items of one level, as many as it has room for."""

    steps: int
    items: int
    width: int  # in cells
    terms: int

    def cost(self, costs: Costs) -> int:
        return self.steps * (costs.step + self.width * (costs.cell + self.terms))


def _cheapest_split(totals: Ints, largest: Ints, terms: Ints, costs: Costs) -> list[tuple[int, int, int]]:
    """Split levels into runs, from each one's cells, largest item and longest sum. Gives starts, stops and widths."""
    count = len(totals)
    octaves = np.arange(0, math.log2(totals.max()) + 1, 1 / _WIDTHS_IN_AN_OCTAVE)
    widths = np.unique(np.ceil(2**octaves))
    usable = np.maximum(widths - largest[:, None] // 2, 1)  # an item does not straddle two steps
    steps = np.where(totals[:, None] <= widths, 1, np.ceil(totals[:, None] / usable))
    steps_before = np.cumsum(np.vstack([0 * widths, steps]), axis=0)
    cost_of_a_phase = costs.phase * max(1, float(totals @ (costs.cell + terms)) / _WORK_OF_THOSE_COSTS)

    distances = np.geomspace(1, count, _MOST_BOUNDARIES).round().astype(int).tolist()
    boundaries = sorted({*distances, *(count - distance for distance in distances)})
    cheapest: dict[int, tuple[float, list[tuple[int, int, int]]]] = {0: (0, [])}  # for the levels before a boundary
    for stop in boundaries[1:]:
        choices = []
        for start, (cost_before, runs) in cheapest.items():
            cost_of_a_step = costs.step + widths * (costs.cell + terms[start:stop].max())
            by_width = (steps_before[stop] - steps_before[start]) * cost_of_a_step
            by_width[widths < largest[start:stop].max()] = np.inf
            run = start, stop, int(widths[by_width.argmin()])
            choices.append((cost_before + by_width.min() + cost_of_a_phase, [*runs, run]))
        cheapest[stop] = min(choices)
    return cheapest[count][1]


def _next_stop(work: Work, first: int, phase: Phase) -> int:
    """Give the item after the last one that a step can take, if it begins with this one."""
    if first == len(work.levels):
        return first
    in_the_level = np.searchsorted(work.levels, work.levels[first], "right")
    in_the_width = np.searchsorted(work.starts, work.starts[first] + phase.width, "right") - 1
    stop = int(min(in_the_level, in_the_width, first + phase.items))
    is_too_long = work.terms[first:stop] > phase.terms
    return first + int(is_too_long.argmax()) if is_too_long.any() else stop


def phases_for(work: Work, costs: Costs) -> tuple[Phase, ...]:
    """Choose loops that hold this work with little to spare."""
    level_starts = work.level_starts()
    largest = np.maximum.reduceat(np.diff(work.starts), level_starts[:-1])
    terms = np.maximum.reduceat(work.terms, level_starts[:-1])
    phases = []
    for start, stop, width in _cheapest_split(np.diff(work.starts[level_starts]), largest, terms, costs):
        widest = Phase(steps=0, items=width, width=width, terms=int(terms[start:stop].max()))
        firsts = [int(level_starts[start])]
        while firsts[-1] < level_starts[stop]:
            firsts.append(_next_stop(work, firsts[-1], widest))
        items, cells = np.diff(firsts), np.diff(work.starts[firsts])
        phases.append(Phase(len(items), int(items.max()), int(cells.max()), widest.terms))
    return tuple(phases)


def shared_among(work: Work, phases: Sequence[Phase]) -> list[Ints] | None:
    """For each loop, give the first item of each step and then the end. Give None if the work does not fit."""
    bounds, first = [], 0
    for phase in phases:
        firsts = [first]
        for _ in range(phase.steps):
            first = _next_stop(work, first, phase)
            firsts.append(first)
        bounds.append(np.array(firsts))
    return bounds if first == len(work.levels) else None
