"""A proved bound on correlations, by which a far pair of hot spins needs no sweep if an absolute error is allowed.

No correlation is larger than that of the ferromagnet with the couplings |K|. There, by Fisher's inequality, the one
between a source and a spin v is at most the sum over v's edges of tanh K times that of the edge's other spin, in the
graph without that edge. The same holds for those, and all are at most 1. So every round of this recursion is a bound.
"""

import numpy as np

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint

_MOST_ROUNDS = 400
_ROUNDS_FOR_A_GAIN = 8  # in so many, some open bound has to halve
_SLACK = 1e-12  # for rounding, as a share of a spin's whole sum


def is_negligible(edges: Ints, couplings: Array, source: int, spins: Ints, atol: float) -> Array:
    """Say for which of these spins the correlation with the source is proved to be at most `atol`."""
    spin_of_end, strengths = edges.ravel(), np.tanh(np.abs(couplings)).repeat(2)
    count, other_end = max(edges.max(), source, spins.max()) + 1, np.arange(edges.size) ^ 1
    without_own_edge, earlier = np.ones(edges.size), np.full(len(spins), np.inf)
    for turn in range(_MOST_ROUNDS):
        checkpoint()
        terms = strengths * without_own_edge[other_end]
        totals = np.bincount(spin_of_end, terms, count) * (1 + _SLACK)
        totals[source] = np.inf
        without_own_edge, bounds = np.minimum(totals[spin_of_end] - terms, 1), totals[spins]
        if turn % _ROUNDS_FOR_A_GAIN == 0:
            if not ((bounds > atol) & (2 * bounds < earlier)).any():
                break
            earlier = bounds
    return np.asarray(bounds <= atol)
