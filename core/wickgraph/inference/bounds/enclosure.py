"""Bounds on ln Z, and an estimate of it, for Ising models on any graph with any fields."""

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, Demand
from wickgraph.inference.bounds.lower import Lower, lower_bound
from wickgraph.inference.bounds.planar_parts import Part, Target, is_planar
from wickgraph.inference.bounds.upper import planar_decomposition, tree_reweighted, uncoupled_bound
from wickgraph.models.ising.model import Ising
from wickgraph.models.labelled import by_edge, by_vertex
from wickgraph.models.sampling.spins import sample_spins
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import Advance
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.inputs import FieldsLike, WeightsLike
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.weights import read_real_row
from wickgraph.topology.graph import Graph, GraphLike, as_graph

_FEWEST_EFFECTIVE_SAMPLES = 100
_LARGEST_SCALED_COUPLING = 1e100


@dataclass(frozen=True)
class Bound:
    """What `bound` returns.

    Attributes:
        lower: A lower bound on ln Z, rounded down.
        upper: An upper bound on ln Z, rounded up.
        estimate: An estimate of ln Z between them, by importance sampling.
        standard_error: That of `estimate`.
        effective_sample_size: How many samples of equal weight would be worth as much as those drawn.
        reliable: Whether `estimate` and `standard_error` can be trusted. The bounds always hold.
        converged: Whether the searches ended before the time limit.
        edges: The pairs of labels of the planar model behind `lower`.
        weights: [its edge] That model's couplings, at beta = 1.
        fields: [vertex] That model's fields.
    """

    lower: float
    upper: float
    estimate: float
    standard_error: float
    effective_sample_size: float
    reliable: bool
    converged: bool
    edges: list[tuple[Hashable, Hashable]]
    weights: Array
    fields: Array


class _Estimate(NamedTuple):
    value: float
    standard_error: float
    effective_sample_size: float


def _importance_sample(
    target: Target, proposals: list[tuple[Part, Array]], count: int, ceiling: float, rng: np.random.Generator
) -> _Estimate:
    """A variational model clings to one mode. So it gets half of the draws, and the others share the rest.

    The draws' scatter says nothing of states that none of them reached. But the others include the parts whose mean
    bounds ln Z by `ceiling`, so no state's ratio is far above that. The error allows for one such draw.
    """
    budget.require_memory(16 * count * (len(target.edges) + target.spin_count), f"{count} samples")
    counts = np.r_[count // 2, np.full(len(proposals) - 1, count // 2 // (len(proposals) - 1))].clip(1)
    spins = np.concatenate([
        sample_spins(part.reduction, Rows.of(couplings), draws, rng)
        for (part, couplings), draws in zip(proposals, counts.tolist(), strict=True)
    ])  # fmt: skip
    products = np.c_[spins, np.ones(len(spins), np.int8)][:, target.edges].prod(axis=2, dtype=np.int8)
    densities = [
        products[:, part.chosen] @ couplings - part.evaluate(couplings, False)[0] for part, couplings in proposals
    ]
    log_ratios = products @ target.couplings - logsumexp(densities, axis=0, b=counts[:, None] / len(spins))
    ratios = np.exp(log_ratios - log_ratios.max())
    value = float(log_ratios.max() + np.log(ratios.mean()))
    unseen = math.exp(min(ceiling - value, 700)) / max(counts[2:].sum(), 1)
    error = math.hypot(ratios.std() / ratios.mean() / math.sqrt(len(ratios)), unseen)
    return _Estimate(value, error, float(ratios.sum() ** 2 / (ratios @ ratios)))


class _Found(NamedTuple):
    lower: Lower
    upper: float
    converged: bool
    estimate: _Estimate
    is_exact: bool = False


class _Search:
    """It divides the time between the steps, and says how far they have come."""

    def __init__(self, target: Target, started: float, seconds: float, advance: Advance) -> None:
        self.target, self.started, self.seconds, self.advance, self.told_at = target, started, seconds, advance, started
        self.lower, self.upper = target.spin_count * math.log(2), uncoupled_bound(target)
        self._tell()

    def _at(self, share: float) -> float:
        return self.started + share * self.seconds

    def _tell(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        budget.keep_best(
            lower=self.lower + self.target.constant, upper=self.upper + self.target.constant, converged=False
        )
        if self.advance:
            self.advance(time.monotonic() - self.told_at)
            self.told_at = time.monotonic()

    def exact(
        self, graph: Graph, couplings: Array, fields: Array, count: int, rng: np.random.Generator
    ) -> _Found | None:
        """If the model is planar, or has another exact way that takes a small part of the time."""
        target, used, result = self.target, np.flatnonzero(self.target.couplings), None
        if is_planar(target, used):
            part = Part(target, used)
            settled = part.reduction.settle(Rows.of(target.couplings[used]), Demand())
            value, error = float(settled.log_z[0]), float(settled.error[0])
            lower = Lower(value - error, part, target.couplings[used])
            return _Found(lower, value + error, True, _Estimate(value, 0.0, float(count)), is_exact=True)
        with budget.until(self.started + max(1, self.seconds / 4)):
            result = Ising(graph).evaluate(couplings, fields=fields, method="auto")
        if result is None:
            return None
        value = float(result.log_z[0]) - target.constant
        error = float(result.error[0]) + 4 * math.ulp(abs(value) + abs(target.constant))
        lower = lower_bound(target, rng, 0, self._tell)._replace(value=value - error)
        return _Found(lower, value + error, True, _Estimate(value, error, float(count)), is_exact=True)

    def enclose(self, count: int, rng: np.random.Generator) -> _Found:
        target, lower = self.target, lower_bound(self.target, rng, self._at(0.45), self._tell)
        self._tell(lower.value, tree_reweighted(target, rng, self._at(0.55)))
        planar = planar_decomposition(target, rng, self._at(0.8), lambda value: self._tell(upper=value))
        self._tell(upper=planar.value)
        upper = max(lower.value, self.upper)
        mirrored = np.where(lower.part.chosen < target.bond_count, lower.couplings, -lower.couplings)
        proposals = [(lower.part, lower.couplings), (lower.part, mirrored), *planar.parts]
        estimate = _Estimate(lower.value, upper - lower.value, 0.0)
        with budget.until(self._at(1)):
            estimate = _importance_sample(target, proposals, count, planar.value, rng)
        error = min(estimate.standard_error, upper - lower.value) + 2 * DEFAULT_TOLERANCE * max(1, abs(upper))
        return _Found(lower, upper, lower.converged and planar.converged, estimate._replace(standard_error=error))


@isolated
def bound(
    graph: GraphLike,
    weights: WeightsLike,
    fields: FieldsLike | None = None,
    *,
    beta: float = 1.0,
    count: int = 2000,
    seed: int = 0,
    time_limit: float = 60.0,
) -> Bound:
    """Enclose and estimate ln Z of an Ising model on any graph, with any fields.

    Args:
        graph: The graph, which need not be planar.
        weights: [edge] couplings.
        fields: [vertex].
        beta: The inverse temperature.
        count: The number of samples behind the estimate.
        seed: It decides the samples and the searches' starts.
        time_limit: After about so many seconds, the best bounds so far come back with `converged` false.

    Returns:
        The bounds, the estimate, and the planar model behind the lower bound.

    >>> found = wg.bound([(a, b) for a in range(5) for b in range(a)], 0.1)
    >>> print(f"{found.lower:.4f} {found.upper:.4f}")
    3.5271 3.5271
    """
    started, graph, rng = time.monotonic(), as_graph(graph), np.random.default_rng(seed)
    scale = read_real_row([beta], 1, "one number", "beta")
    with np.errstate(over="ignore"):
        couplings = scale * read_real_row(by_edge(graph, weights), graph.edge_count, "one coupling for each edge")
        fields = (
            np.zeros(graph.vertex_count)
            if fields is None
            else scale * read_real_row(by_vertex(graph, fields), graph.vertex_count, "one for each vertex", "fields")
        )
    if not (np.abs(np.r_[couplings, fields]) < _LARGEST_SCALED_COUPLING).all():
        raise WickgraphError(
            "overflow", f"beta x J and beta x h must be below {_LARGEST_SCALED_COUPLING}. Scale them down."
        )
    target = Target.of(graph.edge_indices, couplings, fields)
    with budget.counting(time_limit) as advance:
        search = _Search(target, started, time_limit, advance)
        found = search.exact(graph, couplings, fields, count, rng)
        lower, upper, converged, estimate, is_exact = found or search.enclose(count, rng)

    # Many samples of even weight prove nothing about states that no sample came near. A narrow gap does.
    is_enclosed = lower.value - 4 * estimate.standard_error <= estimate.value <= upper + 4 * estimate.standard_error
    is_covered = estimate.effective_sample_size >= _FEWEST_EFFECTIVE_SAMPLES and upper - lower.value <= math.log(
        max(count, 1)
    )
    # Both bounds are rounded outward, past the rounding of beta x J and the errors of their own terms.
    rounding = 2.0**-50 * float(np.abs(np.r_[couplings, fields, upper]).sum())
    rounding += 0 if is_exact else DEFAULT_TOLERANCE * max(1, abs(upper))
    planar_couplings = np.zeros(len(target.edges))
    planar_couplings[lower.part.chosen] = lower.couplings
    bonds, labels = lower.part.chosen[lower.part.chosen < target.bond_count], graph.vertices
    return Bound(
        lower.value + target.constant - rounding,
        upper + target.constant + rounding,
        min(max(estimate.value, lower.value), upper) + target.constant,
        estimate.standard_error,
        estimate.effective_sample_size,
        is_exact or (is_enclosed and is_covered),
        converged and estimate.effective_sample_size > 0,
        [(labels[a], labels[b]) for a, b in target.edges[bonds].tolist()],
        planar_couplings[bonds],
        planar_couplings[target.bond_count :],
    )
