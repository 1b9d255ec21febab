"""Valiant's X-matchings, which are dimers with the weights -w_ab w_ba."""

from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.reduction import Reduced, Reduction, is_exact
from wickgraph.models.dimer import DimerReduction, binary_scale, dimer_reduction
from wickgraph.models.model import Model
from wickgraph.runtime.arrays import Array, namespace_of
from wickgraph.topology.graph import embedding_of


class XMatchingReduction(Reduction):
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
        return None if dimers is None else XMatchingReduction(dimers)

    def for_high_precision(self, row: Array) -> tuple[Reduction, int]:
        return self.rerouted(row) or self, 192


class XMatching(Model):
    """The paper's Eq. Z-X-1. A row has two weights for each edge [a, b]: w_ab, then w_ba."""

    _layout = "two weights for each edge [a, b]: w_ab, then w_ba"

    @property
    def weight_count(self) -> int:
        return 2 * self.graph.edge_count

    @cached_property
    def _reduction(self) -> Reduction:
        dimers = dimer_reduction(embedding_of(self.graph))
        return XMatchingReduction(dimers) if isinstance(dimers, DimerReduction) else dimers
