"""The probability of each dimer, which is its weight times the slope of ln Z.

A gradient is right to a share of its largest entry. That does not carry over to the products if the weights differ
much in size, so positive weights go by their logarithms, and others get a sharper gradient.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.runtime.arrays import Array


def _slopes(route: Route, rows: Rows, places: Array, demand: Demand) -> Array:
    with renumbered(places):
        settled = route.settle(rows, demand)
    return np.where(settled.sign[:, None] == 0, np.nan, settled.gradient)


@np.errstate(all="ignore")
def dimer_marginals(route_of: Callable[[bool], Route], rows: Rows, are_logarithms: bool, demand: Demand) -> Array:
    """[row, edge], or NaN where Z = 0. `route_of` gives the route for logarithms, or that for plain weights."""
    weights, everywhere = rows.weights.floats, np.arange(len(rows))
    if are_logarithms:
        return _slopes(route_of(True), rows, everywhere, demand)
    is_positive = ((weights.real > 1e-300) & np.isfinite(weights)).all(axis=1) & (not rows.is_complex)
    marginals = np.zeros_like(weights)
    if len(places := everywhere[is_positive]):
        marginals[places] = _slopes(route_of(True), Rows.of(np.log(weights[places])), places, demand)
    if len(places := everywhere[~is_positive]):
        first = replace(demand, gradient_tolerance=demand.gradient_tolerance / 16, gradient_scale=0)
        slopes = _slopes(route_of(False), rows[places], places, first)
        marginals[places] = weights[places] * slopes
        losses = np.abs(weights[places]).max(axis=1, initial=0) * np.abs(slopes).max(axis=1, initial=0)
        for row, loss in zip(places[losses > 16], losses[losses > 16], strict=True):
            sharper = replace(first, gradient_tolerance=max(first.gradient_tolerance / loss, 1e-300))
            marginals[row] = weights[row] * _slopes(route_of(False), rows[row[None]], row[None], sharper)[0]
    return marginals
