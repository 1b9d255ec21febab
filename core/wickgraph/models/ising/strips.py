"""Spins by contraction, which is the way round a long strip's Pfaffian.

In the cold, or with a seam or a far pair of spins, that Pfaffian cancels in proportion to the strip's length. A
contraction has no signs, and its cost depends on the width alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from wickgraph.accuracy.ladder import Outcome, Rung, none_good
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import Weights
from wickgraph.routes.choice import Family, ReductionT, contraction_within
from wickgraph.routes.factors import Factors
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, adjacency

COLD_STRIP = 4  # the mean |K|, from which a contraction costs less than long dual numbers
FROZEN_STRIP = 16  # and less than any long numbers or a stand-in

_SHORTEST = 100  # its spins over its width
_WIDEST = 16
_SECONDS_FOR_A_SPIN = 4e-4  # about what long numbers and their matching take


@dataclass(frozen=True)
class SpinFactors(Family[ReductionT]):
    fixed_spins: int = 0  # 1 if the last one is the apex that stands for fields
    product: tuple[int, ...] = ()  # free spins whose product has one more weight, for contraction alone

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        free = vertex_count - self.fixed_spins
        factors = Factors([2] * free, logarithmic=True)
        for edge, ends in enumerate(edges.tolist()):
            spins = [spin for spin in ends if spin < free]
            factors.add(spins, 1, edge, [1, -1, -1, 1][: 2 ** len(spins)])
        if self.product:
            factors.sizes.append(2)
            factors.add([free], 1, len(edges), [1, -1])
            factors.add_rule([(spin, (0, 1)) for spin in (*self.product, free)], int.__xor__, range(2), 0)
        return factors


@cached
def is_strip(embedding: Embedding, fixed_spins: int) -> bool:
    """Say whether the free spins have an order in which all neighbours are near each other."""
    count = embedding.vertex_count - fixed_spins
    edges = embedding.edges[(embedding.edges < count).all(axis=1)]
    if len(edges) < _SHORTEST:
        return False
    place = inverse_permutation(csgraph.reverse_cuthill_mckee(adjacency(count, edges), symmetric_mode=True))
    return bool(np.abs(np.diff(place[edges])).max() <= min(_WIDEST, count / _SHORTEST + 2))


@np.errstate(all="ignore")
def is_cold_strip(embedding: Embedding, fixed_spins: int, rows: Rows, coldness: float = COLD_STRIP) -> Array:
    """Say [row] whether the graph is a strip, and the mean |K| is above `coldness`."""
    sizes = np.abs(np.asarray(rows.scaled()))
    is_cold = sizes.sum(axis=1) > coldness * sizes.shape[1]
    return np.asarray(is_cold & (is_cold.any() and is_strip(embedding, fixed_spins)))


def strip_contraction(embedding: Embedding, fixed_spins: int, rows: Rows, with_fields: bool = False) -> Route | None:
    """Give the contraction, if the graph is a strip on which it costs these rows less than long numbers would."""
    if rows.is_complex or not is_strip(embedding, fixed_spins):
        return None
    count, edges = embedding.vertex_count, embedding.edges
    if with_fields:
        free = count - fixed_spins
        count, edges, fixed_spins = free + 1, np.r_[edges, np.c_[np.arange(free), np.full(free, free)]], 1
    seconds = _SECONDS_FOR_A_SPIN * count * len(rows)
    return contraction_within(seconds, SpinFactors[Reduction](fixed_spins), count, edges, len(rows))


def strip_rung(embedding: Embedding, fixed_spins: int, demand: Demand) -> Rung:
    """Make the rung for ln Z and its derivatives."""

    def attempt(rows: Rows) -> Outcome:
        route = strip_contraction(embedding, fixed_spins, rows)
        return none_good(rows) if route is None else route.in_floats(rows, demand)

    return Rung(attempt)


def means_on_strip(embedding: Embedding, fixed_spins: int, row: Rows, source: int, atol: float) -> Array | None:
    """Give [spin] the correlations with one spin to an absolute error, as slopes by fields of 0.

    The source is the apex if there is one. Otherwise a field h on it gives each spin tanh h times its correlation.
    """
    free = embedding.vertex_count - fixed_spins
    if (fixed_spins and source != free) or not row.betas.all():
        return None
    if (route := strip_contraction(embedding, fixed_spins, row, with_fields=True)) is None:
        return None
    fields = (np.arange(free)[None] == source) / row.betas
    demand = Demand(gradient=True, gradient_scale=1, gradient_tolerance=atol / 2)
    settled, good = route.in_floats(Rows(row.weights.extended(Weights(fields, fields)), row.beta), demand)
    return np.append(settled.gradient[0, -free:] / (1 if fixed_spins else np.tanh(1)), 1) if good[0] else None
