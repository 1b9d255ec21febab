"""What JAX and PyTorch each supply, so that a model's differentiable functions are written once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.autodiff.row_function import CallRows, Operands, RowFunction, or_nan
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated

StateWork = Callable[[CallRows, list[int]], Array]
"""From rows, and a seed for each, to states [row, state, spin or edge]."""

FAILED = -128  # in place of a state that could not be found


class Framework(ABC):
    xp: Any

    @abstractmethod
    def is_traced(self, values: Any) -> bool:
        """Whether an array's numbers are hidden, or have a derivative."""

    @abstractmethod
    def array(self, values: Any, like: Any = None) -> Any: ...

    @abstractmethod
    def rows(self, weights: Any, count: int, layout: str) -> Any:
        """[..., count] in floats."""

    @abstractmethod
    def together(self, function: Callable[..., Any], *parts: Any) -> Any:
        """Call a function of arrays [..., column], after giving them the same leading axes and the first one's type."""

    @abstractmethod
    def checked(self, function: RowFunction, operands: Operands, gradient: bool = False) -> tuple[Any, Any]:
        """The value, and if asked its gradient by the scaled weights. Both can be differentiated."""

    @abstractmethod
    def whole_numbers(self, count: int, like: Any) -> Any:
        """Give 0, 1, 2, ... on the device of an array."""

    @abstractmethod
    def random_words(self, key: Any, like: Any) -> Any:
        """Give [..., 4] numbers below 2^16 for an array [..., column], or without a key none. They make a seed."""

    @abstractmethod
    def states(self, work: StateWork, operands: Operands, words: Any, shape: tuple[int, int]) -> Any:
        """Give [..., *shape] in the weights' type."""

    @abstractmethod
    def constant(self, values: Any) -> Any:
        """Give the same numbers, without a derivative."""

    @abstractmethod
    def where_needed(self, is_needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        """Choose between two arrays, and do not compute the first if none of it is needed."""

    def scope(self, values: Any) -> Any:
        """Give a mark that stays equal for as long as a result made from these values may be used again, or None."""
        return None

    def with_slopes_of(self, values: Any, formula: Any) -> Any:
        """Give these values, with the derivatives of a formula that has nearly the same."""
        formula = self.xp.where(self.xp.isfinite(formula), formula, 0)
        return self.constant(values) + (formula - self.constant(formula))

    def broadcasting(self) -> AbstractContextManager[Any]:
        """Make a context in which arrays broadcast against ones with fewer axes, whatever a caller has set."""
        return nullcontext()

    def logarithms(self, values: Any) -> Any:
        """Give ln of the sizes. That of 0 has no slope, and so spreads no NaN."""
        return self.xp.where(values == 0, -math.inf, self.xp.log(abs(self.xp.where(values == 0, 1, values))))

    def broadcast(self, parts: list[Any]) -> list[Any]:
        """Give arrays the same axes, all but the last."""
        try:
            batch = np.broadcast_shapes(*(tuple(part.shape[:-1]) for part in parts))
        except ValueError:
            shapes = ", ".join(str(tuple(part.shape[:-1])) for part in parts)
            message = f"The arguments have the leading axes {shapes}. Give each once for all, or once for each row."
            raise WickgraphError("invalid_weights", message) from None
        return [self.xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts]

    def columns(self, values: list[Any]) -> Any:
        """[..., column] from arrays [...]."""
        return self.xp.concatenate(self.broadcast([self.array(each)[..., None] * 1.0 for each in values]), axis=-1)


def require_width(shape: Any, count: int, layout: str, name: str = "weights") -> None:
    if tuple(shape[-1:]) != (count,):
        raise WickgraphError(
            "wrong_weight_count",
            f"{name}: expected {count} numbers on the last axis, got the shape {tuple(shape)}. Give {layout}.",
        )


@isolated
def states_on_host(work: StateWork, shape: tuple[int, int], may_fail: bool, *arrays: Array) -> Array:
    """`arrays` are the operands, and the words of each seed. Compiled code cannot raise, so it `may_fail`."""
    *operands, words = arrays
    rows, batch = Operands(*operands).as_rows(), operands[0].shape[:-1]
    seeds = np.zeros(len(rows), np.int64)
    if words.shape[-1]:
        first, second, third, fourth = words.reshape(-1, 4).astype(np.int64).T
        seeds = (first << 16 | second) >> 1 << 32 | third << 16 | fourth
    if not may_fail:
        return work(rows, seeds.tolist()).reshape(*batch, *shape)

    def with_their_seeds(own: CallRows) -> list[Array]:
        return [work(own, seeds[own.entry].tolist()).reshape(len(own), -1)]

    like = np.empty((len(rows), shape[0] * shape[1]), np.float32)
    (states,) = or_nan(with_their_seeds, replace(rows, entry=np.arange(len(rows))), [like], may_mask=True)
    return np.asarray(np.nan_to_num(states, nan=FAILED).astype(np.int8).reshape(*batch, *shape))
