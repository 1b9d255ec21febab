"""Maximising a likelihood. Without missing values it is concave in Ising couplings and fields, and in log-weights."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand
from wickgraph.inference import moments as data
from wickgraph.inference.information import Sums
from wickgraph.inference.minimise import Best, Objective, minimise, starting_at
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import Advance

MOMENT_GOAL = 1e-10
_MOST_POLISHES = 12
_CALLS_OF_A_STALL = 20
_REACH = 25.0  # no data in float64 call for a coupling or log-weight this large
_RUNAWAY = 2.0  # a step this long that hardly changes the moments is on its way to infinity
_LARGE_WEIGHT = 4.0
_RIDGE = 1e-3  # on the covariance of the data, which may have seen nothing of what the model allows


class DataTerm(Protocol):
    """The mean over the samples of ln of their weights, where that is not linear in the weights."""

    def mean(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        """Give it with its gradient."""

    def information(self, weights: Array, whole: Array) -> Array:
        """Give the Hessian of ln Z, which is `whole`, less its own."""


class Data(NamedTuple):
    """What a fit needs of a model and its samples or moments."""

    route: Sums  # to ln Z by the natural weights
    means: Array  # of the data's statistics; with missing values, of those that are known
    variances: Array  # rough ones, above 0
    name_of: Callable[[int], str]  # a weight
    completion: DataTerm | None = None
    start: Array | None = None
    gauge: Any = None  # sparse [direction, weight], along which the weights change no probability by design
    covariance: Array | None = None  # of the data's statistics

    def of_data(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        """The mean over the samples of ln of their weights, and its gradient."""
        return self.completion.mean(weights, demand) if self.completion else (float(weights @ self.means), self.means)


def _near(objective: Objective, centre: Best) -> Objective:
    """Close to the optimum, values differ by less than their rounding. The trapezoid rule on the gradient does not.

    It starts from the best point so far, since over a long way its error would mislead the line search.
    """

    def integrated(point: Array) -> tuple[float, Array]:
        nonlocal centre
        gradient = objective(point)[1]
        value = centre.value + float((gradient + centre.gradient) @ (point - centre.point) / 2)
        if value < centre.value:
            centre = Best(point.copy(), value, gradient)
        return value, gradient

    return integrated


class Likelihood:
    """Each coordinate is measured in its own standard deviations, which evens out the curvature."""

    def __init__(
        self, problem: Data, l2: float, deadline: float, advance: Advance, goal: float, is_exact: bool = True
    ) -> None:
        self.problem = problem
        self.l2 = l2
        self.deadline = deadline
        self.advance = advance
        self.goal = goal  # for the moments' mismatch, of which ten times still counts as converged
        self.least_mismatch = 1.0
        self.calls_without_gain = 0
        self.is_exact = is_exact
        self.demand = Demand(gradient=True)
        if not is_exact:
            self.demand = Demand(min(goal / 10, 1e-4), True, gradient_tolerance=2 * goal, gradient_scale=1)
        self.scale = 1 / np.sqrt(problem.variances + l2)
        self.origin = 0 * self.scale if problem.start is None else problem.start / self.scale

    def __call__(self, point: Array) -> tuple[float, Array]:
        weights = point * self.scale
        result = self.problem.route.settle(Rows.of(weights), self.demand)
        total, means = self.problem.of_data(weights, self.demand)
        gradient = result.gradient[0] - means + self.l2 * weights
        self._note(float(np.abs(gradient).max(initial=self.goal)))
        return float(result.log_z[0] - total + self.l2 * (weights @ weights) / 2), gradient * self.scale

    def _note(self, mismatch: float) -> None:
        """The usual gradient is rougher than the goal. Mostly it is far better than promised, but a stall says not."""
        if mismatch < self.least_mismatch:
            if self.advance:
                self.advance(math.log(self.least_mismatch / mismatch))
            self.least_mismatch, self.calls_without_gain = mismatch, 0
        elif self.goal < mismatch < GRADIENT_TOLERANCE:
            self.calls_without_gain += 1
        if self.calls_without_gain == _CALLS_OF_A_STALL:
            self.demand = replace(self.demand, gradient_scale=1, gradient_tolerance=self.goal)

    def rough(self, goal: float) -> Best:
        start = starting_at(self, self.origin)
        return minimise(self, start, self.deadline, _REACH / self.scale, goal, 1e-15)

    def whitened(self, covariance: Array) -> Best:
        """Search where the data's statistics are uncorrelated. On images that takes a fraction of the steps."""
        identity = np.eye(len(covariance))
        to_weights = solve_triangular(np.linalg.cholesky(covariance + (self.l2 + _RIDGE) * identity).T, identity)
        to_point, reach = to_weights / self.scale[:, None], _LARGE_WEIGHT / np.abs(to_weights).max(axis=0, initial=0)

        def objective(step: Array) -> tuple[float, Array]:
            value, gradient = self(self.origin + to_point @ step)
            return value, gradient @ to_point

        best = minimise(
            objective, starting_at(objective, 0 * self.origin), self.deadline, reach, max(1e-5, self.goal), 1e-15
        )
        start = Best(best.point, 0, best.gradient)
        best = minimise(_near(objective, start), start, self.deadline, reach, self.goal / 4, 0)
        return starting_at(self, self.origin + to_point @ best.point)

    def polished(self, best: Best, goal: float) -> Best:
        for turn in range(_MOST_POLISHES):
            start = Best(best.point, 0, best.gradient)
            best = minimise(_near(self, start), start, self.deadline, 5 / self.scale, goal, 0)
            if time.monotonic() > self.deadline or (
                turn >= 3 and (best.value == 0 or self.mismatch(best) <= 10 * goal)
            ):
                break
        return best

    def mismatch(self, best: Best) -> float:
        return float(np.abs(best.gradient / self.scale).max(initial=0))

    def runaways(self, rough: Best, best: Best, is_inside: bool) -> Array:
        """Weights on their way to infinity move as far for each further digit of the moments."""
        is_out = np.abs(best.point * self.scale) >= _REACH
        is_moving = np.abs(best.point - rough.point) * self.scale > _RUNAWAY
        if is_out.any() or not is_moving.any() or is_inside:
            return np.flatnonzero(is_out)
        further = self.polished(best, min(self.goal, MOMENT_GOAL) / 1e5)
        return np.flatnonzero(is_moving & (np.abs(further.point - best.point) * self.scale > _RUNAWAY / 2))

    def would_stay_further_out(self, rough: Best, best: Best) -> bool:
        """Push the weights on, the way that they were going. A true maximum pulls them back."""
        if self.goal > MOMENT_GOAL:
            best = self.polished(rough := self.polished(best, 1e-5), MOMENT_GOAL / 2)
        whole_way = best.point if self.problem.gauge is None else best.point - self.origin  # a start may have any gauge
        for way, least in ((best.point - rough.point, _RUNAWAY / 8), (whole_way, _LARGE_WEIGHT)):
            if (length := np.abs(way * self.scale).max(initial=0)) >= least:
                push = way * (_RUNAWAY / length)
                rest = self.polished(starting_at(self, best.point + push), MOMENT_GOAL / 2)
                if (rest.point - best.point) @ push > push @ push / 2:
                    return True
        return False

    def maximum(self, is_inside: bool, resolution: float) -> tuple[Best, bool]:
        """And whether it converged. `is_inside` says that finite weights are known to exist."""
        covariance = self.problem.covariance if is_inside else None
        rough = self.rough(max(1e-5, self.goal)) if covariance is None else self.whitened(covariance)
        if not self.is_exact:
            return self.roughly_best(rough)
        best = self.polished(rough, self.goal / 2)
        runaways = self.runaways(rough, best, is_inside) if self.l2 == 0 else np.zeros(0)
        converged = self.mismatch(best) <= 10 * self.goal and len(runaways) == 0
        if converged and not (is_inside or resolution):
            converged = not self.would_stay_further_out(rough, best)
        if not converged and resolution and time.monotonic() < self.deadline and (near := self.within(resolution)):
            return near, True
        if len(runaways):
            raise data.diverges(f"the weight of {self.problem.name_of(runaways[0])} grows without bound", runaways)
        return best, converged

    def roughly_best(self, best: Best) -> tuple[Best, bool]:
        """With gradients that are only as good as the goal needs, nothing can be pushed on to see if it comes back."""
        for _ in range(_MOST_POLISHES):
            if self.mismatch(best) <= 8 * self.goal or time.monotonic() > self.deadline:
                break
            start = Best(best.point, 0, best.gradient)
            best = minimise(_near(self, start), start, self.deadline, 5 / self.scale, 4 * self.goal, 0)
        if len(runaways := np.flatnonzero(np.abs(best.point * self.scale) >= _REACH)):
            raise data.diverges(f"the weight of {self.problem.name_of(runaways[0])} grows without bound", runaways)
        return best, self.mismatch(best) <= 8 * self.goal

    def within(self, resolution: float) -> Best | None:
        """Rounded moments may lie just outside what any weights give. These weights are as near as the rounding."""
        for slack in (0.25, 1, 4):
            best = self.rough(slack * resolution * self.scale.min(initial=1))
            if self.mismatch(best) <= slack * resolution and (np.abs(best.point * self.scale) < _REACH).all():
                return best
        return None
