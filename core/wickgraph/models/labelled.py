"""Weights and fields that come by label, by the name of an attribute, or as one number for all."""

import numbers
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from wickgraph.inputs.numbers import read_numbers
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph, attributes_of, vertex_numbers

Pairs = list[tuple[Any, Any]]


def _is_one_number(values: Any) -> bool:
    if isinstance(values, str):
        with suppress(WickgraphError):
            return bool(read_numbers(values, "weights"))
    return isinstance(values, numbers.Number | Decimal) or getattr(values, "ndim", None) == 0


def _in_order(values: Any, count: int, has_labels: Callable[[Any], bool], order: Callable[[Pairs], list[Any]]) -> Any:
    if _is_one_number(values) and not np.ma.is_masked(values):
        return [np.asarray(values).item() if hasattr(values, "ndim") else values] * count
    if isinstance(values, Mapping):
        return order(list(values.items()))
    if hasattr(values, "columns") and has_labels(values.columns):
        return [order(list(zip(values.columns, row, strict=True))) for row in values.to_numpy().tolist()]
    if hasattr(values, "iloc") and values.ndim == 1 and has_labels(values.index):
        return order(list(values.items()))
    if isinstance(values, list | tuple) and values and hasattr(values[0], "items"):
        return [np.asarray(_in_order(row, count, has_labels, order), object).tolist() for row in values]
    return values


def by_vertex(graph: Graph, values: Any, name: str = "fields") -> Any:
    """In the order of the vertices. One that is left out gets 0."""

    def has_labels(index: Any) -> bool:
        """pandas numbers the entries from 0 if it is given no labels."""
        return list(index) != list(range(graph.vertex_count)) or set(index) == set(graph.vertices)

    def order(pairs: Pairs) -> list[Any]:
        row, places = [0] * graph.vertex_count, vertex_numbers(graph, [label for label, _ in pairs], name).tolist()
        if len(set(places)) < len(places):
            raise WickgraphError("invalid_weights", f"{name}: a vertex occurs twice. Give each one once.")
        for place, (_, value) in zip(places, pairs, strict=True):
            row[place] = value
        return row

    return _in_order(values, graph.vertex_count, has_labels, order)


def _attribute(graph: Graph, name: str) -> list[Any]:
    values = attributes_of(graph).get(name, [None] * graph.edge_count)
    for edge, value in enumerate(values):
        if value is None:
            known = ", ".join(map(brief, attributes_of(graph))) or "none"
            raise WickgraphError(
                "invalid_weights",
                f"weights: {brief(name)} is not a number, nor an attribute of the edge {brief(graph.edges[edge])}. "
                f"Give numbers, or an attribute that every edge has. The graph's are: {known}.",
            )
    return values


def by_edge(graph: Graph, values: Any) -> Any:
    """In the order of the edges. A label is a pair of vertices either way round; parallel edges go in turn."""

    def order(pairs: Pairs) -> list[Any]:
        given = defaultdict(list)
        for label, value in pairs[::-1]:
            if not isinstance(label, tuple) or len(label) not in (2, 3):
                raise WickgraphError(
                    "invalid_weights", f"weights: {brief(label)} is not an edge. Use pairs of vertices."
                )
            given[frozenset(label[:2])].append(value)
        row = []
        for edge in graph.edges:
            if not given[frozenset(edge)]:
                raise WickgraphError(
                    "wrong_weight_count", f"weights: the edge {brief(edge)} has none. Give one for each edge."
                )
            row.append(given[frozenset(edge)].pop())
        for label in (label for label, _ in pairs if given[frozenset(label[:2])]):
            raise WickgraphError(
                "wrong_weight_count", f"weights: {brief(label)} is not an edge, or is given twice. Remove it."
            )
        return row

    if isinstance(values, str) and not _is_one_number(values):
        return _attribute(graph, values)
    return _in_order(values, graph.edge_count, lambda index: any(isinstance(label, tuple) for label in index), order)


def warn_of_unused_weights(graph: Graph) -> None:
    if any(weight is not None and weight != 1 for weight in attributes_of(graph).get("weight", ())):
        warnings.warn(
            'The edges have the attribute "weight", and it is not used. Pass "weight" as the weights to use it, or 1.',
            stacklevel=4,
        )
