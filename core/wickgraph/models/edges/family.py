"""The sums over sets of edges, as contraction takes them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.routes.choice import Family
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime.arrays import Ints


@dataclass(frozen=True)
class EdgeFamily(Family[Reduction]):
    """A state is a set of edges that leaves each vertex an allowed degree. It weighs the product of their weights."""

    logarithmic: bool = False
    required: tuple[int, ...] = ()  # edges that every state must have, for contraction alone

    @abstractmethod
    def allows(self, degrees: Any) -> Any:
        """Say which of these degrees a vertex may have, in NumPy, JAX or PyTorch."""

    def add_rules(self, factors: Factors, vertex_count: int, edges: Ints) -> None:
        for ends in ends_at_vertices(vertex_count, edges):
            degrees = range(len(ends) + 1)
            allowed = np.flatnonzero(self.allows(np.array(degrees)))
            factors.add_rule([(end >> 1, (0, 1)) for end in ends], int.__add__, degrees, allowed)

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        factors = Factors([2] * len(edges), self.logarithmic)
        required = set(self.required)
        for edge in range(len(edges)):
            factors.add([edge], [edge not in required, 1], [-1, edge])
        self.add_rules(factors, vertex_count, edges)
        return factors
