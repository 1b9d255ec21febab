"""Exact samples of a hot Ising model, by Propp and Wilson's coupling from the past.

On a surface the sectors of a hot model cancel, the more the hotter it is. But then a few sweeps of the heat bath forget
where they began. Huber's bounding chain shows when they have: it starts with every spin unknown, written as 0, and
sets a spin only if all values of its unknown neighbours would.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding

_MOST_SWEEPS = 128
_PILOTS = 4
_HOPELESS_INFLUENCE = 2
_SPINS_AT_ONCE = 1 << 16


class _Colour(NamedTuple):
    """Spins of which no two are neighbours, and their couplings to all spins."""

    spins: Ints
    couplings: csr_array
    sizes: csr_array


@cached
def _colouring(embedding: Embedding) -> Ints:
    graph = nx.empty_graph(embedding.vertex_count)
    graph.add_edges_from(embedding.edges.tolist())
    colours = nx.greedy_color(graph)
    return np.array([colours[vertex] for vertex in graph])


class HeatBath:
    def __init__(self, embedding: Embedding, couplings: Array, fixed_spins: int = 0) -> None:
        self._count, self._free = embedding.vertex_count, embedding.vertex_count - fixed_spins
        is_link = embedding.edges[:, 0] != embedding.edges[:, 1]
        matrix = csr_array((2 * couplings[is_link], tuple(embedding.edges[is_link].T)), (self._count,) * 2)
        matrix, colours = matrix + matrix.T, _colouring(embedding)[: self._free]
        members = (np.flatnonzero(colours == colour) for colour in range(colours.max(initial=0) + 1))
        self._colours = [_Colour(spins, matrix[spins], abs(matrix[spins])) for spins in members]

    def _unknown(self, chains: int) -> Array:
        return np.repeat(np.arange(self._count)[:, None] >= self._free, chains, axis=1).astype(float)

    def _sweep(self, states: Array, rng: np.random.Generator, chains: int, chosen: Array | slice) -> None:
        """`states` is [spin, chosen chain]. The random numbers are drawn for all chains."""
        budget.checkpoint()
        for colour in self._colours:
            uniforms = rng.random((len(colour.spins), chains))[:, chosen]
            with np.errstate(divide="ignore"):
                margins = colour.couplings @ states - np.log(uniforms / (1 - uniforms))
            doubts = colour.sizes @ (states == 0)
            states[colour.spins] = (margins > doubts).view(np.int8) - (margins <= -doubts).view(np.int8)

    def sweeps_to_forget(self) -> int | None:
        """Enough for most chains, or None. The samples must not depend on the numbers that decide this."""
        states, rng = self._unknown(_PILOTS), np.random.default_rng(2**40 + 1)
        for sweeps in range(1, _MOST_SWEEPS):
            self._sweep(states, rng, _PILOTS, slice(None))
            if states.all():
                return sweeps
        return None

    def samples(self, count: int, sweeps: int, rng: np.random.Generator) -> Array:
        """[spin, sample]. A chain that has not forgotten its start runs again, from a sample of the time before."""

        def run(states: Array, chosen: Array | slice) -> Array:
            same_numbers = np.random.default_rng(seed)
            for _ in range(sweeps):
                self._sweep(states, same_numbers, count, chosen)
            return states

        seed = rng.integers(1 << 63, size=2)
        states = run(self._unknown(count), slice(None))
        if len(unfinished := np.flatnonzero(~states.all(axis=0))):
            states[:, unfinished] = run(self.samples(len(unfinished), sweeps, rng), unfinished)
        return states


def influence(embedding: Embedding, couplings: Array) -> Array:
    """[...] for couplings [..., edge]: the sum of tanh|K| at an average spin."""
    return np.asarray(2 * np.tanh(np.abs(couplings)).sum(axis=-1) / embedding.vertex_count)


def hot_samples(
    embedding: Embedding, couplings: Array, fixed_spins: int, count: int, rng: np.random.Generator
) -> Array | None:
    """[sample, spin that is not fixed], or None if the model is not hot enough."""
    if influence(embedding, couplings) > _HOPELESS_INFLUENCE or np.abs(couplings).max() > 20:
        return None
    bath = HeatBath(embedding, couplings, fixed_spins)
    if (sweeps := bath.sweeps_to_forget()) is None:
        return None
    spins = np.empty((count, embedding.vertex_count), np.int8)

    def fill(block: Array) -> None:
        block[:] = bath.samples(len(block), sweeps, rng).T

    workers.map_chunks(fill, workers.chunks_of(spins, max(_SPINS_AT_ONCE // embedding.vertex_count, 1)))
    return spins[:, : embedding.vertex_count - fixed_spins]
