"""The paper's Wick model, which needs no reduction: its weights are the kernel's atoms."""

from functools import cached_property
from typing import Any

from wickgraph.accuracy.reduction import Reduced, Reduction, Rounding
from wickgraph.kernel.network import wick_network
from wickgraph.models.model import Model
from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of


class WickReduction(Reduction):
    def __init__(self, embedding: Embedding) -> None:
        self.embedding, self.network = embedding, wick_network(embedding)
        self.signature = "wick", embedding.digest

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows)

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.NONE

    def for_high_precision(self, row: Array) -> tuple[Reduction, int]:
        return self, 128 + 10 * int(self.embedding.vertex_count**0.5)


class Wick(Model):
    """A sum over even subgraphs, in which each vertex weighs the Pfaffian of the pairs of ends that are used.

    The value depends on the graph's rotation, which decides which pairs cross.
    """

    _layout = "one weight for each pair of a vertex's edge ends, vertex by vertex"

    @property
    def weight_count(self) -> int:
        degrees = embedding_of(self.graph).degrees
        return int(degrees @ (degrees - 1)) // 2

    @cached_property
    def _reduction(self) -> Reduction:
        return WickReduction(embedding_of(self.graph))
