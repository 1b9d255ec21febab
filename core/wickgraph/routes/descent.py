"""The last resort for samples: drawing even subgraphs down the dissection tree, in balls.

Once the edges that leave a region are decided, its weight is the Pfaffian of the front over the shared ends and the
boundary ends that are present. The inverse of that front gives each shared edge's chance of being absent, bond x
inverse entry, and each decision is an update of rank two.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from wickgraph.kernel import backends
from wickgraph.kernel.exact.elimination import Elimination
from wickgraph.kernel.exact.numbers import Numbers, Undecided, entries_of
from wickgraph.kernel.network import Network
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation


class _Front(NamedTuple):
    """The shared ends come first, edge by edge."""

    matrix: Array
    bonds: Array
    shared_edges: Ints
    boundary_edges: Ints


def _fronts(network: Network, elimination: Elimination, numbers: Numbers) -> list[_Front]:
    """With their edges in the order in which floats decide them, so that both give the same samples."""
    plan, regions, bonds = network.plan, elimination.regions, elimination.bonds
    if any(region.postponed for region in regions.values()):
        raise Undecided
    turn, fronts = inverse_permutation(backends.order_of_decisions(network)), []
    for merge, count in enumerate(plan.shared.tolist()):
        first, second = (regions[child] for child in plan.children[merge].tolist())
        size, edges = len(first.ends) + len(second.ends), first.ends[:count] >> 1
        matrix, middle = numbers.zeros(size, size), count + len(first.ends)
        here = 2 * inverse_permutation(np.argsort(turn[edges]))
        for region, places in ((first, np.r_[here, 2 * count : middle]), (second, np.r_[here + 1, middle:size])):
            matrix[places[:, None], places] = region.matrix
        matrix[here, here + 1], matrix[here + 1, here] = bonds[edges], -bonds[edges]
        edges = edges[np.argsort(here)]
        fronts.append(_Front(matrix, bonds[edges], edges, np.r_[first.ends[count:], second.ends[count:]] >> 1))
    return sorted(fronts, key=lambda front: turn[front.shared_edges[0]])


def _conditioned_inverse(front: _Front, present: Array, numbers: Numbers) -> Array:
    shared = 2 * len(front.shared_edges)
    places = np.r_[:shared, shared + np.flatnonzero(present[front.boundary_edges])]
    return entries_of(numbers.inverse(numbers.matrix(front.matrix[places[:, None], places])))[:shared, :shared]


def _descend(by_sector: list[list[_Front]], shares: Array, uniforms: Array, numbers: Numbers) -> Array:
    present = np.zeros(len(uniforms), bool)
    for fronts in zip(*by_sector, strict=True):
        numbers.pause()
        inverse = np.array([_conditioned_inverse(front, present, numbers) for front in fronts])
        for edge, bonds in zip(fronts[0].shared_edges, np.transpose([front.bonds for front in fronts]), strict=True):
            absent = inverse[:, 1, 0] * bonds
            chance = absent[0] if len(shares) == 1 else shares @ absent / shares.sum()
            if not (chance > uniforms[edge] or chance <= uniforms[edge]):
                raise Undecided
            present[edge] = chance <= uniforms[edge]
            deficit = int(present[edge]) - absent
            shares = shares * deficit
            outer = inverse[:, 1, 2:, None] * (inverse[:, 0, None, 2:] * (bonds / deficit)[:, None, None])
            inverse = inverse[:, 2:, 2:] + outer - outer.swapaxes(1, 2)
    return present


def draw_in_balls(network: Network, atoms: Array, uniforms: Array, numbers: Numbers) -> Array:
    """[sample, edge of the network]: whether the edge is in the subgraph."""
    if len(network.constants) > 1:  # equal weights can make a sector's pivots vanish
        atoms = atoms * (1 + numbers.number(Fraction(1, 2**80)) * np.random.default_rng(0).random(len(atoms)))
    sweeps = [Elimination(network, np.r_[atoms, numbers.array(each)], numbers, "regions") for each in network.constants]
    shares = numbers.array(network.sector_weights[0]) * [sweep.value for sweep in sweeps]
    by_sector = [_fronts(network, sweep, numbers) for sweep in sweeps]
    return np.array([_descend(by_sector, shares, each, numbers) for each in uniforms])
