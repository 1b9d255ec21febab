"""Networks on a surface whose bonds are changed, so that no sector has a zero mode.

Equal weights on a torus often make one sector's H singular. Two of its pivots may then vanish, and no precision can
divide by the first. Other bonds remove the zero modes, and their effect is known, since Z is linear in each.
"""

from itertools import product

import numpy as np

from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array, inverse_permutation

_STEPS = np.array([5, 6, 7]) / 16  # short, so that the bonds are exact
_LARGEST_RAISE = 1 / 32


def averaged(network: Network) -> Network:
    """Give the same Z as a mean over larger and smaller bonds at the last pivots, which is where a zero mode shows."""
    edges = network.plan.edge_order[-len(_STEPS) :]
    scales = 1 + _STEPS[: len(edges)] * list(product((1, -1), repeat=len(edges)))
    weights = np.tile(network.sector_weights, len(scales)) / len(scales)
    return network.with_scaled_bonds(edges, scales).summing(list(weights))


def raised(network: Network) -> tuple[Network, Array]:
    """Give a network in which a term gains a factor for each edge that it lacks, and [edge] those factors.

    They fall from the last pivot to the first, so that their product stays small.
    """
    from_last = network.edge_count - inverse_permutation(network.plan.edge_order)
    gains = 1 + _LARGEST_RAISE / from_last
    return network.with_scaled_bonds(np.arange(network.edge_count), gains[None]), gains
