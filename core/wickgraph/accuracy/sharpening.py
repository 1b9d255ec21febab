"""What is linear in a gradient, to an accuracy of its own.

A gradient is right to a share of its largest entry. That does not carry over to a part of it, or to its products with
weights that differ much in size. The rows that lose by this are settled again, with a tolerance that makes up for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.rungs import RowsT
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.runtime.arrays import Array

_MILD_LOSS = 16  # which the first try allows for
_MOST_TRIES = 3  # a size that was only noise shows its true one in the next


@np.errstate(all="ignore")
def sharpened(
    settle: Callable[[RowsT, Demand], Settled], rows: RowsT, demand: Demand, change: Callable[[Array], Array], gain: Any
) -> Settled:
    """Settle rows, with `change` of the whole gradient [row, weight] in its place.

    `gain` [row] bounds how far that moves an entry, if no entry of the gradient moves by more than 1.
    """
    tolerances = np.full(len(rows), demand.gradient_tolerance / np.clip(np.max(gain, initial=1), 1, _MILD_LOSS))
    first = replace(demand, gradient_tolerance=float(tolerances.min(initial=1)), width=None)
    settled = settle(rows, first)
    for _ in range(_MOST_TRIES):
        known_to = np.maximum(np.abs(settled.gradient).max(axis=1, initial=0), demand.gradient_scale) * gain
        sizes = np.maximum(np.abs(change(settled.gradient)).max(axis=1, initial=0), demand.gradient_scale)
        needed = np.maximum(demand.gradient_tolerance * sizes / known_to, 1e-300)
        for place in np.flatnonzero((1.01 * needed < tolerances) & (sizes > 0) & (settled.sign != 0))[:, None]:
            tolerances[place] = needed[place] / 2
            with renumbered(place):
                settled[place] = settle(rows[place], replace(first, gradient_tolerance=tolerances[place].item()))
    return replace(settled, derivatives=change(settled.gradient)[:, None])
