"""Valiant's X-matchings, which are dimers with the weights -w_ab w_ba."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import is_exact
from wickgraph.accuracy.ladder import Rung
from wickgraph.accuracy.reduction import NothingAllowed, Reduced, Reduction
from wickgraph.accuracy.rungs import AnyQuantity
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.reduction import (
    DimerReduction,
    around_any_matching,
    binary_scale,
    rungs_around_own_matching,
)
from wickgraph.models.model import Model
from wickgraph.models.solver import SumSolver
from wickgraph.routes.choice import Family
from wickgraph.routes.factors import Factors
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of


class XMatchingReduction(Reduction):
    has_diagonal_chain_rule = True

    def __init__(self, dimers: DimerReduction) -> None:
        self.dimers, self.network = dimers, dimers.network
        self.signature = dimers.signature and ("x_matching", dimers.signature)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        logs = None
        if not is_exact(rows):
            scale = binary_scale(xp, rows)
            rows, logs = rows * 2.0**-scale, scale * (np.log(4).item() * len(self.dimers.matching))
        return Reduced(-rows[:, ::2] * rows[:, 1::2], logs)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        unit = 1 if is_exact(rows) else 2.0 ** -binary_scale(namespace_of(rows), rows)
        partners = rows[:, np.arange(rows.shape[1]) ^ 1] * unit
        return -derivatives.repeat(2, axis=-1) * partners * unit

    def rerouted(self, row: Array) -> Reduction | None:
        dimers = self.dimers.rerouted(np.sqrt(np.abs(row[::2])) * np.sqrt(np.abs(row[1::2])))
        return None if dimers is None or dimers is self.dimers else XMatchingReduction(dimers)

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return rungs_around_own_matching(self, self.rerouted, quantity)


def _on_surface(embedding: Embedding) -> Reduction:
    dimers = around_any_matching(embedding)
    return XMatchingReduction(dimers) if dimers else NothingAllowed()


@dataclass(frozen=True)
class _XMatchings(Family[Reduction]):
    def on_surface(self, embedding: Embedding) -> Reduction:
        return _on_surface(embedding)

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        factors = Factors([2] * len(edges))
        for end in range(2 * len(edges)):
            factors.add([end >> 1], [1, 1 if end & 1 else -1], [-1, end])
        Dimers().add_rules(factors, vertex_count, edges)
        return factors


class XMatchingSolver(SumSolver):
    name = "x_matching"
    layout = "two weights for each edge [a, b]: w_ab, then w_ba"
    family = _XMatchings()

    @property
    def weight_count(self) -> int:
        return 2 * self.graph.edge_count

    def new_reduction(self) -> Reduction:
        return _on_surface(embedding_of(self.graph))


class XMatching(Model):
    """Valiant's X-matchings, the paper's Eq. Z-X-1: dimers with the weights -w_ab w_ba.

    Args:
        graph: The graph. A row holds two weights for each of its edges [a, b]: w_ab, then w_ba.

    >>> wg.XMatching([(0, 1)]).evaluate([2, 3], ["exact"]).exact
    [-6]
    """

    __solver__ = XMatchingSolver
