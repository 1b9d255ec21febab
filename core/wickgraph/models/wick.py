"""The paper's Wick model, which needs no reduction: its weights are the kernel's atoms."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from wickgraph.accuracy.reduction import REROUTE_FROM_EDGES, Reduced, Reduction
from wickgraph.kernel.network import wick_network
from wickgraph.models.model import Model
from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of

_MOST_TREES = 6


class WickReduction(Reduction):
    def __init__(self, embedding: Embedding, variant: int = 0) -> None:
        self.embedding = embedding
        self.network = wick_network(embedding, variant)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows)

    def routes(self) -> Iterator[Reduction]:
        """A small pivot is an accident of one tree, and another tree is unlikely to repeat it."""
        yield self
        if self.network.edge_count >= REROUTE_FROM_EDGES:
            yield from (WickReduction(self.embedding, variant) for variant in range(1, _MOST_TREES))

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
