"""The public graph: labels, edges and the embedding that goes with them."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, digest_of
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import LimitError, NotPlanarError, WickgraphError, brief
from wickgraph.topology import validation
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.lattices import build_lattice, drawing_angles
from wickgraph.topology.orientation import orient
from wickgraph.topology.planarity import find_embedding, kuratowski_edges, plane_embedding
from wickgraph.topology.sources import EdgeSource, edge_source, warn_if_mirrored


class Graph:
    """An undirected multigraph. Edge i is the i-th pair of `edges`.

    That may also be a networkx graph, a DataFrame, a dict of neighbours, or a dense or sparse matrix.
    `rotation` lists each vertex's edge indices counter-clockwise, and `positions` gives a straight-line
    drawing. With neither, an embedding is found when one is first needed.
    """

    def __init__(self, edges: Any, vertices: Any = None, rotation: Any = None, positions: Any = None) -> None:
        source = edges if isinstance(edges, EdgeSource) else edge_source(edges)
        is_bare, self._attributes = not isinstance(source, EdgeSource), getattr(source, "attributes", {})
        if not is_bare:
            vertices = source.vertices if vertices is None else vertices
            rotation = source.rotation if rotation is None and positions is None else rotation
        if rotation is not None and positions is not None:
            raise WickgraphError("invalid_graph", "Both rotation and positions are given. Keep one of them.")
        self._labels, self._edges = validation.number_vertices(source if is_bare else source.edges, vertices)
        if is_bare and rotation is None:
            warn_if_mirrored(self._edges)
        self._edges.flags.writeable = False
        self._positions: Array | None = None
        self._given: Embedding | None = None
        if rotation is not None:
            ends = validation.ends_of_rotation(rotation, self._labels, self._edges)
            self._given = Embedding(len(self._labels), self._edges, ends)
        elif positions is not None:
            self._positions = validation.checked_positions(positions, self._labels, self._edges)
            self._given = self._embed_as_drawn(self._positions)

    @classmethod
    def lattice(cls, name: str, shape: tuple[int, ...], periodic: bool | tuple[bool, bool] = False) -> "Graph":
        """A "square", "triangular", "honeycomb", "kagome" or "square_octagon" lattice of rows x columns unit cells.

        `periodic` may be given for each axis. "aztec" is the Aztec diamond, with the shape (order,).
        """
        lattice = build_lattice(name, shape, periodic)
        graph = cls(EdgeSource(lattice.edges), None if len(lattice.edges) else range(len(lattice.positions)))
        graph._positions = lattice.positions
        ends = Embedding.sorted_by(graph.vertex_count, graph._edges, lattice.angles).ends
        # As in a rotation that a caller writes, a loop's first end comes first.
        loop_ends = np.flatnonzero((graph._edges[:, 0] == graph._edges[:, 1])[ends >> 1])
        ends[loop_ends[np.argsort(ends[loop_ends] >> 1, kind="stable")]] = np.sort(ends[loop_ends])
        graph._given = Embedding(graph.vertex_count, graph._edges, ends)
        return graph

    @property
    def vertices(self) -> list[Hashable]:
        return list(self._labels)

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        return [(self._labels[a], self._labels[b]) for a, b in self._edges.tolist()]

    @property
    def vertex_count(self) -> int:
        return len(self._labels)

    @property
    def edge_count(self) -> int:
        return len(self._edges)

    @property
    def edge_indices(self) -> Ints:
        """The edges as an [edge, 2] array of places in `vertices`."""
        return self._edges

    @property
    def positions(self) -> Array | None:
        """The drawing that the caller or the lattice gave, if any."""
        return self._positions

    @property
    def rotation(self) -> list[list[int]]:
        return embedding_of(self).rotation()

    @property
    def genus(self) -> int:
        return embedding_of(self).genus

    @cached_property
    def id(self) -> str:
        """A hash of the labels, the edges and the rotation if one was given."""
        given = () if self._given is None else (self._given.ends >> 1,)
        return digest_of(ascii(self._labels), self._edges, *given)

    def orientation(self) -> tuple[list[int], list[list[int]]]:
        """The paper's suitable orientation: `edge_signs` and `triplet_signs`.

        An edge [a, b] has the sign sigma_ab. A vertex has one sign for each pair of its edge ends, in the
        layout of Wick weights, for passing from the earlier end of the pair to the later.
        """
        embedding = embedding_of(self)
        first, second = embedding.pairs
        triplets = np.where(embedding.place[first] < embedding.place[second], 1, -1)
        cuts = np.cumsum(embedding.degrees * (embedding.degrees - 1) // 2)
        return orient(embedding).edge_signs.tolist(), [run.tolist() for run in np.split(triplets, cuts)[:-1]]

    def __repr__(self) -> str:
        return f"Graph({self.vertex_count} vertices, {self.edge_count} edges)"

    def _embed_as_drawn(self, positions: Array) -> Embedding:
        embedding = Embedding.sorted_by(self.vertex_count, self._edges, drawing_angles(self._edges, positions))
        if embedding.genus == 0:
            return embedding
        if plane_embedding(self.vertex_count, self._edges) is None:
            raise self._not_planar()
        raise WickgraphError(
            "invalid_positions",
            "positions: edges cross or overlap in this drawing. The graph is planar, so leave positions out.",
        )

    def _not_planar(self) -> NotPlanarError:
        chosen = kuratowski_edges(self.vertex_count, self._edges)
        kind = "K5" if np.bincount(self._edges[chosen].ravel()).max() == 4 else "K3,3"
        witness = [[self._labels[a], self._labels[b]] for a, b in self._edges[chosen].tolist()]
        return NotPlanarError(
            "not_planar",
            f"The graph is not planar: the edges {brief(witness, 400)} form a subdivision of {kind}. Evaluate "
            'with method="auto" (--method auto), remove one of them, or use `bound` for a wide Ising model.',
            witness=witness,
            witness_indices=chosen,
            witness_kind=kind,
        )

    @cached_property
    def _embedding(self) -> Embedding:
        given = self._given
        if given is not None:
            return topologies.get(given.digest, lambda: given)
        key = digest_of(str(self.vertex_count), self._edges)
        found = topologies.get(key, lambda: find_embedding(self.vertex_count, self._edges))
        if found is None:
            raise self._not_planar()
        return found


def as_graph(graph: Any) -> Graph:
    return graph if isinstance(graph, Graph) else Graph(graph)


def embedding_of(graph: Graph) -> Embedding:
    embedding, limit = graph._embedding, budget.current().max_genus
    if embedding.genus > limit:
        raise LimitError(
            "genus_limit",
            f"rotation: it describes a surface of genus {embedding.genus}, and the limit is {limit}. Check that "
            'every vertex lists its edges counter-clockwise, leave the rotation out, or evaluate with method="auto".',
        )
    return embedding


def attributes_of(graph: Graph) -> Mapping[Hashable, list[Any]]:
    """What the edges carried in the object that the graph was made from."""
    return graph._attributes


def vertex_numbers(graph: Graph, labels: list[Any], place: str) -> Ints:
    number_of = {label: number for number, label in enumerate(graph.vertices)}
    for label in labels:
        if not isinstance(label, Hashable) or label not in number_of:
            raise WickgraphError(
                "unknown_vertex", f"{place}: {brief(label)} is not a vertex. Use the graph's own labels."
            )
    return np.array([number_of[label] for label in labels], np.int64)


def describe(graph: Graph, labelled: bool = True) -> dict[str, Any]:
    """Plain arguments from which `Graph` makes the same graph. Without labels, vertices are numbered."""
    labels = graph.vertices if labelled else list(range(graph.vertex_count))
    is_whole = all(type(label) is int and abs(label) < 2**63 for label in labels)
    edges = np.array(labels, np.int64)[graph.edge_indices] if is_whole else graph.edges
    given = {} if graph._given is None else {"rotation": graph._given.rotation()}
    return {"edges": edges, "vertices": labels, **given}
