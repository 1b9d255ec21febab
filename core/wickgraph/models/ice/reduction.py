"""Orientations of a graph of degree at most three in which no vertex is a source or a sink.

Write s = +-1 for an arrow out of or into a vertex. "Not all equal" is 3/4 (1 - sum of s s' / 3) at degree three
and 1/2 (1 - s s') at degree two. Summing over arrows leaves even subgraphs, with -1 for each edge. A cycle has as
many edges as vertices, so those signs cancel the vertices' own, and the paper's Eq. W-ice becomes 1/3 and 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import is_exact
from wickgraph.accuracy.reduction import NothingAllowed, Reduced, Reduction
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import wick_network
from wickgraph.routes.choice import (
    Family,
    is_plane,
)
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding

MOST_ENDS_IN_A_TABLE = 8  # a vertex with more is a chain of tables, which a matrix product state cannot sweep


class IceReduction(Reduction):
    def __init__(self, embedding: Embedding) -> None:
        self.degrees, self.network = embedding.degrees, wick_network(embedding)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        pairs = self.degrees * (self.degrees - 1) // 2
        one = Numbers(None).array(np.ones((1, 1), int)) if is_exact(rows) else xp.ones((len(rows), 1), rows.dtype)
        numerators = np.concatenate([pairs, np.full(self.degrees.sum() // 2, 2)])
        denominators = np.concatenate([2 * self.degrees - 2, np.ones(self.degrees.sum() // 2, int)])
        return Reduced(one / np.repeat(pairs, pairs)[None], factors=one * numerators[None] / denominators[None])

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        return derivatives[..., :0]


@dataclass(frozen=True)
class Arrows(Family[Reduction]):
    def on_surface(self, embedding: Embedding) -> Reduction | None:
        if (embedding.degrees < 2).any():
            return NothingAllowed()
        return IceReduction(embedding) if embedding.degrees.max(initial=0) <= 3 else None

    def suits_mps(self, vertex_count: int, edges: Ints) -> bool:
        return bool(np.bincount(edges.ravel()).max(initial=0) <= MOST_ENDS_IN_A_TABLE) and is_plane(vertex_count, edges)

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        """A vertex's state has a bit for an arrow in, and one for an arrow out."""
        factors = Factors([2] * len(edges))
        for ends in ends_at_vertices(vertex_count, edges):
            meanings = [(end >> 1, (1, 2) if end & 1 else (2, 1)) for end in ends]
            factors.add_rule(meanings, int.__or__, range(4), 3, widest=MOST_ENDS_IN_A_TABLE)
        return factors
