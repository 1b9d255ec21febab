"""A way to Z that is not one network of the kernel's. It supplies its own first and last rung."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime.arrays import Array


class DirectSum(ABC):
    is_polynomial: bool
    constants: Array = np.zeros(0)
    rows_at_once = 1
    has_beta = False  # whether a row ends in a number that has no derivative

    @abstractmethod
    def in_floats(self, rows: Array, demand: Demand) -> tuple[Settled, Array]:
        """Answers, and which of them meet the demand."""

    @abstractmethod
    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        """Z and dZ / d weights for a row of `numbers`."""

    @abstractmethod
    def numbers_held(self, gradient: bool) -> int:
        """How many `in_numbers` holds at once."""


Route: TypeAlias = Reduction | DirectSum
