"""The sign of P(no flip) - P(flip) for a planar part at high noise, without any matching.

Summing over the characters of the detectors turns it into a sum over the cuts of the graph, which are the even
subgraphs of its dual. An edge weighs 1 - 2p if it is either in the cut or flips the observable. A cut's sign is the
parity of the detections on one side, and so of any errors that explain them. It cancels at low noise.
"""

from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import Outcome
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.network import ONE, edge_network
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation
from wickgraph.topology.embedding import Embedding, spanning_forest
from wickgraph.topology.trees import Trees

_ENOUGH_FOR_A_SIGN = Demand(1e-2, log_scale=-np.inf)


class Cuts(Reduction):
    """A row has each edge's weight in the cut, and then the weight outside it of those that flip the observable."""

    def __init__(self, embedding: Embedding, labels: Ints) -> None:
        count, self._labelled = len(labels), np.flatnonzero(labels)
        absent = np.full(count, ONE)
        absent[self._labelled] = count + np.arange(len(self._labelled))
        self.network = edge_network(embedding.dual(), count + len(self._labelled), np.arange(count), absent)
        forest = spanning_forest(embedding.vertex_count, embedding.edges)
        trees, has_edge = Trees(forest.parent), forest.parent >= 0
        places = trees.depth_first_places()
        self._order, self._ranges = inverse_permutation(places), np.zeros((2, count), np.int64)
        below = trees.sum_below(np.ones_like(places))
        self._ranges[:, forest.parent_edge[has_edge]] = (places + 1 - below)[has_edge], places[has_edge] + 1

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows)

    def _explanation(self, syndromes: Array) -> Array:
        """[shot, edge]: an edge of the spanning tree has the parity of the detections below it."""
        odd = np.c_[syndromes, np.logical_xor.reduce(syndromes, axis=1)][:, self._order]
        parities = np.pad(np.logical_xor.accumulate(odd, axis=1), ((0, 0), (1, 0)))
        return np.asarray(parities[:, self._ranges[0]] ^ parities[:, self._ranges[1]])

    def likelier(self, syndromes: Array, probabilities: Array) -> Outcome:
        """[shot] whether the observable more likely flipped, and which shots are good."""
        biases, count = 1 - 2 * probabilities, probabilities.shape[1]
        rows = np.empty((len(syndromes), count + len(self._labelled)))
        rows[:, count:] = biases[:, self._labelled]
        biases[:, self._labelled] = 1
        np.multiply(biases, 1 - 2 * self._explanation(syndromes).view(np.int8), out=rows[:, :count])
        settled, good = self.in_floats(Rows.of(rows), _ENOUGH_FOR_A_SIGN)
        return Outcome(settled.sign < 0 if good.any() else good, good)
