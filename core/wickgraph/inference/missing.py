"""The sum over the values that samples are missing, for a likelihood.

What a sample leaves open is a small model of its own, mostly in several pieces. All planar pieces of all samples form
one graph, so that a step of a fit takes one sweep. The others are grouped by their shapes.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.matching_states import allowed_edges
from wickgraph.models.ising.beyond import Spins
from wickgraph.routes.choice import Family, for_piece
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs, runs_of, stable_order
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph
from wickgraph.topology.left_right import plane_angles

_FEWEST_EDGES_OFF_THE_PLANE = 9
_BYTES_FOR_A_TERM = 1500


class _Group(NamedTuple):
    route: Route
    edges: Ints  # [row, edge of the route], among those of all pieces


def _off_the_plane(edges: Ints, pieces: list[Ints]) -> list[Ints]:
    """Those of these sets of edges that are not planar. Few are, so halving finds them."""
    if not pieces or plane_angles(edges[np.concatenate(pieces)]) is not None:
        return []
    budget.checkpoint()
    half = len(pieces) // 2
    return pieces if half == 0 else _off_the_plane(edges, pieces[:half]) + _off_the_plane(edges, pieces[half:])


def _renumbered(edges: Ints) -> tuple[int, Ints]:
    vertices, numbers = np.unique(edges, return_inverse=True)
    return len(vertices), numbers.reshape(-1, 2)


def _groups(family: Family, edges: Ints) -> list[_Group]:
    count, edges = _renumbered(edges)
    piece = components(count, edges)[1][edges[:, 0]]
    order, is_planar, by_shape = stable_order(piece), np.ones(len(edges), bool), defaultdict(list)
    order = order[np.bincount(piece)[piece[order]] >= _FEWEST_EDGES_OFF_THE_PLANE]
    for own in runs_of(order, piece[order]):
        by_shape[_renumbered(edges[own])[1].tobytes()].append(own)
    hard = {int(own[0]) for own in _off_the_plane(edges, [alike[0] for alike in by_shape.values()])}
    members = [np.array(alike) for alike in by_shape.values() if alike[0][0] in hard]
    for rows in members:
        is_planar[rows] = False
    members += [np.flatnonzero(is_planar)[None]] * bool(is_planar.any())
    return [_Group(for_piece(family, *_renumbered(edges[rows[0]])).route, rows) for rows in members]


class Completion:
    """For each sample, ln of the sum of the weights of the states that agree with it.

    `known` is [sample, weight], with 0 where a statistic is open. Each open one is `sign` times that of an edge.
    """

    def __init__(self, family: Family, known: Array, places: Ints, signs: Array, ends: Ints, offset: float) -> None:
        budget.require_memory(_BYTES_FOR_A_TERM * len(signs), "The missing values of these samples")
        edges, edge = distinct_pairs(ends) if isinstance(family, Spins) else (ends, np.arange(len(ends)))
        self._known, self._places, self._signs, self._edge, self._offset = known, places, signs, edge, offset
        self._to_edges = csr_array((signs * 1.0, (edge, places[1])), (len(edges), known.shape[1]))
        self._groups, self._total = _groups(family, edges) if len(edges) else [], known.sum(axis=0)

    @classmethod
    def of_spins(cls, terms: Ints, spins: Array) -> "Completion":
        """`spins` is [sample, spin] with 0 where one is missing. Each piece gets its own apex, which may flip."""
        count, is_open = spins.size, spins[:, terms] == 0
        known, places = spins[:, terms].prod(axis=2, dtype=np.int8), np.array(np.nonzero(is_open.any(axis=2)))
        ends, is_open = places[0][:, None] * spins.shape[1] + terms[places[1]], is_open[tuple(places)]
        signs = np.where(is_open, 1, spins.ravel()[ends]).prod(axis=1)
        piece = components(count, ends[is_open.all(axis=1)])[1][np.where(is_open[:, 0], *ends.T)]
        apexes, used = len(np.unique(piece[~is_open.all(axis=1)])), len(np.unique(ends[is_open]))
        offset = (np.count_nonzero(spins == 0) - used - apexes) * math.log(2)
        return cls(Spins(), known, places, signs, np.where(is_open, ends, count + piece[:, None]), offset)

    @classmethod
    def of_dimers(cls, graph: Graph, states: Array) -> "Completion":
        """`states` is [sample, edge] with -1 where one is missing."""
        is_allowed = allowed_edges(graph, states)
        places, everywhere = np.array(np.nonzero(is_allowed & (states < 0))), np.nonzero(is_allowed)
        is_touched = np.zeros((len(states), graph.vertex_count), bool)
        is_touched[everywhere[0][:, None], graph.edge_indices[everywhere[1]]] = True
        if not is_touched.all():
            raise _no_completion(f"samples[{is_touched.all(axis=1).argmin()}]")
        ends = places[0][:, None] * graph.vertex_count + graph.edge_indices[places[1]]
        return cls(Dimers(logarithmic=True), (states == 1).view(np.int8), places, np.ones(len(ends)), ends, 0)

    def _on_edges(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        own, log_z, means = self._to_edges @ weights, self._offset, np.zeros(self._to_edges.shape[0])
        for route, edges in self._groups:
            settled = route.settle(Rows.of(own[edges]), demand)
            log_z, means[edges] = log_z + settled.log_z.sum(), settled.gradient
        if log_z == -math.inf:
            raise _no_completion("samples: one")
        return log_z, means

    def mean(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        """Over the samples, with its gradient."""
        log_z, means = self._on_edges(weights, demand)
        return (log_z + self._total @ weights) / len(self._known), (means @ self._to_edges + self._total) / len(
            self._known
        )

    def expected_statistics(self, weights: Array, demand: Demand) -> Array:
        """[sample, weight], given what each sample shows."""
        statistics = self._known.astype(float)
        statistics[tuple(self._places)] = self._signs * self._on_edges(weights, demand)[1][self._edge]
        return statistics


def _no_completion(place: str) -> WickgraphError:
    return WickgraphError("invalid_data", f"{place} agrees with no perfect matching. Correct it, or mask more of it.")
