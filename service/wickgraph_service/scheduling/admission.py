"""Refusing what is past a limit, before anything large is built for it."""

import numpy as np

import wickgraph as wg
from wickgraph.hosting import most_lattice_edges, require_memory
from wickgraph_service.operations.operation import Cost
from wickgraph_service.settings import Settings
from wickgraph_service.wire.fields import GraphSpec, cell_of

_BYTES_PER_EDGE = 2000  # of the plan and its tables
_BYTES_PER_RESULT = 64  # a number in a reply, with its copies and its text


def require(settings: Settings, limit: str, value: float, what: str) -> None:
    if value > (allowed := getattr(settings, f"max_{limit}")):
        raise wg.LimitError(
            f"{limit.split('_')[0]}_limit",
            f"{what} is {value:,.0f}, and the limit is {allowed:,.0f}. Ask for less, or raise "
            f"WICKGRAPH_MAX_{limit.upper()}.",
        )


def admit_spec(settings: Settings, spec: GraphSpec) -> None:
    size = max(0 if part is None else len(part) for part in (spec.edges, spec.vertices))
    if (cell := spec.lattice or spec.cell) and spec.shape:
        size = most_lattice_edges(cell_of(cell), spec.shape, spec.periodic)
    admit_size(settings, size, "graph:")


def admit_size(settings: Settings, size: int, place: str) -> None:
    require(settings, "edges", size, f"{place} the number of edges or vertices")
    require_memory(size * _BYTES_PER_EDGE, "This graph")


def admit_graph(settings: Settings, graph: wg.Graph) -> None:
    require(settings, "edges", max(graph.edge_count, graph.vertex_count), "graph: the number of edges or vertices")
    require(
        settings,
        "degree",
        np.bincount(graph.edge_indices.ravel()).max(initial=0),
        "graph: the largest degree",
    )


def admit_cost(settings: Settings, cost: Cost) -> None:
    require(settings, "batch", cost.rows, "The number of rows or samples")
    require_memory(bytes_of_reply(cost), "This batch")
    require(settings, "seconds", cost.seconds, "The predicted time in seconds")


def bytes_for(graph: wg.Graph) -> int:
    """Give the memory to set aside before work starts. It claims more as it goes."""
    return graph.edge_count * _BYTES_PER_EDGE


def bytes_of_reply(cost: Cost) -> int:
    return cost.numbers * _BYTES_PER_RESULT
