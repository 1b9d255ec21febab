"""The edge moments of a caller's data, and whether finite weights can match them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import lsqr

from wickgraph.combinatorics.shortest_paths import lightest_of_parallel
from wickgraph.inputs.numbers import read_real_row, read_rows
from wickgraph.models.evidence import SPINS, Coding
from wickgraph.models.labelled import by_edge
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph

_ROUNDING_OF_A_STEP = 1e-15
_DISTANCES_AT_ONCE = 1 << 20
_MOST_VERTICES_ON_CYCLES = 5000


def diverges(cause: str, edges: Any) -> WickgraphError:
    return WickgraphError(
        "fit_diverges",
        f"The data push a weight to infinity: {cause}. Give l2 above 0, or more data.",
        edges=np.asarray(edges).tolist(),
    )


def _first_bad(is_bad: Array, name: str, complaint: str) -> None:
    if is_bad.any():
        place = "".join(f"[{index}]" for index in np.argwhere(is_bad)[0])
        raise WickgraphError("invalid_data", f"{name}{place} {complaint}.")


def _incidence(graph: Graph) -> csr_array:
    ends = np.arange(2 * graph.edge_count)
    return csr_array(
        (np.ones(len(ends)), (ends >> 1, graph.edge_indices.ravel())), (graph.edge_count, graph.vertex_count)
    )


def read_moments(graph: Graph, is_ising: bool, moments: Any, field_count: int) -> Array:
    layout = "one mean for each edge" + ", and then one for each spin with a field" * bool(field_count)
    means = read_real_row(
        moments if field_count else by_edge(graph, moments), graph.edge_count + field_count, layout, "moments"
    )
    lowest = -1 if is_ising else 0
    _first_bad((means < lowest - 1e-9) | (means > 1 + 1e-9), "moments", f"is out of range. Give {lowest} to 1")
    return np.asarray(means.clip(lowest, 1))


def _unmasked(samples: Any, filler: int) -> tuple[Any, Any]:
    """The samples with `filler` for what is missing, and a mask of that. None and pandas' missing values count."""
    if hasattr(samples, "isna"):
        samples = np.ma.array(samples.fillna(filler).to_numpy(float), mask=samples.isna().to_numpy())
    if isinstance(samples, list) and any(isinstance(row, list) and None in row for row in samples):
        mask = [[each is None for each in row] if isinstance(row, list) else False for row in samples]
        return [
            [filler if each is None else each for each in row] if isinstance(row, list) else row for row in samples
        ], mask
    if isinstance(samples, list | tuple) and samples and all(map(np.ma.isMA, samples)):
        samples = np.ma.stack(samples)
    return (
        (np.ma.filled(samples.astype(float), filler), np.ma.getmaskarray(samples))
        if np.ma.isMA(samples)
        else (samples, False)
    )


def read_samples(graph: Graph, coding: Coding, samples: Any) -> Array:
    """[sample, vertex or edge] int8, in which a missing value is a free one."""
    if coding is SPINS and hasattr(samples, "columns") and set(samples.columns) == set(graph.vertices):
        samples = samples[graph.vertices]
    samples, is_missing = _unmasked(samples, coding.values[1])
    states = read_rows(samples, coding.count(graph), f"one value for each {coding.item.split()[0]}", "samples").floats
    if len(states) == 0:
        raise WickgraphError("invalid_data", "samples is empty. Give at least one.")
    complaint = "is not allowed. Give {} or {}, or mask a missing value".format(*coding.values)
    _first_bad(~np.isin(states, coding.values), "samples", complaint)
    states = np.where(is_missing, coding.free, states.real).astype(np.int8)
    if coding is not SPINS:
        is_wrong = (states @ _incidence(graph) != 1).any(axis=1) & (states != coding.free).all(axis=1)
        _first_bad(is_wrong, "samples", "is not a perfect matching. Cover each vertex once")
    return states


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
    incidence = _incidence(graph)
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
