"""The Ising model as a sum over even subgraphs, in two ways that are Kramers-Wannier duals. K is beta x J."""

import copy
import math
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.atoms import LongAtoms, Rounding, is_exact
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rung, float_rungs, rerouted_rungs
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.joins import lightest_join, odd_vertices
from wickgraph.kernel.elementary import sech_squared, tanh_and_log_cosh
from wickgraph.kernel.exact.numbers import elementwise
from wickgraph.kernel.network import ONE, Network, characters, edge_network
from wickgraph.models.freezing import typical_size
from wickgraph.models.ising.frozen import common_unit, frozen_rungs
from wickgraph.models.ising.strips import FROZEN_STRIP, is_cold_strip, strip_rung
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, spanning_forest
from wickgraph.topology.grids import guided_dual

_TANH_ERROR = 2.0**-49  # relative, with the rounding of beta x J
_FEWEST_MILD_ROWS = 8


@cached
def _even_subgraphs(embedding: Embedding) -> Network:
    count = len(embedding.edges)
    return edge_network(embedding, count, np.arange(count), np.full(count, ONE))


def power_of_two(xp: Any, rows: Any, exponent: int) -> Any:
    """[row, 1]: the logarithm of 2^exponent, in the rows' own precision."""
    if is_exact(rows):
        return np.full((len(rows), 1), flint.arb(2).log() * exponent, object)
    return xp.full((len(rows), 1), exponent * math.log(2), rows.dtype)


def frustrated_edges(embedding: Embedding, couplings: Array) -> Array:
    """The edges that a ground state leaves unsatisfied, as a mask. On a surface, under the best boundary conditions.

    Each face with an odd number of negative couplings must have an odd number of them, so they pair up
    those faces along paths of the dual graph.
    """
    count, face = embedding.faces
    edges = face.reshape(-1, 2)
    return lightest_join(count, edges, np.abs(couplings), odd_vertices(count, edges[couplings < 0]))


def _cuts_like(embedding: Embedding, cuts: Ints, seam: Array) -> int:
    """Those cuts that together cross every cycle as often as the seam does, modulo 2."""
    forest = spanning_forest(embedding.vertex_count, embedding.edges)
    cycles = np.unique(forest.around_cycles(embedding.edges, cuts << 1 | seam))
    return next(
        each for each in range(4**embedding.genus) if not (np.bitwise_count(cycles & (each << 1 | 1)) & 1).any()
    )


@cached
def _paths_to_apex(apart: Embedding, apex: int) -> Ints:
    """For each edge, a bit for each vertex after the apex whose path to it passes that edge."""
    forest, bits = spanning_forest(apart.vertex_count, apart.edges), np.zeros(len(apart.edges), np.int64)
    for bit, vertex in enumerate(range(apex + 1, apart.vertex_count)):
        for end in (vertex, apex):
            bits[forest.path_to_root(end)] ^= 1 << bit
    return bits


class _SpinSum(Reduction):
    is_polynomial = False
    has_diagonal_chain_rule = True
    has_double_zero_modes = False

    @property
    def as_walls(self) -> "DomainWalls | None":
        """This sum, if its subgraphs are domain walls."""
        return None

    def share_in_doubt(self, gradient: Array) -> Any:
        return 2 * (1 - np.abs(gradient)).max(axis=1, initial=0) + 2.0**-52


class HighTemperature(_SpinSum):
    """Z = 2^n prod cosh K x the sum over even subgraphs of prod tanh K.

    It is the paper's Eq. WBG-Ising, with the vertex weights W = 1 and not 0 as printed. Each of `seams`, a closed
    curve on a surface, adds a further sum: Z with the couplings that it crosses negated.
    """

    apart: Embedding | None = None  # see `Pinned`

    def __init__(self, embedding: Embedding, fixed_spins: int = 0, seams: Sequence[Array] = ()) -> None:
        self.embedding, self.fixed_spins, self.seams = embedding, fixed_spins, seams
        self.signature = "ising", embedding.digest, fixed_spins, *(seam.tobytes() for seam in seams)

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        network = _even_subgraphs(self.embedding)
        if not self.seams or (surface := network.surface) is None:
            return network
        twists = [0, *(_cuts_like(self.embedding, surface.cuts, seam) for seam in self.seams)]
        return network.summing([surface.weights_of_twist(cuts) for cuts in twists])

    def atoms_alone(self, xp: Any, rows: Any) -> Any:
        is_balls = isinstance(rows, np.ndarray) and is_exact(rows)
        return elementwise("tanh", rows) if is_balls else tanh_and_log_cosh(xp, rows)[0]

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        tanh, log_cosh = tanh_and_log_cosh(xp, rows)
        spins = power_of_two(xp, rows, self.embedding.vertex_count - self.fixed_spins)
        return Reduced(tanh, log_cosh, offset=spins)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        slopes = sech_squared(reduced.logs) * derivatives
        slopes += reduced.atoms * z  # in place, since fresh memory is a large part of the cost
        return slopes

    @property
    def for_batches(self) -> "HighTemperature | DomainWalls":
        """The reduction that all rows try first."""
        return self

    def on(self, embedding: Embedding) -> "HighTemperature":
        return HighTemperature(embedding, self.fixed_spins)

    def walls_around(self, reference: Array) -> "DomainWalls":
        return DomainWalls(self.embedding, reference, self.fixed_spins, self.seams, self.apart)

    def walls_for(self, rows: Rows) -> "DomainWalls":
        """The same Z as a sum over domain walls around a ground state of the first row."""
        with np.errstate(all="ignore"):
            couplings = np.nan_to_num((rows.weights.floats[0] * np.sign(rows.betas[0])).real)
        unit = 0 if rows.is_complex else common_unit(rows.weights.originals[0])
        unsatisfied = frustrated_edges(self.apart or self.embedding, np.round(couplings / unit) if unit else couplings)
        return self.walls_around(np.where((couplings < 0) == unsatisfied, 1, -1))

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        first = self.for_batches
        return rerouted_rungs(
            first, first.network.edge_count, quantity, lambda rows: self.walls_for(rows).rungs(quantity)
        )

    def rungs_for_log_z(self, demand: Demand) -> Iterator[Rung]:
        """Most rows end on the first, so the others are made only when they are reached."""
        yield float_rung(self.for_batches, LogZ(demand))
        on_strips = [] if self.seams else [strip_rung(self.embedding, self.fixed_spins, demand)]
        is_frozen_strip = partial(is_cold_strip, self.embedding, self.fixed_spins, coldness=FROZEN_STRIP)
        yield from (rung._replace(suits=is_frozen_strip) for rung in on_strips)
        *when_frozen, before_balls = frozen_rungs(self, demand)
        yield from when_frozen
        yield from () if self.apart else _RoundedTanh(self).rungs_for_log_z(demand)
        _, *in_floats, in_balls = self.rungs(LogZ(demand))
        yield from in_floats
        yield from (rung._replace(suits=lambda rows: ~is_frozen_strip(rows)) for rung in on_strips)
        yield before_balls
        yield in_balls


class Pinned(HighTemperature):
    """Fixed spins on several faces. To join them all to the apex takes a handle, or four Pfaffians, for each.

    Domain walls need only two: they are drawn with each face's spins `apart`, as a further vertex after the apex, and
    must cross a path from there to the apex an even number of times.
    """

    def __init__(self, embedding: Embedding, apart: Embedding) -> None:
        super().__init__(embedding, fixed_spins=1)
        self.apart, self.signature = apart, None

    @cached_property
    def for_batches(self) -> "DomainWalls":
        return self.walls_around(np.ones(len(self.embedding.edges)))


@np.errstate(all="ignore")
def tanh_rounding(rows: Rows) -> Array:
    """Bound [row] how far a row's couplings move in all, if each tanh K is rounded to float64."""
    return np.asarray(_TANH_ERROR * np.sinh(2 * np.abs(np.asarray(rows.scaled()))).sum(axis=1))


class _RoundedTanh(HighTemperature):
    """A longer sweep of the same atoms, which costs a mild batch far less than a route for each of its rows.

    Rounding tanh K is the same as changing K a little, and neither ln Z nor a mean moves by more than twice that.
    """

    def __init__(self, model: HighTemperature) -> None:
        super().__init__(model.embedding, model.fixed_spins, model.seams)
        self.network = model.network

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.HARMLESS

    def long_atoms(self, rows: Rows, parts: int) -> LongAtoms:
        return super().long_atoms(rows, parts)._replace(rounding=tanh_rounding(rows))

    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        settled, good = super().in_floats(rows, demand, parts)
        if demand.gradient and good.any():
            settled.derivative_errors += (rounding := tanh_rounding(rows)[:, None])
            good &= (4 * rounding <= demand.allowed_in_derivatives(np.abs(settled.derivatives).max(axis=2)))[:, 0]
        return Outcome(settled, good)

    def rungs_for_log_z(self, demand: Demand) -> Iterator[Rung]:
        most = min(demand.tolerance * self.embedding.vertex_count, demand.gradient_tolerance) / 8
        rung = float_rung(self, LogZ(demand), 2)._replace(suits=lambda rows: tanh_rounding(rows) <= most)
        if not demand.curvature:
            yield rung._replace(fewest_rows=max(rung.fewest_rows, _FEWEST_MILD_ROWS))


class DomainWalls(_SpinSum):
    """Z = 2^components exp(sum K r) x the sum over even subgraphs of the dual graph of prod exp(-2 K r).

    r is s s' in a reference state. All terms are positive, and around a ground state none exceeds the first.
    On a surface r may belong to other boundary conditions, and only walls of the class that undoes that count.
    """

    counts_reference = True

    def __init__(
        self,
        embedding: Embedding,
        reference: Array,
        fixed_spins: int = 0,
        seams: Sequence[Array] = (),
        apart: Embedding | None = None,
    ) -> None:
        self.embedding = embedding
        self.reference = reference.astype(np.int64)
        self.free_flips = embedding.component_count - fixed_spins
        self.genus = embedding.genus if apart is None else apart.genus + 1  # for guesses
        self.network = _even_subgraphs(guided_dual(apart or embedding))
        if (surface := self.network.surface) is not None:
            classes = [surface.class_of((reference < 0) ^ seam) for seam in (np.zeros(1, bool), *seams)]
            self.network = self.network.summing([surface.weights_of_class(each) for each in classes])
        if apart is not None:
            paths, count = (
                _paths_to_apex(apart, embedding.vertex_count - 1),
                apart.vertex_count - embedding.vertex_count,
            )
            signs = characters(np.arange(1 << count), np.bitwise_xor.reduce(paths[reference > 0], initial=0))
            weights = np.outer(signs / len(signs), self.network.sector_weights[0]).ravel()
            self.network = self.network.with_characters(paths, count).summing([weights])

    def above_reference(self, rows: Rows) -> tuple[Route, Fraction]:
        """Beside the factor exp(sum K r), all else would be lost in the cold."""
        couplings = rows.weights.originals
        if (couplings != couplings[0]).any():
            return self, Fraction(0)
        walls = copy.copy(self)
        walls.counts_reference = False
        terms, counts = np.unique(couplings[0] * self.reference, return_counts=True)
        return walls, sum(map(operator.mul, map(Fraction, terms.tolist()), counts.tolist()), Fraction(0))

    @property
    def as_walls(self) -> "DomainWalls":
        return self

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.HARMLESS

    @np.errstate(all="ignore")
    def _lost_bits(self, rows: Rows) -> Array:
        """Only unsatisfied edges weigh more than 1. The guess is fitted to glasses on grids and tori."""
        gains, size = np.maximum(-2 * rows.scaled().real * self.reference, 0), self.embedding.vertex_count
        return np.asarray(np.sqrt(np.sum(gains**2, axis=1) / max(size, 1)) * size**0.25 * (1 + self.genus / 2))

    def first_bits(self, row: Rows) -> int:
        """The guess is fitted to +-1 glasses on grids. A wrong one costs another run, never accuracy."""
        loss = typical_size(row.scaled()[0]) * (1.7 * self.embedding.vertex_count**0.5 + 2) * (1 + self.genus)
        return 96 + int(min(2048, loss))

    def own_rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return [*float_rungs(self, quantity, self._lost_bits), ball_rung(self, quantity, self.first_bits)]

    def atoms_alone(self, xp: Any, rows: Any) -> Any:
        return xp.exp(-2 * (rows * self.reference))

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        aligned, flips = rows * self.reference, power_of_two(xp, rows, self.free_flips)
        return Reduced(self.atoms_alone(xp, rows), aligned if self.counts_reference else None, offset=flips)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        return (-2 * reduced.atoms * derivatives + z * int(self.counts_reference)) * self.reference
