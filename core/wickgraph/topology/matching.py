"""Perfect matchings and parity problems."""

import numpy as np
import rustworkx
from scipy.sparse import csc_matrix

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.blossoms import perfect_mates


def lightest_of_parallel(vertex_count: int, edges: Ints, costs: Array) -> tuple[Ints, Ints]:
    """One edge for each adjacent pair of vertices, sorted by the pair's key, and those keys."""
    order = np.argsort(costs, kind="stable")
    order = order[edges[order, 0] != edges[order, 1]]
    keys, first = np.unique(np.sort(edges[order], axis=1) @ [vertex_count, 1], return_index=True)
    return order[first], keys


def lightest_join(vertex_count: int, edges: Ints, costs: Array, odd: Array) -> Array:
    """The cheapest set of edges, as a mask, that has odd degree exactly at the vertices `odd`.

    PyMatching rounds the non-negative costs to 24 bits of the largest, unless all are integers in that range.
    """
    import pymatching  # takes half a second, and most calls never get here

    join = np.zeros(len(edges), bool)
    if odd.any():
        chosen, _ = lightest_of_parallel(vertex_count, edges, costs)
        columns = np.repeat(np.arange(len(chosen)), 2)
        incidence = csc_matrix(
            (np.ones(len(columns), np.uint8), (edges[chosen].ravel(), columns)),
            shape=(vertex_count, len(chosen)),
        )
        solver = pymatching.Matching.from_check_matrix(incidence, weights=costs[chosen])
        join[chosen] = solver.decode(odd.astype(np.uint8))
        if (np.bincount(edges[join].ravel(), minlength=vertex_count) % 2 != odd).any():
            raise RuntimeError(f"PyMatching {pymatching.__version__} gave edges of the wrong parity. Upgrade it.")
    return join


def _edges_between(vertex_count: int, edges: Ints, costs: Array, pairs: Array) -> Ints:
    chosen, keys = lightest_of_parallel(vertex_count, edges, costs)
    return np.asarray(chosen[np.searchsorted(keys, np.sort(pairs, axis=1) @ [vertex_count, 1])])


def perfect_matching(vertex_count: int, edges: Ints) -> Ints | None:
    """The edges of some perfect matching, or None if there is none."""
    mates = None if vertex_count % 2 else perfect_mates(vertex_count, edges)
    if mates is None:
        return None
    pairs = np.array([pair for pair in enumerate(mates) if pair[0] < pair[1]], np.int64).reshape(-1, 2)
    return _edges_between(vertex_count, edges, np.ones(len(edges)), pairs)


def heaviest_matching(vertex_count: int, edges: Ints, scores: Array) -> Ints | None:
    """The perfect matching with the largest sum of scores. An edge of score -inf is not used."""
    chosen, _ = lightest_of_parallel(vertex_count, edges, -scores)
    chosen = chosen[np.isfinite(scores[chosen])]
    # The solver is exact on 128-bit integers, which hold a float's 53 bits over a range of 2^40.
    scaled = np.ldexp(scores[chosen], 93 - np.frexp(np.abs(scores[chosen]).max(initial=0))[1])
    graph: rustworkx.PyGraph[int, int] = rustworkx.PyGraph()
    graph.add_nodes_from(range(vertex_count))
    graph.add_edges_from([(a, b, int(s) + 2**94) for (a, b), s in zip(edges[chosen].tolist(), scaled, strict=True)])
    pairs = np.array(list(rustworkx.max_weight_matching(graph, True, weight_fn=int)), np.int64).reshape(-1, 2)
    return _edges_between(vertex_count, edges, -scores, pairs) if pairs.size == vertex_count else None
