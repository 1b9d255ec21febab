"""The arguments of a differentiable function, in which fields and evidence may be traced."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wickgraph.autodiff.framework import Framework, require_width
from wickgraph.inputs.numbers import read_rows, require_floats
from wickgraph.models.evidence import Coding, read_given
from wickgraph.models.labelled import by_vertex
from wickgraph.runtime.arrays import Array
from wickgraph.topology.graph import Graph, vertex_numbers

NO_COLUMNS = np.zeros(0)


def read_fields(graph: Graph, fields: Any) -> tuple[tuple[int, ...], Array]:
    """The spins that have a field other than 0 in some row, and [row, such spin] their fields."""
    if fields is None:
        return (), np.zeros((1, 0))
    rows = read_rows(by_vertex(graph, fields), graph.vertex_count, "one for each vertex", "fields")
    values = require_floats(rows, "fields").floats
    spins = np.flatnonzero(values.any(axis=0))
    return tuple(spins.tolist()), values[:, spins]


def _holds_traced(framework: Framework, values: Any) -> bool:
    if isinstance(values, list | tuple | Mapping):
        members = values.values() if isinstance(values, Mapping) else values
        return any(_holds_traced(framework, each) for each in members if type(each) not in (float, int))
    return framework.is_traced(values)


def field_operands(framework: Framework, graph: Graph, fields: Any) -> tuple[tuple[int, ...], Any]:
    """As `read_fields`, with any leading axes. A traced array gives all spins a field, and a dict its keys."""
    is_traced = _holds_traced(framework, fields)
    if isinstance(fields, Mapping) and (is_traced or any(getattr(each, "ndim", 0) for each in fields.values())):
        return tuple(vertex_numbers(graph, list(fields), "fields").tolist()), framework.columns(list(fields.values()))
    if is_traced:
        values = framework.array(fields)
        values = framework.xp.broadcast_to(values, (graph.vertex_count,)) if values.ndim == 0 else values
        require_width(values.shape, graph.vertex_count, "one for each vertex", "fields")
        return tuple(range(graph.vertex_count)), values
    if getattr(fields, "ndim", 0) > 2:
        spins, values = read_fields(graph, fields.reshape(-1, fields.shape[-1]))
        return spins, values.reshape(*fields.shape[:-1], len(spins))
    spins, values = read_fields(graph, fields)
    return spins, values[0] if len(values) == 1 else values


def given_operands(framework: Framework, graph: Graph, given: Any, coding: Coding) -> Any:
    """[..., vertex or edge], or no columns without evidence. Traced values are checked when they reach the host."""
    if given is None:
        return NO_COLUMNS
    if not _holds_traced(framework, given):
        return read_given(graph, given, coding)
    if isinstance(given, Mapping):
        column = np.full(coding.count(graph), len(given))
        column[coding.places(graph, list(given))] = np.arange(len(given))
        return framework.columns([*given.values(), coding.free])[..., column]
    if tuple((values := framework.array(given)).shape[-1:]) != (coding.count(graph),):
        raise coding.wrong_shape(graph, values.shape)
    return values
