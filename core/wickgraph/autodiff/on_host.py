"""Values without derivatives from the host, for just those rows of a framework's batch that need them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import CallRows, Operands, RowFunction
from wickgraph.runtime.arrays import Array

Work = Callable[..., Array]
"""From arrays [row, column] in float64 to [row]."""


class _Columns(RowFunction):
    """A row's weights are whether it is needed, and then the columns of all the work's arrays."""

    may_mask = True

    def __init__(self, work: Work, widths: list[int]) -> None:
        self._work = work
        self._ends = np.cumsum([1, *widths])[:-1]

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        is_needed, *arrays = np.split(rows.weights.floats, self._ends, axis=1)
        values = np.zeros(len(rows))
        if len(places := np.flatnonzero(is_needed)):
            values[places] = self._work(*(array[places] for array in arrays))
        return values, np.zeros((len(rows), 0))


def mended(framework: Framework, values: Any, is_needed: Any, work: Work, *arrays: Any) -> Any:
    """Give [...] these values, with the host's in their place where that is needed. All keep the first's slopes."""
    xp = framework.xp

    def from_host() -> Any:
        columns = xp.concatenate([xp.ones_like(values[..., None]), *arrays], axis=-1)
        columns = xp.where(xp.broadcast_to(is_needed[..., None], columns.shape), framework.constant(columns), 0)
        return framework.checked(_Columns(work, [array.shape[-1] for array in arrays]), Operands.of(columns))[0]

    return framework.with_slopes_of(framework.where_needed(is_needed, from_host, framework.constant(values)), values)
