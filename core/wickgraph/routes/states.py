"""Samples and best states from a contraction, by going back through its steps.

Once the variables of a step's result are decided, the step's two tables give the odds of those that it summed.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wickgraph.combinatorics.contraction_order import Order
from wickgraph.kernel.tensors import Tensor
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

_TERMS_AT_ONCE = 1 << 21


def _strides(scope: Sequence[int], sizes: Sequence[int]) -> Array:
    return np.cumprod([1, *(sizes[variable] for variable in scope[::-1])])[-2::-1]


def walk_back(
    order: Order, sizes: Sequence[int], tables: list[Tensor], count: int, pick: Callable[[Array], Array]
) -> Array:
    """[row, state, variable]. `pick` chooses among logarithms [row, some states, choice]."""
    rows = np.arange(len(tables[0].values))[:, None, None]
    states = np.zeros((len(rows), count, len(sizes)), np.int8)
    for first, second, summed in (step for step in order.steps[::-1] if step[2]):
        variables = sorted(summed)
        choices = np.indices([sizes[each] for each in variables], np.int8).reshape(len(variables), -1).T
        for start in range(0, count, size := max(1, _TERMS_AT_ONCE // (len(choices) * len(rows)))):
            budget.checkpoint()
            some, logs = slice(start, start + size), np.zeros(())
            for scope, values, *_ in (tables[first], tables[second]):
                strides = _strides(scope, sizes)
                steps = choices @ strides[[scope.index(each) for each in variables]]
                logs = logs + values[rows, (states[:, some][..., list(scope)] @ strides)[..., None] + steps]
            states[:, some, variables] = choices[pick(logs)]
    return states


def pick_at_random(rngs: Sequence[np.random.Generator], logs: Array) -> Array:
    """Choose among logarithms [row, state, choice] by their odds, with a generator for each row."""
    totals = np.exp(logs - logs.max(axis=2, keepdims=True)).cumsum(axis=2)
    uniforms = np.array([1 - rng.random((logs.shape[1], 1)) for rng in rngs])
    return np.asarray((totals < uniforms * totals[..., -1:]).sum(axis=2))
