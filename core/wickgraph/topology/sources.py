"""The objects in which Python programs hold graphs, as plain lists of edges."""

import numbers
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.errors import WickgraphError, brief

_END_COLUMNS = [("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("i", "j"), ("node1", "node2")]


class EdgeSource(NamedTuple):
    """Edges as they are meant: two that join the same vertices are two edges."""

    edges: Any
    vertices: Any = None
    attributes: Mapping[Any, list[Any]] = {}  # None where an edge has none
    rotation: Any = None
    keys: list[Hashable] | None = None  # by which a multigraph tells parallel edges apart


def _by_name(data: list[Mapping[Hashable, Any]]) -> dict[Hashable, list[Any]]:
    return {name: [each.get(name) for each in data] for name in dict.fromkeys(name for each in data for name in each)}


def _as_attributes(value: Any) -> Mapping[Hashable, Any]:
    return value if isinstance(value, Mapping) else {"weight": value}


def _from_networkx(graph: Any) -> EdgeSource:
    if hasattr(graph, "neighbors_cw_order"):  # a PlanarEmbedding holds each edge in both directions
        source = from_neighbours({vertex: list(graph[vertex]) for vertex in graph})
        number = {frozenset(edge): place for place, edge in enumerate(source.edges)}
        around = ([number[frozenset((a, b))] for b in graph.neighbors_cw_order(a)][::-1] for a in graph)
        return source._replace(rotation=dict(zip(graph, around, strict=True)), vertices=list(graph))
    if graph.is_directed():
        raise WickgraphError("invalid_graph", "The graph is directed. Pass graph.to_undirected().")
    listed = list(graph.edges(data=True))
    keys = [key for _, _, key in graph.edges(keys=True)] if graph.is_multigraph() else None
    return EdgeSource([edge[:2] for edge in listed], list(graph), _by_name([edge[2] for edge in listed]), keys=keys)


def from_neighbours(neighbours: Mapping[Any, Any]) -> EdgeSource:
    """An edge may be listed at one of its ends or at both."""
    edges, data, awaited = [], [], dict[tuple[Any, Any], list[Mapping[Hashable, Any]]]()
    for vertex, around in neighbours.items():
        if isinstance(around, str) or not isinstance(around, Iterable):
            raise WickgraphError(
                "invalid_graph", f"edges[{brief(vertex)}]: got {brief(around)}. Give a list of neighbours."
            )
        for other in around.tolist() if hasattr(around, "tolist") else around:
            if not isinstance(other, Hashable):
                raise WickgraphError(
                    "invalid_graph",
                    f"edges[{brief(vertex)}]: {brief(other)} is not a vertex label. Use integers or strings.",
                )
            attributes = _as_attributes(around[other]) if isinstance(around, Mapping) else {}
            if other == vertex or not awaited.get((vertex, other)):
                awaited.setdefault((other, vertex), []).append(attributes)
                edges.append((vertex, other))
                data.append(attributes)
            elif awaited[vertex, other].pop() != attributes:
                raise WickgraphError(
                    "invalid_graph", f"The edge {brief((other, vertex))} has other data at each end. Make them equal."
                )
    labels = list(dict.fromkeys([*neighbours, *(edge[1] for edge in edges)]))
    are_numbers = all(isinstance(label, numbers.Integral) for label in labels)
    return EdgeSource(edges, sorted(labels) if are_numbers else labels, _by_name(data))


def _from_matrix(matrix: Any, labels: list[Any] | None = None) -> EdgeSource:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise WickgraphError("invalid_graph", f"The matrix has the shape {matrix.shape}. Give a square one.")
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz:
        if (matrix != matrix.T).nnz:
            raise WickgraphError("invalid_graph", "The matrix is not symmetric. Make it so, or give one triangle.")
        matrix = sparse.triu(matrix, format="csr")
    entries = matrix.tocoo()
    edges, weights = np.stack([entries.row, entries.col], axis=1), {"weight": (entries.data + 0).tolist()}
    if labels is None:
        return EdgeSource(edges, range(matrix.shape[0]), weights)
    return EdgeSource([(labels[a], labels[b]) for a, b in edges.tolist()], labels, weights)


def _from_frame(frame: Any) -> EdgeSource | list[Any]:
    names = list(frame.columns)
    if len(names) > 2 and list(getattr(frame, "index", ())) == names:
        if names == [0, 1, 2] and np.diagonal(frame.to_numpy()).any():
            raise WickgraphError(
                "invalid_graph", "The frame may be a matrix or three edges. Name its columns source, target and weight."
            )
        return _from_matrix(frame.to_numpy(), names)
    lowered = {str(name).lower(): name for name in names}
    ends = next(([lowered[end] for end in pair] for pair in _END_COLUMNS if set(pair) <= lowered.keys()), names[:2])
    edges = list(zip(*(frame[name].to_list() for name in ends), strict=True))
    attributes = {name: frame[name].to_list() for name in names if name not in ends}
    return EdgeSource(edges, None, attributes) if attributes else edges


def edge_source(graph: Any) -> Any:
    """An `EdgeSource`, or a bare list or array of edges."""
    if hasattr(graph, "is_multigraph"):  # networkx is slow to load, so it is known by its looks
        return _from_networkx(graph)
    if hasattr(graph, "read"):
        raise WickgraphError("invalid_graph", "This is an open file. Read it with wickgraph.read, and pass its graph.")
    if sparse.issparse(graph):
        return _from_matrix(graph)
    if hasattr(graph, "columns"):
        return _from_frame(graph)
    if isinstance(graph, Mapping):
        is_by_edge = all(
            isinstance(key, tuple) and not isinstance(graph[key], list | tuple | set | np.ndarray) for key in graph
        )
        if is_by_edge and not any(
            isinstance(value, Mapping) and value.keys() & graph.keys() for value in graph.values()
        ):
            return EdgeSource(list(graph), None, _by_name([_as_attributes(value) for value in graph.values()]))
        return from_neighbours(graph)
    if hasattr(graph, "__array__"):
        graph = np.asarray(graph.detach().cpu() if hasattr(graph, "detach") else graph)
        if (
            graph.shape == (2, 2)
            and graph.dtype.kind in "biuf"
            and graph[0, 0] == graph[1, 1] == 0 != graph[0, 1] == graph[1, 0]
        ):
            warnings.warn(
                f"{graph.tolist()} may be the matrix of one edge, or a list of two parallel edges, and was read as "
                "the list. For the matrix pass scipy.sparse.csr_array(matrix), and for the list [(0, 1), (0, 1)].",
                stacklevel=3,
            )
            return EdgeSource(graph)
        is_square = graph.ndim == 2 and len(graph) == graph.shape[1] > 2 and graph.dtype.kind in "biuf"
        return _from_matrix(graph) if is_square and (len(graph) > 3 or not graph.diagonal().any()) else graph
    return graph


def warn_if_mirrored(edges: Ints) -> None:
    keys, mirrored = (np.sort(edges[edges[:, 0] != edges[:, 1]] @ [a, b]) for a, b in ((1 << 31, 1), (1, 1 << 31)))
    if len(keys) and (keys == mirrored).all():
        warnings.warn(
            "Every edge is listed in both directions, as np.argwhere gives for a symmetric matrix, so each counts "
            "twice. Pass the matrix itself, or keep edges[edges[:, 0] < edges[:, 1]].",
            stacklevel=3,
        )
