"""Bounding a real sweep's error without a twin: a backward error times an estimate of the inverse's norm.

The computed pivots are exact for some H + E. With x and y the rows of an edge, as in `kernel.fronts`, let

    s_i^2 = |the pivot of end i| + the sum over earlier edges of (x_i^2 + y_i^2) / |pivot|

By Cauchy and Schwarz no partial sum of entry (i, j) exceeds s_i s_j, so each of its roundings adds at most u s_i s_j
to E. With G the inverse, ln Z is then off by at most u times the sum of |s_i G_ij s_j| over all roundings.

The norm of that scaled inverse comes from three *probes*: further columns of H that hold s_i times normal numbers.
Sweeping them along leaves v' G w for each pair of probes, whose mean square is the squared Frobenius norm.
docs/accuracy.md gives the chance that this estimate is too low.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.estimate import LINEAR_RANGE, Sweep, finite_only, sum_over_sectors
from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan
from wickgraph.topology.trees import Trees

PROBE_COUNT = 3
LARGEST_PIVOT = 1e270  # up to here, a multiplier that underflows costs less than a rounding
_LEAST_MARGIN = 1024
_ROUNDINGS_OF_AN_ENTRY = 256  # independent roundings that weigh as much as an error of 16 ulps in the atoms
_UNIT = 2.0**-53


class Probed(NamedTuple):
    """What a back end reports of each row and sector."""

    log_abs: Any  # of the pivots' product
    sign: Any
    rounding: Any  # the error of taking that product
    corner: Any  # [row, pair of probes]: v' G w
    size: Any  # of the terms that those were summed from; huge or NaN if a pivot is zero or past `LARGEST_PIVOT`


@cached
def normal_numbers(plan: Plan) -> Array:
    """[pivot, end, probe]."""
    return np.random.default_rng(0).standard_normal((len(plan.edge_order), 2, PROBE_COUNT))


@cached
def _error_for_a_norm(plan: Plan) -> float:
    """An entry has at most t roundings, and all entries together n.

    Independent roundings then give a standard deviation of at most u sqrt(t) times the norm. If they all conspire,
    they give at most sqrt(n) times that.
    """
    ends, rest = 2.0 * plan.shared, plan.sizes[plan.vertex_count :]
    longest = Trees(plan.parent[plan.vertex_count :]).sum_above(3 * plan.shared).max() + _ROUNDINGS_OF_AN_ENTRY
    roundings = (((ends + rest) ** 3 - rest**3.0) / 6).sum()
    return _UNIT * math.sqrt(longest) * max(_LEAST_MARGIN, math.sqrt(roundings))


def bounded(xp: Any, network: Network, probed: Probed) -> Sweep:
    """Its `spread` is the bound, and it has no drift."""
    norm = xp.sqrt((probed.corner**2).mean(axis=1)) + _ROUNDINGS_OF_AN_ENTRY * _UNIT * probed.size
    bound, zeros = _error_for_a_norm(network.plan) * norm, xp.zeros_like(norm)
    bound = xp.where(bound < LINEAR_RANGE, bound, xp.nan)  # a sector with a tiny share must still be in that range
    each = Sweep(probed.log_abs, probed.sign, bound, zeros, probed.rounding, xp.zeros((1, len(norm), 0)))
    return finite_only(xp, sum_over_sectors(xp, network, each))
