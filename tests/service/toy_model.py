"""A model in one file. Run as a script, it is the `wickgraph` command with that model added."""

import sys
from functools import cached_property

import numpy as np

import wickgraph as wg
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.kernel.network import ONE, edge_network
from wickgraph.models.registry import MODELS
from wickgraph.topology.graph import embedding_of


class LoopReduction(Reduction):
    def __init__(self, embedding):
        edges = np.arange(len(embedding.edges))
        self.network = edge_network(embedding, len(edges), edges, np.full_like(edges, ONE))

    def reduce(self, xp, rows):
        return Reduced(rows)


class Loops(wg.Model):
    """The sum over even subgraphs of the product of their edges' weights."""

    _layout = "one weight for each edge"

    @property
    def weight_count(self):
        return self.graph.edge_count

    @cached_property
    def _reduction(self):
        return LoopReduction(embedding_of(self.graph))


MODELS["loops"] = Loops

if __name__ == "__main__":
    from wickgraph_service.cli import main

    sys.exit(main())
