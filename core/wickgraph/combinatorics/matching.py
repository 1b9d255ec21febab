"""Perfect matchings."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import rustworkx

from wickgraph.combinatorics.assignment import cheapest_assignment
from wickgraph.combinatorics.blossoms import perfect_mates
from wickgraph.combinatorics.joins import rounded_join
from wickgraph.combinatorics.shortest_paths import lightest_of_parallel
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.stoppable import stoppable
from wickgraph.topology.embedding import components

_MOST_VERTICES_EXACTLY = 300
_MOST_VERTICES_IN_LONG_INTEGERS = 120
_MOST_WORK_TO_MATCH_HERE = 500_000  # edges x vertices; rustworkx holds the GIL, and up to here its worst time is short


def _edges_between(vertex_count: int, edges: Ints, costs: Array, pairs: Array) -> Ints:
    chosen, keys = lightest_of_parallel(vertex_count, edges, costs)
    return np.asarray(chosen[np.searchsorted(keys, np.sort(pairs, axis=1) @ [vertex_count, 1])])


def perfect_matching(vertex_count: int, edges: Ints) -> Ints | None:
    """The edges of some perfect matching, or None if there is none."""
    mates = None if vertex_count % 2 else perfect_mates(vertex_count, edges)
    if mates is None:
        return None
    pairs = np.c_[np.arange(vertex_count), mates][np.arange(vertex_count) < mates]
    return _edges_between(vertex_count, edges, np.ones(len(edges)), pairs)


class Heaviest(NamedTuple):
    edges: Ints
    error: float  # no matching's sum of scores is larger by more than this
    potentials: Array  # of the vertices: no edge scores more than its two, and the matching's about as much


def _within_reach(scores: Array, found: Heaviest) -> Array | None:
    """The scores without those too low for any better matching, if that makes the rounding much finer."""
    with np.errstate(all="ignore"):
        reach = 2 * (scores.max() - scores[found.edges]).sum()
        kept = np.where(scores.max() - scores <= reach, scores, -np.inf)
    sizes = [np.abs(each[np.isfinite(each)]).max() for each in (kept, scores)]
    return kept if sizes[0] < sizes[1] / 1024 else None


def exactly_heaviest_matching(vertex_count: int, edges: Ints, scores: Array) -> Heaviest:
    """The perfect matching with the largest sum of scores, in cubic time. There must be one that avoids -inf."""
    is_long = vertex_count * len(edges) > _MOST_WORK_TO_MATCH_HERE
    found = stoppable(_by_blossoms, vertex_count, edges, scores, is_long=is_long)
    if found.error and (kept := _within_reach(scores, found)) is not None:
        return exactly_heaviest_matching(vertex_count, edges, kept)
    spread = np.abs(np.diff(np.unique(scores[np.isfinite(scores)]) / 2)).min(initial=np.inf)
    if found.error > spread / 1024 and vertex_count <= _MOST_VERTICES_IN_LONG_INTEGERS:
        return stoppable(_in_long_integers, vertex_count, edges, scores, is_long=is_long)
    return found


def _usable(vertex_count: int, edges: Ints, scores: Array) -> Ints:
    chosen, _ = lightest_of_parallel(vertex_count, edges, -scores)
    return chosen[np.isfinite(scores[chosen])]


def _of_pairs(vertex_count: int, edges: Ints, scores: Array, pairs: set[tuple[int, int]], error: float) -> Heaviest:
    matched = _edges_between(vertex_count, edges, -scores, np.array(list(pairs), np.int64).reshape(-1, 2))
    return Heaviest(matched, error, np.zeros(vertex_count))


def _by_blossoms(vertex_count: int, edges: Ints, scores: Array) -> Heaviest:
    """The solver works on 128-bit integers, which hold a float's 53 bits over a range of 2^40."""
    chosen = _usable(vertex_count, edges, scores)
    shift = 93 - int(np.frexp(np.abs(scores[chosen]).max(initial=0))[1])
    scaled = np.trunc(np.ldexp(scores[chosen], shift))
    graph: rustworkx.PyGraph[int, int] = rustworkx.PyGraph()
    graph.add_nodes_from(range(vertex_count))
    graph.add_edges_from([(a, b, int(s) + 2**94) for (a, b), s in zip(edges[chosen].tolist(), scaled, strict=True)])
    error = vertex_count * float(np.abs(np.ldexp(scaled, -shift) - scores[chosen]).max(initial=0))
    return _of_pairs(vertex_count, edges, scores, rustworkx.max_weight_matching(graph, True, weight_fn=int), error)


def _in_long_integers(vertex_count: int, edges: Ints, scores: Array) -> Heaviest:
    """Slow, but exact for any floats."""
    import networkx

    chosen = _usable(vertex_count, edges, scores)
    whole = [int(Fraction(score) * 2**1074) + 2**2100 for score in scores[chosen].tolist()]
    graph = networkx.Graph((a, b, {"weight": each}) for (a, b), each in zip(edges[chosen].tolist(), whole, strict=True))
    return _of_pairs(vertex_count, edges, scores, networkx.max_weight_matching(graph, maxcardinality=True), 0.0)


def _relaxation(vertex_count: int, edges: Ints, scores: Array) -> tuple[Array, Array]:
    """The heaviest fractional matching, and the potentials that prove it."""
    middle, unit = scores.max() / 2 + scores.min() / 2, max(scores.max() / 2 - scores.min() / 2, 1e-280)
    costs, both_ways = (middle - scores) / unit, np.r_[edges, edges[:, ::-1]]
    sides = components(2 * vertex_count, both_ways + np.array([0, vertex_count]))[1].reshape(2, -1)
    # In the double cover, a bipartite component has two copies. One is enough, and its optimum is never fractional.
    is_kept = sides[0, both_ways[:, 0]] <= sides[1, both_ways[:, 0]]
    are_used = np.stack([sides[0] <= sides[1], sides[1] <= sides[0]])
    numbers = np.cumsum(are_used, axis=1) - 1
    pairs, taken = numbers[[0, 1], both_ways[is_kept]], np.zeros(len(both_ways))
    taken[is_kept], prices = cheapest_assignment(are_used[0].sum(), pairs, np.tile(costs, 2)[is_kept])
    copies = are_used.sum(axis=0)
    prices = (np.take_along_axis(prices, numbers, 1) * are_used).sum(axis=0) / copies
    return taken.reshape(2, -1).sum(axis=0) / copies[edges[:, 0]], middle / 2 - prices * unit


def _by_joins(vertex_count: int, edges: Ints, slack: Array, toll: float) -> tuple[Array, float]:
    """With a high enough toll on every edge, the lightest join of all vertices is a perfect matching."""
    while True:
        budget.checkpoint()
        costs = np.minimum(slack / toll, 16) + 1
        join, rounding = rounded_join(vertex_count, edges, costs, np.ones(vertex_count, bool))
        if 2 * join.sum() == vertex_count and costs[join].max() < 17:
            return join, toll * vertex_count * max(2 * rounding, 17 * 2.0**-24)
        toll *= 2


def heaviest_matching(vertex_count: int, edges: Ints, scores: Array, with_potentials: bool) -> Heaviest | None:
    """None if no perfect matching avoids the scores of -inf. The potentials may be 0 unless they are asked for."""
    chosen = _usable(vertex_count, edges, scores)
    if perfect_matching(vertex_count, edges[chosen]) is None:
        return None
    is_small, potentials = vertex_count <= _MOST_VERTICES_EXACTLY, np.zeros(vertex_count)
    if len(chosen) and (with_potentials or not is_small):
        shares, potentials = _relaxation(vertex_count, edges[chosen], scores[chosen])
    if is_small:
        return exactly_heaviest_matching(vertex_count, edges, scores)._replace(potentials=potentials)
    slack, taken = potentials[edges[chosen]].sum(axis=1) - scores[chosen], shares > 0.75
    error = float(vertex_count * np.abs(np.r_[slack[taken], slack.min()]).max() + np.abs(potentials * 2.0**-51).sum())
    if 2 * taken.sum() < vertex_count:  # the relaxation has odd cycles
        if vertex_count <= 4 * _MOST_VERTICES_EXACTLY:
            return exactly_heaviest_matching(vertex_count, edges, scores)._replace(potentials=potentials)
        taken, rounding = _by_joins(
            vertex_count, edges[chosen], np.maximum(slack, 0), float(np.mean(np.abs(slack))) / 4 or 1e-280
        )
        error += rounding
    found = Heaviest(chosen[taken], error, potentials)
    kept = _within_reach(scores, found)
    return found if kept is None else heaviest_matching(vertex_count, edges, kept, with_potentials)
