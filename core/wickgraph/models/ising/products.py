"""The means of products of spins on any route, as slopes of ln Z by a further weight of 0.

A list of products is an array [product, even number]. The graph's vertex count stands for the apex, and fills it up.
"""

import numpy as np

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import Weights
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.routes.choice import by_contraction, cheapest_allowed, choose
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.topology.planarity import plane_embedding

_SLOPES = Demand(gradient=True, gradient_scale=1, gradient_tolerance=1e-10)


def in_model(model: Conditioned, products: Ints) -> tuple[Ints, Array]:
    """The model's own spins, and which products can have a mean other than 0. Without an apex, odd ones cannot."""
    spins = model.spin_of[products]
    if model.fixed_spins:
        return spins, np.ones(len(spins), bool)
    is_even = (spins == model.free_count).sum(axis=1) % 2 == 0
    return np.where((spins == model.free_count) | ~is_even[:, None], 0, spins), is_even


def with_more_weights(model: Conditioned, rows: Rows, spins: Ints) -> tuple[Route, Rows]:
    """A route and its rows with a further weight of 0 for each product. Only pairs can come several at once."""
    zeros = np.zeros((1, len(spins)))
    longer = Rows(rows.weights.extended(Weights(zeros, zeros)), rows.beta)
    if spins.shape[1] == 2:
        edges = np.r_[model.edges, spins]
        embedding = plane_embedding(model.vertex_count, edges)
        return choose(Spins(model.fixed_spins), model.vertex_count, edges, embedding, len(rows), True).route, longer
    family = Spins(model.fixed_spins, tuple(spins[spins < model.free_count].tolist()) or (0, 0))
    return cheapest_allowed(
        [by_contraction(family, model.vertex_count, model.edges, len(rows), True)], len(rows)
    ).route, longer


def as_slopes(model: Conditioned, rows: Rows, spins: Ints) -> Array:
    """[row, product]: a mean is the slope of ln Z by a weight of 0. The pairs of one spin go together."""
    means, groups = np.zeros((len(rows), len(spins)), rows.dtype), np.arange(len(spins))
    if spins.shape[1] == 2:
        uses = np.bincount(spins.ravel())[spins]
        groups = np.where(uses[:, 0] == uses[:, 1], spins.min(axis=1), np.where(uses[:, 0] > uses[:, 1], *spins.T))
    for group in np.unique(groups):
        own = spins[groups == group]
        added, which = distinct_pairs(own) if spins.shape[1] == 2 else (own, np.zeros(1, np.int64))
        route, longer = with_more_weights(model, rows, added)
        means[:, groups == group] = route.settle(longer, _SLOPES).gradient[:, len(model.edges) + which]
    return means
