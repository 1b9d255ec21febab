"""Samples and best states from a contraction, by going back through its steps.

Once the variables of a step's result are decided, the step's two tables give the odds of those that it summed.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wickgraph.kernel.tensors import Tensor
from wickgraph.routes.contraction import Contraction
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError

_TERMS_AT_ONCE = 1 << 21
_ROUGHEST_ODDS = 1e-7


def _strides(scope: Sequence[int], sizes: Sequence[int]) -> Array:
    return np.cumprod([1, *(sizes[variable] for variable in scope[::-1])])[-2::-1]


def _walk_back(contraction: Contraction, tables: list[Tensor], count: int, pick: Callable[[Array], Array]) -> Array:
    """[row, state, variable]. `pick` chooses among logarithms [row, some states, choice]."""
    assert contraction.order is not None
    sizes, rows = contraction.sizes, np.arange(len(tables[0].values))[:, None, None]
    states = np.zeros((len(rows), count, len(sizes)), np.int8)
    for first, second, summed in (step for step in contraction.order.steps[::-1] if step[2]):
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


@np.errstate(all="ignore")
def drawn_states(contraction: Contraction, rows: Array, count: int, rngs: Sequence[np.random.Generator]) -> Array:
    """[row, sample, variable] for scaled weights whose Z is above 0."""

    def draw(start: int) -> Array:
        own = slice(start, start + contraction.rows_at_once)
        tables, errors = contraction.in_logarithms(rows[own], at_most=False)
        if not (errors <= _ROUGHEST_ODDS).all():
            raise LimitError(
                "precision_limit",
                "These weights are too large for a contraction in float64 to know the odds between states. Use a "
                "smaller beta, or ground_state.",
            )

        def pick(logs: Array) -> Array:
            totals = np.exp(logs - logs.max(axis=2, keepdims=True)).cumsum(axis=2)
            uniforms = np.array([1 - rng.random((logs.shape[1], 1)) for rng in rngs[own]])
            return np.asarray((totals < uniforms * totals[..., -1:]).sum(axis=2))

        return _walk_back(contraction, tables, count, pick)

    return np.concatenate([draw(start) for start in range(0, len(rows), contraction.rows_at_once)])


@np.errstate(all="ignore")
def best_states(contraction: Contraction, rows: Array) -> tuple[Array, Array]:
    """[row, variable] for logarithmic weights, and [row] the most by which another state's sum can be larger."""
    states, totals = [], np.abs(rows).sum(axis=1)
    for start in range(0, len(rows), contraction.rows_at_once):
        tables, _ = contraction.in_logarithms(rows[start : start + contraction.rows_at_once], at_most=True)
        states.append(_walk_back(contraction, tables, 1, lambda logs: logs.argmax(axis=2))[:, 0])
    is_exact = (rows % 1 == 0).all(axis=1) & (totals < 2**53)
    return np.concatenate(states), np.where(is_exact, 0, 2.0**-52 * rows.shape[1] * totals)
