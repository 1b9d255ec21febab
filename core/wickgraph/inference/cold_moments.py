"""Thermodynamics by a contraction that counts from the lowest energy, so that a tiny specific heat keeps its digits.

Its roundings amount to small changes of each state's weight and energy. A state's excess over the lowest energy is a
sum of positive terms, and the lowest state has none. So each error is a share of the mean excess or its variance.
"""

import math

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.models.ising.frozen import common_unit
from wickgraph.routes.contraction import Contraction
from wickgraph.runtime.arrays import Array

_ROUNDING = 2.0**-50  # of one step of a sum, which takes several operations
_DEEPEST = 750  # beta x the excess of a state whose weight does not underflow
_UNDERFLOW = 1e-300


@np.errstate(all="ignore")
def moments_by_contraction(route: Contraction, row: Rows) -> tuple[Array, Array] | None:
    """Give ln Z, the energy, the entropy and the specific heat of one row, and their errors."""
    entries, floats, beta = route.entries, row.weights.floats[0], float(row.betas[0, 0])
    if route.is_polynomial or not np.isin(entries.coefficients, (0, 1)).all() or (loops := route.in_loops()) is None:
        return None
    whole_unit = common_unit(row.weights.originals[0])  # whole energies add without rounding, so ties stay ties
    unit = math.copysign(whole_unit or np.ldexp(1.0, np.frexp(np.abs(floats).max(initial=0))[1] - 1), beta)
    weights = np.rint(floats / unit) if whole_unit else floats / unit
    energies = -entries.powers * np.append(weights, 0)[entries.sources]
    coldness = beta * unit
    found = loops.moments(np.where(entries.coefficients == 0, np.inf, energies), coldness)

    shift = 0.0  # of any state's energy
    if not whole_unit:
        of_inputs = np.maximum.reduceat(np.abs(energies), route.starts[:-1]).sum()
        shift = 2.0**-52 * (found.energy_sizes + of_inputs)  # each table adds, and takes out its least
    rounding = _ROUNDING * (found.log_sizes + _DEEPEST + found.log_z)  # of a logarithm; a mean's relative one is less
    tilt = 2 * (coldness * shift + rounding)  # of ln of the odds between two states
    excited = min(found.log_z, 1) + _UNDERFLOW * found.log_sizes  # bounds the chance of all states but one
    lost = _UNDERFLOW * found.log_sizes * (1 + found.energy_sizes) ** 2
    mean_error = 2 * tilt * found.mean + 2 * shift * excited + lost
    deviation = math.sqrt(found.variance)
    variance_error = 2 * tilt * found.variance + 4 * rounding * deviation * (deviation + found.mean)
    variance_error += 8 * shift * (found.mean + shift * excited) + lost
    lowest_error = shift + _ROUNDING * abs(found.lowest)

    values = [
        found.log_z - coldness * found.lowest,
        unit * (found.lowest + found.mean),
        found.log_z + coldness * found.mean,
        coldness * (coldness * found.variance),
    ]
    errors = [
        2 * tilt + coldness * lowest_error,
        abs(unit) * (lowest_error + mean_error),
        2 * tilt * excited + coldness * mean_error,
        coldness * (coldness * variance_error),
    ]
    return np.array(values), np.array(errors)
