"""Many correlations of a planar model at once, and the gradient of a weighted sum of them.

A pair on one face could be an edge. Its correlation is then the slope of ln Z by that edge's coupling of 0, and the
gradient of a sum is one Hessian product. A *family* has at most one such chord in each face, so it keeps the graph
planar. If many pairs share no face, all go as minors of one inverse instead, forward and back.

These are first rungs. Whatever fails their checks takes the sweeps of its own pair.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from wickgraph.accuracy.entries import settle_minors, settle_slopes
from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, climb, none_good
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, GRADIENT_TOLERANCE, Demand
from wickgraph.combinatorics.shortest_paths import ShortestPaths
from wickgraph.inputs.numbers import Weights
from wickgraph.kernel import backends
from wickgraph.kernel.minors import Minors
from wickgraph.models.asking import Accuracy
from wickgraph.models.ising.many_pairs import pair_correlations, path_forest
from wickgraph.models.ising.paths import OnPaths
from wickgraph.models.ising.reductions import DomainWalls, HighTemperature
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, digest_of, enumerate_runs, largest_sizes, runs_of, stable_order
from wickgraph.runtime.cache import topologies
from wickgraph.topology.embedding import Embedding, components
from wickgraph.topology.planarity import plane_embedding
from wickgraph.topology.trees import Trees

_FEWEST_PAIRS = 16  # in a family, or as minors
_MOST_FAMILIES = 12
_EDGES_FOR_A_PAIR = 16  # the solves for so many edges cost about as much as the sweeps of one pair
_NODES_AT_ONCE = 1 << 20  # sources x vertices
_ERROR_OF_A_CHORD = 1e-10  # asks for three twins, whose margin is small
_FAINT = 1e-8  # the minors after a smaller correlation keep too few digits in float64
_EDGES_FOR_ALL_THREADS = 10_000  # a larger graph's own sweep is shared out


@dataclass(frozen=True)
class _Family:
    places: Ints  # among the pairs
    embedding: Embedding  # with their chords after the model's edges


@dataclass(frozen=True)
class _Forest:
    """Paths with the fewest edges, which do not depend on the couplings."""

    parent: Ints
    edges: Ints
    nodes: Ints  # at which each pair's path ends


def _families(embedding: Embedding, pairs: Ints) -> list[_Family]:
    face_count, face = embedding.faces
    corners = csr_array((np.ones(len(face)), (embedding.vertex_of_end, face)), (embedding.vertex_count, face_count))
    shared = csr_array(corners[pairs[:, 0]] * corners[pairs[:, 1]])
    chords = np.flatnonzero(np.diff(shared.indptr))
    shared.data = 1 / np.bincount(face)[shared.indices]
    faces = shared.argmax(axis=1)[chords]  # the smallest
    chords, ranks = chords[stable_order(faces)], enumerate_runs(np.bincount(faces))[1]
    members = [chords[ranks == rank] for rank in range(_MOST_FAMILIES)]
    members = [places for places in members if len(places) >= _FEWEST_PAIRS]
    if _repays_minors(embedding, len(pairs) - sum(map(len, members))):
        return []
    drawn = (plane_embedding(embedding.vertex_count, np.r_[embedding.edges, pairs[places]]) for places in members)
    return [_Family(places, own) for places, own in zip(members, drawn, strict=True) if own is not None]


def _repays_minors(embedding: Embedding, pair_count: int) -> bool:
    return pair_count >= max(_FEWEST_PAIRS, len(embedding.edges) / _EDGES_FOR_A_PAIR)


def _forest(embedding: Embedding, pairs: Ints) -> _Forest:
    count, uses = embedding.vertex_count, np.bincount(pairs.ravel())[pairs]
    pairs = np.where(uses[:, :1] >= uses[:, 1:], pairs, pairs[:, ::-1])  # the busier spin is the source
    paths, order = ShortestPaths(count, embedding.edges, np.ones(len(embedding.edges))), stable_order(pairs[:, 0])
    blocks = np.unique(pairs[order, 0], return_inverse=True)[1] // max(_NODES_AT_ONCE // count, 1)
    parents, edges, nodes = list[Ints](), list[Ints](), np.empty(len(pairs), np.int64)
    for places in runs_of(order, blocks):
        parent, edge, ends = path_forest(paths, count, pairs[places])
        kept = np.flatnonzero(Trees(parent).sum_below(np.bincount(ends, minlength=len(parent))))
        numbers = np.full(len(parent) + 1, -1)
        numbers[kept] = sum(map(len, parents)) + np.arange(len(kept))
        nodes[places] = numbers[ends]
        parents.append(numbers[parent[kept]])
        edges.append(edge[kept])
    return _Forest(np.concatenate(parents), np.concatenate(edges), nodes)


class PairList:
    """Distinct pairs of a model in the plane. Each must have two different spins in one component."""

    def __init__(self, model: HighTemperature, pairs: Ints) -> None:
        self._model = model
        self._pairs = pairs
        self._key = model.embedding.digest, digest_of(pairs)
        self._width = len(model.embedding.edges)
        self._families = topologies.get((_Family, *self._key), lambda: _families(model.embedding, pairs))
        self._has_minors = not self._families and _repays_minors(model.embedding, len(pairs))
        self.is_covered = np.full(len(pairs), self._has_minors)
        for family in self._families:
            self.is_covered[family.places] = True

    @staticmethod
    def can_take(model: HighTemperature, pairs: Ints) -> Array:
        """Say which of [pair, 2] spins suit a list."""
        embedding = model.embedding
        component = components(embedding.vertex_count, embedding.edges)[1][pairs]
        is_plane = embedding.genus == 0 and not model.apart and len(embedding.edges) > 1
        return np.asarray((component[:, 0] == component[:, 1]) & (pairs[:, 0] != pairs[:, 1]) & is_plane)

    @cached_property
    def _paths(self) -> _Forest:
        return topologies.get((_Forest, *self._key), lambda: _forest(self._model.embedding, self._pairs))

    def _minors(self, walls: DomainWalls) -> Minors:
        forest = self._paths
        return Minors.negating(walls.network, forest.parent, forest.edges, walls.reference[forest.edges])

    def _all_up(self) -> DomainWalls:
        return self._model.walls_around(np.ones(self._width))

    def _with_chords(self, family: _Family, rows: Rows) -> tuple[HighTemperature, Rows]:
        zeros = np.zeros((1, len(family.places)))
        route = HighTemperature(family.embedding, self._model.fixed_spins)
        return route, Rows(rows.weights.extended(Weights(zeros, zeros)), rows.beta)

    def _threads(self, rows: Rows) -> int:
        return workers.worker_count() if len(rows) == 1 and self._width < _EDGES_FOR_ALL_THREADS else 1

    def _values_of_chords(self, rows: Rows, relative: float, atol: float) -> Array:
        """Give [row, pair], with NaN for those that are not settled."""
        values = np.full((len(rows), len(self._pairs)), np.nan)
        demand = Demand(1e-6, True, gradient_tolerance=max(_ERROR_OF_A_CHORD, atol), gradient_scale=1)

        def settle(family: _Family) -> None:
            route, longer = self._with_chords(family, rows)
            settled, good = route.in_floats(longer, demand)
            if good.any():
                own, errors = settled.gradient[:, self._width :], settled.derivative_errors
                errors = errors + np.reshape(rows.rounding(), (-1, 1))
                is_good = good[:, None] & (errors <= np.maximum(relative * np.abs(own), atol))
                values[:, family.places] = np.where(is_good, own, np.nan)

        workers.share_out(settle, self._families, self._threads(rows))
        return values

    def _values_of_minors(self, row: Rows, relative: float, atol: float) -> Array:
        walls, nodes = self._all_up(), self._paths.nodes
        minors, route = self._minors(walls), OnPaths(walls, np.ones(self._width))

        def attempt(parts: int, places: Ints) -> Outcome:
            if parts == 1 and np.any(row.rounding() > relative / 2):
                return none_good(places)
            floats = walls.atoms_alone(np, row.scaled())[0, :, None]
            atoms = floats if parts == 1 else route.in_doubles(row, parts)[0]
            return settle_minors(walls.network, atoms, minors, nodes[places], relative / 2, atol / relative)

        rungs = [Rung(partial(attempt, 1)), Rung(partial(attempt, 2), 2 * FLOAT_BITS, fewest_rows=_FEWEST_PAIRS)]
        values, good = climb(np.arange(len(nodes)), rungs, may_fail=True)
        return np.where(good, np.clip(values, -1, 1), np.nan) if good.any() else np.full(len(nodes), np.nan)

    @np.errstate(all="ignore")
    def values(self, rows: Rows, accuracy: Accuracy) -> Array:
        """Give [row, pair], as accurately as `pair_correlations` does."""
        relative = min(accuracy.tolerance * self._model.embedding.vertex_count, 1)
        with budget.changed(progress=None):
            values = self._values_of_chords(rows, relative, accuracy.atol)
            for number in range(len(rows) * self._has_minors):
                with budget.unless_memory_is_short():
                    values[number] = self._values_of_minors(rows[np.array([number])], relative, accuracy.atol)
        for number in np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            is_open, row = np.isnan(values[number]), rows[np.array([number])]
            values[number, is_open] = pair_correlations(
                self._model, row, self._pairs[is_open], accuracy.tolerance, accuracy.atol
            )[0]
        return values

    def _gradient_by_chords(self, rows: Rows, factors: Array) -> Outcome:
        tolerance = GRADIENT_TOLERANCE / (2 * len(self._families))
        demand = replace(CURVATURE_ALONE, width=self._width, curvature_tolerance=tolerance)

        def settle(family: _Family) -> tuple[Array, Array]:
            route, longer = self._with_chords(family, rows)
            directions = np.pad(factors[:, family.places], ((0, 0), (self._width, 0)))
            settled = route.settle(replace(longer, directions=directions), demand)
            own = settled.curvature[:, : self._width]
            return own, np.minimum(settled.derivative_errors[:, 1], tolerance * largest_sizes(own))

        gradient, errors = map(sum, zip(*workers.share_out(settle, self._families, self._threads(rows)), strict=True))
        return Outcome(gradient, np.asarray(errors <= GRADIENT_TOLERANCE * largest_sizes(gradient)))

    def _gradient_by_minors(self, row: Rows, factors: Array, walls: DomainWalls, is_taken: Array) -> Array | None:
        """Raising an edge's bond does what lowering its wall's weight exp(-2 K r) does."""
        minors, nodes = self._minors(walls), self._paths.nodes[is_taken]
        if not is_taken.all():
            minors, nodes = minors.down_to(nodes)
        by_node, atoms = np.bincount(nodes, factors[is_taken], len(minors.parent)), walls.atoms_alone(np, row.scaled())
        slopes, good = settle_slopes(walls.network, atoms[0], minors, by_node, self._width, GRADIENT_TOLERANCE / 2)
        return 2 * walls.reference * slopes if good.all() else None

    def _without_faint_lines(self, row: Rows, walls: DomainWalls) -> Array:
        """Mark the pairs on whose path no correlation is so small that float64 would lose the minors after it."""
        minors, atoms = self._minors(walls), walls.atoms_alone(np, row.scaled())[0, :, None]
        is_faint = ~(np.abs(backends.minors_of_inverse(walls.network, atoms, minors, 0)[0]) > _FAINT)
        return np.asarray(Trees(minors.parent).sum_above(is_faint.astype(np.int64))[self._paths.nodes] == 0)

    def _gradient_of_a_row(self, row: Rows, factors: Array) -> tuple[Array, Array] | None:
        """Walls around the state with all spins up need no matching, and those around a ground state suit the cold."""
        for make_walls in (self._all_up, partial(self._model.walls_for, row)):
            walls, is_taken = make_walls(), self.is_covered
            if (gradient := self._gradient_by_minors(row, factors, walls, is_taken)) is None:
                is_taken = self._without_faint_lines(row, walls)
                if is_taken.any() and not is_taken.all():
                    gradient = self._gradient_by_minors(row, factors, walls, is_taken)
            if gradient is not None:
                return gradient, is_taken
        return None

    @np.errstate(all="ignore")
    def gradient(self, rows: Rows, factors: Array) -> tuple[Array, Array]:
        """Give [row, edge] the gradient of a sum with [row, pair] factors, and [row, pair] which terms are in it."""
        gradient, is_taken = np.zeros((len(factors), self._width)), np.zeros(factors.shape, bool)
        is_exact_enough = np.broadcast_to(rows.rounding() <= GRADIENT_TOLERANCE / 4, len(factors))
        with budget.changed(progress=None), budget.unless_memory_is_short():
            if self._families:
                found, good = self._gradient_by_chords(rows, factors)
                gradient[good], is_taken[good] = found[good], self.is_covered
            for number in np.flatnonzero(is_exact_enough & self._has_minors):
                if own := self._gradient_of_a_row(rows[np.array([number])], factors[number]):
                    gradient[number], is_taken[number] = own
        return gradient, is_taken
