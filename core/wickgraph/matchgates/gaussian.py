"""A matchgate in polynomial size, and the steps of a contraction.

Every matchgate is T(x) = T(r) Pf(A over the legs where x differs from r), for any reference r with T(r) != 0. With
the legs in their order round the tensor, no further signs appear. The reference is kept near the largest entry, which
keeps A small and the steps stable: they are those of Gaussian elimination with pivoting.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wickgraph.matchgates.arithmetic import SMALLEST_FACTOR, plus_products, reciprocal, rounded, sizes_of, split
from wickgraph.matchgates.states import diagonal_blocks
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

CLOSED = -1  # in place of a leg that has been summed over
_GROWTH = 4.0  # that one step may cause


@dataclass
class Gaussian:
    """Its methods change it in place."""

    legs: Ints
    reference: Array  # [leg] bool
    matrix: Array  # A, which is skew
    mantissa: complex = 1.0  # T(r) is this times 2^exponent
    exponent: int = 0
    shuns_underflow: bool = False  # a twin that does so differs from its original wherever underflow matters

    @property
    def log_scale(self) -> float:
        """ln|T(r)|"""
        if self.mantissa == 0:
            return -math.inf
        if abs(self.exponent) < 1000:
            return math.log(math.ldexp(abs(self.mantissa), self.exponent))
        return math.log(abs(self.mantissa)) + self.exponent * math.log(2)

    @property
    def phase(self) -> complex:
        return self.mantissa / abs(self.mantissa) if self.mantissa else self.mantissa

    def times(self, factor: Any) -> None:
        mantissa, exponent = split(factor)
        self.mantissa, carried = split(self.mantissa * mantissa)
        self.exponent += exponent + carried

    def _keep(self, places: Ints) -> None:
        self.legs, self.reference = self.legs[places], self.reference[places]
        self.matrix = self.matrix.take(places, axis=0).take(places, axis=1)

    def _close(self, one: int, other: int) -> None:
        """They stay in place until `compact`, since a leg that is never flipped changes no sign."""
        self.matrix[one] = self.matrix[other] = self.matrix[:, one] = self.matrix[:, other] = 0
        self.legs[one] = self.legs[other] = CLOSED

    def compact(self, start: int = 0) -> None:
        """Drop the closed legs, and begin with the one at this place."""
        if start:  # a leg that goes round to the other end passes an odd number of the others
            self.matrix[:start, start:] *= -1
            self.matrix[start:, :start] *= -1
        places = (np.arange(len(self.legs)) + start) % max(len(self.legs), 1)
        self._keep(places[self.legs[places] != CLOSED])

    def move_to_end(self, place: int) -> None:
        """Move a leg past the later ones. Entries in which it is 0 keep their values, and the others their sizes."""
        if self.reference[place]:
            self.matrix[place + 1 :] *= -1
            self.matrix[:, place + 1 :] *= -1
        self._keep(np.append(np.delete(np.arange(len(self.legs)), place), place))

    def _eliminate(self, first: Array, second: Array, pivot: Any) -> None:
        both = np.array([first, second])
        if self.shuns_underflow:
            both[(np.abs(both) < SMALLEST_FACTOR) & (both != 0)] = SMALLEST_FACTOR
        left = np.array([both[0], -both[1]]).T
        self.matrix = plus_products(self.matrix, left, both[::-1].T, reciprocal(pivot))
        self.times(pivot)

    def pivot(self, one: int, other: int) -> None:
        """Flip two legs of the reference."""
        i, j = sorted((one, other))
        first, second = self.matrix[i].copy(), self.matrix[j].copy()
        pivot = self.matrix.item(i, j)
        self._eliminate(first, second, pivot)
        inverse = reciprocal(pivot)
        first[i], first[j] = -1, 0
        second[i], second[j] = 0, 1
        self.matrix[i], self.matrix[j] = rounded(second * inverse), rounded(first * inverse)
        self.matrix[:, [i, j]] = -self.matrix[[i, j]].T
        self.matrix[i + 1 : j] *= -1
        self.matrix[:, i + 1 : j] *= -1
        self.reference[[i, j]] ^= True

    def balance(self) -> None:
        while len(self.legs) and _GROWTH / 2 < (sizes := sizes_of(self.matrix)).max() < math.inf:
            self.pivot(*divmod(int(sizes.argmax()), len(sizes)))

    def move_reference(self, reference: Array) -> bool:
        """Take another reference. Returns False if the entry there is too small for that."""
        while len(places := np.flatnonzero(self.reference != reference)):
            sizes = np.abs(self.matrix[places[0], places])
            if not sizes.max() > 1e-100:
                return False
            self.pivot(places[0], places[sizes.argmax()])
        return True

    def joined(self, other: "Gaussian") -> "Gaussian":
        """The tensor product, with the other's legs after these."""
        count = len(self.legs)
        matrix = np.zeros((count + len(other.legs),) * 2, self.matrix.dtype)
        matrix[:count, :count] = self.matrix
        matrix[count:, count:] = other.matrix
        legs = np.concatenate([self.legs, other.legs])
        reference = np.concatenate([self.reference, other.reference])
        product = Gaussian(legs, reference, matrix, self.mantissa, self.exponent + other.exponent, self.shuns_underflow)
        product.times(other.mantissa)
        return product

    def trace(self, one: int, two: int) -> None:
        """Sum over a common value of two legs that have only closed ones between them."""
        if self.reference[one] == self.reference[two]:
            pair = self.matrix[[one, two]]
            pivot = rounded(1 + pair[0, two : two + 1]).item()
            pair[:, one] = pair[:, two] = 0
            sizes = sizes_of(pair)
            largest = sizes.max(axis=1)
            if pivot == 0 and not (largest != 0).any():
                self.times(0.0)
                self._close(one, two)
                return
            if pivot != 0 and not _GROWTH * abs(pivot) < largest[0] * largest[1]:
                self._eliminate(pair[0], pair[1], pivot)
                self._close(one, two)
                return
            leg, other = divmod(int(sizes.argmax()), len(self.legs))
            self.pivot((one, two)[leg], other)
        # Exactly one of the two now differs from the reference. So they act as one leg that is fixed at that value.
        self.matrix[one] = rounded(self.matrix[one] + self.matrix[two])
        self.matrix[one, one] = self.matrix[one, two] = 0
        self.matrix[:, one] = -self.matrix[one]
        other = int(sizes_of(self.matrix[one]).argmax())
        if self.matrix[one, other] == 0:
            self.times(0.0)
        else:
            self.pivot(one, other)
        self._close(one, two)

    def in_floats(self, dtype: Any) -> "Gaussian":
        matrix = self.matrix.astype(dtype)
        return replace(self, matrix=(matrix - matrix.T) / 2)

    def times_pfaffian(self, matrix: Array) -> None:
        rest = Gaussian(np.arange(len(matrix)), np.zeros(len(matrix), bool), matrix.copy())
        while len(rest.legs):
            budget.checkpoint()
            other = int(np.abs(rest.matrix[0]).argmax())
            pivot = rest.matrix.item(0, other)
            if len(rest.legs) % 2 or pivot == 0:
                self.times(0.0)
                return
            rest._eliminate(rest.matrix[0] / pivot, rest.matrix[other], 1.0)
            self.times(pivot if other % 2 else -pivot)
            rest._keep(np.delete(np.arange(1, len(rest.legs)), other - 1))

    def entry(self, bits: Array) -> tuple[complex, float]:
        """Its phase and the logarithm of its size. The matrix must be in float64."""
        places = np.flatnonzero(bits != self.reference)
        matrix = self.matrix[np.ix_(places, places)]
        value = replace(self)
        for block in diagonal_blocks(matrix):
            value.times_pfaffian(matrix[block, block])
        return value.phase, value.log_scale
