"""Samples of a dimer model: a reference matching, changed along a drawn even subgraph."""

from collections.abc import Sequence

import numpy as np

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.combinatorics.matching import perfect_matching
from wickgraph.models.dimer.reduction import FEWEST_VERTICES_TO_TILT, DimerReduction, no_matching, scores_of
from wickgraph.routes.contraction import Contraction
from wickgraph.routes.states import drawn_states
from wickgraph.routes.subgraphs import MOST_SAMPLES_IN_LANES, draw_batch, draw_for_each_row, draw_subgraphs
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph

_WIDEST_IN_LANES = 8  # of a row's ln weights


def _changed(reduction: DimerReduction, differs: Array) -> Array:
    count = len(reduction.embedding.edges)
    return np.asarray(differs[..., :count] ^ np.isin(np.arange(count), reduction.matching), np.int8)


@np.errstate(all="ignore")
def draw_matchings(
    graph: Graph, route: Route, rows: Rows, count: int, rngs: Sequence[np.random.Generator], batched: bool
) -> Array:
    """[row, sample, edge], with a generator for each row."""
    weights = np.broadcast_to(rows.weights.floats, (len(rows), graph.edge_count))
    scores = scores_of(weights, route.is_polynomial)
    if isinstance(route, Contraction):
        for is_usable in np.unique(np.isfinite(scores), axis=0):
            if perfect_matching(graph.vertex_count, graph.edge_indices[is_usable]) is None:
                raise no_matching()
        return drawn_states(route, weights, count, rngs)[..., : graph.edge_count]
    if not isinstance(route, DimerReduction):
        raise no_matching()
    is_narrow = scores.max(axis=1, initial=-np.inf) - scores.min(axis=1, initial=np.inf) <= _WIDEST_IN_LANES
    suits = batched and count <= MOST_SAMPLES_IN_LANES and graph.vertex_count < FEWEST_VERTICES_TO_TILT

    def together(places: Ints) -> Array:
        return _changed(route, draw_for_each_row(route, Rows.of(weights[places]), count, [rngs[n] for n in places]))

    def alone(row: int) -> Array:
        if (own := route.rerouted(weights[row])) is None:
            raise no_matching()
        return _changed(own, draw_subgraphs(own, rows[np.array([row])], count, rngs[row]))

    return draw_batch((len(rows), count, graph.edge_count), is_narrow & suits, together, alone)
