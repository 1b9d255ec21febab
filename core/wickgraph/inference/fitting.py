"""Maximum likelihood. The log-likelihood is concave in Ising couplings and in dimer log-weights."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.inference import moments as data
from wickgraph.inference.minimise import Best, Objective, minimise, starting_at
from wickgraph.inference.spins import require_ising_or_dimer
from wickgraph.models import dimer
from wickgraph.models.ising.model import Ising
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief

_MOMENT_GOAL = 1e-10
_REACH = 25.0  # no data in float64 call for a coupling or log-weight this large
_RUNAWAY = 2.0  # a step this long that hardly changes the moments is on its way to infinity


@dataclass(frozen=True)
class Fit:
    weights: Array  # as the model's `evaluate` takes them; Ising couplings are for beta = 1
    log_likelihood: float  # the mean for each sample, without the penalty
    converged: bool


def _near(objective: Objective, centre: Best) -> Objective:
    """Close to the optimum, values differ by less than their rounding. The trapezoid rule on the gradient does not."""

    def integrated(point: Array) -> tuple[float, Array]:
        gradient = objective(point)[1]
        return float((gradient + centre.gradient) @ (point - centre.point) / 2), gradient

    return integrated


def _checked_goal(model: Ising | dimer.Dimer, means: Array, l2: float) -> float:
    """How closely the moments can be matched."""
    if isinstance(model, Ising):
        if l2 == 0:
            data.require_inside_cut_polytope(model.graph, means)
        return _MOMENT_GOAL
    dimer.prepare_row(model, None)
    error = data.cover_error(model.graph, means)
    if l2 == 0:
        is_possible = np.asarray(model.evaluate(outputs=["grad"]).grad)[0] > data.EDGE_OF_RANGE
        if len(unseen := np.flatnonzero(is_possible & (means == 0))):
            raise data.diverges(f"edge {unseen[0]} is never matched, so its log-weight has no lower bound", unseen)
    return max(_MOMENT_GOAL, 2 * error * (l2 == 0))


def fit(
    model: Ising | dimer.Dimer,
    samples: Any = None,
    *,
    moments: Any = None,
    l2: float = 0.0,
    time_limit: float = math.inf,
) -> Fit:
    """The weights that maximise the mean log-likelihood minus l2 / 2 x the squared couplings or log-weights.

    `moments` holds each edge's mean s s', or its chance of being matched. After `time_limit` seconds the best
    weights so far come back, with `converged` false.
    """
    deadline = time.monotonic() + time_limit
    require_ising_or_dimer(model, "fit")
    if not 0 <= l2 < math.inf:
        raise WickgraphError("invalid_data", f"l2: got {brief(l2)}. Give a finite number of 0 or more.")
    is_ising = isinstance(model, Ising)
    natural = model if isinstance(model, Ising) else dimer.Dimer(model.graph, log_weights=True)
    means = data.read_moments(model.graph, is_ising, samples, moments)
    goal = _checked_goal(natural, means, l2)
    # Each coordinate is measured in its own standard deviations, which evens out the curvature.
    scale = 1 / np.sqrt(np.maximum((1 - means**2 if is_ising else means * (1 - means)) + l2, 1e-4))

    def objective(point: Array) -> tuple[float, Array]:
        weights = point * scale
        result = natural.evaluate(weights, ["grad"])
        gradient = np.asarray(result.grad)[0] - means + l2 * weights
        return float(result.log_z[0] - weights @ means + l2 * (weights @ weights) / 2), gradient * scale

    rough = minimise(objective, starting_at(objective, np.zeros(len(means))), deadline, _REACH / scale, 1e-5, 1e-15)
    best = rough
    for _ in range(4):
        best = minimise(_near(objective, best), Best(best.point, 0, best.gradient), deadline, 5 / scale, goal / 2, 0)
    weights, mismatch = best.point * scale, np.abs(best.gradient / scale).max(initial=0)
    drift = np.abs(best.point - rough.point) * scale
    is_runaway = (drift > _RUNAWAY) | (np.abs(weights) >= _REACH)
    if l2 == 0 and (
        np.abs(weights).max(initial=0) >= _REACH or (is_runaway.any() and not (is_ising and model.graph.genus == 0))
    ):
        raise data.diverges(
            f"the weight of edge {np.argmax(is_runaway)} grows without bound", np.flatnonzero(is_runaway)
        )
    log_likelihood = float(weights @ means - natural.evaluate(weights).log_z[0])
    is_linear = isinstance(model, dimer.Dimer) and not model.log_weights
    return Fit(np.exp(weights) if is_linear else weights, log_likelihood, bool(mismatch <= 10 * goal))
