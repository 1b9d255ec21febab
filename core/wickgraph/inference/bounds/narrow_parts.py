"""Subgraphs that fall into narrow pieces, which a contraction solves with all their fields."""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from wickgraph.accuracy.route import Route
from wickgraph.combinatorics.minimum_cuts import minimum_cut
from wickgraph.inference.bounds.planar_parts import Solvable, Target
from wickgraph.models.ising.beyond import Spins
from wickgraph.routes.contraction import Contraction
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.topology.embedding import adjacency, components

_WIDEST = 13  # spins that a sweep through a piece holds at once
_SHARE_AT_EACH_END = 0.25  # of a piece's spins, between which its cut must run
_FEWEST_PARTS, _MOST_PARTS = 4, 12


class NarrowPart(Solvable):
    @cached_property
    def reduction(self) -> Route:
        return Contraction(Spins(fixed_spins=1).factors(self.spin_count + 1, self.edges))


def _width(count: int, edges: Ints) -> int:
    places = inverse_permutation(csgraph.reverse_cuthill_mckee(adjacency(count, edges), symmetric_mode=True))[edges]
    first = np.arange(count)
    np.minimum.at(first, places.max(axis=1), places.min(axis=1))
    return int(np.cumsum(np.bincount(first, minlength=count) - 1).max())


def _halved(count: int, edges: Ints, costs: Array, rng: np.random.Generator) -> Array:
    """Which edges a cheap cut between two far ends of a connected piece removes."""
    matrix = adjacency(count, edges)
    near = csgraph.dijkstra(matrix, indices=rng.integers(count), unweighted=True)
    far = csgraph.dijkstra(matrix, indices=near.argmax(), unweighted=True)
    rank, held = (
        inverse_permutation(np.argsort(near - far + rng.random(count))),
        max(1, int(count * _SHARE_AT_EACH_END)),
    )
    merged = np.where(rank < held, 0, np.where(rank >= count - held, count - 1, rank))[edges]
    is_link = merged[:, 0] != merged[:, 1]
    side = minimum_cut(count, merged[is_link], np.ceil(1e4 * costs[is_link] / costs.max() + 1e-9), 0, count - 1)[0]
    return np.asarray(side[merged[:, 0]] != side[merged[:, 1]])


def narrow_part(target: Target, costs: Array, rng: np.random.Generator) -> NarrowPart:
    """`costs` are those of leaving out each bond. Every bond that is left out joins two different pieces."""
    is_kept, waiting = np.ones(len(target.edges), bool), [np.arange(target.bond_count)]
    while waiting:
        budget.checkpoint()
        bonds = waiting.pop()
        spins, edges = np.unique(target.edges[bonds], return_inverse=True)
        if len(spins) <= _WIDEST or _width(len(spins), edges := edges.reshape(-1, 2)) <= _WIDEST:
            continue
        count, piece = components(len(spins), edges)
        if count > 1:
            waiting += [bonds[piece[edges[:, 0]] == each] for each in range(count)]
        else:
            is_kept[bonds] = ~_halved(len(spins), edges, costs[bonds], rng)
            waiting.append(bonds[is_kept[bonds]])
    return NarrowPart(target, np.flatnonzero(is_kept))


def bond_costs(target: Target) -> Array:
    """A weak bond adds about J^2 / 2 to ln Z, and a strong one about |J|."""
    strength = np.abs(target.couplings[: target.bond_count])
    return np.asarray(np.maximum(strength * np.tanh(strength), 1e-300))


def covering_narrow_parts(target: Target, rng: np.random.Generator) -> list[Solvable]:
    """Together they have every bond, or else there are none."""
    parts: list[Solvable] = []
    missed, costs = np.zeros(target.bond_count), bond_costs(target)
    while len(parts) < _MOST_PARTS:
        is_uncovered = (missed == len(parts)) & (len(parts) >= _FEWEST_PARTS - 1)
        parts.append(narrow_part(target, costs * 2**missed + 10 * costs.max(initial=0) * is_uncovered, rng))
        missed += ~np.isin(np.arange(target.bond_count), parts[-1].chosen)
        if not missed.any() or (len(parts) >= _FEWEST_PARTS and (missed < len(parts)).all()):
            return parts
    return []
