"""The error probabilities under which given detections are most likely.

With p = sin^2 of an angle, every angle has about the same curvature, and p = 0 is no boundary.
"""

import math
import warnings

import numpy as np

from wickgraph.inference.decoding.parts import Merged, Part
from wickgraph.inference.minimise import minimise, starting_at
from wickgraph.runtime.arrays import Array

_CELLS_AT_ONCE = 1 << 20
_SMALLEST = 1e-12  # probability, so that its odds have a logarithm
_GOAL = 0.01  # of each angle's standard error


def _probabilities(angles: Array) -> Array:
    return np.asarray(np.clip(np.sin(angles) ** 2, _SMALLEST, 1 - _SMALLEST))


def fitted_edges(part: Part, syndromes: Array, counts: Array) -> Array:
    """For distinct syndromes, and how often each was seen."""
    size, shots = max(1, _CELLS_AT_ONCE // len(part.edges)), counts.sum()
    batches = [
        (
            [np.packbits(masks, axis=1) for masks in part.quick.references(syndromes[at : at + size])],
            counts[at : at + size],
        )
        for at in range(0, len(syndromes), size)
    ]

    def loss(angles: Array) -> tuple[float, Array]:
        p = _probabilities(angles)
        likelihood, seen = np.log1p(-p).sum(), np.zeros(len(p))
        for packed, weights in batches:
            references = [np.unpackbits(masks, axis=1, count=len(p)).view(bool) for masks in packed]
            logs, chances = part.quick.posterior(references, np.log(p) - np.log1p(-p))
            likelihood, seen = likelihood + weights @ logs / shots, seen + weights @ chances / shots
        return -float(likelihood), (p - seen) * np.sin(2 * angles) / (p * (1 - p))

    start, goal = np.arcsin(np.sqrt(np.clip(part.probabilities, 1e-6, 0.45))), _GOAL * 2 / math.sqrt(shots)
    best = minimise(loss, starting_at(loss, start), math.inf, math.inf, goal, 1e-15)
    if np.abs(best.gradient).max() > 10 * goal:
        warnings.warn("The fit stopped short of the most likely probabilities. Fit its result again.", stacklevel=3)
    return _probabilities(best.point)


def shared_among_errors(whole: Merged, probabilities: Array, edges: Array, is_fitted: Array) -> Array:
    """Detections cannot tell the errors of one edge apart, so those keep their shares of ln |1 - 2p|."""
    errors = np.flatnonzero(np.append(is_fitted, False)[whole.edge_of_error])
    edge, strengths = whole.edge_of_error[errors], np.maximum(whole.log_biases[errors], -40)
    with np.errstate(divide="ignore"):
        log_biases = np.log1p(-2 * np.minimum(edges, 1 - edges))
    folded = -np.expm1(log_biases[edge] * (strengths / np.bincount(edge, strengths)[edge])) / 2
    order = np.argsort(strengths, kind="stable")
    is_strongest = np.isin(np.arange(len(errors)), order[np.unique(edge[order], return_index=True)[1]])
    fitted = probabilities.copy()
    fitted[errors] = np.where((probabilities[errors] > 0.5) ^ (is_strongest & (edges[edge] > 0.5)), 1 - folded, folded)
    return fitted
