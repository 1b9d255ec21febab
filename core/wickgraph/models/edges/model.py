"""A model with a weight for each edge, whose states are sets of edges."""

from __future__ import annotations

from typing import ClassVar

from wickgraph.models.edges.solver import EdgeSolver
from wickgraph.models.model import Model
from wickgraph.topology.graph import GraphLike, as_graph


class EdgeModel(Model):
    __solver__: ClassVar[type[EdgeSolver]]

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        self._hold(self.__solver__(as_graph(graph), log_weights))
        self.log_weights = log_weights
