"""What the rungs need of a way to Z."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import Outcome
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime.arrays import Array


class Summation(ABC):
    is_polynomial = True
    """Whether Z is linear in each weight, so that rational weights give a rational Z."""

    @property
    def constants(self) -> Array:
        """Further numbers in each of which Z is linear."""
        return np.zeros(0)

    @abstractmethod
    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        """ln Z and its derivatives in numbers of so many doubles, as `Settled`, and which rows meet the demand."""

    @abstractmethod
    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        """For one row of `numbers`: the route's sums, of which Z is the first, and dZ / d weights."""

    @abstractmethod
    def numbers_held(self, gradient: bool) -> int:
        """How many numbers `in_numbers` holds at once."""

    @property
    def sweep_size(self) -> int:
        """The number of edges that a row's sweeps pass, in all sectors. It is 0 if the kernel is not used."""
        return 0
