"""A long list of checked values as one function, so that the gradient of any weighted sum of them is one call.

Let F(x, t) be the sum of t_p c_p(x). At t = 0 its gradient by t is the list. Its Hessian times (0, t) is the gradient
of that sum, and times (v, 0) the change of the list along v. A framework thus needs nothing but its usual rules.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.autodiff.row_function import CallRows, Expansion, RowFunction
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints, namespace_of

FEWEST_LISTED = 16  # values; fewer are taken one by one
_NUMBERS_AT_ONCE = 1 << 22


class ListFunction(RowFunction):
    """It has `length` real values, and a row's entry says which one the row is for."""

    length: int

    @abstractmethod
    def all_values(self, rows: CallRows) -> Array:
        """Give [row, entry]."""

    @abstractmethod
    def gradient_of_sum(self, rows: CallRows, factors: Array) -> Array:
        """Give [row, weight] the gradient of the sum of the values, each times its one of [row, entry] factors."""


def in_pieces(is_wanted: Array, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Give the rows and the entries that a mask marks, as many at a time as can each have a gradient of this width."""
    for places in workers.chunks_of(np.flatnonzero(is_wanted), max(1, _NUMBERS_AT_ONCE // max(width, 1))):
        yield np.divmod(places, is_wanted.shape[1])


class WeightedSum(RowFunction):
    """F above. A row has the list function's weights, and then a factor of 0 for each entry."""

    def __init__(self, function: ListFunction) -> None:
        self._function = function

    def _own(self, rows: CallRows) -> CallRows:
        weights = rows.weights.take((slice(None), slice(-self._function.length)))
        return replace(rows, weights=weights, directions=None)

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        slopes = np.zeros((len(rows), rows.weights.floats.shape[1] * gradient))
        if gradient:
            slopes[:, -self._function.length :] = self._function.all_values(self._own(rows))
        return np.zeros(len(rows)), slopes

    def hessian_times(self, rows: CallRows) -> Array:
        own, function = self._own(rows), self._function
        along, factors = np.split(rows.directions, [-function.length], axis=1)
        gradient, changes = np.zeros_like(along), np.zeros_like(factors)
        if len(places := np.flatnonzero(factors.any(axis=1))):
            gradient[places] = function.gradient_of_sum(own[places], factors[places])
        if len(moved := np.flatnonzero(along.any(axis=1))):
            first, which = own[moved].distinct()  # forward mode repeats a row for each direction
            for places, entries in in_pieces(np.ones((len(first), function.length), bool), along.shape[1]):
                _, slopes = function.settle(replace(own[moved[first[places]]], entry=entries), True)
                for place in np.unique(places):
                    alike = moved[which == place]
                    changes[np.ix_(alike, entries[places == place])] = along[alike] @ slopes[places == place].T
        return np.hstack([gradient, changes])

    def _by_entry(self, xp: Any, values: Any) -> Any:
        """Repeat [..., column] as [..., entry, column]."""
        return xp.broadcast_to(values[..., None, :], (*values.shape[:-1], self._function.length, values.shape[-1]))

    def _entries(self, xp: Any, point: Any) -> Any:
        length = self._function.length
        return xp.broadcast_to(xp.arange(length)[:, None], (*point.shape[:-1], length, 1))

    def third_derivative(self, at: Expansion, one: Any, other: Any) -> Any:
        """The second derivatives of the values are taken entry by entry."""
        xp, width = at.xp, one.shape[-1] - self._function.length
        weights, beta, given, _ = at.operands
        point, *parts = (
            self._by_entry(xp, each) for each in (at.point[..., :width], weights[..., :width], beta, given)
        )
        first, second = (
            at.hessian_times(
                self._function, self._by_entry(xp, each[..., :width]), point, *parts, self._entries(xp, at.point)
            )
            for each in (one, other)
        )
        by_weight = (one[..., width:, None] * second + other[..., width:, None] * first).sum(axis=-2)
        return xp.concatenate([by_weight, (first * other[..., None, :width]).sum(axis=-1)], axis=-1)

    def unchecked(self, point: Any, entry: Any) -> tuple[Any, Any]:
        xp, length = namespace_of(point), self._function.length
        values, errors = self._function.unchecked(self._by_entry(xp, point[..., :-length]), self._entries(xp, point))
        return (point[..., -length:] * values).sum(axis=-1), errors.max(axis=-1)
