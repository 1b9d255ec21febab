"""Bounding a real sweep's error without a twin: a backward error times an estimate of the inverse's norm.

The computed pivots are exact for some H + E. With x and y the rows of an edge, as in `kernel.fronts`, let

    s_i^2 = |the pivot of end i| + the sum over earlier edges of (x_i^2 + y_i^2) / |pivot|

By Cauchy and Schwarz no partial sum of entry (i, j) exceeds s_i s_j, so each of its roundings adds at most u s_i s_j
to E. With G the inverse, ln Z is then off by at most u times the sum of |s_i G_ij s_j| over all roundings.

The norm of that scaled inverse comes from three *probes*: further columns of H that hold s_i times normal numbers.
Sweeping them along leaves v' G w for each pair of probes, whose mean square is the squared Frobenius norm.

A gradient is made of entries of G. E moves entry (a, b) by the sum of E_ij (G_ai G_bj - G_aj G_bi), so by roundings of
size u times the area that the rows a and b of G s span. Back-substituting the probes gives z = G v, and that
area is the mean size of the entries of the cross product of z_a and z_b.

The reverse sweep rounds too. An error in a front's adjoint reaches the fronts below by the very map that
back-substitutes, on both of its indices. So each front adds normal numbers of its own to the probes of its ends, and
the same area then covers both sweeps. With g the norm of the adjoint's longest row, their variance is

    g (1 + |the end's row of M|^2) x sqrt(size x (2 edges + 1))

since an entry has `size` partial sums of at most g |M|, and the front's own ends carry its error to each other.
docs/accuracy.md gives the chance that these estimates are too low.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.estimate import LINEAR_RANGE, Sweep, finite_only, magnification, noise_floor, sum_over_sectors
from wickgraph.kernel.network import Network
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan
from wickgraph.topology.trees import Trees

PROBE_COUNT = 3
LARGEST_PIVOT = 1e270  # up to here, a multiplier that underflows costs less than a rounding
_LEAST_MARGIN = 1024
_ROUNDINGS_OF_AN_ENTRY = 256  # independent roundings that weigh as much as an error of 16 ulps in the atoms
_ROUNDINGS_IN_REVERSE = 2  # for each in the forward sweep
_UNIT = 2.0**-53


class Probed(NamedTuple):
    """What a back end reports of each row and sector."""

    log_abs: Any  # of the pivots' product
    sign: Any
    rounding: Any  # the error of taking that product
    corner: Any  # [row, pair of probes]: v' G w
    size: Any  # of the terms that those were summed from; huge or NaN if a pivot is zero or past `LARGEST_PIVOT`
    gradients: Any  # [row, slope or the sizes of the cross product that goes with it, atom], with no atoms unless asked


@cached
def _roundings(plan: Plan) -> tuple[float, float]:
    """In the forward sweep: the most that one entry has, and those of all entries together."""
    ends, rest = 2.0 * plan.shared, plan.sizes[plan.vertex_count :]
    longest = Trees(plan.parent[plan.vertex_count :]).sum_above(3 * plan.shared).max() + _ROUNDINGS_OF_AN_ENTRY
    return float(longest), float((((ends + rest) ** 3 - rest**3.0) / 6).sum())


def _error_for_a_norm(plan: Plan) -> float:
    """An entry has at most t roundings, and all entries together n.

    Independent roundings then give a standard deviation of at most u sqrt(t) times the norm. If they all conspire,
    they give at most sqrt(n) times that.
    """
    longest, total = _roundings(plan)
    return _UNIT * math.sqrt(longest) * max(_LEAST_MARGIN, math.sqrt(total))


def weight_of_a_front(plan: Plan, size: Any, edges: Any) -> Any:
    """Of its normal numbers in the reverse sweep. It takes out the forward sweep's sqrt(t), and adds to its n."""
    return (_ROUNDINGS_IN_REVERSE * size * (2 * edges + 1) / _roundings(plan)[0]) ** 0.25


def _gradient_errors(xp: Any, network: Network, each: Sweep, total: Sweep, areas: Any) -> Any:
    """[row, atom]. A sector also pulls the gradient by the error of its share, times its own gradient's distance."""
    errors = areas * (_error_for_a_norm(network.plan) / PROBE_COUNT)
    errors += noise_floor("float64")
    if (sectors := len(network.constants)) == 1:
        return errors
    by_sector = len(total.sign), sectors, areas.shape[1]
    ratios = xp.exp(each.log_abs.reshape(-1, sectors) - total.log_abs[:, None])
    distances = xp.abs(each.gradients.reshape(by_sector) - total.gradients[0][:, None])
    errors = errors.reshape(by_sector) + (each.spread + each.rounding).reshape(-1, sectors, 1) * distances
    return ((np.abs(network.sector_weights[:1]) * ratios)[..., None] * errors).sum(axis=1)


def bounded(xp: Any, network: Network, probed: Probed) -> Sweep:
    """Its `spread` is the bound, and it has no drift. In a twin's place, each slope is moved up by its own bound."""
    norm = xp.sqrt((probed.corner**2).mean(axis=1)) + _ROUNDINGS_OF_AN_ENTRY * _UNIT * probed.size
    bound, zeros = _error_for_a_norm(network.plan) * norm, xp.zeros_like(norm)
    bound = xp.where(bound < LINEAR_RANGE, bound, xp.nan)  # a sector with a tiny share must still be in that range
    each = Sweep(probed.log_abs, probed.sign, bound, zeros, probed.rounding, probed.gradients[None, :, 0])
    total = finite_only(xp, sum_over_sectors(xp, network, each))
    slopes, errors = total.gradients[0], _gradient_errors(xp, network, each, total, probed.gradients[:, 1])
    return total._replace(gradients=xp.stack([slopes, slopes + magnification("float64") * errors]))
