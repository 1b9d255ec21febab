"""Gauge transformations of edge-binary models, which leave Z unchanged.

A gauge is an array [edge, 2, 2, 2]: for each edge [a, b], the matrices G_ab and G_ba of the paper's Eq. Gauge1.
They may be complex. Tables are rows in the layout of `wickgraph.Tables`, and edge tables are [edge, 2, 2].
"""

from typing import Any

import numpy as np

from wickgraph.models.tables import vertex_tables
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.weights import Weights, read_numbers, read_rows, require_floats
from wickgraph.topology.graph import as_graph

__all__ = ["apply", "arrow_edge_tables", "arrow_gauge", "compose", "flip_gauge", "ice_gauge", "invert"]

TABLE_LAYOUT = "2^degree values for each vertex"


def read_matrices(values: Any, shape: tuple[int, ...], name: str) -> Weights:
    matrices = require_floats(read_numbers(values, name), name)
    if matrices.floats.shape != shape and not matrices.floats.size == shape[0] == 0:
        each = "two 2 x 2 matrices" if len(shape) == 4 else f"one {shape[1]} x {shape[1]} matrix"
        raise WickgraphError(
            "invalid_gauge",
            f"{name}: expected the shape {shape}, got {matrices.floats.shape}. Give {each} for each edge.",
        )
    return Weights(*(part.reshape(shape) for part in matrices))


def read_gauge(gauge: Any, edge_count: int) -> Weights:
    matrices = read_matrices(gauge, (edge_count, 2, 2, 2), "gauge")
    with np.errstate(all="ignore"):
        singular = np.argwhere(~np.isfinite(vertex_tables.inverse_of(matrices.floats)).all(axis=(2, 3)))
    if len(singular):
        raise WickgraphError(
            "invalid_gauge", "gauge[{}][{}] is singular. Give invertible matrices.".format(*singular[0])
        )
    return matrices


def require_skew_orthogonal(gauge: Array) -> None:
    first, second = gauge[:, 0].swapaxes(1, 2), gauge[:, 1]
    broken = (np.abs(first @ second - np.eye(2)) > 1e-9 * (1 + np.abs(first) @ np.abs(second))).any(axis=(1, 2))
    if broken.any():
        raise WickgraphError(
            "invalid_gauge",
            f"gauge[{broken.argmax()}]: G_ab^T G_ba is not the identity (the paper's Eq. skew), so Z would change. "
            "Correct it, or give edge_tables for the extended group.",
        )


def apply(graph: Any, tables: Any, gauge: Any, edge_tables: Any = None) -> tuple[Array, Array | None]:
    """The transformed tables and edge tables. Without edge tables, the gauge must keep each edge an equality."""
    graph = as_graph(graph)
    edges, matrices = graph.edge_indices, read_gauge(gauge, graph.edge_count).floats
    blocks = vertex_tables.table_blocks(graph.vertex_count, edges, np.argsort(edges.ravel(), kind="stable"))
    rows = read_rows(tables, sum(block.columns.size for block in blocks), TABLE_LAYOUT, "tables").floats
    if edge_tables is None:
        require_skew_orthogonal(matrices)
    else:
        inverse = invert(matrices)
        edge_tables = read_matrices(edge_tables, (len(edges), 2, 2), "edge_tables").floats
        edge_tables = inverse[:, 0].swapaxes(1, 2) @ edge_tables @ inverse[:, 1]
    changed = [
        vertex_tables.transform(np, block, rows[:, block.columns], matrices.reshape(-1, 2, 2)) for block in blocks
    ]
    return vertex_tables.as_rows(np, blocks, changed).reshape(np.shape(tables)), edge_tables


def invert(gauge: Any) -> Array:
    return vertex_tables.inverse_of(read_gauge(gauge, len(gauge)).floats)


def compose(later: Any, earlier: Any) -> Array:
    """The gauge that applies `earlier` and then `later`."""
    return np.asarray(read_gauge(later, len(later)).floats @ read_gauge(earlier, len(later)).floats)


def flip_gauge(flipped: Any) -> Array:
    """Eq. dim-Gauge: exchange 0 and 1 on the edges where `flipped` is true."""
    chosen = np.asarray(flipped, bool)[:, None, None, None]
    return np.where(chosen, arrow_edge_tables(2), np.eye(2))


def ice_gauge(edge_count: int) -> Array:
    """Eq. g-ice on every end."""
    return np.tile(np.array([[1, 1], [-1, 1]]) / 2**0.5, (edge_count, 2, 1, 1))


def arrow_edge_tables(edge_count: int) -> Array:
    """The edge tables of an arrow model, in which the two ends of an edge always differ."""
    return np.tile(np.array([[0.0, 1], [1, 0]]), (edge_count, 1, 1))


def arrow_gauge(edge_count: int) -> Array:
    """The gauge that acts on edge tables as Eq. arrow-to-EBG, which turns arrows into equalities."""
    return np.tile(np.array([[1, 1], [-1j, 1j]]) / 2**0.5, (edge_count, 2, 1, 1))
