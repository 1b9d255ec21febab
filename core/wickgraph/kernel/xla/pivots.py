"""What the error estimate needs of an array of pivots. `xp` is NumPy or `jax.numpy`."""

from typing import Any

import numpy as np

from wickgraph.kernel.estimate import LINEAR_RANGE, Pivots, vanished_pivot
from wickgraph.kernel.network import Network


def summarise(xp: Any, network: Network, inputs: Any, pivots: Any) -> Pivots:
    """`pivots` is [row itself or twin, row, edge]. The twin may be left out."""
    own, twin = pivots[0], pivots[-1]
    size, ratio = xp.abs(own), twin / own
    logs, departure = xp.log(size), xp.abs(ratio - 1)
    is_used_later = np.ones(network.edge_count, bool)
    is_used_later[network.plan.final_edges] = False
    vanished = own == vanished_pivot(own.dtype)
    sign = (own / size).prod(axis=1) if xp.iscomplexobj(own) else 1 - 2 * ((own < 0).sum(axis=1) % 2)
    return Pivots(
        logs.sum(axis=1),
        sign.astype(own.dtype),
        4 * float(np.finfo(own.dtype).eps) * xp.abs(logs).sum(axis=1),
        ratio.prod(axis=1) - 1,
        xp.where((departure > LINEAR_RANGE) & is_used_later, xp.inf, departure).sum(axis=1),
        (xp.abs(inputs[:, network.factors[0, network.pair_count :]]) / size).sum(axis=1),
        xp.where(vanished & is_used_later, xp.inf, vanished).sum(axis=1),
    )
