"""A batch of rows, as every quantity takes it."""

from collections.abc import Sized
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from wickgraph.inputs.numbers import Weights
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime.arrays import Array, Ints, runs_of


def dither(count: int) -> Array:
    """Give the fixed numbers between -1 and 1 by which tied weights are moved apart."""
    return np.random.default_rng(0).uniform(-1, 1, count)


@dataclass(frozen=True)
class Rows:
    """Each field has an entry for every row on its first axis, or a single entry that all rows share.

    A model sees only the scaled weights, beta x weights, and all derivatives are by those. An Ising model's weights
    are its couplings followed by its fields, which are couplings to one more spin.

    A quantity that asks something more of each row, such as a pair of spins, adds a field in a subclass.
    """

    weights: Weights
    beta: Array | None = None  # [row, 1]
    directions: Any = None  # [row, weight]: the vectors that a Hessian is to multiply

    @classmethod
    def of(cls, floats: Array, beta: Any = None, directions: Array | None = None, **payload: Any) -> Self:
        """Make rows from one or many rows of floats."""
        rows = np.atleast_2d(floats)
        return cls(Weights(rows, rows), None if beta is None else np.reshape(beta, (-1, 1)), directions, **payload)

    @classmethod
    def beside(cls, rows: "Rows", **payload: Any) -> Self:
        """Make rows with the weights, beta and directions of others, and with this class's own fields."""
        return cls(rows.weights, rows.beta, rows.directions, **payload)

    def _arrays(self) -> dict[str, Any]:
        """Give all fields that are there, but for the weights."""
        return {name: part for name, part in vars(self).items() if isinstance(part, Sized) and name != "weights"}

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        return next((len(part) for part in (self.weights.floats, *self._arrays().values()) if len(part) != 1), 1)

    def __getitem__(self, places: Any) -> Self:
        count = len(self)

        def taken(part: Any) -> Any:
            if len(part) != count:
                return part
            if isinstance(places, slice):
                return part[places]  # it stays on its device
            return np.asarray(part)[places]

        floats, originals = self.weights
        own = taken(floats)
        weights = Weights(own, own if originals is floats else taken(originals))
        return type(self)(weights, **{name: taken(part) for name, part in self._arrays().items()})

    @property
    def betas(self) -> Array:
        """[row, 1], with 1 for a model that has no temperature."""
        return np.ones((1, 1)) if self.beta is None else self.beta

    @property
    def dtype(self) -> Any:
        return np.promote_types(self.weights.floats.dtype, self.betas.dtype)

    @property
    def is_complex(self) -> bool:
        return bool(self.dtype.kind == "c")

    def scaled(self) -> Any:
        """beta x weights in float64."""
        if self.beta is None or (self.beta.shape == (1, 1) and self.beta[0, 0] == 1 and not self.is_complex):
            return self.weights.floats
        with np.errstate(all="ignore"):
            return self.weights.floats * self.beta

    def scaled_in(self, numbers: Numbers) -> Array:
        """beta x weights in balls or rationals, from the weights as they were given."""
        weights = numbers.array(np.asarray(self.weights.originals))
        return weights if self.beta is None else np.asarray(weights * numbers.array(self.beta))

    def rounding(self) -> Any:
        """[row], or 0: a bound on the sum of the absolute errors of `scaled`."""
        roundings = int(self.weights.originals.dtype == object) + int((np.frexp(np.abs(self.betas))[0] % 0.5).any())
        return 2.0**-53 * roundings * np.abs(np.asarray(self.scaled())).sum(axis=1) if roundings else 0.0

    def group_numbers(self, key: Array) -> Ints:
        """Number the runs of neighbouring rows that have the same weights, and the same `key` [row, 1]."""
        is_new = np.zeros(len(self), bool)
        for part in (np.asarray(self.weights.originals), key):
            if len(part) > 1:
                is_new[1:] |= (part[1:] != part[:-1]).any(axis=1)
        return np.cumsum(is_new)

    def groups(self, key: Array) -> list[Ints]:
        """Give the places of the rows in each of those runs."""
        return runs_of(np.arange(len(self)), self.group_numbers(key))

    def shared(self) -> Self:
        """Rows that all have the same weights and beta, with a single copy of those."""
        first = self[np.zeros(1, np.int64)]
        return replace(self, weights=first.weights, beta=first.beta)

    def times(self, signs: Array) -> Self:
        """Give the same rows with the weights and directions multiplied by [row or 1, weight] signs."""
        weights = Weights(*(np.asarray(part) * signs for part in self.weights))
        return replace(self, weights=weights, directions=None if self.directions is None else self.directions * signs)

    def have_ties(self) -> Array:
        """Say for each row whether half of its weights have the size of another. So they do if there are none."""
        sizes = np.sort(np.abs(np.asarray(self.weights.floats)))
        return np.asarray(2 * (sizes[:, 1:] == sizes[:, :-1]).sum(axis=1) >= sizes.shape[1])

    def dithered(self, sizes: Array) -> Self:
        """Give the same rows with each weight changed exactly, by up to its entry of `sizes`."""
        floats, originals = self.weights
        exact: Any = np.frompyfunc(Fraction, 1, 1)
        return replace(self, weights=Weights(floats, exact(originals) + exact(sizes * dither(floats.shape[1]))))


@dataclass(frozen=True, kw_only=True)
class PathRows(Rows):
    """Rows each of which has its atoms changed along a path of its own."""

    paths: Array  # [row, edge] masks
    logs: Array | None = None  # [row, 1]: ln of a factor on the sum


@dataclass(frozen=True, kw_only=True)
class GivenRows(Rows):
    """Rows that may have evidence."""

    given: Array | None = None  # [row, vertex or edge]

    def distinct(self) -> tuple[Ints, Ints]:
        """Give the places of the rows with distinct weights, beta and evidence, and which of those each row is."""
        parts = [self.weights.floats, self.betas, *([] if self.given is None else [self.given])]
        table = np.hstack([np.broadcast_to(part, (len(self), part.shape[1])) for part in parts])
        _, first, which = np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        return first, which
