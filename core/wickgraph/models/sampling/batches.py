"""Sharing out a batch between the rows that are drawn side by side and those that need their own route."""

from collections.abc import Callable

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints


def draw_batch(
    shape: tuple[int, int, int], in_lanes: Array, together: Callable[[Ints], Array], alone: Callable[[int], Array]
) -> Array:
    """[row, sample, spin or edge]. Only the weights may decide `in_lanes`, or the samples would be biased."""
    if shape[0] == 1 and not in_lanes[0]:
        return alone(0)[None]
    states = np.empty(shape, np.int8)
    with budget.counting(shape[0]) as advance:
        for places in [np.flatnonzero(in_lanes)] * bool(in_lanes.any()) + list(np.flatnonzero(~in_lanes)[:, None]):
            with renumbered(places.repeat(1 if in_lanes[places[0]] else max(shape[1], 1))):
                states[places] = together(places) if in_lanes[places[0]] else alone(int(places[0]))
            if advance:
                advance(len(places))
    return states
