"""A model in one file. Run as a script, it is the `wickgraph` command with that model added."""

import sys

import numpy as np

from wickgraph.kernel.network import ONE, edge_network
from wickgraph.models.edges.family import EdgeFamily
from wickgraph.models.edges.model import EdgeModel
from wickgraph.models.edges.solver import EdgeSolver
from wickgraph.models.registry import MODELS
from wickgraph.routes.subgraphs import SubgraphSum


class EvenSubgraphs(EdgeFamily):
    def allows(self, degrees):
        return degrees % 2 == 0

    def on_surface(self, embedding):
        edges = np.arange(len(embedding.edges))
        return SubgraphSum(edge_network(embedding, len(edges), edges, np.full_like(edges, ONE)), self.logarithmic)


class LoopSolver(EdgeSolver):
    name = "loops"
    family_kind = EvenSubgraphs


class Loops(EdgeModel):
    """The sum over even subgraphs of the product of their edges' weights."""

    __solver__ = LoopSolver


MODELS["loops"] = Loops

if __name__ == "__main__":
    from wickgraph_service.cli import main

    sys.exit(main())
