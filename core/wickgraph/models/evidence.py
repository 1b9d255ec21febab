"""Reading `given`, and working through a batch whose rows fix different spins or edges."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.inputs.numbers import read_numbers
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph, vertex_numbers

T = TypeVar("T")


class Coding(NamedTuple):
    """How a model's states and evidence are written."""

    item: str
    values: tuple[int, int]
    free: int

    def count(self, graph: Graph) -> int:
        return graph.vertex_count if self is SPINS else graph.edge_count

    def places(self, graph: Graph, keys: list[Any], name: str = "given") -> Ints:
        if self is SPINS:
            return vertex_numbers(graph, keys, name)
        for key in keys:
            if not isinstance(key, int | np.integer) or not 0 <= key < graph.edge_count:
                message = f"{name}: {brief(key)} is not the index of an edge. Give 0 to {graph.edge_count - 1}."
                raise WickgraphError("invalid_evidence", message)
        return np.array(keys, np.int64)

    def wrong_shape(self, graph: Graph, shape: Any) -> WickgraphError:
        return WickgraphError(
            "invalid_evidence",
            f"given: got the shape {tuple(shape)}. Give a dict by {self.item}, or {self.count(graph)} numbers in each "
            f"row, with {self.free} for a free one.",
        )


SPINS, DIMERS = Coding("vertex", (-1, 1), 0), Coding("edge index", (0, 1), -1)


def read_given(graph: Graph, given: Any, coding: Coding) -> Array:
    """[..., vertex or edge] int8. A masked entry is free."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if hasattr(given, "columns") or is_series:
        given = {key: np.asarray(values) for key, values in given.items()}
    if isinstance(given, Mapping):
        places = coding.places(graph, list(given))
        columns = [read_numbers(value, f"given[{brief(key)}]").floats for key, value in given.items()]
        if len(shapes := {column.shape for column in columns} - {()}) > 1:
            raise coding.wrong_shape(graph, max(shapes))
        values = np.full((*max(shapes, default=()), coding.count(graph)), coding.free, np.result_type(1.0, *columns))
        for place, column in zip(places, columns, strict=True):
            values[..., place] = column
    else:
        values = read_numbers(
            np.ma.filled(given.astype(float), coding.free) if np.ma.isMA(given) else given, "given"
        ).floats
    if values.shape[-1:] != (coding.count(graph),):
        raise coding.wrong_shape(graph, values.shape)
    if len(wrong := np.argwhere(~np.isin(values, (*coding.values, coding.free)))):
        place = brief(graph.vertices[wrong[0, -1]]) if coding is SPINS else wrong[0, -1]
        raise WickgraphError(
            "invalid_evidence",
            f"given: {coding.item} {place} has {values[tuple(wrong[0])]:g}. Give {coding.values[0]} or "
            f"{coding.values[1]}, or {coding.free} to leave it free.",
        )
    return values.real.astype(np.int8)


def given_rows(graph: Graph, given: Any, coding: Coding) -> Array | None:
    """[row, vertex or edge], or None."""
    if given is None:
        return None
    if (values := read_given(graph, given, coding)).ndim > 2:
        raise coding.wrong_shape(graph, values.shape)
    return np.atleast_2d(values)


def common_length(**parts: Any) -> int:
    """Of a batch whose parts each have one row for all, or one for each."""
    lengths = {name: len(part) for name, part in parts.items() if part is not None}
    count = next((length for length in lengths.values() if length != 1), 1)
    for name, length in lengths.items():
        if length not in (1, count):
            message = f"{name}: expected 1 or {count} rows, got {length}. Give one for all or one for each."
            raise WickgraphError("invalid_weights", message)
    return count


def _joined(parts: list[Any], order: Ints) -> Any:
    """Arrays, lists and records of those. A name, such as that of a method, lists its variants."""
    first = parts[0]
    if first is None or isinstance(first, str):
        return first and ", ".join(dict.fromkeys(parts))
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)[order]
    if isinstance(first, list):
        flat = [each for part in parts for each in part]
        return [flat[place] for place in order]
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(_joined(list(each), order) for each in zip(*parts, strict=True))
    return dataclasses.replace(
        first, **{name: _joined([vars(each)[name] for each in parts], order) for name in vars(first)}
    )


def by_pattern(patterns: Array, count: int, work: Callable[[Array, Ints | None], T]) -> T:
    """Call `work` with each distinct row of masks and the places of its rows, or with None if all have it."""
    groups: dict[bytes, list[int]] = {}
    for place, pattern in enumerate(np.packbits(patterns, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(place)
    if len(groups) <= 1:
        return work(np.asarray(patterns.any(axis=0)), None)

    def work_on(places: Ints) -> Any:
        with renumbered(places):
            return work(patterns[places[0]], places)

    parts = workers.map_chunks(work_on, [np.array(places) for places in groups.values()])
    return _joined(parts, inverse_permutation(np.concatenate(list(groups.values()))))  # type: ignore[no-any-return]
