"""The sum over the values that samples are missing, for a likelihood.

What a sample leaves open is a small model of its own, mostly in several pieces. All planar pieces of all samples form
one graph, so that a step of a fit takes one sweep. The others are grouped by their shapes, as all
pieces are if the samples have different weights.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference.information import ROUGH_CURVATURE
from wickgraph.inference.model_sums import ModelSums
from wickgraph.inference.moments import mean_of
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.model import allowed_edges
from wickgraph.models.ising.beyond import Spins
from wickgraph.routes.choice import Family, for_piece
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs, inverse_permutation, runs_of, stable_order
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph
from wickgraph.topology.left_right import plane_angles

_FEWEST_EDGES_OFF_THE_PLANE = 9
_BYTES_FOR_A_TERM = 1500
_SAMPLES_FOR_SCORES = 50  # for each weight; standard errors are then within about 2% of the other estimate
_NUMBERS_AT_ONCE = 1 << 20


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


def _groups(family: Family[Reduction], edges: Ints, keeps_apart: bool) -> list[_Group]:
    """Pieces that are kept apart are each a row, and so have a ln Z of their own."""
    count, edges = _renumbered(edges)
    piece = components(count, edges)[1][edges[:, 0]]
    order, is_planar, by_shape = stable_order(piece), np.ones(len(edges), bool), defaultdict(list)
    order = order[np.bincount(piece)[piece[order]] >= (0 if keeps_apart else _FEWEST_EDGES_OFF_THE_PLANE)]
    for own in runs_of(order, piece[order]):
        by_shape[_renumbered(edges[own])[1].tobytes()].append(own)
    firsts = [alike[0] for alike in by_shape.values()]
    hard = {int(own[0]) for own in (firsts if keeps_apart else _off_the_plane(edges, firsts))}
    members = [np.array(alike) for alike in by_shape.values() if alike[0][0] in hard]
    for rows in members:
        is_planar[rows] = False
    members += [np.flatnonzero(is_planar)[None]] * bool(is_planar.any())
    return [_Group(for_piece(family, *_renumbered(edges[rows[0]])).route, rows) for rows in members]


class Completion:
    """For each sample, ln of the sum of the weights of the states that agree with it.

    `known` is [sample, weight], with 0 where a statistic is open. Each open one is `sign` times that of an edge.
    """

    def __init__(
        self,
        family: Family[Reduction],
        known: Array,
        places: Ints,
        signs: Array,
        links: tuple[Ints, Ints],
        offsets: Array,
        counts: Array,
    ) -> None:
        """`links` has the edges of all pieces, and which of them each open statistic is.

        Each sample has an offset to its logarithm, and a count or other weight.
        """
        budget.require_memory(_BYTES_FOR_A_TERM * len(signs), "The missing values of these samples")
        edges, edge = links
        self._known = known
        self._places = places
        self._signs = signs
        self._edge = edge
        self._shares = counts / counts.sum()
        self._offset = float(self._shares @ offsets)
        self._edge_shares = np.zeros(len(edges))
        self._edge_shares[edge] = self._shares[places[0]]
        self._to_edges = csr_array((signs * 1.0, (edge, places[1])), (len(edges), known.shape[1]))
        self._groups = _groups(family, edges, np.ptp(counts) > 0) if len(edges) else []
        self._known_means = mean_of(known, counts)
        self._edges = edges

    @cached_property
    def _pieces(self) -> Ints:
        """[edge]: the number of its connected piece."""
        if len(self._edges) == 0:
            return np.zeros(0, np.int64)
        count, edges = _renumbered(self._edges)
        return np.asarray(components(count, edges)[1][edges[:, 0]])

    @classmethod
    def of_spins(cls, terms: Ints, spins: Array, counts: Array) -> "Completion":
        """`spins` is [sample, spin] with 0 where one is missing. Each piece gets its own apex, which may flip."""
        count, is_open = spins.size, spins[:, terms] == 0
        known, places = spins[:, terms].prod(axis=2, dtype=np.int8), np.array(np.nonzero(is_open.any(axis=2)))
        ends, is_open = places[0][:, None] * spins.shape[1] + terms[places[1]], is_open[tuple(places)]
        signs = np.where(is_open, 1, spins.ravel()[ends]).prod(axis=1)
        piece = components(count, ends[is_open.all(axis=1)])[1][np.where(is_open[:, 0], *ends.T)]
        apexes = np.unique(np.c_[piece, places[0]][~is_open.all(axis=1)] @ [len(spins), 1]) % len(spins)
        taken = np.bincount(np.r_[apexes, np.unique(ends[is_open]) // spins.shape[1]], minlength=len(spins))
        offsets = (np.count_nonzero(spins == 0, axis=1) - taken) * math.log(2)
        links = distinct_pairs(np.where(is_open, ends, count + piece[:, None]))
        return cls(Spins(), known, places, signs, links, offsets, counts)

    @classmethod
    def of_dimers(cls, graph: Graph, states: Array, counts: Array) -> "Completion":
        """`states` is [sample, edge] with -1 where one is missing."""
        is_allowed = allowed_edges(graph, states)
        places, everywhere = np.array(np.nonzero(is_allowed & (states < 0))), np.nonzero(is_allowed)
        is_touched = np.zeros((len(states), graph.vertex_count), bool)
        is_touched[everywhere[0][:, None], graph.edge_indices[everywhere[1]]] = True
        if not is_touched.all():
            raise _no_completion(f"samples[{is_touched.all(axis=1).argmin()}]")
        ends = places[0][:, None] * graph.vertex_count + graph.edge_indices[places[1]]
        return cls(
            Dimers(logarithmic=True),
            (states == 1).view(np.int8),
            places,
            np.ones(len(ends)),
            (ends, np.arange(len(ends))),
            np.zeros(len(states)),
            counts,
        )

    def _on_edges(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        own, log_z, means = self._to_edges @ weights, self._offset, np.zeros(self._to_edges.shape[0])
        for route, edges in self._groups:
            settled = route.settle(Rows.of(own[edges]), demand)
            log_z, means[edges] = log_z + float(self._edge_shares[edges[:, 0]] @ settled.log_z), settled.gradient
        if log_z == -math.inf:
            raise _no_completion("samples: one")
        return log_z, means

    def mean(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        """Over the samples, with its gradient."""
        log_z, means = self._on_edges(weights, demand)
        return log_z + self._known_means @ weights, (self._edge_shares * means) @ self._to_edges + self._known_means

    def information(self, weights: Array, whole: Array) -> Array:
        """Give the information in a sample, from that in one without gaps.

        With many samples for each weight it is the covariance of their scores, which takes one sweep. With few that
        is far off, or singular. It is then the whole information less what the gaps hide.
        """
        if 1 / (self._shares @ self._shares) < _SAMPLES_FOR_SCORES * len(weights):
            return whole - self._hidden_information(weights)
        scores = self._known.astype(float)
        scores[tuple(self._places)] = self._signs * self._on_edges(weights, Demand(gradient=True))[1][self._edge]
        scores -= self._shares @ scores
        return np.asarray(scores.T * self._shares @ scores)

    def _hidden_information(self, weights: Array) -> Array:
        """Give the Hessian of `mean`: the covariance of the statistics given a sample, in the mean over the samples.

        Pieces are independent, so one direction moves the first edge of every piece, the next the second, and so on.
        """
        own, sizes = self._to_edges @ weights, np.bincount(self._pieces)
        by_piece, starts = stable_order(self._pieces), np.cumsum(sizes) - sizes
        ranks = inverse_permutation(by_piece) - starts[self._pieces]
        hessian = np.zeros((len(weights), len(weights)))
        for route, edges in self._groups:
            for chunk in workers.chunks_of(np.arange(ranks[edges].max() + 1), max(1, _NUMBERS_AT_ONCE // edges.size)):
                directions = (ranks[edges] == chunk[:, None, None]).reshape(-1, edges.shape[1]) * 1.0
                rows = Rows.of(np.tile(own[edges], (len(chunk), 1)), directions=directions)
                changes = route.settle(rows, ROUGH_CURVATURE).curvature.reshape(len(chunk), -1)
                turns, places = np.nonzero(chunk[:, None] < sizes[self._pieces[edges.ravel()]])
                felt = edges.ravel()[places]
                moved = by_piece[starts[self._pieces[felt]] + chunk[turns]]
                blocks = csr_array(
                    (changes[turns, places] * self._edge_shares[felt], (felt, moved)), (len(own), len(own))
                )
                hessian += (self._to_edges.T @ blocks @ self._to_edges).toarray()
        return np.asarray((hessian + hessian.T) / 2)


class ByEvidence:
    """The same for any model, with each distinct sample as the evidence of a row."""

    def __init__(self, sums: ModelSums, states: Array, counts: Array) -> None:
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        self._sums = replace(sums, question=sums.question.with_more_evidence, given=distinct)
        self._shares = np.bincount(which.ravel(), counts) / counts.sum()

    def _settled(self, weights: Array, demand: Demand, direction: Array | None = None) -> tuple[float, Array]:
        settled = self._sums.settle(Rows.of(weights, directions=direction), demand)
        if (settled.sign == 0).any():
            raise _no_completion("samples: one")
        return float(self._shares @ settled.log_z), self._shares @ settled.derivatives[:, -1]

    def mean(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        return self._settled(weights, demand)

    def information(self, weights: Array, whole: Array) -> Array:
        hidden = [self._settled(weights, ROUGH_CURVATURE, each[None])[1] for each in np.eye(len(weights))]
        return np.asarray(whole - np.array(hidden))


def _no_completion(place: str) -> WickgraphError:
    return WickgraphError(
        "invalid_data", f"{place} agrees with no perfect matching or other state. Correct it, or mask more of it."
    )
