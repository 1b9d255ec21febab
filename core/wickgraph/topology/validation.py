"""Turning a caller's description of a graph into arrays, or saying what is wrong with it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief


def _label(value: Any, place: str) -> Hashable:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | float) or not isinstance(value, Hashable):
        raise WickgraphError(
            "invalid_graph", f"{place}: {brief(value)} is not a vertex label. Use integers or strings."
        )
    return value


def _listed(values: Any, name: str, expected: str) -> list[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise WickgraphError("invalid_graph", f"{name}: got {brief(values)}. Give {expected}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _end_labels(edges: Any) -> list[Hashable]:
    listed = _listed(edges, "edges", "a list of pairs of vertex labels")
    if set(map(type, listed)) <= {list, tuple} and set(map(len, listed)) == {2}:
        plain = list(chain.from_iterable(listed))
        if set(map(type, plain)) <= {int, str}:
            return plain
    ends: list[Hashable] = []
    for number, edge in enumerate(listed):
        pair = edge if type(edge) in (list, tuple) else _listed(edge, f"edges[{number}]", "a pair of labels")
        if len(pair) != 2:
            raise WickgraphError(
                "invalid_graph",
                f"edges[{number}]: {brief(edge)} is not a pair. Give two labels, and pass weights separately.",
            )
        ends += (_label(end, f"edges[{number}]") for end in pair)
    return ends


def number_vertices(edges: Any, vertices: Any) -> tuple[tuple[Hashable, ...], Ints]:
    """The labels in order, and the edges as pairs of places in that order."""
    if isinstance(edges, np.ndarray) and edges.dtype.kind in "iu" and edges.shape[1:] == (2,):
        if vertices is None:
            distinct, numbers = np.unique(edges, return_inverse=True)
            return tuple(distinct.tolist()), numbers.reshape(-1, 2).astype(np.int64)
        is_numbered = isinstance(vertices, range) and vertices.step == 1
        if is_numbered and ((edges >= vertices.start) & (edges < vertices.stop)).all():
            return tuple(vertices), edges.astype(np.int64) - vertices.start
    ends = _end_labels(edges)
    if vertices is None:
        labels: list[Any] = list(dict.fromkeys(ends))
        if all(isinstance(label, int) for label in labels):
            labels.sort()
    else:
        listed = _listed(vertices, "vertices", "a list of labels")
        labels = [each if type(each) is int else _label(each, f"vertices[{n}]") for n, each in enumerate(listed)]
    number_of = {label: number for number, label in enumerate(labels)}
    if len(number_of) < len(labels):
        repeated = Counter(labels).most_common(1)[0][0]
        raise WickgraphError("invalid_graph", f"vertices: {brief(repeated)} is repeated. List each label once.")
    numbers = np.array([number_of.get(end, -1) for end in ends], np.int64)
    if (numbers < 0).any():
        end = int(np.argmin(numbers))
        raise WickgraphError(
            "invalid_graph", f"edges[{end // 2}]: {brief(ends[end])} is not in vertices. Add it there."
        )
    return tuple(labels), numbers.reshape(-1, 2)


def _by_vertex(values: Any, labels: tuple[Hashable, ...], name: str, code: str) -> list[Any]:
    if isinstance(values, Mapping):
        values = [values[label] for label in labels if label in values]
    listed = _listed(values, name, "one entry for each vertex")
    if len(listed) != len(labels):
        raise WickgraphError(
            code,
            f"{name}: expected {len(labels)} entries, got {len(listed)}. Give one for each vertex, in order.",
        )
    return listed


def ends_of_rotation(rotation: Any, labels: tuple[Hashable, ...], edges: Ints) -> Ints:
    """The ends vertex by vertex. A loop's first mention is its first end."""
    vertex_of_end, end_count = edges.ravel().tolist(), edges.size
    degrees = np.bincount(edges.ravel(), minlength=len(labels)).tolist()
    ends: list[int] = []
    for vertex, around in enumerate(_by_vertex(rotation, labels, "rotation", "invalid_rotation")):
        listed = _listed(around, f"rotation[{vertex}]", "a list of edge indices")
        found: dict[int, None] = {}
        for edge in listed:
            if isinstance(edge, int | np.integer) and 0 <= 2 * edge < end_count:
                first = 2 * int(edge)
                end = first + (vertex_of_end[first] != vertex or first in found)
                if vertex_of_end[end] == vertex:
                    found[end] = None
        if not len(found) == len(listed) == degrees[vertex]:
            expected = (np.flatnonzero(edges.ravel() == vertex) // 2).tolist()
            raise WickgraphError(
                "invalid_rotation",
                f"rotation[{vertex}]: got {brief(listed, 80)}, but vertex {brief(labels[vertex])} has the edges "
                f"{brief(expected, 80)}. List exactly those, counter-clockwise, a loop twice.",
            )
        ends += found
    return np.array(ends, np.int64)


def checked_positions(positions: Any, labels: tuple[Hashable, ...], edges: Ints) -> Array:
    listed = _by_vertex(positions, labels, "positions", "invalid_positions")
    try:
        points = np.array(listed, float).reshape(len(labels), 2)
    except (TypeError, ValueError):
        raise WickgraphError("invalid_positions", "positions: give [x, y] for each vertex.") from None
    if not np.isfinite(points).all():
        vertex = int(np.argmin(np.isfinite(points).all(axis=1)))
        raise WickgraphError("invalid_positions", f"positions[{vertex}] is not finite. Give two finite numbers.")
    collapsed = (points[edges[:, 0]] == points[edges[:, 1]]).all(axis=1) & (edges[:, 0] != edges[:, 1])
    if collapsed.any():
        raise WickgraphError(
            "invalid_positions",
            f"positions: both ends of edge {int(np.argmax(collapsed))} are at one point. Move them apart.",
        )
    return points
