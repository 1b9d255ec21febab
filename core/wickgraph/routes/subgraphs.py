"""Even subgraphs of a network whose terms are all positive.

A sample is a function of one uniform number for each edge. It climbs the ladder with those until none of its
decisions is in doubt, so it does not depend on the precision in which it was drawn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import Reduced
from wickgraph.accuracy.ladder import Outcome, Rung, climb, none_good, renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import Quantity, float_rung, in_groups
from wickgraph.kernel import backends
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import Network
from wickgraph.kernel.zero_modes import raised
from wickgraph.routes.descent import draw_in_balls
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding

_FIRST_BLOCK = 4  # samples, which show what rung the rest need
_NUMBERS_IN_A_BLOCK = 1 << 21
MOST_SAMPLES_IN_LANES = 64  # of each row; more share their forward sweep


@dataclass(frozen=True, kw_only=True)
class _Draws(Rows):
    uniforms: Array  # [row, edge of the network]


class _Subgraph(Quantity[Reduction, _Draws]):
    """A row's answer is a mask of the edges. Past float64, the rows share their weights."""

    sensitivity = 0.5

    def __init__(self, tolerance: float) -> None:
        self._harmless_rounding = tolerance / 10  # of any state's exponent
        self._too_short: set[int] = set()  # the rungs that settled none of a block

    @np.errstate(all="ignore")
    def in_floats(self, route: Reduction, rows: _Draws, parts: int) -> Outcome:
        if parts in self._too_short:
            return none_good(rows)
        row = Rows.beside(rows)
        is_rounded = not route.is_polynomial and np.any(row.rounding() > self._harmless_rounding)
        atoms = (route.long_atoms_in_balls if is_rounded else route.long_atoms)(row, parts).atoms
        present, doubts = backends.draw(route.network, atoms, rows.uniforms)
        if doubts.all() and len(rows) >= _FIRST_BLOCK:
            self._too_short.add(parts)
        return Outcome(present, ~doubts)

    def in_balls(self, route: Reduction, row: _Draws, numbers: Numbers) -> tuple[Array, int]:
        atoms = route.reduce(np, row.scaled_in(numbers)).atoms[0]
        return draw_in_balls(route.network, atoms, row.uniforms, numbers), 0

    def balls_held(self, route: Reduction, row: _Draws) -> int:
        return 8 * len(route.network.signs) * len(route.network.constants)


def _rungs(route: Reduction, tolerance: float) -> list[Rung]:
    """The route already suits its weights. Samples in balls go together, since they share the forward sweep."""
    *floats, balls = route.own_rungs(_Subgraph(tolerance))
    return [*floats, balls._replace(is_slow=False)]


def _block_size(network: Network) -> int:
    return max(_FIRST_BLOCK, _NUMBERS_IN_A_BLOCK // network.edge_count)


def _in_blocks(route: Reduction, row: Rows, count: int, rng: np.random.Generator, tolerance: float) -> Array:
    edges, rungs = route.network.edge_count, _rungs(route, tolerance)
    present, start, size = np.zeros((count, edges), bool), 0, _FIRST_BLOCK
    with budget.counting(count) as advance:
        while start < count and edges:
            uniforms = rng.random((min(size, count - start), edges))
            present[start : start + size] = climb(_Draws.beside(row, uniforms=uniforms), rungs, company=count).answers
            start, size = start + size, _block_size(route.network)
            if advance:
                advance(len(uniforms))
    return present


def may_have_zero_modes(route: Reduction, rows: Rows) -> Array:
    """Say which rows have tied weights on a surface. Only `draw_subgraphs` has a quick way for those."""
    return np.asarray(rows.have_ties() & (route.network.surface is not None))


def _by_rejection(route: Reduction, row: Rows, count: int, rng: np.random.Generator, tolerance: float) -> Array:
    """Draw with raised bonds, and keep each sample with the chance that undoes that."""
    network, gains = raised(route.network)
    present, found = np.zeros((count, network.edge_count), bool), 0
    with budget.counting(count) as advance, budget.changed(progress=None):
        while found < count:
            size = min(int((count - found) * gains.prod()), _block_size(network))
            drawn = _in_blocks(route.through(network), row, size, rng, tolerance / gains.prod())
            kept = drawn[rng.random(size) * np.where(drawn, 1, gains).prod(axis=1) < 1][: count - found]
            present[found : found + len(kept)] = kept
            found += len(kept)
            if advance:
                advance(len(kept))
    return present


def draw_subgraphs(route: Reduction, row: Rows, count: int, rng: np.random.Generator, tolerance: float) -> Array:
    """[sample, edge of the network]: whether the edge is in the subgraph."""
    draw = _by_rejection if may_have_zero_modes(route, row)[0] else _in_blocks
    return draw(route, row, count, rng, tolerance)


def draw_for_each_row(
    route: Reduction, rows: Rows, count: int, rngs: Sequence[np.random.Generator], tolerance: float
) -> Array:
    """Draw [row, sample, edge of the network], with different rows side by side in the lanes."""
    edges = route.network.edge_count
    present = np.zeros((len(rows), count, edges), bool)
    if present.size == 0:
        return present

    def row_by_row(samples: Rows) -> Outcome:
        def settle(own: Rows) -> Outcome:
            return climb(own.shared(), _rungs(route, tolerance)[1:], company=len(rows))

        return in_groups(samples.groups(samples.betas), samples, settle)

    for chunk in workers.chunks_of(np.arange(len(rows)), max(1, _NUMBERS_IN_A_BLOCK // (edges * count + 1))):
        uniforms = np.concatenate([rng.random((count, edges)) for rng in rngs[chunk[0] : chunk[-1] + 1]])
        places = chunk.repeat(count)
        rungs = [float_rung(route, _Subgraph(tolerance)), Rung(row_by_row)]
        with renumbered(places):
            found = climb(_Draws.beside(rows[places], uniforms=uniforms), rungs)
        present[chunk] = found.answers.reshape(-1, count, edges)
    return present


def draw_batch(
    shape: tuple[int, int, int], in_lanes: Array, together: Callable[[Ints], Array], alone: Callable[[int], Array]
) -> Array:
    """Draw some rows side by side, and each of the others by its own route. Gives [row, sample, spin or edge].

    Only the weights may decide `in_lanes`, or the samples would be biased.
    """
    if shape[0] == 1 and not in_lanes[0]:
        return alone(0)[None]
    states = np.empty(shape, np.int8)

    def fill(places: Ints) -> None:
        if in_lanes[places[0]]:
            with renumbered(places):
                states[places] = together(places)
        else:  # its samples climb as rows of their own
            with renumbered(places.repeat(max(shape[1], 1))):
                states[places] = alone(int(places[0]))

    groups = [np.flatnonzero(in_lanes), *np.flatnonzero(~in_lanes)[:, None]]
    workers.map_chunks(fill, [places for places in groups if len(places)])
    return states


class SubgraphSum(Reduction):
    """A model whose weights, or their logarithms, are a network's atoms, and whose states are its even subgraphs."""

    has_diagonal_chain_rule = True

    def __init__(self, network: Network, logarithmic: bool) -> None:
        self.network = network
        self.is_polynomial = not logarithmic

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows if self.is_polynomial else xp.exp(rows))

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        return derivatives if self.is_polynomial else derivatives * reduced.atoms

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        return draw_for_each_row(self, rows, drawing.count, drawing.generators(), drawing.tolerance).view(np.int8)


class Occupations(Reduction):
    """A Wick network with each edge's probability in the place of its gradient.

    A term in which an edge is present has exactly one pair with its first end, and so Euler's theorem applies. An edge
    that is `flipped` has the value 1 where the network has it absent.
    """

    def __init__(self, inner: Reduction, embedding: Embedding, flipped: Array) -> None:
        self.inner, self.network, self.flipped = inner, inner.network, flipped
        ends = np.concatenate(embedding.pairs)
        self._pairs = np.tile(np.arange(len(ends) // 2), 2)[ends % 2 == 0]
        self._edges = ends[ends % 2 == 0] >> 1

    @property
    def constants(self) -> Array:
        return self.inner.constants

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return self.inner.reduce(xp, rows)

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        terms = (derivatives * reduced.atoms)[..., self._pairs]
        present = np.full((*terms.shape[:-1], len(self.flipped)), 0 * z, terms.dtype)
        np.add.at(present.T, self._edges, terms.T)
        return np.where(self.flipped, z - present, present)
