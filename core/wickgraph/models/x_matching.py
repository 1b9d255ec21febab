"""Valiant's X-matchings, which are dimers with the weights -w_ab w_ba."""

from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import is_exact
from wickgraph.accuracy.ladder import Rung
from wickgraph.accuracy.reduction import NothingAllowed, Reduced, Reduction
from wickgraph.accuracy.rungs import AnyQuantity
from wickgraph.autodiff.framework import Framework
from wickgraph.combinatorics.parity import first_contradiction
from wickgraph.inputs.numbers import Weights, logarithms
from wickgraph.models.asking import Question
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.model import DimerSolver, MatchingSolver
from wickgraph.models.dimer.reduction import (
    DimerReduction,
    around_any_matching,
    binary_scale,
    rungs_around_own_matching,
)
from wickgraph.models.model import Model
from wickgraph.routes.factors import Factors
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.runtime.errors import both_signs
from wickgraph.topology.embedding import Embedding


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


@dataclass(frozen=True)
class _XMatchings(Dimers):
    largest_cut = 0

    def on_surface(self, embedding: Embedding) -> Reduction:
        dimers = around_any_matching(embedding)
        return XMatchingReduction(dimers) if dimers else NothingAllowed()

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        factors = Factors([2] * len(edges))
        for end in range(2 * len(edges)):
            factors.add([end >> 1], [1, 1 if end & 1 else -1], [-1, end])
        self.add_rules(factors, vertex_count, edges)
        return factors


class XMatchingSolver(MatchingSolver):
    name = "x_matching"
    layout = "two weights for each edge [a, b]: w_ab, then w_ba"
    family_kind = _XMatchings
    weighs_edges = False
    weights_of_an_edge = 2
    reasons = MappingProxyType(
        dict.fromkeys(
            ("beta", "thermodynamics", "density_of_states"),
            "Its weights -w_ab w_ba have signs, and so no energies. Those without signs are dimers",
        )
    )

    @cached_property
    def natural(self) -> DimerSolver:
        return DimerSolver(self.graph, log_weights=True)

    def natural_rows(self, weights: Weights) -> Array:
        logs = logarithms(Weights(*map(np.abs, weights)))
        return np.asarray(logs[:, ::2] + logs[:, 1::2])

    def natural_weights(self, framework: Framework, weights: Any) -> Any:
        return framework.logarithms(weights[..., ::2]) + framework.logarithms(weights[..., 1::2])

    def from_natural(self, logs: Array) -> Array:
        return np.asarray(np.exp(logs / 2).repeat(2) * np.resize([1, -1], 2 * len(logs)))

    def marginal_terms(self, question: Question) -> Ints:
        return np.arange(0, self.weight_count, 2)[:, None]

    def may_have_signs(self, framework: Framework, weights: Any) -> Any:
        signs = framework.xp.sign(weights[..., ::2]) * framework.xp.sign(weights[..., 1::2])
        return ((signs < 0).any(axis=-1) & (signs > 0).any(axis=-1))[..., None]

    def require_distribution(self, weights: Weights) -> None:
        """Every matching has the same sign if each edge's is a product of one for each of its ends, and one for all."""
        for row, signs in enumerate(np.sign(weights.originals).reshape(len(weights.floats), -1, 2).prod(axis=2)):
            used = np.flatnonzero((signs != 0) & np.not_equal(*self.graph.edge_indices.T))
            equations = zip(
                np.pad(self.graph.edge_indices[used] + 1, ((0, 0), (1, 0))).tolist(), signs[used] > 0, strict=True
            )
            if (fault := first_contradiction(equations)) is not None:
                raise both_signs(row, f"edge {used[fault]}")


class XMatching(Model):
    """Valiant's X-matchings, the paper's Eq. Z-X-1: dimers with the weights -w_ab w_ba.

    Args:
        graph: The graph. A row holds two weights for each of its edges [a, b]: w_ab, then w_ba.

    >>> wg.XMatching([(0, 1)]).evaluate([2, 3], ["exact"]).exact
    [-6]
    """

    __solver__ = XMatchingSolver
