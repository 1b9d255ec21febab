"""Dimers beyond one Pfaffian.

Behind a cut of two vertices a and b, an even number of vertices uses both of them or neither, and an odd number
exactly one. So a path a-x-y-b, or a-x-b, can stand for them: its weights are the sums over those cases.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.accuracy.ladder import Outcome, none_good
from wickgraph.accuracy.reduction import NothingAllowed, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.combinatorics.small_cuts import TINY, Bag
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.models.dimer.reduction import around_any_matching
from wickgraph.models.edges.family import EdgeFamily
from wickgraph.routes.choice import CutSum, for_piece
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import Embedding

_BAG_SECONDS = 3e-4
_WIDEST_RANGE_FOR_SLOPES = 10  # of ln weights
_ONE = -1  # the place of the weight 1

Sweep = Callable[[int, Ints, Array], tuple[Any, Array]]
"""From a graph and its weights to Z and its derivatives."""


@dataclass(frozen=True)
class Dimers(EdgeFamily):
    largest_cut = 2

    def allows(self, degrees: Any) -> Any:
        return degrees == 1

    def add_rules(self, factors: Factors, vertex_count: int, edges: Ints) -> None:
        for ends in ends_at_vertices(vertex_count, edges):
            factors.add_rule([(end >> 1, (0, 1)) for end in ends], int.__add__, range(2), 1)

    def on_surface(self, embedding: Embedding) -> Reduction:
        return around_any_matching(embedding, self.logarithmic) or NothingAllowed(not self.logarithmic)

    def across_cuts(self, edges: Ints, bags: list[Bag]) -> CutSum:
        return _DimersAcrossCuts(edges, bags, self.logarithmic)


class _Case(NamedTuple):
    used: tuple[int, ...]  # the bag's vertices that are matched in this case
    source: int  # the place of its weight: the graph's edges, and after them two for each bag


def _cases(cut: tuple[int, ...], is_odd: bool, source: int) -> list[_Case]:
    choices = [(vertex,) for vertex in cut] if is_odd else [(), cut][: 1 + len(cut) // 2]
    return [_Case(used, source + number) for number, used in enumerate(choices)]


class _Piece:
    """A part is an edge or a child, and a matching takes one case of each."""

    def __init__(self, bag: Bag, edges: Ints, number: int, is_odd: list[bool]) -> None:
        place = {vertex: each for each, vertex in enumerate(bag.vertices)}
        self.count, self.cut_size = len(place), bag.cut_size
        own = zip(bag.edges, edges[bag.edges].tolist(), strict=True)
        self.edges = [_Case((place[a], place[b]), edge) for edge, (a, b) in own if a != b]
        self.children = [
            _cases(tuple(place[vertex] for vertex in cut), is_odd[child], len(edges) + 2 * child)
            for child, cut in bag.children
        ]
        self.cases = _cases(tuple(range(bag.cut_size)), is_odd[number], len(edges) + 2 * number)

    def graph(self, used: tuple[int, ...]) -> tuple[int, Ints, Ints]:
        """With paths for the children, and without the cut's unused vertices. Also the sources of its weights."""
        count, rows = self.count, [(*case.used, case.source) for case in self.edges]
        for first, *others in self.children:
            if first.used:
                rows += [(*case.used, count, case.source) for case in (first, *others)]
            else:
                rows.append((count, count + 1, first.source))
                for (a, b), source in others:
                    rows += [(a, count, source), (count + 1, b, _ONE)]
            count += 1 if first.used else 2
        table, is_kept = np.array(rows, np.int64).reshape(-1, 3), np.arange(count) >= self.cut_size
        is_kept[list(used)] = True
        table = table[is_kept[table[:, :2]].all(axis=1)]
        return int(is_kept.sum()), (np.cumsum(is_kept) - 1)[table[:, :2]], table[:, 2]

    def enumerated(self, used: tuple[int, ...], weights: Array, gradient: bool) -> tuple[Any, list[tuple[int, Any]]]:
        """By the sets of vertices that the first parts can match, and those that the last parts can."""
        parts = [[_Case((), _ONE), case] for case in self.edges] + self.children
        options = [[(sum(1 << vertex for vertex in case.used), case.source) for case in part] for part in parts]
        goal = (1 << self.count) - (1 << self.cut_size) + sum(1 << vertex for vertex in used)

        def grown(sums: dict[int, Any], part: list[tuple[int, int]]) -> dict[int, Any]:
            further: dict[int, Any] = defaultdict(int)
            for mask, source in part:
                for matched, value in sums.items():
                    if not (matched | ~goal) & mask:
                        further[matched | mask] += value * weights[source]
            return further

        zero, before = 0 * weights[_ONE], [{0: weights[_ONE]}]
        for part in options:
            before.append(grown(before[-1], part))
        z, after, slopes = before.pop().get(goal, zero), {0: weights[_ONE]}, []
        for part, earlier in zip(options[::-1], before[::-1], strict=True) if gradient else ():
            for mask, source in (option for option in part if option[1] != _ONE and not option[0] & ~goal):
                rest = ((value, goal ^ mask ^ matched) for matched, value in earlier.items() if not matched & mask)
                slopes.append((source, sum((value * after[left] for value, left in rest if left in after), zero)))
            after = grown(after, part)
        return z, slopes


class _SweptInFloats:
    """It takes a piece's weights in balls, and keeps the error of each ln Z that it has given."""

    def __init__(self, numbers: Numbers, demand: Demand) -> None:
        self.numbers = numbers
        tolerance = max(min(demand.tolerance / 16, 1e-12 if demand.gradient else 1), 1e-14)
        self.demand = Demand(tolerance, demand.gradient, gradient_tolerance=1e-9)
        self.errors: list[float] = []

    def sweep(self, count: int, edges: Ints, weights: Array) -> tuple[Any, Array]:
        kept = np.flatnonzero([weight != 0 for weight in weights])  # the others are cases without a matching
        logs = np.array([float(weight.log()) for weight in weights[kept]])
        route = self.numbers.aside(for_piece, Dimers(logarithmic=True), count, edges[kept]).route
        settled = self.numbers.aside(route.settle, Rows.of(logs), self.demand)
        largest_of_a_matching = np.sort(np.abs(logs))[::-1][: count // 2].sum()
        self.errors.append(settled.error[0] + 2.0**-53 * largest_of_a_matching)
        z = flint.arb(settled.log_z[0]).exp() if settled.sign[0] else flint.arb(0)
        derivatives = 0 * weights
        if self.demand.gradient:
            derivatives[kept] = self.numbers.array(settled.gradient[0]) * z / weights[kept]
        return z, derivatives


class _DimersAcrossCuts(CutSum):
    def __init__(self, edges: Ints, bags: list[Bag], logarithmic: bool) -> None:
        self.count, self.is_polynomial, is_odd = len(edges), not logarithmic, [False] * len(bags)
        for number, bag in reversed(list(enumerate(bags))):
            is_odd[number] = (len(bag.vertices) - bag.cut_size + sum(is_odd[each] for each, _ in bag.children)) % 2 == 1
        self.pieces = [_Piece(bag, edges, number, is_odd) for number, bag in enumerate(bags)]
        self.roots = [len(edges) + 2 * number for number, bag in enumerate(bags) if bag.cut_size == 0]
        large = [piece.graph(tuple(range(piece.cut_size))) for piece in self.pieces if piece.count > TINY]
        self.seconds = _BAG_SECONDS * len(bags) + sum(for_piece(Dimers(), *each[:2]).seconds + 5e-3 for each in large)

    def numbers_held(self, gradient: bool) -> int:
        return 100 * self.count

    def _summed(self, row: Array, numbers: Numbers, gradient: bool, swept: Sweep) -> tuple[Any, Array]:
        own, one = row if self.is_polynomial else np.exp(row), numbers.number(1)
        weights, tape = np.r_[own, numbers.zeros(2 * len(self.pieces)), one], []
        for piece in self.pieces[::-1]:
            checkpoint()
            for used, source in piece.cases:
                if piece.count <= TINY:
                    weights[source], slopes = piece.enumerated(used, weights, gradient)
                else:
                    count, edges, sources = piece.graph(used)
                    weights[source], derivatives = swept(count, edges, weights[sources])
                    slopes = list(zip(sources.tolist(), derivatives, strict=False))
                tape.append((source, slopes))
        before, after = (np.cumprod(np.r_[one, each]) for each in (weights[self.roots], weights[self.roots[::-1]]))
        outside = numbers.zeros(len(weights))
        outside[self.roots] = before[:-1] * after[-2::-1]
        for source, slopes in tape[::-1]:
            for each, slope in slopes:
                outside[each] += outside[source] * slope
        return before[-1], (outside[: self.count] * (1 if self.is_polynomial else own))[: None if gradient else 0]

    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        def swept(count: int, edges: Ints, weights: Array) -> tuple[Any, Array]:
            (z,), derivatives = for_piece(Dimers(), count, edges).route.in_numbers(weights, numbers, gradient)
            return z, derivatives

        z, derivatives = self._summed(row, numbers, gradient, swept)
        return [z], derivatives

    def _is_within_reach(self, rows: Array) -> bool:
        if np.iscomplexobj(rows):
            return False
        return bool((rows > 0).all() if self.is_polynomial else (np.abs(rows) < 1e15).all())

    def _has_sound_gradient(self, rows: Array, error: float, demand: Demand) -> bool:
        """A swept piece's gradient by ln w is right to a share of 1 whatever w is, so a tiny w magnifies its error."""
        has_tiny_weights = self.is_polynomial and np.ptp(np.log(rows)) > _WIDEST_RANGE_FOR_SLOPES
        return error <= demand.gradient_tolerance and not has_tiny_weights

    def sum_floats(self, rows: Array, demand: Demand) -> Outcome:
        """For positive weights, whose errors only add up. Large pieces are swept in floats; the rest is in balls."""
        if not self._is_within_reach(rows):
            return none_good(rows)
        numbers = Numbers(128)
        pieces = _SweptInFloats(numbers, demand)

        def summed() -> tuple[float, Array, float] | None:
            z, derivatives = self._summed(numbers.array(rows[0]), numbers, demand.gradient, pieces.sweep)
            if not z > 0:
                return None
            log_z = float(z.log())
            gradient = np.array([float(each / z) for each in derivatives])
            return log_z, gradient, math.fsum([*pieces.errors, float(z.log().rad()), math.ulp(log_z)])

        if (found := numbers.compute(summed)) is None:
            return none_good(rows)
        log_z, gradient, error = found
        good = error <= demand.allowed_error(log_z) and np.isfinite(gradient).all()
        if demand.gradient and pieces.errors:
            good &= self._has_sound_gradient(rows, error, demand)
        derivatives = gradient[None, None][:, : demand.order]
        settled = Settled.of("float64", np.array([log_z]), np.ones(1), np.array([error]), derivatives)
        return Outcome(settled, np.array([good]))
