"""Bounding a real sweep's error without a twin: a backward error times an estimate of the inverse's norm.

The computed pivots are exact for some H + E. With x and y the rows of an edge, as in `kernel.fronts`, let

    s_i^2 = |the pivot of end i| + the sum over earlier edges of (x_i^2 + y_i^2) / |pivot|

By Cauchy and Schwarz no partial sum of entry (i, j) exceeds s_i s_j, so each of its t_ij roundings adds at most
u s_i s_j to E. With G the inverse, ln Z is then off by at most u times the sum of t_ij |s_i G_ij s_j|.

Ends near the top of the dissection meet far more roundings than the rest, so each end has a weight w_i, with

    w_i^2 = max(sqrt(t_i), r_i / m)

Here t_i bounds every t_ij, and m is the margin. r_i is the sum, over the fronts that hold end i, of the Frobenius norm
of the counts of that front's roundings. Let K = w s G s w. Since w_i w_j is at least sqrt(t_ij), independent roundings
move ln Z with a standard deviation of at most u |K|. If all n of them conspire, they move it by at most u sqrt(n) |K|.

That Frobenius norm comes from three *probes*: further columns of H that hold w_i s_i times normal numbers. Sweeping
them along leaves v' G v'' for each pair of probes, whose mean square is |K|^2.

A gradient is made of entries of G. E moves entry (a, b) by the sum of E_ij (G_ai G_bj - G_aj G_bi). Let A be the area
that the rows a and b of G s w span. Independent roundings again give at most u A. For roundings that conspire, take
rows p and q of G s that span the same area and are orthogonal once weighted. A front moves the entry by at most u
times its norm of counts times the lengths of p and q on its own ends. By Cauchy and Schwarz all fronts together then
give at most u sqrt(sum r_i p_i^2) sqrt(sum r_i q_i^2), which is at most u m A however large the graph is.
Back-substituting the probes gives z = G v, and A is the mean size of the entries of the cross product of z_a and z_b.

The reverse sweep rounds too. An error in a front's adjoint reaches the fronts below by the very map that
back-substitutes, on both of its indices. So each front adds normal numbers of its own to the probes of its ends, and
the same area then covers both sweeps. Entry (k, j), for an own end k, has `size` partial sums of at most l_k g_j.
Here g_j is the length of the adjoint's row j, and l_k^2 = 1 + |k's row of M|^2. So for any balance b > 0 it is enough
that the numbers of end j have a standard deviation of

    max(b l_j, g_j / b) x (2 size (2 edges + 1))^(1/4)

where l_j is 0 if the front leaves that end. A front with more than m^2 roundings has a variance that is larger by the
root of their number over m. For b^2 the CPU takes the mean of the g_j. JAX takes the largest, and bounds all by that.
docs/accuracy.md gives the chance that these estimates are too low.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.estimate import LINEAR_RANGE, Sweep, finite_only, magnification, noise_floor, sum_over_sectors
from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan
from wickgraph.topology.trees import Trees

PROBE_COUNT = 3
LARGEST_PIVOT = 1e270  # up to here, a multiplier that underflows costs less than a rounding
_MARGIN = 1024  # m, in standard deviations
_ULPS_OF_AN_ENTRY = 16  # the error that it may have from its atoms, which weighs as 256 independent roundings do
_ROUNDINGS_OF_AN_EDGE = 3  # in an entry: those of two terms, and of the multipliers
_ROUNDINGS_OF_A_TERM = _ROUNDINGS_OF_AN_EDGE / 2
_ROUNDINGS_IN_REVERSE = 2  # for each in the forward sweep
_UNIT = 2.0**-53
_STEP_FOR_AN_AREA = magnification("float64") * _UNIT * _MARGIN / PROBE_COUNT
_LEAST_STEP = magnification("float64") * noise_floor("float64")


class Probed(NamedTuple):
    """What a back end reports of each row and sector."""

    log_abs: Any  # of the pivots' product
    sign: Any
    rounding: Any  # the error of taking that product
    corner: Any  # [row, pair of probes]: v' G w
    size: Any  # of the terms that those were summed from; huge or NaN if a pivot is zero or past `LARGEST_PIVOT`
    gradients: Any  # [row, slope or `moved_slope`, atom], with no atoms unless asked


def _sums_in_a_front(size: Any, edges: Any) -> Any:
    """Count the terms that contracting so many edges adds to all the entries of a front."""
    return (size**3.0 - (size - 2.0 * edges) ** 3) / 6


@cached
def weights_of_ends(plan: Plan) -> Array:
    """Give w for each end, in the order of the pivots."""
    count, edges = plan.vertex_count, plan.shared
    roundings = _ROUNDINGS_OF_AN_EDGE * edges
    norms = np.sqrt(roundings * _ROUNDINGS_OF_A_TERM * _sums_in_a_front(plan.sizes[count:] + 2 * edges, edges))
    merges, vertex = Trees(plan.parent[count:]), np.empty(2 * len(plan.edge_order), np.int64)
    vertex[plan.slot_end[: len(vertex)]] = np.arange(count).repeat(plan.sizes[:count])
    ends = np.stack([plan.bond_ends, plan.bond_ends ^ 1], axis=1)[plan.edge_order].ravel()
    first, last = plan.parent[vertex[ends]], np.arange(len(edges)).repeat(2 * edges)

    def over_its_fronts(values: Array) -> Array:
        above = merges.sum_above(values)
        return np.asarray(above[first] - above[last] + values[last])

    longest = over_its_fronts(roundings) + _ULPS_OF_AN_ENTRY**2
    conspiring = over_its_fronts(norms) + _ULPS_OF_AN_ENTRY * plan.sizes[vertex[ends]]
    return np.asarray(np.maximum(np.sqrt(longest), conspiring / _MARGIN) ** 0.5)


def weight_of_a_front(size: Any, edges: Any) -> Any:
    """Give the factor on its normal numbers in the reverse sweep."""
    conspiring = np.sqrt(_ROUNDINGS_IN_REVERSE * _sums_in_a_front(size, edges))
    return ((_ROUNDINGS_IN_REVERSE * size * (2 * edges + 1)) ** 0.5 * np.maximum(1, conspiring / _MARGIN)) ** 0.5


@cached
def _error_for_a_norm(plan: Plan) -> float:
    degrees, rest = np.split(plan.sizes, [plan.vertex_count])
    terms = _sums_in_a_front(rest + 2 * plan.shared, plan.shared).sum()
    return _UNIT * max(_MARGIN, math.sqrt(_ROUNDINGS_OF_A_TERM * terms + degrees @ degrees))


def moved_slope(slope: Any, area: Any) -> Any:
    """In a twin's place, a slope is moved up by its bound. `area` is the sum of the sizes of its cross product."""
    return slope + (area * _STEP_FOR_AN_AREA + _LEAST_STEP)


def _errors_over_sectors(xp: Any, network: Network, each: Sweep, total: Sweep, steps: Any) -> Any:
    """[row, atom]. A sector also pulls the gradient by the error of its share, times its own gradient's distance."""
    sectors = len(network.constants)
    by_sector = len(total.sign), sectors, steps.shape[1]
    ratios = xp.exp(each.log_abs.reshape(-1, sectors) - total.log_abs[:, None])
    distances = xp.abs(each.gradients.reshape(by_sector) - total.gradients[0][:, None])
    of_shares = (each.spread + each.rounding).reshape(-1, sectors, 1) * distances
    errors = steps.reshape(by_sector) / magnification("float64") + of_shares
    return ((np.abs(network.sector_weights[:1]) * ratios)[..., None] * errors).sum(axis=1)


def bounded(xp: Any, network: Network, probed: Probed) -> Sweep:
    """Add up the sectors. The `spread` is the bound, there is no drift, and moved slopes stand in for a twin's."""
    norm = xp.sqrt((probed.corner**2).mean(axis=1)) + _ULPS_OF_AN_ENTRY**2 * _UNIT * probed.size
    bound, zeros = _error_for_a_norm(network.plan) * norm, xp.zeros_like(norm)
    bound = xp.where(bound < LINEAR_RANGE, bound, xp.nan)  # a sector with a tiny share must still be in that range
    gradients = probed.gradients.swapaxes(0, 1)
    each = Sweep(probed.log_abs, probed.sign, bound, zeros, probed.rounding, gradients)
    if len(network.constants) == 1:
        return finite_only(xp, each)
    each = each._replace(gradients=gradients[:1])
    total = finite_only(xp, sum_over_sectors(xp, network, each))
    slopes, errors = total.gradients[0], _errors_over_sectors(xp, network, each, total, gradients[1] - gradients[0])
    return total._replace(gradients=xp.stack([slopes, slopes + magnification("float64") * errors]))
