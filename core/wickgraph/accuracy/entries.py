"""Entries of the inverse and their minors, each judged against its own size by its own twins."""

from collections.abc import Callable

import numpy as np

from wickgraph.accuracy.ladder import Outcome
from wickgraph.accuracy.twins import LONE_TWIN_MARGIN, MORE_TWINS
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import magnification
from wickgraph.kernel.minors import Minors
from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array, Ints

_ROUNDING = 2.0**-49  # of the answer, to float64
_NEAR_UNDERFLOW = 1e-200  # values are held as multiples of a number down to 2^-256


@np.errstate(all="ignore")
def _judged(swept: Callable[[Ints, int], Array], count: int, allowed_for: Callable[[Array], Array]) -> Outcome:
    """`swept` gives [row itself or twin, place] for some places and a seed."""
    values, twins = swept(np.arange(count), 0)
    drifts = np.abs(twins - values) / magnification(float)
    allowed = allowed_for(values) - _ROUNDING * np.abs(values) - _NEAR_UNDERFLOW
    good = LONE_TWIN_MARGIN * drifts <= allowed
    for seed, margin in MORE_TWINS:
        if len(hopeful := np.flatnonzero(~good & (MORE_TWINS[-1][1] * drifts <= allowed))):
            further = np.abs(swept(hopeful, seed) - values[hopeful]).max(axis=0) / magnification(float)
            drifts[hopeful] = np.maximum(drifts[hopeful], further)
            good[hopeful] = margin * drifts[hopeful] <= allowed[hopeful]
    return Outcome(values, good & np.isfinite(values))


def settle_minors(
    network: Network, atoms: Array, minors: Minors, nodes: Ints, tolerance: float, scale: float = 0
) -> Outcome:
    """The values of these nodes for atoms [atom, part], and which are right to a share of themselves or of `scale`."""

    def swept(places: Ints, seed: int) -> Array:
        needed, numbers = minors.down_to(nodes[places])
        return backends.minors_of_inverse(network, atoms, needed, seed)[:, numbers]

    return _judged(swept, len(nodes), lambda values: tolerance * np.maximum(np.abs(values), scale))


def settle_slopes(
    network: Network, atoms: Array, minors: Minors, factors: Array, count: int, tolerance: float
) -> Outcome:
    """Give `backends.slopes_of_minors` for the first `count` edges, and which are right to a share of the largest."""

    def swept(edges: Ints, seed: int) -> Array:
        return backends.slopes_of_minors(network, atoms, minors, factors, edges, seed)

    return _judged(swept, count, lambda slopes: np.full(count, tolerance * np.abs(slopes).max()))
