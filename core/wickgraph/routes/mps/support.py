"""Proving that no state has any weight, which no sweep in floats can do."""

import numpy as np

from wickgraph.routes.mps.circuits import Sweep
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array


def has_contradiction(sweep: Sweep, is_allowed: Array) -> bool:
    """Strike out the values that some gate does not allow, until a gate allows nothing or nothing changes.

    `is_allowed` says which entries are not 0. This is arc consistency, which misses what only a search finds.
    """
    starts, size = sweep.circuit.starts, sweep.circuit.size
    is_left = np.ones((max(max(variables, default=0) for variables, _ in sweep.decided) + 1, size), bool)
    gates_of: list[list[int]] = [[] for _ in is_left]
    for gate, (variables, _) in enumerate(sweep.decided):
        for variable in variables:
            gates_of[variable].append(gate)
    waiting = set(range(len(sweep.decided)))
    while waiting:
        budget.checkpoint()
        variables, digits = sweep.decided[gate := waiting.pop()]
        possible = digits[is_allowed[starts[gate] : starts[gate + 1]] & is_left[variables, digits].all(axis=1)]
        if len(possible) == 0:
            return True
        supported = (possible[..., None] == np.arange(size)).any(axis=0)
        for variable, values in zip(variables, supported, strict=True):
            if (values != is_left[variable]).any():
                is_left[variable] = values
                waiting.update(gates_of[variable])
    return False
