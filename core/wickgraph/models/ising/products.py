"""The means of products of spins, marginals included, on whatever route a model takes.

A list of products is an array [product, even number]. The graph's vertex count stands for the apex, and fills it up.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.conditioned import Conditioned, Part
from wickgraph.models.ising.correlations import Correlation, settle_pairs
from wickgraph.models.ising.many_pairs import pair_correlations
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.routes.choice import by_contraction, cheapest_allowed, choose
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs, enumerate_runs
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, vertex_numbers
from wickgraph.topology.planarity import plane_embedding

_SLOPES = Demand(gradient=True, gradient_scale=1, gradient_tolerance=1e-10)


def read_products(graph: Graph, pairs: Any) -> Ints:
    if isinstance(pairs, str) and pairs == "all":
        require_memory(100 * graph.vertex_count**2, "The whole correlation matrix")
        return np.indices((graph.vertex_count,) * 2).reshape(2, -1).T
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise WickgraphError("invalid_pairs", 'pairs: give a list of pairs of vertex labels, or "all".')
    listed = pairs.tolist() if hasattr(pairs, "tolist") else list(pairs)
    for number, pair in enumerate(listed):
        if not isinstance(pair, list | tuple):
            raise WickgraphError("invalid_pairs", f"pairs[{number}] is not a list of spins. Give vertex labels.")
    lengths = np.array(list(map(len, listed)), np.int64)
    width = (int(lengths.max(initial=2)) + 1) // 2 * 2
    require_memory(32 * len(listed) * width, "These products of spins")
    products = np.full((len(listed), width), graph.vertex_count)
    products[enumerate_runs(lengths)] = vertex_numbers(graph, [label for pair in listed for label in pair], "pairs")
    return products


def single_spins(graph: Graph) -> Ints:
    return np.stack([np.arange(graph.vertex_count), np.full(graph.vertex_count, graph.vertex_count)], axis=1)


def in_model(model: Conditioned, products: Ints) -> tuple[Ints, Array]:
    """The model's own spins, and which products can have a mean other than 0. Without an apex, odd ones cannot."""
    spins = model.spin_of[products]
    if model.fixed_spins:
        return spins, np.ones(len(spins), bool)
    is_even = (spins == model.free_count).sum(axis=1) % 2 == 0
    return np.where((spins == model.free_count) | ~is_even[:, None], 0, spins), is_even


def _with_more_weights(model: Conditioned, rows: Rows, spins: Ints) -> tuple[Route, Rows]:
    """A route and its rows with a further weight of 0 for each product. Only pairs can come several at once."""
    longer = replace(rows, weights=rows.weights.extended(np.zeros((1, len(spins)))))
    if spins.shape[1] == 2:
        edges = np.r_[model.edges, spins]
        embedding = plane_embedding(model.vertex_count, edges)
        return choose(Spins(model.fixed_spins), model.vertex_count, edges, embedding, len(rows), True).route, longer
    family = Spins(model.fixed_spins, tuple(spins[spins < model.free_count].tolist()) or (0, 0))
    return cheapest_allowed(
        [by_contraction(family, model.vertex_count, model.edges, len(rows), True)], len(rows)
    ).route, longer


def _as_slopes(model: Conditioned, rows: Rows, spins: Ints) -> Array:
    """[row, product]: a mean is the slope of ln Z by a weight of 0. The pairs of one spin go together."""
    means, groups = np.zeros((len(rows), len(spins))), np.arange(len(spins))
    if spins.shape[1] == 2:
        uses = np.bincount(spins.ravel())[spins]
        groups = np.where(uses[:, 0] == uses[:, 1], spins.min(axis=1), np.where(uses[:, 0] > uses[:, 1], *spins.T))
    for group in np.unique(groups):
        own = spins[groups == group]
        added, which = distinct_pairs(own) if spins.shape[1] == 2 else (own, np.zeros(1, np.int64))
        route, longer = _with_more_weights(model, rows, added)
        means[:, groups == group] = route.settle(longer, _SLOPES).gradient[:, len(model.edges) + which]
    return means


def product_means(part: Part, route: Route, products: Ints, tolerance: float, atol: float) -> Array:
    """[row, product]."""
    require_memory(8 * len(part.rows) * len(products), "These correlations")
    (spins, may_count), means = in_model(part.model, products), np.zeros((len(part.rows), len(products)))
    is_pair = (products[:, 2:] == part.model.graph.vertex_count).all(axis=1)
    for is_chosen, own in ((may_count & is_pair, spins[:, :2]), (may_count & ~is_pair, spins)):
        if not (is_chosen.any() and part.model.free_count):
            means[:, is_chosen] = 1
        elif isinstance(route, HighTemperature):
            means[:, is_chosen] = pair_correlations(route, part.rows, own[is_chosen], tolerance, atol)
        else:
            means[:, is_chosen] = _as_slopes(part.model, part.rows, own[is_chosen])
    return np.asarray(means * part.spin_signs[:, products].prod(axis=2))


def own_product(part: Part, route: Route, products: Ints, order: int) -> Array:
    """For a product in each row: [row, 1] its mean, or [row, weight] its derivative of this order."""
    spins, may_count = in_model(part.model, products)
    factors = np.take_along_axis(part.spin_signs, products, axis=1).prod(axis=1) * may_count
    if isinstance(route, HighTemperature):
        answers = settle_pairs(route, Correlation(order), replace(part.rows, cases=spins))
    elif order == 2:
        raise WickgraphError("unsupported_output", "Only a Pfaffian gives the second derivatives of a correlation.")
    else:
        answers, width = np.zeros((len(spins), len(part.model.edges) if order else 1)), len(part.model.edges)
        for own in np.unique(spins, axis=0):
            places = np.flatnonzero((spins == own).all(axis=1))
            rows = part.rows[places] if len(part.rows) > 1 else part.rows
            if order == 0:
                answers[places] = _as_slopes(part.model, rows, own[None])
                continue
            added, longer = _with_more_weights(part.model, rows, own[None])
            along = replace(longer, directions=np.eye(1, width + 1, width))
            answers[places] = added.settle(along, CURVATURE_ALONE).curvature[:, :width]
    return np.asarray(answers * factors[:, None] * (part.signs if order else 1))
