"""HiGHS, within the caller's time limit."""

import time
from typing import Any

import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError


def solve_integer_program(costs: Array, matrix: Any, lower: Any, upper: Any, largest: Any, gap: float) -> Array | None:
    """Whole numbers from 0 to `largest` with `lower` <= `matrix` x <= `upper` at least cost, or None."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to load

    options = {"mip_rel_gap": gap, "time_limit": max(0.01, budget.current().deadline - time.monotonic())}
    found = milp(
        costs,
        constraints=LinearConstraint(matrix, lower, upper),
        integrality=1,
        bounds=Bounds(0, largest),
        options=options,
    )
    if found.status not in (0, 2):
        raise LimitError("time_limit", f"An integer program did not finish ({found.message}). Allow more time.")
    return None if found.x is None else np.asarray(np.rint(found.x))
