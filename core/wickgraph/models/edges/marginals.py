"""The probability of each edge, which is its weight times the slope of ln Z.

A gradient is right to a share of its largest entry. That does not carry over to the products if the weights differ
much in size, so weights without signs go by their logarithms, and others get a sharper gradient.
"""

from dataclasses import dataclass, replace

import numpy as np

from wickgraph.accuracy.ladder import Outcome, climb, none_good, renumbered
from wickgraph.accuracy.log_z import bits_short_of_largest
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import Quantity
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.runtime.arrays import Array

_MILD_LOSS = 16
_LARGEST_LOSS = 1e200  # beyond it, a slope that counts may be lost to underflow


@dataclass(frozen=True)
class _InBalls(Quantity[Route, Rows]):
    tolerance: float

    def in_floats(self, route: Route, rows: Rows, parts: int) -> Outcome:
        return none_good(rows)

    def in_balls(self, route: Route, row: Rows, numbers: Numbers) -> tuple[Array, int]:
        weights = row.scaled_in(numbers)[0]
        (z,), slopes = route.in_numbers(weights, numbers, True)
        if not z.abs_lower() > 0:
            raise Undecided
        balls = weights * slopes / z
        short = bits_short_of_largest(balls, self.tolerance, scale=1)
        return np.array([list(map(complex if numbers.is_complex else float, balls))]), min(short, numbers.bits or 0)


@np.errstate(all="ignore")
def signed_marginals(route: Route, rows: Rows, demand: Demand) -> Array:
    """Give [row, edge] for plain weights whose Z is not 0."""
    weights = rows.weights.floats
    first = replace(demand, gradient_tolerance=demand.gradient_tolerance / _MILD_LOSS, gradient_scale=0)
    slopes = route.settle(rows, first).gradient
    marginals: Array = weights * slopes
    largest = np.abs(weights).max(axis=1, initial=0)
    losses = largest * np.abs(slopes).max(axis=1, initial=0)
    is_far = ~(np.maximum(losses, largest) <= _LARGEST_LOSS)
    for place in np.flatnonzero(is_far | (losses > _MILD_LOSS))[:, None]:
        with renumbered(place):
            if is_far[place]:
                marginals[place] = climb(rows[place], route.rungs(_InBalls(demand.gradient_tolerance))).answers
            else:
                sharper = replace(first, gradient_tolerance=first.gradient_tolerance / losses[place].item())
                marginals[place] = weights[place] * route.settle(rows[place], sharper).gradient
    return marginals
