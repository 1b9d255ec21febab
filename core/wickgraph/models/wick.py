"""The paper's Wick model, which needs no reduction: its weights are the kernel's atoms."""

from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import Rounding
from wickgraph.accuracy.ladder import Rung
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rungs
from wickgraph.kernel.network import wick_network
from wickgraph.models.model import Model
from wickgraph.models.solver import SumSolver
from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of


class WickReduction(Reduction):
    has_diagonal_chain_rule = True

    def __init__(self, embedding: Embedding) -> None:
        self.embedding, self.network = embedding, wick_network(embedding)
        self.signature = "wick", embedding.digest

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows)

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.NONE

    def own_rungs(self, quantity: AnyQuantity) -> list[Rung]:
        first_bits = 128 + 10 * int(self.embedding.vertex_count**0.5)
        return [*float_rungs(self, quantity), ball_rung(self, quantity, lambda _: first_bits)]


class WickSolver(SumSolver):
    name = "wick"
    layout = "one weight for each pair of a vertex's edge ends, vertex by vertex"

    @cached_property
    def weight_count(self) -> int:
        degrees = np.bincount(self.graph.edge_indices.ravel())
        return int(degrees @ (degrees - 1)) // 2

    def new_reduction(self) -> Reduction:
        return WickReduction(embedding_of(self.graph))


class Wick(Model):
    """A sum over even subgraphs, in which each vertex weighs the Pfaffian of the pairs of ends that are used.

    Such a vertex is a matchgate. A row holds, vertex by vertex, a weight for each pair of its edge ends, in
    lexicographic order of edge index.

    Args:
        graph: The graph. Its rotation decides which pairs cross, and so the value.

    >>> wg.Wick([(0, 1), (1, 2), (2, 0)]).evaluate([2, 3, 5], ["exact"]).exact  # 1 + 2 x 3 x 5
    [31]
    """

    __solver__ = WickSolver
