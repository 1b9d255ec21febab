"""Refusing what is past a limit, before anything large is built for it."""

import numpy as np

import wickgraph as wg
from wickgraph.runtime.budget import require_memory
from wickgraph_service import schemas
from wickgraph_service.settings import Settings

_EDGES_PER_CELL = {"square": 2, "triangular": 3, "honeycomb": 3}
_BYTES_PER_EDGE = 2000  # of the plan and its tables
_BYTES_PER_RESULT = 64  # a number in a reply, with its copies and its text


def require(settings: Settings, limit: str, value: float, what: str) -> None:
    if value > (allowed := getattr(settings, f"max_{limit}")):
        raise wg.LimitError(
            f"{limit.split('_')[0]}_limit",
            f"{what} is {value:,.0f}, and the limit is {allowed:,.0f}. Ask for less, or raise "
            f"WICKGRAPH_MAX_{limit.upper()}.",
        )


def admit_spec(settings: Settings, spec: schemas.GraphSpec) -> None:
    size = max(len(spec.edges or ()), len(spec.vertices or ()))
    if spec.lattice and spec.shape:
        size = spec.shape[0] * spec.shape[1] * _EDGES_PER_CELL[spec.lattice]
    require(settings, "edges", size, "graph: the number of edges or vertices")
    require_memory(size * _BYTES_PER_EDGE, "This graph")


def admit_graph(settings: Settings, graph: wg.Graph) -> None:
    require(settings, "edges", max(graph.edge_count, graph.vertex_count), "graph: the number of edges or vertices")
    require(
        settings,
        "degree",
        np.bincount(graph.edge_indices.ravel()).max(initial=0),
        "graph: the largest degree",
    )


def rows_in(values: object, depth: int) -> int:
    """How many rows a field has, if one row has this depth."""
    if isinstance(values, np.ndarray):
        return len(values) if values.ndim > depth else 1
    is_batch = isinstance(values, list) and len(values) > 0 and (depth == 0 or isinstance(values[0], list))
    return len(values) if isinstance(values, list) and is_batch else 1


def row_count(request: schemas.Request) -> int:
    depths = {"weights": 1, "log_weights": 1, "fields": 1, "beta": 0, "temperatures": 0}
    return max(rows_in(getattr(request, name, None), depth) for name, depth in depths.items())


def predicted_seconds(request: schemas.Request, graph: wg.Graph) -> float:
    """In float64 on a few cores, and on the low side: it only has to stop what is hopeless."""
    edges, is_bound = graph.edge_count, isinstance(request, schemas.BoundRequest)
    sweep = (3e-7 * edges + 3e-9 * edges**1.5) * (1 if is_bound else 4**graph.genus)
    if getattr(request, "model", "") == "wick":
        sweep += 1e-9 * float(np.sum(np.bincount(graph.edge_indices.ravel()) ** 3.0))
    repeats = 1 + len(getattr(request, "pairs", None) or ()) + (0 if is_bound else 2 * getattr(request, "count", 0))
    return float(sweep * row_count(request) * repeats)


def admit_request(settings: Settings, request: schemas.Request, graph: wg.Graph) -> float:
    """Returns the predicted time."""
    rows = max(row_count(request), getattr(request, "count", 0))
    require(settings, "batch", rows, "The number of rows or samples")
    require_memory(
        rows * (graph.edge_count + len(getattr(request, "pairs", None) or ())) * _BYTES_PER_RESULT,
        "This batch",
    )
    seconds = predicted_seconds(request, graph)
    require(settings, "seconds", seconds, "The predicted time in seconds")
    return seconds
