"""Fields and evidence, as a model that has neither.

A field on a spin is a coupling to one more spin, the apex, which is held at +1. A given spin becomes the apex itself,
and its value goes into the signs of its couplings. Every weight stays an edge, if only a loop at the apex.
"""

from functools import cached_property

import numpy as np

from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.reductions import HighTemperature, Pinned
from wickgraph.routes.choice import (
    MPS,
    PFAFFIAN,
    Way,
    by_contraction,
    by_matrix_products,
    by_pfaffians,
    choose,
    is_plane,
    known_embedding,
)
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, digest_of
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.topology.embedding import Embedding, spanning_forest
from wickgraph.topology.graph import Graph, embedding_of
from wickgraph.topology.planarity import plane_embedding
from wickgraph.topology.surgery import round_last_vertex

_OR_MPS = 'method="mps" or '
_MOST_PFAFFIANS_UNASKED = 16  # with "auto", more than these compete with the other ways


def join_to_apex(vertex_count: int, edges: Ints, spins: Ints) -> Ints:
    return np.concatenate([edges, np.stack([spins, np.full_like(spins, vertex_count)], axis=1)])


def _in_the_plane(vertex_count: int, edges: Ints) -> Embedding | None:
    return topologies.get(("apex", digest_of(str(vertex_count), edges)), lambda: plane_embedding(vertex_count, edges))


class Conditioned:
    """Its spins are the graph's free ones, and then the apex if it has one."""

    def __init__(self, graph: Graph, field_spins: tuple[int, ...] = (), is_given: Array | None = None) -> None:
        count, self.graph, self.terms = graph.vertex_count, graph, graph.edge_indices
        if field_spins:
            self.terms = join_to_apex(count, self.terms, np.array(field_spins))
        self.is_free = np.append(np.ones(count, bool) if is_given is None else ~is_given, False)
        self.free_count = int(self.is_free.sum())
        self.fixed_spins = int(len(field_spins) > 0 or self.free_count < count)
        self.vertex_count = self.free_count + self.fixed_spins
        self.spin_of = np.where(self.is_free, np.cumsum(self.is_free) - 1, self.free_count)  # the apex comes last
        self.edges = self.terms if self.free_count == count else self.spin_of[self.terms]

    def _pinned(self) -> HighTemperature | None:
        """From the drawing that the graph has before any spin is fixed."""
        is_drawn = self.is_free[self.terms[:, 0]] | (np.arange(len(self.terms)) < self.graph.edge_count)
        if is_drawn.sum() > self.graph.edge_count:
            before = _in_the_plane(self.graph.vertex_count + 1, self.terms[is_drawn])
        else:
            before = known_embedding(self.graph)
        if before is None or self.free_count == self.graph.vertex_count:
            return None
        angle = np.zeros(self.edges.size, np.int64)
        angle[is_drawn.repeat(2)] = before.place
        key = "pinned", digest_of(str(self.vertex_count), self.edges, angle)
        joined, apart = topologies.get(key, lambda: round_last_vertex(self.vertex_count, self.edges, angle))
        return Pinned(joined, apart) if apart.vertex_count > joined.vertex_count else HighTemperature(joined, 1)

    @cached_property
    def _drawn(self) -> HighTemperature | None:
        embedding = _in_the_plane(self.vertex_count, self.edges) if self.fixed_spins else known_embedding(self.graph)
        return self._pinned() if embedding is None else HighTemperature(embedding, self.fixed_spins)

    @property
    def is_planar(self) -> bool:
        return self._drawn is not None and self._drawn.embedding.genus == 0

    @property
    def _pfaffians(self) -> int:
        """How many the drawing takes."""
        assert self._drawn is not None
        return int(2 ** (self._drawn.embedding.genus + (self._drawn.apart or self._drawn.embedding).genus))

    @cached_property
    def on_surface(self) -> HighTemperature:
        """The default way, or the reason why there is none."""
        if not self.fixed_spins:
            return HighTemperature(embedding_of(self.graph))
        if self._drawn is None:
            is_flat = embedding_of(self.graph).genus == 0  # the graph itself may be at fault
            raise WickgraphError(
                "fields_not_planar",
                f"fields: the {len(self.terms) - self.graph.edge_count} spins that have a field do not lie on one face "
                'of a planar drawing, so Z is not a Pfaffian. Use method="auto" (--method auto), or on a wide '
                f"graph {_OR_MPS * is_flat}`bound`. Under grad or jit, an array of fields counts as one on every spin, "
                "and a dict says which.",
            )
        if self._pfaffians > 4 ** (limit := budget.current().max_genus):
            others = _OR_MPS * is_plane(self.graph.vertex_count, self.graph.edge_indices)
            raise LimitError(
                "genus_limit",
                f"given: these spins lie on so many faces that Z takes 2^{self._pfaffians.bit_length() - 1} Pfaffians, "
                f'and the limit is 2^{2 * limit}. Use {others}method="auto" (--method auto), or fix '
                "fewer separate spins.",
            )
        return self._drawn

    def way(self, method: str, rows: int = 1, gradient: bool = False, may_split: bool = True) -> Way[HighTemperature]:
        if method == PFAFFIAN:
            return by_pfaffians(PFAFFIAN, self.on_surface)
        if method == MPS:
            return by_matrix_products(Spins(self.fixed_spins), self.vertex_count, self.edges)
        drawn, known = self._drawn, list[Way[HighTemperature]]()
        if drawn is not None and drawn.apart and self._pfaffians <= 4 ** budget.current().max_genus:
            known.append(by_pfaffians(PFAFFIAN, drawn, len(self.edges), self._pfaffians * rows))
            if self._pfaffians <= _MOST_PFAFFIANS_UNASKED:
                return known[0]
        embedding = None if drawn is None or drawn.apart else drawn.embedding
        family = Spins(self.fixed_spins)
        return choose(family, self.vertex_count, self.edges, embedding, rows, gradient, may_split, known)

    def contraction(self, rows: int, gradient: bool) -> Way[HighTemperature]:
        return by_contraction(Spins(self.fixed_spins), self.vertex_count, self.edges, rows, gradient)

    def spins_of_graph(self, states: Array, given: Array) -> Array:
        """[..., vertex] from those of the free spins, and `given` [..., vertex] with 1 for a free one."""
        padded = np.concatenate([states, np.ones((*states.shape[:-1], 1), np.int8)], axis=-1)
        return np.asarray(padded[..., self.spin_of[:-1]] * given, np.int8)


def spins_from_products(embedding: Embedding, products: Array, root_spins: Array, count: int) -> Array:
    """Go from the products s s' on the edges back to [state, vertex], for the first `count` vertices.

    A further vertex is the apex, which is held at +1.
    """
    forest, spins = spanning_forest(embedding.vertex_count, embedding.edges), root_spins.astype(np.int8)
    for vertex in forest.order[forest.parent[forest.order] >= 0].tolist():
        spins[:, vertex] = spins[:, forest.parent[vertex]] * products[:, forest.parent_edge[vertex]]
    return spins if embedding.vertex_count == count else spins[:, :count] * spins[:, count:]
