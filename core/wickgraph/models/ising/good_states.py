"""Heavy states of spins in fields, found quickly: the heaviest unless the bonds are frustrated."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from wickgraph.combinatorics.minimum_cuts import minimum_cut
from wickgraph.combinatorics.shortest_paths import lightest_of_parallel
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import components

_MOST_SWEEPS = 100
_LEVELS = 2**20  # of a cut's capacities, so that one round of the flow is enough


class State(NamedTuple):
    spins: Array  # 0 for a spin with no bond and no field, which is summed over
    log_weight: float


def satisfying_spins(count: int, edges: Ints, couplings: Array) -> Array | None:
    """Give spins that satisfy all of these bonds, or None if they are frustrated."""
    crossed = edges + count * (couplings[:, None] < 0) * [0, 1]  # a spin's opposite is a vertex too
    sides = components(2 * count, np.r_[crossed, (crossed + count) % max(2 * count, 1)])[1].reshape(2, -1)
    return None if (sides[0] == sides[1]).any() else np.where(sides[0] < sides[1], 1, -1)


def improved(edges: Ints, couplings: Array, fields: Array, leanings: Array) -> State:
    """Start from the signs of `leanings`, and flip spins for as long as one gains by it."""
    count = len(fields)
    spins = np.where(leanings < 0, -1, 1)
    for _ in range(_MOST_SWEEPS):
        checkpoint()
        felt = fields + np.bincount(edges.ravel(), (couplings[:, None] * spins[edges[:, ::-1]]).ravel(), count)
        gains = -spins * felt
        if not (flips := gains > 0).any():
            break
        rivals = edges[flips[edges].all(axis=1) & (couplings != 0)]
        flips[rivals[np.arange(len(rivals)), gains[rivals].argmin(axis=1)]] = False
        spins[flips] *= -1
    is_loose = (fields == 0) & (np.bincount(edges[couplings != 0].ravel(), minlength=count) == 0)
    log_weight = couplings @ spins[edges].prod(axis=1) + fields @ spins + math.log(2) * is_loose.sum()
    return State(spins * ~is_loose, float(log_weight))


def _by_cut(edges: Ints, couplings: Array, fields: Array, gauge: Array) -> Array:
    """Give the heaviest state of the fields and of those bonds that the spins `gauge` satisfy."""
    count = len(fields)
    is_kept = couplings * gauge[edges].prod(axis=1) > 0
    links = np.r_[edges[is_kept], np.c_[np.arange(count), count + (fields * gauge < 0)]]
    capacities = np.abs(np.r_[couplings[is_kept], fields])
    capacities = np.round(capacities / capacities.max() * _LEVELS)
    return np.where(minimum_cut(count + 2, links, capacities, count, count + 1)[0][:count], gauge, -gauge)


def _strongest_forest(count: int, edges: Ints, couplings: Array) -> Ints:
    order = np.argsort(-np.abs(couplings), kind="stable")[: np.count_nonzero(couplings)]
    ranks = lightest_of_parallel(count, edges[order], np.arange(len(order)))[0]
    matrix = csr_array((ranks + 1.0, tuple(edges[order[ranks]].T.astype(np.int32))), (count, count))
    return np.asarray(order[csgraph.minimum_spanning_tree(matrix).data.astype(np.int64) - 1])


def good_state(edges: Ints, couplings: Array, fields: Array) -> State:
    """Cut with the ferromagnetic bonds, and with those that agree with a forest of the strongest. Give the better."""
    count = len(fields)
    gauges = [np.ones(count, np.int64)]
    if (couplings < 0).any():
        forest = _strongest_forest(count, edges, couplings)
        gauges.append(np.asarray(satisfying_spins(count, edges[forest], couplings[forest])))
    states = [improved(edges, couplings, fields, _by_cut(edges, couplings, fields, gauge)) for gauge in gauges]
    return max(states, key=lambda state: state.log_weight)
