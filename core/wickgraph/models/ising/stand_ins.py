"""Cheaper models that have the distribution of a very cold one, but for a small and known chance.

`models.freezing` says how a warmer sweep proves what no longer counts. Whole couplings then stay at that warmer
temperature. For others, the edges that are frozen are contracted, which is decimation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import Outcome, Rung, climb, renumbered
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.combinatorics.handles import surface_embedding
from wickgraph.inputs.numbers import Weights
from wickgraph.models.freezing import (
    FOR_ODDS,
    LARGEST_CHANCE,
    for_a_stand_in,
    log_odds_against,
    rare_events,
    shares_to_try,
    with_states_left_out,
)
from wickgraph.models.ising.strips import is_cold_strip, strip_rung
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.topology.embedding import Embedding, components, lightest_forest

FIRST_WHOLE_BETA = 16  # times the couplings' unit

_MOST_SPINS_LEFT = 0.75


class _Walls(Protocol):
    reference: Array


class SpinModel(Protocol):
    """What is needed here of the high-temperature reduction, whose own rungs use this module."""

    embedding: Embedding
    fixed_spins: int
    seams: Sequence[Array]

    def on(self, embedding: Embedding) -> Any: ...  # another of its kind

    def walls_for(self, rows: Rows) -> _Walls: ...

    def rungs(self, quantity: AnyQuantity) -> list[Rung]: ...

    def settle(self, rows: Rows, demand: Demand) -> Settled: ...


ModelT = TypeVar("ModelT", bound=SpinModel)


@dataclass(frozen=True)
class StandIn(Generic[ModelT]):
    model: ModelT
    row: Rows
    cluster: Ints  # for each spin, the stand-in's spin that it follows
    signs: Ints  # and whether it is the same or the opposite
    edge_of: Ints  # for each edge, the stand-in's, or -1 within a cluster
    products: Ints  # for each edge, the product of its two `signs`
    offset: float  # of ln Z
    chance: float  # a bound on the total variation distance between the two distributions
    gap: float = 0  # of one that is only warmer: all differences of energies are multiples of it
    log_count: float = math.inf  # and ln of its number of ground states is at most this

    def on_edges(self, values: Array, within_clusters: float) -> Array:
        return np.asarray(np.append(values, within_clusters)[self.edge_of] * self.products)

    def log_z(self, demand: Demand, directions: Array | None) -> Outcome:
        row = self.row
        if directions is not None:
            along = np.asarray(directions, float)[0] * self.products
            row = replace(row, directions=np.bincount(self.edge_of + 1, along)[None, 1:])
        own = self.model.settle(row, for_a_stand_in(demand))
        own.log_z += self.offset
        own.error += 2.0**-52 * (abs(self.offset) + np.abs(own.log_z))
        derivatives = [self.on_edges(values, 1 - order) for order, values in enumerate(own.derivatives[0])]
        own.derivatives = np.reshape(derivatives, (1, demand.order, len(self.edge_of)))
        return with_states_left_out(own, self.chance, directions, demand)


def _swept(model: SpinModel, rows: Rows, demand: Demand) -> Settled:
    """For temperatures of one row, without looking for a stand-in again."""
    first, *rest = model.rungs(LogZ(demand))
    is_cold = partial(is_cold_strip, model.embedding, model.fixed_spins)
    on_a_strip = strip_rung(model.embedding, model.fixed_spins, demand)._replace(suits=is_cold)
    with renumbered(np.zeros(len(rows), np.int64)):
        return climb(replace(rows, directions=None), [first, on_a_strip, *rest]).answers  # type: ignore[no-any-return]


def energy_step(embedding: Embedding, whole: Array) -> int:
    """For whole couplings: the energies of any two states differ by a multiple of this."""
    at_spins = np.bincount(embedding.vertex_of_end, whole.repeat(2))
    return 2 * int(np.gcd.reduce(np.r_[at_spins, 2 * whole].astype(np.int64)))


def warmer(model: ModelT, row: Rows, unit: float, energy_bound: float) -> StandIn[ModelT] | None:
    """For couplings that are multiples of `unit`. No state is below `energy_bound`, which counts units too.

    With E the lowest energy, ln Z + beta E falls to the logarithm of its number of states. Its fall between two
    temperatures bounds the chance of the others. And a lower level than E would by itself outweigh Z.
    """
    embedding, whole, beta = model.embedding, np.rint(row.weights.floats[0] / unit), float(row.betas[0, 0])
    step = energy_step(embedding, whole)
    warm = math.copysign(2.0 ** math.ceil(math.log2(FIRST_WHOLE_BETA / unit / 2**0.5)), beta)  # it scales exactly
    aligned = -math.copysign(1, beta) * whole.sum()  # the energy of one state
    while 1.5 * abs(warm) <= abs(beta):
        size = abs(warm) * unit
        tolerance = min(1e-6 / (size * np.abs(whole).sum()), 1e-10)
        pair = _swept(model, replace(row, beta=np.array([[warm / 2], [warm]])), Demand(tolerance))
        energy = aligned + step * round((-2 * (pair.log_z[1] - pair.log_z[0]) / size - aligned) / step)
        entropies = pair.log_z + energy * np.array([size / 2, size])
        fall = abs(entropies[0] - entropies[1]) + 2 * pair.error.sum()
        chance = 4 * fall * math.exp(-step * size / 2)
        is_lowest = energy - step < energy_bound or entropies[1] + 1 < step * size
        if is_lowest and fall < 0.5 and chance <= LARGEST_CHANCE:
            spins, edges = np.arange(embedding.vertex_count), np.arange(len(whole))
            offset = -energy * (abs(beta) - abs(warm)) * unit
            own = replace(row, beta=np.array([[warm]]))
            same = StandIn(model, own, spins, np.ones_like(spins), edges, np.ones_like(edges), offset, chance)
            return replace(same, gap=step * unit, log_count=entropies[1] + pair.error[1])
        warm *= 2
    return None


def log_odds_of_flips(model: SpinModel, row: Rows) -> tuple[Array, Array]:
    """s s' on each edge of a likely state, and a bound on ln of the odds of those that differ there, against it."""
    embedding, couplings = model.embedding, np.asarray(row.scaled())[0]
    settled = _swept(model, row, FOR_ODDS)
    means = settled.gradient[0]
    surest = lightest_forest(embedding.vertex_count, embedding.edges, -np.abs(means))
    products = np.where((means < 0) != surest.around_cycles(embedding.edges, (means < 0).astype(np.int64)), -1, 1)
    free_flips = embedding.component_count - model.fixed_spins
    log_weight = math.fsum(couplings * products) + free_flips * math.log(2)
    return products, log_odds_against(
        log_weight, 2.0**-50 * np.abs(couplings).sum(), (1 - means * products) / 2, settled
    )


def _contracted(model: ModelT, row: Rows, products: Array, is_frozen: Array, chance: float) -> StandIn[ModelT] | None:
    count, edges = model.embedding.vertex_count, model.embedding.edges
    # In the double cover, a spin and its opposite are two vertices, which the frozen edges join to others.
    crossed = edges[is_frozen] + count * (products[is_frozen, None] < 0) * [0, 1]
    sides = components(2 * count, np.r_[crossed, (crossed + count) % (2 * count)])[1].reshape(2, -1)
    signs, names = np.where(sides[0] < sides[1], 1, -1), sides.min(axis=0)
    if model.fixed_spins:
        signs, names = signs * signs[-1], np.where(names == names[-1], 2 * count, names)  # it stays last, and up
    cluster = np.unique(names, return_inverse=True)[1]
    if cluster.max() + 1 > max(_MOST_SPINS_LEFT * count, 1):
        return None
    is_link, edge_of = cluster[edges[:, 0]] != cluster[edges[:, 1]], np.full(len(edges), -1)
    links, edge_of[is_link] = distinct_pairs(cluster[edges[is_link]])
    if (embedding := surface_embedding(int(cluster.max()) + 1, links, model.embedding.genus)) is None:
        return None
    products, sums = signs[edges].prod(axis=1), np.zeros((1, len(links) + 1), object)
    np.add.at(sums[0], edge_of, np.frompyfunc(Fraction, 1, 1)(row.weights.originals[0]) * products.astype(object))
    sums *= Fraction(row.betas[0, 0])
    own = Rows(Weights(sums[:, :-1].astype(float), sums[:, :-1]))
    return StandIn(model.on(embedding), own, cluster, signs, edge_of, products, float(sums[0, -1]), chance)


def decimated(model: ModelT, row: Rows, typical: float, largest_chance: float) -> StandIn[ModelT] | None:
    """`typical` is the size of the row's beta x J."""
    for share in shares_to_try(model.embedding.vertex_count, typical):
        products, log_odds = log_odds_of_flips(model, replace(row, beta=row.betas * share))
        if found := _contracted(model, row, products, *rare_events(log_odds, share, largest_chance)):
            return found
    return None
