"""L-BFGS against the clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]


@dataclass
class Best:
    point: Array
    value: float
    gradient: Array
    converged: bool = False


def minimise(
    objective: Objective,
    start: Best,
    deadline: float,
    reach: float | Array,
    gradient_goal: float,
    value_goal: float,
    on_better: Callable[[Best], None] = lambda _: None,
) -> Best:
    """The best point seen by the deadline, within `reach` of the start in each coordinate."""
    from scipy.optimize import minimize  # slow to load

    best = Best(start.point, start.value, start.gradient, len(start.point) == 0)

    def tracked(point: Array) -> tuple[float, Array]:
        budget.checkpoint()
        value, gradient = objective(point)
        if value < best.value:
            best.point, best.value, best.gradient = point.copy(), value, gradient
            on_better(best)
        return value, gradient

    # Running out of this call's own time, or of precision at a trial point, ends the search and is no error.
    with budget.until(deadline):
        if not best.converged:
            options = {"gtol": gradient_goal, "ftol": value_goal, "maxcor": 30, "maxiter": 10**5, "maxfun": 10**5}
            bounds = np.stack([start.point - reach, start.point + reach], axis=1)
            best.converged = bool(
                minimize(tracked, start.point, jac=True, method="L-BFGS-B", bounds=bounds, options=options).success
            )
    return best


def starting_at(objective: Objective, point: Array) -> Best:
    return Best(point, *objective(point))
