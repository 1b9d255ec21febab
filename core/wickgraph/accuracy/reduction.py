"""What a model has to supply: a map from its weights to the kernel's atoms, and the chain rule back.

A reduction is written once, for `xp` NumPy or `jax.numpy`. NumPy arrays may hold floats, or the exact
rationals and balls of `kernel.exact`, so that the reduction runs in the same precision as the sweep.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.kernel.network import Lift, Network
from wickgraph.runtime.arrays import Array

if TYPE_CHECKING:
    from wickgraph.accuracy.long_atoms import LongAtoms


class Rounding(Enum):
    """What it does to round a reduction's atoms to float64."""

    NONE = auto()
    HARMLESS = auto()  # all terms of Z are positive, so Z moves no more than they do
    MATTERS = auto()


class Reduced(NamedTuple):
    """Z = exp(sum of `logs`) x (product of `factors`) x (the network's Z at `atoms`). All are [row, :]."""

    atoms: Any
    logs: Any = None
    factors: Any = None
    doubt: Any = None  # [row]: the atoms' relative error, if it can be well above rounding

    def with_prefactor(self, xp: Any, log_abs: Any, sign: Any, error: Any) -> tuple[Any, Any, Any]:
        """The model's ln|Z|, sign and rounding error in floats, from the network's."""
        terms = [] if self.logs is None else [self.logs]
        if self.factors is not None:
            terms.append(xp.log(xp.abs(self.factors)))
            sign = sign * xp.sign(self.factors).prod(axis=1)
        for logs in terms:
            total = logs.sum(axis=1)
            log_abs = log_abs + total.real
            sign = sign * xp.exp(1j * total.imag) if xp.iscomplexobj(total) else sign
            error = error + 2 * xp.finfo(logs.dtype).eps * (xp.abs(logs).sum(axis=1) + logs.shape[1])
        return log_abs, sign, error


class Reduction(ABC):
    network: Network

    is_polynomial = True
    """Whether Z is linear in each weight, so that rational weights give a rational Z."""

    @property
    def constants(self) -> Array:
        """Further numbers in each of which Z is linear."""
        return np.zeros(0)

    signature: Hashable = None
    """If `pull_back` takes JAX's arrays too: equal for reductions that can share a compiled program."""

    lift: Lift | None = None
    """Applied to each sector's gradient before they are summed, where `pull_back` would not be linear without it."""

    @abstractmethod
    def reduce(self, xp: Any, rows: Any) -> Reduced: ...

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        """dZ / d weights over the prefactor, from the network's `z` and its dz / d atoms, [..., row, atom].

        With z = 1 it takes the gradient of one logarithm to that of the other.
        """
        return derivatives

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.MATTERS

    def in_doubles(self, rows: Array, parts: int) -> "LongAtoms | None":
        """The atoms as sums of several doubles, if it has a faster way to them than balls."""
        return None

    def lost_bits(self, row: Array) -> float:
        """A guess at what a float sweep of this row loses to cancellation. A wrong one costs time, never accuracy."""
        return 0

    def shortcut(self, row: Array, demand: Demand) -> Settled | None:
        """The answer for a row that would take very many bits, if there is another way to it."""
        return None

    def rerouted(self, row: Array) -> "Reduction | None":
        """A reduction of the same model that may suit this row better in floats."""
        return None

    def for_high_precision(self, row: Array) -> tuple["Reduction", int]:
        """The reduction to use for this row in balls, and the number of bits to start with."""
        return self, 128


def is_exact(values: Any) -> bool:
    """Whether an array holds balls or rationals, which cannot overflow, and not floats."""
    return bool(values.dtype == object)
