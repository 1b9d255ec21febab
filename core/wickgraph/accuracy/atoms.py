"""A model's map from its weights to the kernel's atoms, with the chain rule back.

It is written once, for `xp` NumPy or `jax.numpy`. NumPy arrays may hold floats, or the exact rationals and balls of
`kernel.exact`, and may be a `DualArray`. So the map runs in the same arithmetic as the sweep.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from enum import Enum, auto
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from wickgraph.accuracy.rows import Rows, dither
from wickgraph.kernel.duals import value_of
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import Lift, Network
from wickgraph.runtime.arrays import Array

_DITHER = 2.0**-53


@cache
def _epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


class Rounding(Enum):
    """What it does to round a reduction's atoms to float64."""

    NONE = auto()
    HARMLESS = auto()  # all terms of Z are positive, so Z moves no more than they do
    MATTERS = auto()


class Reduced(NamedTuple):
    """Z = exp(sum of `logs` and `offset`) x (product of `factors`) x (the network's Z at `atoms`). All are [row, :]."""

    atoms: Any
    logs: Any = None
    factors: Any = None
    doubt: Any = None  # [row]: the atoms' relative error, if it can be well above rounding
    offset: Any = None  # apart from `logs`, which would have to be copied to hold it

    @property
    def terms(self) -> list[Any]:
        """Give those of `logs` and `offset` that are there."""
        return [part for part in (self.logs, self.offset) if part is not None]

    def with_prefactor(self, xp: Any, log_abs: Any, sign: Any, error: Any) -> tuple[Any, Any, Any]:
        """The model's ln|Z|, sign and rounding error in floats, from the network's."""
        terms = self.terms
        if self.factors is not None:
            terms.append(xp.log(xp.abs(self.factors)))
            sign = sign * xp.sign(self.factors).prod(axis=1)
        for logs in terms:
            total = logs.sum(axis=1)
            log_abs = log_abs + total.real
            sign = sign * xp.exp(1j * total.imag) if total.dtype.kind == "c" else sign
            is_positive = xp is np and total.dtype.kind == "f" and logs.min(initial=0) >= 0
            sizes = np.abs(total) if is_positive else xp.abs(logs).sum(axis=1)
            error = error + 2 * _epsilon(logs.dtype) * (sizes + logs.shape[1])
        return log_abs, sign, error

    def rounded(self) -> "Reduced":
        """The values in float64, from dual numbers or balls."""
        parts = self._replace(doubt=None)
        return Reduced(*(None if part is None else np.asarray(value_of(part), float) for part in parts))


class LongAtoms(NamedTuple):
    atoms: Array  # [row, atom, part]: each is a sum of doubles
    reduced: Reduced  # in float64
    pull_back: Callable[[Array], Array]
    rounding: Any  # of ln Z, for each row or for all


def is_exact(values: Any) -> bool:
    """Whether an array holds balls or rationals, which cannot overflow, and not floats."""
    return bool(values.dtype == object)


def as_doubles(balls: Array, parts: int) -> Array:
    """[..., part]. A ball that is too wide for so many parts gives NaN."""
    doubles, rest, unit = np.empty((*balls.shape, parts)), balls, 2.0 ** (-53 * parts)
    for part in range(parts):
        doubles[..., part] = rest.astype(float)
        rest = rest - np.nan_to_num(doubles[..., part])
    is_wide = [hasattr(ball, "rad") and ball.rad() > ball.abs_upper() * unit for ball in balls.flat]
    doubles[np.array(is_wide, bool).reshape(balls.shape)] = np.nan
    return doubles


class AtomMap(ABC):
    network: Network

    signature: Hashable = None
    """If `pull_back` takes JAX's arrays too: equal for maps that can share a compiled program."""

    has_diagonal_chain_rule = False
    """Whether `pull_back` takes each weight's slope from a single atom's, so that it also carries bounds on errors."""

    lift: Lift | None = None
    """Applied to each sector's gradient before they are summed, where `pull_back` would not be linear without it."""

    @abstractmethod
    def reduce(self, xp: Any, rows: Any) -> Reduced:
        """The atoms and the prefactor for [row, weight]."""

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        """dZ / d weights over the prefactor, from the network's `z` and its dz / d atoms, [..., row, atom].

        With z = 1 it takes the gradient of one logarithm to that of the other.
        """
        return derivatives

    def for_rows(self, rows: Rows) -> Self:
        """Give the map for a part of a batch. Most maps are the same for all rows."""
        return self

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.MATTERS

    def long_atoms_in_balls(self, rows: Rows, parts: int) -> LongAtoms:
        numbers = Numbers(128 * parts)

        def reduce() -> LongAtoms:
            weights = rows.scaled_in(numbers)
            reduced = self.reduce(np, weights)

            def pull_back(derivatives: Array) -> Any:
                return self.pull_back(weights, reduced, numbers.array(derivatives), 1).astype(float)

            return LongAtoms(
                as_doubles(reduced.atoms, parts), reduced.rounded(), partial(numbers.compute, pull_back), 0
            )

        return numbers.compute(reduce)

    def long_atoms(self, rows: Rows, parts: int) -> LongAtoms:
        """The atoms as sums of so many doubles. They are made in balls where their rounding matters."""
        floats = np.asarray(rows.scaled())
        rounding = self.atom_rounding(floats)
        if rounding is Rounding.MATTERS or (rounding is Rounding.NONE and rows.weights.originals.dtype == object):
            return self.long_atoms_in_balls(rows, parts)
        reduced = self.reduce(np, floats)
        atoms, is_dithered = np.zeros((*reduced.atoms.shape, parts)), rounding is Rounding.HARMLESS and parts > 1
        atoms[..., 0] = reduced.atoms
        if is_dithered:  # equal weights can make a sector's pivots vanish
            atoms[..., 1] = reduced.atoms * _DITHER * dither(atoms.shape[1])
        return LongAtoms(
            atoms, reduced, partial(self.pull_back, floats, reduced, z=1), 4 * _DITHER * atoms.shape[1] * is_dithered
        )
