"""Answers that owe nothing to the kernel: sums over all states, and Kasteleyn's product."""

from typing import NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array
from wickgraph.topology.graph import Graph


class Known(NamedTuple):
    weights: Array  # [row, weight]
    log_z: Array  # [row]; for complex weights, with the phase as its imaginary part
    gradient: Array  # [row, weight], or [row, group] if it is known only for groups of weights
    groups: Array | None = None  # [weight, group]


def by_enumeration(graph: Graph, couplings: Array) -> Known:
    """Sum an Ising model of a few spins over all its states."""
    spins = 1 - 2 * (np.arange(2**graph.vertex_count)[:, None] >> np.arange(graph.vertex_count) & 1)
    products = spins[:, graph.edge_indices].prod(axis=2).astype(float)
    exponents = couplings @ products.T
    largest = exponents.real.max(axis=1)
    terms = np.exp(exponents - largest[:, None])
    z = terms.sum(axis=1)
    return Known(couplings, largest + np.log(z), terms @ products / z[:, None])


def dimers_on_a_square(graph: Graph, side: int, logs: Array) -> Known:
    """For an open square lattice of even side, and [row, axis] logarithms of the weights of its two kinds of edge.

    Z is the product, over j and k up to side / 2, of 4 a^2 cos^2(pi j / (side + 1)) + 4 b^2 cos^2(pi k / (side + 1)).
    """
    is_along_a_row = np.abs(np.diff(graph.edge_indices, axis=1)) == 1
    groups = np.hstack([is_along_a_row, ~is_along_a_row]).astype(float)
    modes = 4 * np.cos(np.pi * np.arange(1, side // 2 + 1) / (side + 1)) ** 2
    along = np.exp(2 * logs[:, 0, None, None]) * modes[:, None]
    across = np.exp(2 * logs[:, 1, None, None]) * modes
    slopes = [(2 * part / (along + across)).sum(axis=(1, 2)) for part in (along, across)]
    return Known(logs @ groups.T, np.log(along + across).sum(axis=(1, 2)), np.stack(slopes, axis=1), groups)
