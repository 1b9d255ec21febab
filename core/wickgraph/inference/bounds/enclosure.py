"""Bounds on ln Z, and an estimate of it, for Ising models on any graph with any fields."""

import math
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inference.bounds.lower import Lower, lower_bound
from wickgraph.inference.bounds.planar_parts import Part, Target, is_planar
from wickgraph.inference.bounds.upper import planar_decomposition, tree_reweighted
from wickgraph.inference.sampling.samples import sample_spins
from wickgraph.models.ising.model import Ising
from wickgraph.models.labelled import by_edge, by_vertex
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.weights import read_real_row
from wickgraph.topology.graph import Graph, as_graph

_FEWEST_EFFECTIVE_SAMPLES = 100
_LARGEST_SCALED_COUPLING = 1e100


@dataclass(frozen=True)
class Bound:
    lower: float
    upper: float
    estimate: float
    standard_error: float
    effective_sample_size: float
    reliable: bool  # whether `estimate` and `standard_error` can be trusted; the bounds always hold
    converged: bool
    edges: list[tuple[Hashable, Hashable]]  # the planar model behind `lower`, at beta = 1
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
    counts = np.r_[count // 2, np.full(len(proposals) - 1, count // 2 // (len(proposals) - 1))].clip(1)
    spins = np.concatenate([
        sample_spins(part.reduction, np.append(couplings, 1), draws, rng)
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


def _exact_log_z(graph: Graph, target: Target, couplings: Array) -> float | None:
    """For a model without fields on a surface."""
    if not target.fields.any():
        with suppress(WickgraphError):
            return float(Ising(graph).evaluate(couplings).log_z[0]) - target.constant
    return None


def bound(
    graph: Any,
    weights: Any,
    fields: Any = None,
    *,
    beta: float = 1.0,
    count: int = 2000,
    seed: int = 0,
    time_limit: float = 60.0,
) -> Bound:
    """Enclose ln Z of the Ising model with these couplings and fields, and estimate it from `count` samples.

    After about `time_limit` seconds the best bounds so far come back, with `converged` false.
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
    budget.require_memory(16 * count * (graph.edge_count + graph.vertex_count), f"{count} samples")
    target = Target.of(graph.edge_indices, couplings, fields)
    used = np.flatnonzero(target.couplings)
    if is_planar(target, used):
        part = Part(target, used)
        exact: float | None = part.evaluate(target.couplings[used], gradient=False)[0]
        lower = Lower(exact or 0.0, part, target.couplings[used])
    else:
        exact = _exact_log_z(graph, target, couplings)
        lower = lower_bound(target, rng, started + (0.45 * time_limit if exact is None else 0))

    if exact is not None:
        lower, upper, converged, estimate = (
            lower._replace(value=exact),
            exact,
            True,
            _Estimate(exact, 0.0, float(count)),
        )
    else:
        trees = tree_reweighted(target, rng, started + 0.55 * time_limit)
        planar = planar_decomposition(target, rng, started + 0.8 * time_limit)
        upper, converged = max(lower.value, min(trees, planar.value)), lower.converged and planar.converged
        mirrored = np.where(lower.part.chosen < target.bond_count, lower.couplings, -lower.couplings)
        proposals = [(lower.part, lower.couplings), (lower.part, mirrored), *planar.parts]
        estimate = _Estimate(lower.value, upper - lower.value, 0.0)
        with suppress(LimitError), budget.limits(seconds=started + time_limit - time.monotonic()):
            estimate = _importance_sample(target, proposals, count, planar.value, rng)
        rounding = 2 * DEFAULT_TOLERANCE * max(1, abs(upper))
        estimate = estimate._replace(standard_error=min(estimate.standard_error, upper - lower.value) + rounding)
        budget.checkpoint()

    # Many samples of even weight prove nothing about states that no sample came near. A narrow gap does.
    is_enclosed = lower.value - 4 * estimate.standard_error <= estimate.value <= upper + 4 * estimate.standard_error
    is_covered = estimate.effective_sample_size >= _FEWEST_EFFECTIVE_SAMPLES and upper - lower.value <= math.log(
        max(count, 1)
    )
    planar_couplings = np.zeros(len(target.edges))
    planar_couplings[lower.part.chosen] = lower.couplings
    bonds, labels = lower.part.chosen[lower.part.chosen < target.bond_count], graph.vertices
    return Bound(
        lower.value + target.constant,
        upper + target.constant,
        min(max(estimate.value, lower.value), upper) + target.constant,
        estimate.standard_error,
        estimate.effective_sample_size,
        exact is not None or (is_enclosed and is_covered),
        converged and estimate.effective_sample_size > 0,
        [(labels[a], labels[b]) for a, b in target.edges[bonds].tolist()],
        planar_couplings[bonds],
        planar_couplings[target.bond_count :],
    )
