"""A batch of rows, as every quantity takes it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from wickgraph.inputs.numbers import Weights
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime.arrays import Array, Ints, runs_of


@dataclass(frozen=True)
class Rows:
    """Each part has an entry for every row on its first axis, or a single entry that all rows share.

    A model sees only the scaled weights, beta x weights, and all derivatives are by those. An Ising model's weights
    are its couplings followed by its fields, which are couplings to one more spin.
    """

    weights: Weights
    beta: Array | None = None  # [row, 1]
    directions: Any = None  # [row, weight]: the vectors that a Hessian is to multiply
    cases: Any = None  # [row, ...]: what else a quantity asks of each row, such as a pair of spins

    @classmethod
    def of(cls, floats: Array, beta: Any = None, directions: Array | None = None) -> Self:
        """Make rows from one or many rows of floats."""
        rows = np.atleast_2d(floats)
        return cls(Weights(rows, rows), None if beta is None else np.reshape(beta, (-1, 1)), directions)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        for part in (self.weights.floats, self.beta, self.directions, self.cases):
            if part is not None and len(part) != 1:
                return len(part)
        return 1

    def __getitem__(self, places: Any) -> Self:
        count = len(self)

        def taken(part: Any) -> Any:
            if part is None or len(part) != count:
                return part
            return (
                part[places] if isinstance(places, slice) else np.asarray(part)[places]
            )  # a slice stays on its device

        floats, originals = self.weights
        own = taken(floats)
        weights = Weights(own, own if originals is floats else taken(originals))
        return type(self)(weights, taken(self.beta), taken(self.directions), taken(self.cases))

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

    def groups(self, key: Array) -> list[Ints]:
        """The places of neighbouring rows that have the same weights, and the same `key` [row, 1]."""
        is_new = np.zeros(len(self) - 1, bool)
        for part in (np.asarray(self.weights.originals), key):
            if len(part) > 1:
                is_new |= (part[1:] != part[:-1]).any(axis=1)
        return runs_of(np.arange(len(self)), np.cumsum(np.append(False, is_new)))

    def shared(self) -> Self:
        """Rows that all have the same weights and beta, with a single copy of those."""
        first = self[np.zeros(1, np.int64)]
        return replace(self, weights=first.weights, beta=first.beta)
