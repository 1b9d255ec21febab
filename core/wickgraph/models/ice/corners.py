"""Ice as a sum without signs, for its evidence and its samples.

At a vertex of degree three, exactly two arrows agree: both point in, or both out. They share a corner. Reverse some
arrows of one state, and call a corner a wall if just one of its two is reversed. The walls are an even subgraph of the
graph that joins each vertex to its faces through the corners, and they bound a region. They leave ice if they pass
each vertex by the corner where the arrows agreed, and no vertex of degree two.

Two fixed arrows need an even number of walls on any path between them. Between neighbours that forbids a wall, and
each further group of fixed arrows doubles the Pfaffians.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array, eye_array, vstack

from wickgraph.accuracy.atoms import Rounding, is_exact
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.integer_programs import solve_integer_program
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import ONE, ZERO, Network, characters, edge_network
from wickgraph.routes.subgraphs import draw_subgraphs
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.topology.embedding import Embedding, components, spanning_forest

_CELLS_AT_ONCE = 1 << 20  # edges x corners


def ice_state(vertex_count: int, edges: Ints, given: Array) -> Array | None:
    """Find a state that agrees with the evidence. Random costs make it typical, so that sweeps lose little."""
    degrees, count = np.bincount(edges.ravel(), minlength=vertex_count), len(edges)
    if (degrees < 2).any():
        return None
    if count == 0:
        return np.zeros(0, np.int8)
    arrows_out = coo_array(
        (np.tile([1.0, -1], count), (edges.ravel(), np.arange(count).repeat(2))), (vertex_count, count)
    )
    seconds = np.bincount(edges[:, 1], minlength=vertex_count)  # the arrows out of a vertex if all values are 0
    lower, upper = np.r_[1 - seconds, given == 1], np.r_[degrees - 1 - seconds, given != 0]
    costs = np.random.default_rng(0).normal(size=count)
    state = solve_integer_program(costs, vstack([arrows_out, eye_array(count)]), lower, upper, 1, gap=0.1)
    return None if state is None else state.astype(np.int8)


def _through_corners(embedding: Embedding) -> Embedding:
    """Corner h lies between the end h and the next one. It joins that vertex to a face."""
    faces, ends = embedding.dual(), np.arange(len(embedding.ends))
    edges = np.stack([embedding.vertex_of_end, embedding.vertex_count + faces.vertex_of_end[ends ^ 1]], axis=1)
    angles = np.stack([embedding.place, -inverse_permutation(faces.ends)[ends ^ 1]], axis=1)
    return Embedding.sorted_by(embedding.vertex_count + faces.vertex_count, edges, angles.ravel())


class Corners(Reduction):
    """A row has a weight for the wall in each corner, or none for weights of 1."""

    def __init__(self, embedding: Embedding, state: Array, is_fixed: Array) -> None:
        self._embedding, self._state, self._is_fixed = embedding, state, is_fixed
        self._links = np.stack([np.arange(len(embedding.ends)), embedding.following], axis=1) >> 1  # a corner's edges
        count, self._component = components(len(state), self._links)
        fixed, self._forest = np.flatnonzero(is_fixed), spanning_forest(len(state), self._links)
        self._anchors = np.full(count, -1)  # a fixed edge of each component
        self._anchors[self._component[fixed]] = fixed
        group = components(len(state), self._links[is_fixed[self._links].all(axis=1)])[1]
        leaders = fixed[np.unique(group[fixed], return_index=True)[1]]
        self._apart = leaders[group[leaders] != group[self._anchors[self._component[leaders]]]]

    @property
    def bits(self) -> int:
        """Z takes 2 to this power of Pfaffians."""
        return len(self._apart) + 2 * self._embedding.genus

    def _path_to_anchor(self, edge: int) -> Array:
        path = np.zeros(len(self._links), bool)
        for end in (edge, self._anchors[self._component[edge]]):
            path[self._forest.path_to_root(end)] ^= True
        return path

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        embedding, corners = self._embedding, np.arange(len(self._links))
        points_out = self._state[corners >> 1] != corners % 2
        agreeing = np.flatnonzero(points_out == points_out[embedding.following])
        joined = _through_corners(embedding)
        gates = np.full(joined.vertex_count, -1)
        gates[embedding.vertex_of_end[agreeing]] = 2 * agreeing
        is_forbidden = (embedding.degrees[embedding.vertex_of_end] == 2) | self._is_fixed[self._links].all(axis=1)
        network = edge_network(
            joined, len(corners), np.where(is_forbidden, ZERO, corners), np.full(len(corners), ONE), gates
        )
        if network.surface is not None:
            network = network.summing([network.surface.weights_of_class(0)])
        if len(self._apart) == 0:
            return network
        labels = sum(self._path_to_anchor(edge).astype(np.int64) << bit for bit, edge in enumerate(self._apart))
        signs = characters(np.arange(1 << len(self._apart)), np.bitwise_xor.reduce(labels))
        weights = np.outer(signs / len(signs), network.sector_weights[0]).ravel()
        return network.with_characters(np.asarray(labels), len(self._apart)).summing([weights])

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        one = Numbers(None).array(np.ones((1, 1), int)) if is_exact(rows) else xp.ones((len(rows), 1), rows.dtype)
        atoms = rows if rows.shape[1] else one * np.ones(len(self._links), int)
        return Reduced(atoms, factors=one * np.where(self._anchors < 0, 2, 1))

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        return derivatives[..., : rows.shape[1]]

    def atom_rounding(self, rows: Array) -> Rounding:
        """Sums with signs are needed only beside the one without."""
        return Rounding.HARMLESS

    def marginals(self, log_z: float, tolerance: float) -> Array:
        """An arrow is reversed if the path from it to a fixed one has an odd number of walls. Each takes a sweep."""
        means = self._is_fixed.astype(float)  # of -1 to the power of that number

        def fill(edges: Ints) -> None:
            signs = np.array([1.0 - 2 * self._path_to_anchor(edge) for edge in edges.tolist()])
            settled = self.settle(Rows.of(signs), Demand(tolerance, log_scale=log_z))
            means[edges] = settled.sign * np.exp(settled.log_z - log_z)

        is_open = ~self._is_fixed & (self._anchors[self._component] >= 0)
        workers.map_chunks(
            fill, workers.chunks_of(np.flatnonzero(is_open), _CELLS_AT_ONCE // (len(self._links) + 1) + 1)
        )
        return np.asarray((1 + means.clip(-1, 1) * (2 * self._state - 1)) / 2)

    def states(self, count: int, rng: np.random.Generator, tolerance: float) -> Array:
        """Draw [sample, edge]."""
        walls = draw_subgraphs(self, Rows.of(np.ones(len(self._links))), count, rng, tolerance)
        forest, is_reversed = self._forest, np.zeros((count, len(self._state)), bool)
        for edge in forest.order[forest.parent[forest.order] >= 0].tolist():
            is_reversed[:, edge] = is_reversed[:, forest.parent[edge]] ^ walls[:, forest.parent_edge[edge]]
        whole = np.where(
            self._anchors < 0, rng.random((count, len(self._anchors))) < 0.5, is_reversed[:, self._anchors]
        )
        return np.asarray(self._state ^ is_reversed ^ whole[:, self._component], np.int8)
