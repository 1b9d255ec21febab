"""Any perfect matching differs from a reference matching by an even subgraph.

That subgraph passes each vertex by its reference edge and one other. A reference edge counts when it is absent
from the subgraph and any other edge when it is present, so no weight is divided by and any may be zero. This
is the paper's Eq. DM-W, with its exponents corrected and its prefactor multiplied in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import Rounding, is_exact
from wickgraph.accuracy.ladder import Rung
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rungs, rerouted_rungs
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.matching import Heaviest, heaviest_matching, perfect_matching
from wickgraph.kernel.duals import value_of
from wickgraph.kernel.network import ONE, ZERO, Network, edge_network
from wickgraph.models.dimer.thinning import thinned_log_z, thinned_samples, thinning_rungs
from wickgraph.routes.subgraphs import (
    MOST_SAMPLES_IN_LANES,
    draw_batch,
    draw_for_each_row,
    draw_subgraphs,
    may_have_zero_modes,
)
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import no_state
from wickgraph.topology.embedding import Embedding

_TILT = 0.1  # of ln weights
_FEWEST_VERTICES_TO_TILT = 1000
_WIDEST_IN_LANES = 8  # of the ln weights of a row whose samples are drawn beside those of others
_WIDE_RANGE = 60  # of ln weights, beyond which their products may leave the range of float64


@np.errstate(divide="ignore")
def scores_of(weights: Array, are_linear: bool) -> Array:
    """ln|weight|."""
    return np.asarray(np.log(np.minimum(np.abs(weights), np.finfo(float).max)) if are_linear else weights.real)


def _network_around(embedding: Embedding, matching: Ints) -> Network:
    edges = np.arange(len(embedding.edges))
    is_matched = np.isin(edges, matching)
    gates = np.zeros(embedding.vertex_count, np.int64)
    gates[embedding.edges[matching]] = 2 * matching[:, None] + [0, 1]
    present, absent = np.where(is_matched, ONE, edges), np.where(is_matched, edges, ONE)
    present[np.equal(*embedding.edges.T)] = ZERO  # no matching has a loop, whose terms would only cancel
    return edge_network(embedding, len(edges), present, absent, gates)


@cached
def _default_reference(embedding: Embedding) -> tuple[Heaviest, Network] | None:
    matching = perfect_matching(embedding.vertex_count, embedding.edges)
    return None if matching is None else (Heaviest(matching, 0, np.zeros(0)), _network_around(embedding, matching))


def binary_scale(xp: Any, rows: Any) -> Any:
    """[row, 1]: log2 of the largest weight, which keeps the atoms in range. A whole number has no gradient."""
    return xp.round(xp.log2(xp.maximum(xp.abs(value_of(rows)).max(axis=1, keepdims=True, initial=0), 2.0**-1000)))


def rungs_around_own_matching(
    route: Reduction, rerouted: Callable[[Array], Reduction | None], quantity: AnyQuantity
) -> list[Rung]:
    """A row that fails around the default matching gets one of its own as the reference."""

    def own_rungs(rows: Rows) -> list[Rung]:
        own = rerouted(np.asarray(rows.scaled())[0]) or route
        in_float64, *longer = float_rungs(own, quantity)
        rungs = [*longer, ball_rung(own, quantity, lambda _: 192)]
        has_failed_in_float64 = own is route
        return rungs if has_failed_in_float64 else [in_float64, *rungs]

    return rerouted_rungs(route, route.network.edge_count, quantity, own_rungs)


def as_states(heaviest_of: Callable[[Array], Heaviest | None], scores: Array) -> tuple[Array, Array]:
    """Find a heaviest matching for each row of scores. Gives them as [row, edge] of 0 and 1, and their errors."""
    states = np.zeros(scores.shape, np.int8)
    errors = np.zeros(len(scores))

    def fill(place: Ints) -> None:
        if (heaviest := heaviest_of(scores[place[0]])) is None:
            raise no_state()
        states[place, heaviest.edges] = 1
        errors[place] = heaviest.error

    workers.map_chunks(fill, workers.chunks_of(np.arange(len(scores)), 1))
    return states, errors


class DimerReduction(Reduction):
    """A factor at a vertex only multiplies Z, so a heaviest matching's potentials can bring all weights below 1."""

    has_diagonal_chain_rule = True

    def __init__(self, embedding: Embedding, heaviest: Heaviest, network: Network, logarithmic: bool) -> None:
        self.embedding, self.heaviest, self.network = embedding, heaviest, network
        self.matching, self.is_polynomial = heaviest.edges, not logarithmic
        self.signature = None if heaviest.potentials.any() else ("dimer", network.digest, logarithmic)

    def _scales(self, xp: Any, rows: Any) -> tuple[Any, Any]:
        """What is taken out of each edge, and the terms that it adds to ln Z. For weights, in powers of two."""
        if self.heaviest.potentials.any():
            whole = np.round(self.heaviest.potentials / (np.log(2) if self.is_polynomial else 1))
            return whole[self.embedding.edges].sum(axis=1)[None], np.tile(whole, (len(rows), 1))
        scale = (
            binary_scale(xp, rows)
            if self.is_polynomial
            else xp.round(value_of(rows).real.max(axis=1, keepdims=True, initial=-1e30))
        )
        return scale, scale * len(self.matching)

    def _without_loops(self, xp: Any, rows: Any) -> Any:
        """The weight of a loop does not count, and must neither set the scale nor overflow."""
        is_loop = np.equal(*self.embedding.edges.T)
        return xp.where(is_loop, 0.0 if self.is_polynomial else -1e30, rows) if is_loop.any() else rows

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        if is_exact(rows):
            return Reduced(rows if self.is_polynomial else np.exp(rows))
        rows = self._without_loops(xp, rows)
        scale, logs = self._scales(xp, rows)
        if self.is_polynomial:
            return Reduced(rows * 2.0**-scale, logs=logs * np.log(2).item())
        return Reduced(xp.exp(rows - scale), logs=logs)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        if not self.is_polynomial:
            return derivatives * reduced.atoms
        if is_exact(rows):
            return derivatives
        xp = namespace_of(rows)
        return derivatives * 2.0 ** -self._scales(xp, self._without_loops(xp, rows))[0]

    def atom_rounding(self, rows: Array) -> Rounding:
        if not (np.isfinite(rows).all() and (rows >= 0).all()) and self.is_polynomial:
            return Rounding.NONE
        return Rounding.HARMLESS

    def on(self, embedding: Embedding, logarithmic: bool) -> "DimerReduction | None":
        return around_any_matching(embedding, logarithmic)

    def rerouted(self, row: Array) -> "DimerReduction | None":
        """The reduction around a typical matching, which is the heaviest under a small random tilt.

        Of many that tie, a solver picks an extreme one, around which a sweep loses more bits the larger the graph is.
        On a surface its symmetry also makes pivots vanish.
        """
        is_tilted = self.embedding.vertex_count >= _FEWEST_VERTICES_TO_TILT or self.embedding.genus > 0
        tilt = is_tilted * _TILT * np.random.default_rng(0).gumbel(size=len(row))
        return self.around_heaviest(scores_of(row, self.is_polynomial) + tilt)

    def around_heaviest(self, scores: Array) -> "DimerReduction | None":
        """Around the heaviest matching, no alternating cycle outweighs the empty subgraph."""
        if len(np.unique(scores)) <= 1 and np.isfinite(scores).all():
            return self
        is_wide = np.ptp(scores[np.isfinite(scores)] / 2 if np.isfinite(scores).any() else [0]) > _WIDE_RANGE / 2
        heaviest = heaviest_matching(self.embedding.vertex_count, self.embedding.edges, scores, bool(is_wide))
        if heaviest is None:
            return None
        network = _network_around(self.embedding, heaviest.edges)
        return DimerReduction(self.embedding, heaviest, network, not self.is_polynomial)

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return rungs_around_own_matching(self, self.rerouted, quantity)

    def likeliest(self, scores: Array) -> tuple[Array, Array]:
        return as_states(lambda own: found.heaviest if (found := self.around_heaviest(own)) else None, scores)

    def changed_along(self, subgraphs: Array) -> Array:
        """Give [..., edge] the matchings that differ from the reference by these subgraphs of the network."""
        count = len(self.embedding.edges)
        return np.asarray(subgraphs[..., :count] ^ np.isin(np.arange(count), self.matching), np.int8)

    @np.errstate(all="ignore")
    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        weights = rows.weights.floats
        scores = scores_of(weights, self.is_polynomial)
        is_narrow = scores.max(axis=1, initial=-np.inf) - scores.min(axis=1, initial=np.inf) <= _WIDEST_IN_LANES
        is_small = drawing.count <= MOST_SAMPLES_IN_LANES and self.embedding.vertex_count < _FEWEST_VERTICES_TO_TILT

        def together(places: Ints) -> Array:
            rngs = drawing.at(places).generators()
            return self.changed_along(
                draw_for_each_row(self, Rows.of(weights[places]), drawing.count, rngs, drawing.tolerance)
            )

        def alone(row: int) -> Array:
            place = np.array([row])
            if (states := thinned_samples(self, rows[place], drawing.at(place))) is not None:
                return states
            if (own := self.rerouted(weights[row])) is None:
                raise no_state()
            rng = np.random.default_rng(drawing.seeds[row])
            return own.changed_along(draw_subgraphs(own, rows[np.array([row])], drawing.count, rng, drawing.tolerance))

        shape = len(rows), drawing.count, weights.shape[1]
        in_lanes = is_narrow & ~may_have_zero_modes(self, rows) & (drawing.batched and is_small)
        return draw_batch(shape, in_lanes, together, alone)

    def rungs_for_log_z(self, demand: Demand) -> list[Rung]:
        *in_floats, in_balls = self.rungs(LogZ(demand))
        if self.is_polynomial and demand.gradient:  # the slope by a rare edge's weight may be large
            return [*in_floats, in_balls]
        early, late = thinning_rungs(self, partial(thinned_log_z, self, demand), demand.curvature)
        return [in_floats[0], early, *in_floats[1:], late, in_balls]


def around_any_matching(embedding: Embedding, logarithmic: bool = False) -> DimerReduction | None:
    """Give the reduction that all rows try first, or None if the graph has no perfect matching."""
    reference = _default_reference(embedding)
    return None if reference is None else DimerReduction(embedding, *reference, logarithmic)
