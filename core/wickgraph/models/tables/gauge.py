"""Gauge transformations of edge-binary models, which leave Z unchanged.

A gauge is an array [edge, 2, 2, 2]: for each edge [a, b], the matrices G_ab and G_ba of the paper's Eq. Gauge1.
They may be complex. Tables are rows in the layout of `wickgraph.Tables`, and edge tables are [edge, 2, 2].
"""

from typing import Any

import numpy as np

from wickgraph.inputs.numbers import Weights, read_numbers, read_rows, require_floats
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import GraphLike, as_graph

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


def _read_any_gauge(gauge: Any) -> Weights:
    return read_gauge(gauge, len(gauge))


def require_skew_orthogonal(gauge: Array) -> None:
    first, second = gauge[:, 0].swapaxes(1, 2), gauge[:, 1]
    broken = (np.abs(first @ second - np.eye(2)) > 1e-9 * (1 + np.abs(first) @ np.abs(second))).any(axis=(1, 2))
    if broken.any():
        raise WickgraphError(
            "invalid_gauge",
            f"gauge[{broken.argmax()}]: G_ab^T G_ba is not the identity (the paper's Eq. skew), so Z would change. "
            "Correct it, or give edge_tables for the extended group.",
        )


def apply(
    graph: GraphLike, tables: NumbersLike, gauge: NumbersLike, edge_tables: NumbersLike | None = None
) -> tuple[Array, Array | None]:
    """Transform tables by a gauge, which leaves Z unchanged.

    Args:
        graph: The graph.
        tables: [weight] or [row, weight], as for `Tables`.
        gauge: [edge, 2, 2, 2]. Without edge tables, it must keep each edge an equality.
        edge_tables: [edge, 2, 2], if the model has them.

    Returns:
        The new tables in the same shape, and the new edge tables or None.

    >>> wg.gauge.apply([(0, 1)], [1, 2, 3, 4], wg.gauge.flip_gauge([True]))
    (array([2., 1., 4., 3.]), None)
    """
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
    return vertex_tables.as_rows(np, blocks, changed).reshape(as_array(tables).shape), edge_tables


def invert(gauge: NumbersLike) -> Array:
    """Find the gauge that undoes another.

    Args:
        gauge: [edge, 2, 2, 2].

    Returns:
        [edge, 2, 2, 2].

    >>> wg.gauge.invert(wg.gauge.ice_gauge(1))[0, 0, 0]
    array([ 0.7071, -0.7071])
    """
    return vertex_tables.inverse_of(_read_any_gauge(gauge).floats)


def compose(later: NumbersLike, earlier: NumbersLike) -> Array:
    """Make one gauge of two.

    Args:
        later: [edge, 2, 2, 2], which acts second.
        earlier: [edge, 2, 2, 2], which acts first.

    Returns:
        [edge, 2, 2, 2].

    >>> flip = wg.gauge.flip_gauge([True])
    >>> np.allclose(wg.gauge.compose(flip, flip), np.eye(2))
    True
    """
    second = _read_any_gauge(later).floats
    return np.asarray(second @ read_gauge(earlier, len(second)).floats)


def flip_gauge(flipped: NumbersLike) -> Array:
    """Make the paper's Eq. dim-Gauge, which exchanges 0 and 1 on some edges.

    Args:
        flipped: [edge] True for those edges.

    Returns:
        [edge, 2, 2, 2].

    >>> wg.gauge.flip_gauge([True, False])[:, 0].tolist()
    [[[0.0, 1.0], [1.0, 0.0]], [[1.0, 0.0], [0.0, 1.0]]]
    """
    chosen = np.asarray(flipped, bool)[:, None, None, None]
    return np.where(chosen, arrow_edge_tables(2), np.eye(2))


def ice_gauge(edge_count: int) -> Array:
    """Make the rotation of the paper's Eq. g-ice on every end.

    Args:
        edge_count: The number of edges.

    Returns:
        [edge, 2, 2, 2].

    >>> wg.gauge.ice_gauge(3)[0, 0, 1]
    array([-0.7071,  0.7071])
    """
    return np.tile(np.array([[1, 1], [-1, 1]]) / 2**0.5, (edge_count, 2, 1, 1))


def arrow_edge_tables(edge_count: int) -> Array:
    """Make the edge tables of an arrow model, in which the two ends of an edge always differ.

    Args:
        edge_count: The number of edges.

    Returns:
        [edge, 2, 2].

    >>> wg.gauge.arrow_edge_tables(1).tolist()
    [[[0.0, 1.0], [1.0, 0.0]]]
    """
    return np.tile(np.array([[0.0, 1], [1, 0]]), (edge_count, 1, 1))


def arrow_gauge(edge_count: int) -> Array:
    """Make the complex gauge of the paper's Eq. arrow-to-EBG, which turns arrows into equalities.

    Args:
        edge_count: The number of edges.

    Returns:
        [edge, 2, 2, 2].

    >>> _, edges = wg.gauge.apply([(0, 1)], [1, 2, 3, 4], wg.gauge.arrow_gauge(1), wg.gauge.arrow_edge_tables(1))
    >>> np.allclose(edges, np.eye(2))
    True
    """
    return np.tile(np.array([[1, 1], [-1j, 1j]]) / 2**0.5, (edge_count, 2, 1, 1))
