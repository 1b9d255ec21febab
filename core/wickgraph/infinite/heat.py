"""The specific heat of an infinite lattice, as a limit of differences of its energy.

The second derivative of the integrand has poles and jumps that the first has not, so it is not integrated. Central
differences with halving steps are extrapolated, until the last three agree. Near a critical point that happens only
once the step is shorter than the distance to it, and at one never.
"""

from collections.abc import Callable

import numpy as np

from wickgraph.runtime.arrays import Array, Ints

_FIRST_STEP = 2.0**-7  # relative to beta
_MOST_HALVINGS = 15
_ORDERS = 2  # of extrapolation, which leave an error of the step's sixth power
_GOAL, _ENOUGH = 1e-10, 1e-4


def specific_heats(energies_at: Callable[[Ints, Array], tuple[Array, Array]], betas: Array) -> tuple[Array, Array]:
    """Give -beta^2 dE / dbeta and its error for each row.

    `energies_at` takes rows' numbers and a beta for each, and gives the energies and their errors.
    """
    heats, errors = np.full(len(betas), np.nan), np.full(len(betas), np.inf)
    rows = np.arange(len(betas))
    before = np.full((_ORDERS + 1, len(betas)), np.nan)
    last_change = np.full(len(betas), np.nan)
    for halvings in range(_MOST_HALVINGS):
        step = _FIRST_STEP / 2**halvings
        found = energies_at(np.tile(rows, 2), np.outer([1 + step, 1 - step], betas[rows]).ravel())
        (colder, warmer), noise = np.reshape(found, (2, 2, -1))
        orders = [betas[rows] * (warmer - colder) / (2 * step)]
        for order in range(_ORDERS):
            orders.append(orders[-1] + (orders[-1] - before[order, rows]) / (4 ** (order + 1) - 1))
        change = np.abs(orders[-1] - before[-1, rows])
        rounding = np.abs(betas[rows]) * noise.sum(axis=0) / step
        # A change shrinks 64-fold with each halving. The one before guards against an agreement by chance.
        error = np.maximum(change, last_change[rows] / 16) + rounding
        is_better = error < errors[rows]
        heats[rows[is_better]], errors[rows[is_better]] = orders[-1][is_better], error[is_better]
        before[:, rows], last_change[rows] = orders, change
        rows = rows[errors[rows] > np.fmax(_GOAL * np.fmax(1, heats[rows]), 4 * rounding)]
        if len(rows) == 0:
            break
    is_known = errors <= _ENOUGH * np.fmax(1, heats)
    return np.where(is_known, np.maximum(heats, 0), np.nan), np.where(is_known, errors, np.nan)
