"""The public graph: labels, edges and the embedding that goes with them."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from wickgraph.inputs.labels import Edges, Vertices
from wickgraph.inputs.types import EdgesLike, NumbersLike
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, digest_of
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import LimitError, NotPlanarError, WickgraphError, brief
from wickgraph.runtime.isolation import isolated
from wickgraph.topology import validation
from wickgraph.topology.cells import CellLike, as_cell, describe_cell
from wickgraph.topology.drawing import Layout, as_svg, found_layout, grid_positions, layout_at
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.lattices import build_lattice, drawing_angles, wrapping_edges
from wickgraph.topology.orientation import orient
from wickgraph.topology.planarity import find_embedding, kuratowski_edges, plane_embedding
from wickgraph.topology.sources import EdgeSource, edge_source, warn_if_mirrored
from wickgraph.topology.surgery import with_edges_kept

_MOST_IN_A_NOTEBOOK = 5000  # vertices and edges


@dataclass
class Origin:
    """What a graph keeps of where it came from. The functions of this module read it, as `graph.__origin__`."""

    attributes: Mapping[Hashable, list[Any]]  # of the edges
    keys: list[Hashable] | None = None  # of the edges of a networkx multigraph
    positions: Array | None = None
    given: Embedding | None = None  # by the caller or the lattice
    embedding: Embedding | None = None  # the one in use, once it has been needed
    wraps: Array | None = None  # [axis, edge], of a lattice
    angles: Array | None = None  # of a lattice's edge ends
    recipe: dict[str, Any] | None = None  # of a lattice whose seams cannot be recognised from its edges


class Graph:
    """An undirected multigraph, and the surface that it is drawn on.

    Args:
        edges: [edge, 2] vertex labels. Edge i is the i-th pair. Loops and parallel edges are allowed.
        vertices: All labels, in order. By default those that occur: sorted if all are integers, else as they appear.
        rotation: For each vertex, its edges' indices counter-clockwise. A loop is listed twice.
        positions: [vertex, 2], a straight-line drawing without crossings. With neither this nor `rotation`, an
            embedding is found when one is first needed.

    >>> graph = wg.Graph([("a", "b"), ("b", "c"), ("c", "a")])
    >>> graph.vertices, graph.edge_count, graph.genus
    (['a', 'b', 'c'], 3, 0)
    """

    @isolated
    def __init__(
        self,
        edges: EdgesLike | EdgeSource,
        vertices: Iterable[Hashable] | None = None,
        rotation: Iterable[Iterable[int]] | Mapping[Any, Iterable[int]] | None = None,
        positions: NumbersLike | Mapping[Any, NumbersLike] | None = None,
    ) -> None:
        source = edges if isinstance(edges, EdgeSource) else edge_source(edges)
        is_bare = not isinstance(source, EdgeSource)
        self.__origin__ = Origin({}) if is_bare else Origin(source.attributes, source.keys)
        if not is_bare:
            vertices = source.vertices if vertices is None else vertices
            rotation = source.rotation if rotation is None and positions is None else rotation
        if rotation is not None and positions is not None:
            raise WickgraphError("invalid_graph", "Both rotation and positions are given. Keep one of them.")
        self._labels, self._edges = validation.number_vertices(source if is_bare else source.edges, vertices)
        if is_bare and rotation is None:
            warn_if_mirrored(self._edges)
        self._edges.flags.writeable = False
        if rotation is not None:
            ends = validation.ends_of_rotation(rotation, self._labels, self._edges)
            self.__origin__.given = Embedding(len(self._labels), self._edges, ends)
        elif positions is not None:
            self.__origin__.positions = validation.checked_positions(positions, self._labels, self._edges)
            self.__origin__.given = self._embed_as_drawn(self.__origin__.positions)

    @classmethod
    def lattice(cls, name: CellLike, shape: tuple[int, ...], periodic: bool | tuple[bool, bool] = False) -> "Graph":
        """Make a lattice. Its vertices are numbered along the rows, and its edges one bond of the cell after another.

        Args:
            name: A `Cell`, or "square", "triangular", "honeycomb", "kagome", "square_octagon", "aztec" or "hexagon".
            shape: The rows and columns of unit cells, or (order,) for the Aztec diamond. The matchings of a hexagon
                are the lozenge tilings of one with the sides (a, b, c).
            periodic: Whether the lattice wraps round, for both axes or for each.

        Returns:
            The graph, with its drawing, its rotation and its seams.

        >>> torus = wg.Graph.lattice("square", (3, 4), periodic=True)
        >>> torus.vertex_count, torus.edge_count, torus.genus
        (12, 24, 1)
        """
        lattice = build_lattice(name, shape, periodic)
        graph = cls(EdgeSource(lattice.edges), range(len(lattice.positions)))
        if not isinstance(name, str) and lattice.wraps.any():
            graph.__origin__.recipe = {
                "cell": describe_cell(as_cell(name)),
                "shape": np.array(shape).tolist(),
                "periodic": np.array(periodic, bool).tolist(),
            }
        graph.__origin__.positions = lattice.positions
        graph.__origin__.wraps = lattice.wraps
        graph.__origin__.angles = lattice.angles
        graph.__origin__.given = Embedding(graph.vertex_count, graph.edge_indices, lattice.ends())
        return graph

    @property
    def vertices(self) -> list[Hashable]:
        """The labels, in the order of every axis that runs over vertices."""
        return list(self._labels)

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        """The pairs of labels, in the order of every axis that runs over edges."""
        return [(self._labels[a], self._labels[b]) for a, b in self._edges.tolist()]

    @property
    def vertex_count(self) -> int:
        """The number of vertices."""
        return len(self._labels)

    @property
    def edge_count(self) -> int:
        """The number of edges."""
        return len(self._edges)

    @property
    def edge_indices(self) -> Ints:
        """The edges as an [edge, 2] array of places in `vertices`."""
        return self._edges

    @property
    def positions(self) -> Array | None:
        """The drawing [vertex, 2] that the caller or the lattice gave, or None."""
        return self.__origin__.positions

    @property
    def rotation(self) -> list[list[int]]:
        """The rotation system: for each vertex, its edges' indices counter-clockwise."""
        return embedding_of(self).rotation()

    @property
    def faces(self) -> list[list[int]]:
        """For each face, its edges' indices in order round it. The outer face is among them."""
        return embedding_of(self).dual().rotation()

    @property
    def genus(self) -> int:
        """The number of handles of the surface, summed over the components. It is 0 in the plane."""
        return embedding_of(self).genus

    @property
    def seams(self) -> tuple[Ints, Ints]:
        """For each axis of a lattice, the indices of the edges that wrap round it. Other graphs have none."""
        candidates = possible_wraps(self)
        if len(candidates) > 1:
            message = (
                "seams: several periodic lattices have these edges, so the axes may be swapped. Use Graph.lattice."
            )
            warnings.warn(message, stacklevel=2)
        first, second = candidates[0] if candidates else np.zeros((2, 0), bool)
        return np.flatnonzero(first), np.flatnonzero(second)

    @cached_property
    def id(self) -> str:
        """A hash of the labels, the edges, and the rotation if one was given. The service knows a graph by it."""
        given = () if self.__origin__.given is None else (self.__origin__.given.ends >> 1,)
        return digest_of(ascii(self._labels), self._edges, *given)

    def orientation(self) -> tuple[list[int], list[list[int]]]:
        """Find the paper's suitable orientation, which plays the part of Kasteleyn's.

        Returns:
            `edge_signs`, with sigma_ab for each edge [a, b], and `triplet_signs`. In those, a vertex has a sign for
            each pair of its edge ends, in the layout of Wick weights, for passing from the earlier end to the later.

        >>> edge_signs, triplet_signs = wg.Graph([(0, 1), (1, 2), (2, 0)]).orientation()
        >>> len(edge_signs), [len(signs) for signs in triplet_signs]
        (3, [1, 1, 1])
        """
        embedding = embedding_of(self)
        first, second = embedding.pairs
        triplets = np.where(embedding.place[first] < embedding.place[second], 1, -1)
        cuts = np.cumsum(embedding.degrees * (embedding.degrees - 1) // 2)
        return orient(embedding).edge_signs.tolist(), [run.tolist() for run in np.split(triplets, cuts)[:-1]]

    def __repr__(self) -> str:
        return f"Graph({self.vertex_count} vertices, {self.edge_count} edges)"

    def _repr_svg_(self) -> str | None:
        """A notebook shows this drawing. A large graph has none, since it would be slow and show nothing."""
        if self.vertex_count == 0 or self.vertex_count + self.edge_count > _MOST_IN_A_NOTEBOOK:
            return None
        return as_svg(layout_of(self), repr(self))

    def _embed_as_drawn(self, positions: Array) -> Embedding:
        embedding = Embedding.sorted_by(self.vertex_count, self._edges, drawing_angles(self._edges, positions))
        if embedding.genus == 0:
            return embedding
        if plane_embedding(self.vertex_count, self._edges) is None:
            raise _not_planar(self)
        raise WickgraphError(
            "invalid_positions",
            "positions: edges cross or overlap in this drawing. The graph is planar, so leave positions out.",
        )


def _not_planar(graph: Graph) -> NotPlanarError:
    edges = graph.edge_indices
    labels = graph.vertices
    chosen = kuratowski_edges(graph.vertex_count, edges)
    kind = "K5" if np.bincount(edges[chosen].ravel()).max() == 4 else "K3,3"
    witness = [[labels[a], labels[b]] for a, b in edges[chosen].tolist()]
    return NotPlanarError(
        "not_planar",
        f"The graph is not planar: the edges {brief(witness, 400)} form a subdivision of {kind}. Evaluate "
        'with method="auto" (--method auto), remove one of them, or use `bound` for a wide Ising model.',
        witness=witness,
        witness_indices=chosen,
        witness_kind=kind,
    )


def _shared_embedding(graph: Graph) -> Embedding:
    """Give the cache's own object, since the plans that are made for an embedding are kept with it."""
    given = graph.__origin__.given
    if given is not None:
        return topologies.get(given.digest, lambda: given)
    key = digest_of(str(graph.vertex_count), graph.edge_indices)
    found = topologies.get(key, lambda: find_embedding(graph.vertex_count, graph.edge_indices))
    if found is None:
        raise _not_planar(graph)
    return found


GraphLike: TypeAlias = Graph | EdgesLike
"""A `Graph`, or anything that `Graph` takes as its edges."""


def as_graph(graph: Any) -> Graph:
    return graph if isinstance(graph, Graph) else Graph(graph)


def embedding_of(graph: Graph) -> Embedding:
    origin = graph.__origin__
    embedding = origin.embedding = origin.embedding or _shared_embedding(graph)
    limit = budget.current().max_genus
    if embedding.genus > limit:
        raise LimitError(
            "genus_limit",
            f"rotation: it describes a surface of genus {embedding.genus}, and the limit is {limit}. Check that "
            'every vertex lists its edges counter-clockwise, leave the rotation out, or evaluate with method="auto".',
        )
    return embedding


def possible_wraps(graph: Graph) -> list[Array]:
    """[axis, edge] masks of the edges that wrap round. A lattice knows its own, and other graphs are compared."""
    if graph.__origin__.wraps is not None and graph.__origin__.wraps.any():
        return [graph.__origin__.wraps]
    ends = None if graph.__origin__.given is None else graph.__origin__.given.ends
    return topologies.get(("wraps", graph.id), lambda: wrapping_edges(graph.vertex_count, graph.edge_indices, ends))


def layout_of(graph: Graph) -> Layout:
    edges = graph.edge_indices
    positions = grid_positions(graph.vertices, edges) if graph.positions is None else graph.positions
    if positions is not None:
        return layout_at(edges, positions, graph.__origin__.angles)
    embedding = None
    with suppress(WickgraphError):
        embedding = embedding_of(graph)
    return found_layout(graph.vertex_count, edges, embedding)


def positions_for(graph: Graph) -> Array:
    points = layout_of(graph).points
    return np.stack([points.real, points.imag], axis=1)


def has_chosen_drawing(graph: Graph) -> bool:
    """Whether the library had to choose the embedding."""
    return graph.__origin__.given is None


def vertices_of(graph: Graph) -> Vertices:
    return Vertices(graph.vertices)


def edges_of(graph: Graph) -> Edges:
    return Edges(vertices_of(graph), graph.edge_indices, graph.__origin__.keys)


def vertex_numbers(graph: Graph, labels: list[Any], place: str) -> Ints:
    return vertices_of(graph).places(labels, place)


def edge_attribute(graph: Graph, name: str) -> list[Any]:
    """Give what the edges carried under this name in the object that the graph was made from."""
    attributes = graph.__origin__.attributes
    values = attributes.get(name, [None] * graph.edge_count)
    for edge, value in enumerate(values):
        if value is None:
            known = ", ".join(map(brief, attributes)) or "none"
            raise WickgraphError(
                "invalid_weights",
                f"weights: {brief(name)} is not a number, nor an attribute of the edge {brief(graph.edges[edge])}. "
                f"Give numbers, or an attribute that every edge has. The graph's are: {known}.",
            )
    return values


def warn_of_unused_weights(graph: Graph) -> None:
    if any(weight is not None and weight != 1 for weight in graph.__origin__.attributes.get("weight", ())):
        warnings.warn(
            'The edges have the attribute "weight", and it is not used. Pass "weight" as the weights to use it, or 1.',
            stacklevel=2,
        )


def describe(graph: Graph, labelled: bool = True, as_lattice: bool = True) -> dict[str, Any]:
    """Plain arguments from which `Graph` or `Graph.lattice` makes it again. Without labels, vertices are numbered."""
    if graph.__origin__.recipe and as_lattice:
        return graph.__origin__.recipe
    labels = graph.vertices if labelled else list(range(graph.vertex_count))
    is_whole = all(type(label) is int and abs(label) < 2**63 for label in labels)
    edges = np.array(labels, np.int64)[graph.edge_indices] if is_whole else graph.edges
    given = {} if graph.__origin__.given is None else {"rotation": graph.__origin__.given.rotation()}
    return {"edges": edges, "vertices": labels, **given}


def with_edges(graph: Graph, is_kept: Array, embedding: Embedding | None) -> Graph:
    """The same vertices, numbered, with some of the edges. It inherits the graph's embedding, if that is given."""
    part = Graph(EdgeSource(graph.edge_indices[is_kept]), range(graph.vertex_count))
    part.__origin__.given = embedding and with_edges_kept(embedding, is_kept)
    return part


def without_vertices(graph: Graph, vertices: Ints, embedding: Embedding | None) -> Graph:
    """The other vertices, numbered, with the edges among them. It inherits the graph's embedding, if that is given."""
    is_left = ~np.isin(np.arange(graph.vertex_count), vertices)
    is_kept, count = np.asarray(is_left[graph.edge_indices].all(axis=1)), int(is_left.sum())
    part = Graph(EdgeSource((np.cumsum(is_left) - 1)[graph.edge_indices[is_kept]]), range(count))
    part.__origin__.given = embedding and Embedding(count, part.edge_indices, with_edges_kept(embedding, is_kept).ends)
    return part
