"""A product of spins as a change of weights along a path, or for more than two along several.

s s' is the product of the edge terms along any path between the two spins. That product exchanges an edge's cosh
and sinh, or negates a domain wall. A correlation is thus P / Q, where P is one more row through the kernel and Q is
the same row with no path.
"""

import copy
from functools import partial
from typing import Any, Self, cast

import numpy as np

from wickgraph.accuracy.atoms import LongAtoms, as_doubles
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import PathRows, Rows, dither
from wickgraph.combinatorics.joins import lightest_join
from wickgraph.combinatorics.shortest_paths import ShortestPaths
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import Network, edge_network
from wickgraph.models.ising.reductions import DomainWalls, HighTemperature, tanh_rounding
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, components


@cached
def exchangeable_network(embedding: Embedding) -> Network:
    """Even subgraphs, with an atom for each edge's presence and then one for each edge's absence."""
    edges = np.arange(len(embedding.edges))
    return edge_network(embedding, 2 * len(edges), edges, len(edges) + edges)


def is_all_pairs(values: Ints) -> Array:
    """For [row, even number]: whether each value occurs an even number of times in its row."""
    ordered = np.sort(values, axis=1)
    return np.asarray((ordered[:, ::2] == ordered[:, 1::2]).all(axis=1))


def has_odd_component(embedding: Embedding, spins: Ints) -> Array:
    """Flipping such a component negates the product of a row's spins, so its mean is 0."""
    return ~is_all_pairs(components(embedding.vertex_count, embedding.edges)[1][spins])


class OnPaths(Reduction):
    """Its Z is P, without the prefactor that Q has too. It takes `PathRows`."""

    is_polynomial = False
    masks: Any
    logs: Any = None

    def __init__(self, inner: HighTemperature | DomainWalls, lengths: Array) -> None:
        self.inner = inner
        self.paths = ShortestPaths(inner.embedding.vertex_count, inner.embedding.edges, lengths)
        self.walls = inner.as_walls
        self.network = inner.network if self.walls else exchangeable_network(inner.embedding)
        self.lengths = lengths
        self._doubles: dict[int, tuple[Any, Array]] = {}

    def joining(self, spins: Ints) -> tuple[Array, Array]:
        """For [product, even number of spins]: masks of the shortest paths that pair them up, and which have any."""
        if spins.shape[1] == 2:
            if len(spins) > 1 and (spins == spins[0]).all():
                masks, is_joined = self.paths.between(spins[:1])
                return masks.repeat(len(spins), axis=0), is_joined.repeat(len(spins))
            return self.paths.between(spins)
        embedding = self.inner.embedding
        odd, is_joined = np.zeros((len(spins), embedding.vertex_count), bool), ~has_odd_component(embedding, spins)
        np.logical_xor.at(odd, (np.flatnonzero(is_joined)[:, None], spins[is_joined]), True)
        return lightest_join(embedding.vertex_count, embedding.edges, self.lengths, odd), is_joined

    def along(self, masks: Any) -> Self:
        """Give the map for rows that have these paths."""
        part = copy.copy(self)
        part.masks = masks
        return part

    def for_rows(self, rows: Rows) -> Self:
        part = self.along(cast(PathRows, rows).paths)
        part.logs = cast(PathRows, rows).logs
        return part

    def rounding(self, rows: Rows) -> Array | float:
        """Give [row] the most that a correlation moves by a rounding which the twins do not see."""
        return 0.0

    def signs(self, masks: Array) -> Any:
        """[row]: s s' in the state from which domain walls are counted."""
        return 1 - 2 * np.logical_xor.reduce(masks & (self.walls.reference < 0), axis=1) if self.walls else 1

    def _chosen(self, xp: Any, masks: Any, atoms: Any, one: Any) -> Any:
        if self.walls:
            return xp.where(masks, -atoms, atoms)
        return xp.concatenate([xp.where(masks, one, atoms), xp.where(masks, atoms, one)], axis=1)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        atoms = self.inner.atoms_alone(xp, rows)
        one = atoms[:1, :1] * 0 + 1 if atoms.dtype == object else 1.0
        return Reduced(self._chosen(xp, self.masks, atoms, one), self.logs)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        xp, count = namespace_of(rows), self.masks.shape[1]
        on_path = -derivatives if self.walls else derivatives[..., count:]
        return self.inner.pull_back(
            rows, self.inner.reduce(xp, rows), xp.where(self.masks, on_path, derivatives[..., :count]), 0
        )

    def in_doubles(self, rows: Rows, parts: int) -> Array:
        """Give the atoms [row, edge, part]. Paths that share their couplings share the work in balls too."""
        owner, atoms = self._doubles.get(parts, (None, np.zeros(0)))
        if owner is not rows.weights.originals:
            numbers = Numbers(128 * parts)
            atoms = numbers.compute(lambda: as_doubles(self.inner.atoms_alone(np, rows.scaled_in(numbers)), parts))
            self._doubles[parts] = rows.weights.originals, atoms
        return atoms

    def long_atoms(self, rows: Rows, parts: int) -> LongAtoms:
        atoms = self.in_doubles(rows, parts)
        chosen, floats = self._chosen(np, self.masks[..., None], atoms, np.eye(parts)[0]), rows.scaled()
        reduced = Reduced(chosen[..., 0], self.logs)
        return LongAtoms(chosen, reduced, partial(self.pull_back, floats, reduced, z=0), 0)


class OnRoundedPaths(OnPaths):
    """A longer sweep of tanh K as float64 has it, dithered below that so that tied couplings leave no pivot at 0.

    That is the model with slightly other couplings, and a correlation's slope by each is at most 1.
    """

    def rounding(self, rows: Rows) -> Array:
        return tanh_rounding(rows)

    def in_doubles(self, rows: Rows, parts: int) -> Array:
        tanh = self.inner.atoms_alone(np, rows.scaled())
        atoms = np.zeros((*tanh.shape, parts))
        atoms[..., 0] = tanh
        atoms[..., 1] = tanh * 2.0**-53 * dither(tanh.shape[1])
        return atoms
