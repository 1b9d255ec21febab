"""The Ising model beyond one Pfaffian.

With no fields, what lies behind a cut of up to three spins depends only on their products in pairs. So it is a
constant and couplings among them, which follow from ln Z in the cut's states by a Hadamard transform.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import Outcome, none_good
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.combinatorics.small_cuts import TINY, Bag
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.strips import SpinFactors
from wickgraph.routes.choice import CutSum, for_piece, is_plane
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import Embedding

_EPSILON = 2.0**-52
_BAG_SECONDS = 1e-4


@dataclass(frozen=True)
class Spins(SpinFactors[HighTemperature]):
    estimator = "bound"
    largest_cut = 3

    def suits_mps(self, vertex_count: int, edges: Ints) -> bool:
        return is_plane(vertex_count, edges[(edges < vertex_count - self.fixed_spins).all(axis=1)])

    def on_surface(self, embedding: Embedding) -> HighTemperature:
        return HighTemperature(embedding, self.fixed_spins)

    def across_cuts(self, edges: Ints, bags: list[Bag]) -> CutSum:
        return _SpinsAcrossCuts(edges, bags, self.fixed_spins)


@cache
def _states(count: int, fixed: int) -> Ints:
    """[state, spin], with the first `fixed` at +1, and the earlier spins changing more slowly."""
    return 1 - 2 * (np.arange(2 ** (count - fixed))[:, None] >> np.arange(count)[::-1] & 1)


@cache
def _characters(cut_size: int) -> Ints:
    """[state of the cut, pair in it]."""
    pairs = np.array(list(combinations(range(cut_size), 2)), np.int64).reshape(-1, 2)
    return np.asarray(_states(cut_size, min(cut_size, 1))[:, pairs].prod(axis=2))


class _Piece:
    """Its couplings come from `sources`: the graph's edges, and after them three places for each bag."""

    def __init__(self, bag: Bag, edges: Ints) -> None:
        place, ends, self.sources = {v: n for n, v in enumerate(bag.vertices)}, edges[bag.edges].tolist(), bag.edges[:]
        for child, cut in bag.children:
            ends += combinations(cut, 2)
            self.sources += range(len(edges) + 3 * child, len(edges) + 3 * child + math.comb(len(cut), 2))
        numbers: dict[tuple[int, ...], int] = {}
        self.pair_of = [numbers.setdefault(tuple(sorted((place[a], place[b]))), len(numbers)) for a, b in ends]
        pairs = np.array(list(numbers) or [(0, 0)])  # a loop of strength 0 saves a special case
        count, self.fixed = len(place), min(bag.cut_size, 1)
        self.characters, self.way = _characters(bag.cut_size), None
        if count <= TINY:
            spins = _states(count, self.fixed)
        else:  # the cut becomes one spin, and its state goes into the signs of the couplings
            spins = np.pad(_states(bag.cut_size, self.fixed), ((0, 0), (0, count - bag.cut_size)), constant_values=1)
            merged = bag.cut_size - self.fixed
            self.way = for_piece(Spins(), count - merged, np.maximum(pairs - merged, 0))
        self.signs = spins[:, pairs].prod(axis=2)

    def enumerated(self, couplings: Array, logarithm: Callable[[Array], Array]) -> tuple[Array, Array]:
        """[state of the cut] ln Z, and its gradient."""
        signs = self.signs.reshape(len(self.characters), len(self.signs) // len(self.characters), len(couplings))
        energies = signs @ couplings
        highest = energies[:, :1] if energies.dtype == object else energies.max(axis=1, keepdims=True)
        terms = np.exp(energies - highest)
        totals = terms.sum(axis=1)
        return logarithm(totals) + highest[:, 0], ((terms / totals[:, None])[:, None] @ signs)[:, 0]


class _SpinsAcrossCuts(CutSum):
    is_polynomial = False

    def __init__(self, edges: Ints, bags: list[Bag], fixed_spins: int) -> None:
        self.count, self.pieces = len(edges), [_Piece(bag, edges) for bag in bags]
        self.halvings = fixed_spins + sum(piece.fixed for piece in self.pieces if piece.way)
        large = [piece.way.seconds * len(piece.signs) + 2e-3 for piece in self.pieces if piece.way]
        self.seconds = _BAG_SECONDS * len(bags) + sum(large)

    def numbers_held(self, gradient: bool) -> int:
        return 100 * self.count

    def _summed(
        self,
        couplings: Array,
        zero: Any,
        swept: Callable[[Route, Array], tuple[Array, Array]],
        logarithm: Callable[[Array], Array],
    ) -> tuple[list[Any], Array, Array]:
        """The terms of ln Z, its gradient, and all the couplings that were used."""
        couplings, terms, slopes = np.r_[couplings, np.full(3 * len(self.pieces), zero)], [], []
        for number, piece in reversed(list(enumerate(self.pieces))):
            checkpoint()
            own = np.full(piece.signs.shape[1], zero)
            np.add.at(own, piece.pair_of, couplings[piece.sources])
            if piece.way is None:
                logs, gradients = piece.enumerated(own, logarithm)
            else:
                logs, gradients = swept(piece.way.route, piece.signs * own)
                gradients = gradients * piece.signs
            start = self.count + 3 * number
            couplings[start : start + piece.characters.shape[1]] = logs @ piece.characters / len(logs)
            terms.append(sum(logs) / len(logs))
            slopes.append(gradients)
        means = np.full(len(couplings), zero)
        for number, (piece, gradients) in enumerate(zip(self.pieces, slopes[::-1], strict=True)):
            of_cut = np.r_[zero + 1, means[self.count + 3 * number :][: piece.characters.shape[1]]]
            chances = np.c_[np.ones(len(gradients), int), piece.characters] @ of_cut / len(gradients)
            means[piece.sources] = (chances @ gradients)[piece.pair_of]
        return [*terms, -self.halvings * logarithm(zero + 2)], means[: self.count], couplings

    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        def of_one(z: Any) -> Any:
            """Any branch will do, but not a ball that lies across the cut."""
            return (-z).log() + 1j * type(z).pi() if numbers.is_complex and z.real.mid() < 0 else z.log()

        def swept(route: Route, rows: Array) -> tuple[Array, Array]:
            sums = [route.in_numbers(each, numbers, gradient) for each in rows]
            slopes = np.array([slope / z for (z,), slope in sums]) if gradient else 0 * rows
            return np.array([of_one(z) for (z,), _ in sums]), slopes

        terms, means, _ = self._summed(row, numbers.number(0), swept, np.frompyfunc(of_one, 1, 1))
        z = sum(terms, numbers.number(0)).exp()
        return [z], (means * z)[: None if gradient else 0]

    def sum_floats(self, rows: Array, demand: Demand) -> Outcome:
        """An error in a piece's ln Z, or in a coupling, moves the whole ln Z by no more than itself."""
        errors: list[float] = []
        if np.iscomplexobj(rows) or not np.abs(rows).max(initial=0) < 1e290:
            return none_good(rows)

        def swept(route: Route, own: Array) -> tuple[Array, Array]:
            tolerance = max(min(demand.tolerance / 16, 1e-12 if demand.gradient else 1), 1e-14)
            settled = route.settle(Rows.of(own), Demand(tolerance, demand.gradient, gradient_tolerance=1e-9))
            errors.append(settled.error.max())
            return settled.log_z, settled.gradient if demand.gradient else 0 * own

        terms, means, couplings = self._summed(rows[0], 0.0, swept, np.log)
        log_z, gradient = math.fsum(terms), means[None, None, : demand.width][:, : demand.order]
        error = sum(errors) + 8 * _EPSILON * (np.abs(couplings).sum() + np.abs(terms).sum() + len(terms))
        good = error <= demand.allowed_error(log_z)
        if demand.gradient:
            good &= error <= demand.gradient_tolerance * np.abs(means[: demand.width]).max(initial=0)
        return Outcome(
            Settled.of("float64", np.array([log_z]), np.ones(1), np.array([error]), gradient), np.array([good])
        )
