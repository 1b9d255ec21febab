"""The ground states of a batch, as any model gives them."""

import math
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError


class Lowest(NamedTuple):
    """A row has one case, or one for each boundary condition."""

    states: Array  # [row, case, spin or edge]
    energies: Array  # [row, case]
    errors: Array  # [row]


def energy_of(terms: Array) -> float:
    """Give minus their sum."""
    try:
        return 0.0 - math.fsum(terms)
    except OverflowError:
        raise WickgraphError("overflow", "The energy is beyond the range of float64. Scale the weights down.") from None


def rounding_of(row: Rows) -> float:
    """The sum of what the weights lose as floats."""
    floats, originals = row.weights
    return float(np.abs(floats[floats != originals] * 2.0**-53).sum())
