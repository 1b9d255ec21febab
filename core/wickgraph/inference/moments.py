"""The edge moments of a caller's data, and whether finite weights can match them."""

from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import lsqr

from wickgraph.combinatorics.shortest_paths import lightest_of_parallel
from wickgraph.inputs.labels import Axis, Vertices, as_text, by_number, in_order
from wickgraph.inputs.numbers import read_real_row
from wickgraph.inputs.states import require_none
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.workers import chunks_of
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph, edges_of

_ROUNDING_OF_A_STEP = 1e-15
_DISTANCES_AT_ONCE = 1 << 20
_SAMPLES_AT_ONCE = 1 << 12
_MOST_VERTICES_ON_CYCLES = 5000


def diverges(cause: str, edges: Any) -> WickgraphError:
    return WickgraphError(
        "fit_diverges",
        f"The data push a weight to infinity: {cause}. Give l2 above 0, or more data.",
        edges=np.asarray(edges).tolist(),
    )


def incidence_of(graph: Graph) -> csr_array:
    ends = np.arange(2 * graph.edge_count)
    return csr_array(
        (np.ones(len(ends)), (ends >> 1, graph.edge_indices.ravel())), (graph.edge_count, graph.vertex_count)
    )


class Terms(Axis):
    """The edges, which are named by their pairs of vertices here, and then the spins that have a field."""

    item = "edge"

    def __init__(self, graph: Graph, field_spins: tuple[int, ...]) -> None:
        self._edges = edges_of(graph)
        self._spins = Vertices(list(map(graph.vertices.__getitem__, field_spins)))
        self.count = self._edges.count + self._spins.count

    def find(self, labels: Sequence[Any]) -> list[int | None]:
        edges = self._edges.find([None if as_text(label).isdecimal() else label for label in labels])
        spins = [None if spin is None else self._edges.count + spin for spin in self._spins.find(labels)]
        return [edge if spin is None else spin for edge, spin in zip(edges, spins, strict=True)]

    def label(self, place: int) -> Any:
        return self._edges.label(place) if place < self._edges.count else self._spins.label(place - self._edges.count)

    def unknown(self, label: Any, name: str) -> WickgraphError:
        message = f"{name}: {brief(label)} is no edge, and no spin with a field. Use pairs of vertices, and vertices."
        return WickgraphError("invalid_data", message)


def terms_of(graph: Graph, field_spins: tuple[int, ...]) -> Axis:
    return Terms(graph, field_spins) if field_spins else edges_of(graph)


def read_moments(graph: Graph, moments: Any, lowest: int, field_spins: tuple[int, ...] = ()) -> Array:
    """Read the mean of each edge's statistic, and then of each spin that has a field."""
    layout = "one mean for each edge" + ", and then one for each spin with a field" * bool(field_spins)
    ordered = in_order(terms_of(graph, field_spins), moments, "moments")
    means = read_real_row(ordered, graph.edge_count + len(field_spins), layout, "moments")
    require_none((means < lowest - 1e-9) | (means > 1 + 1e-9), "moments", f"is out of range. Give {lowest} to 1")
    return np.asarray(means.clip(lowest, 1))


def read_shares(moments: Any, count: int) -> Array:
    """Read the mean of what each term of some tables multiplies."""
    shares = read_real_row(by_number("term", count, moments, "moments"), count, "one share for each term", "moments")
    require_none((shares < -1e-9) | (shares > 1 + 1e-9), "moments", "is out of range. Give 0 to 1")
    return np.asarray(shares.clip(0, 1))


def rows_of_moments(moments: Any) -> list[Any]:
    """Take a batch apart. Each row is read when it is fitted."""
    if hasattr(moments, "iloc") and moments.ndim == 2:
        return [row for _, row in moments.iterrows()]
    is_batch = isinstance(moments, list | tuple) and all(isinstance(row, Sized) for row in moments)
    return list(moments) if is_batch or getattr(moments, "ndim", 1) == 2 else [moments]


def mean_of(statistics: Array, counts: Array) -> Array:
    """Average [sample, weight] over samples that were seen so often. One that never changes keeps its value exactly."""
    totals = sum(counts[part] @ statistics[part] for part in chunks_of(np.arange(len(counts)), _SAMPLES_AT_ONCE))
    return np.asarray(np.clip(totals / counts.sum(), statistics.min(axis=0), statistics.max(axis=0)), float)


def covariance_of(statistics: Array, counts: Array, means: Array) -> Array:
    """Of [sample, weight] statistics, for samples that were seen so often."""
    total = np.zeros((len(means), len(means)))
    for part in chunks_of(np.arange(len(counts)), _SAMPLES_AT_ONCE):
        checkpoint()
        deviations = statistics[part] - means
        total += deviations.T * (counts[part] / counts.sum()) @ deviations
    return total


def require_inside_cut_polytope(labels: list[Any], edges: Ints, means: Array, name_of: Callable[[int], str]) -> bool:
    """Round a cycle the spins disagree an even number of times, so each odd pattern of disagreements misses a state
    by at least one edge. If the data miss one by just one on average, only an infinite weight explains it.
    The nearest odd pattern is a shortest path from a vertex to its copy in a double cover.

    That takes quadratic time, so on a large graph it is left out. Returns whether it was done.
    """
    count = len(labels)
    chosen, _ = lightest_of_parallel(count, edges, means)
    if len(frozen := chosen[np.abs(means[chosen]) == 1]):
        raise diverges(
            f"the spins of {name_of(frozen[0])} always {'agree' if means[frozen[0]] > 0 else 'disagree'}", frozen
        )
    if count > _MOST_VERTICES_ON_CYCLES:
        return len(chosen) == count - components(count, edges)[0]
    disagree, (a, b) = (1 - means[chosen]) / 2, edges[chosen].T.astype(np.int32)
    # Going along one edge and back always has length 1. A small discount on each step lets true cycles win the tie.
    discount = _ROUNDING_OF_A_STEP
    lengths = np.maximum(np.r_[disagree, disagree, 1 - disagree, 1 - disagree] - discount, 1e-300)
    cover = csr_array(
        (lengths, (np.r_[a, a + count, a, a + count], np.r_[b, b + count, b + count, b])), (2 * count,) * 2
    )
    for start in range(0, count, step := _DISTANCES_AT_ONCE // max(count, 1)):
        checkpoint()
        sources = np.arange(start, min(start + step, count))
        distances, previous = csgraph.dijkstra(cover, False, sources, True, limit=1 - 2.5 * discount)
        for row in np.flatnonzero(np.isfinite(distances[sources - start, sources + count]))[:1]:
            walk = [sources[row] + count]
            while walk[-1] != sources[row]:
                walk.append(previous[row, walk[-1]])
            cycle = np.array(walk[1:]) % count
            named = brief([labels[vertex] for vertex in cycle], 120)
            raise diverges(
                f"round the cycle {named}, the moments reach or pass what any distribution allows",
                np.flatnonzero(np.isin(edges, cycle).all(axis=1)),
            )
    return True


def resolution_of(means: Array) -> float:
    """Half a unit of the last digit, if the means look rounded to 3 digits or more."""
    for digits in range(2, 14):
        if (np.abs(means - np.round(means, digits)) <= 4e-16).all():
            return 0.5 * 10.0**-digits * (digits > 2)
    return 2.0**-25 * bool((means.astype(np.float32) == means).all())


def covering_each_vertex(graph: Graph, means: Array, resolution: float) -> Array:
    """The nearest moments that add up to 1 at each vertex. Without that the likelihood has no maximum."""
    incidence = incidence_of(graph)
    errors = 1 - means @ incidence
    if (is_off := np.abs(errors) > np.maximum(1e-3, resolution * incidence.sum(axis=0))).any():
        raise WickgraphError(
            "invalid_data",
            f"moments: the edges of vertex {brief(graph.vertices[is_off.argmax()])} do not add up to 1. "
            "Give the edges' probabilities in a perfect matching.",
        )
    deviations = np.sqrt(means)  # so that a small chance stays above 0
    steps = lsqr((incidence * deviations[:, None]).T, errors, atol=1e-12, btol=1e-12, iter_lim=20 * len(errors))[0]
    return np.asarray(np.clip(means + deviations * steps, 0, 1))
