"""A matchgate in polynomial size, and the steps of a contraction.

Every matchgate is T(x) = T(r) Pf(A over the legs where x differs from r), for any reference r with T(r) != 0. With
the legs in their order round the tensor, no further signs appear. The reference is kept near the largest entry, which
keeps A small and the steps stable: they are those of Gaussian elimination with pivoting.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from wickgraph.runtime.arrays import Array, Ints

CLOSED = -1  # in place of a leg that has been summed over
_GROWTH = 4.0  # that one step may cause


@dataclass
class Gaussian:
    """Its methods change it in place."""

    legs: Ints
    reference: Array  # [leg] bool
    matrix: Array  # A, which is skew
    log_scale: float  # ln|T(r)|
    phase: complex

    def times(self, factor: complex) -> None:
        self.log_scale += math.log(size) if (size := abs(factor)) else -math.inf
        self.phase *= factor / size if size else 0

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

    def _eliminate(self, first: Array, second: Array, pivot: complex) -> None:
        add_product = blas.zgemm if self.matrix.dtype == complex else blas.dgemm
        left, right = np.array([first, -second]).T, np.array([second, first]).T
        self.matrix = add_product(1 / pivot, left, right, 1.0, self.matrix.T, trans_b=True, overwrite_c=True).T
        self.times(pivot)

    def pivot(self, one: int, other: int) -> None:
        """Flip two legs of the reference."""
        i, j = sorted((one, other))
        first, second, pivot = self.matrix[i].copy(), self.matrix[j].copy(), self.matrix[i, j].item()
        self._eliminate(first, second, pivot)
        self.matrix[i], self.matrix[j] = second / pivot, first / pivot
        self.matrix[:, i], self.matrix[:, j] = -self.matrix[i], -self.matrix[j]
        self.matrix[i, i] = self.matrix[j, j] = 0
        self.matrix[i, j], self.matrix[j, i] = 1 / pivot, -1 / pivot
        self.matrix[i + 1 : j] *= -1
        self.matrix[:, i + 1 : j] *= -1
        self.reference[[i, j]] ^= True

    def balance(self) -> None:
        while len(self.legs) and (sizes := np.abs(self.matrix)).max() > _GROWTH / 2:
            self.pivot(*divmod(int(sizes.argmax()), len(sizes)))

    def joined(self, other: "Gaussian") -> "Gaussian":
        """The tensor product, with the other's legs after these."""
        count = len(self.legs)
        matrix = np.zeros((count + len(other.legs),) * 2, self.matrix.dtype)
        matrix[:count, :count], matrix[count:, count:] = self.matrix, other.matrix
        legs, reference = np.concatenate([self.legs, other.legs]), np.concatenate([self.reference, other.reference])
        return Gaussian(legs, reference, matrix, self.log_scale + other.log_scale, self.phase * other.phase)

    def trace(self, one: int, two: int) -> None:
        """Sum over a common value of two legs that have only closed ones between them."""
        if self.reference[one] == self.reference[two]:
            pair, pivot = self.matrix[[one, two]], 1 + self.matrix[one, two].item()
            pair[:, one] = pair[:, two] = 0
            largest = (sizes := np.abs(pair)).max(axis=1)
            if _GROWTH * abs(pivot) >= largest[0] * largest[1] and (pivot or not largest.any()):
                self._eliminate(pair[0], pair[1], pivot) if pivot else self.times(0)
                self._close(one, two)
                return
            leg, other = divmod(int(sizes.argmax()), len(self.legs))
            self.pivot((one, two)[leg], other)
        # Exactly one of the two now differs from the reference. So they act as one leg that is fixed at that value.
        self.matrix[one] += self.matrix[two]
        self.matrix[one, one] = self.matrix[one, two] = 0
        self.matrix[:, one] = -self.matrix[one]
        other = int(np.abs(self.matrix[one]).argmax())
        self.pivot(one, other) if self.matrix[one, other] else self.times(0)
        self._close(one, two)

    def entry(self, bits: Array) -> tuple[complex, float]:
        """Its phase and the logarithm of its size."""
        places = np.flatnonzero(bits != self.reference)
        rest = Gaussian(places, bits[places], self.matrix[np.ix_(places, places)], self.log_scale, self.phase)
        while len(rest.legs) and rest.phase:
            other = int(np.abs(rest.matrix[0]).argmax())
            if len(rest.legs) % 2 or not (pivot := rest.matrix[0, other].item()):
                return 0, -math.inf
            rest._eliminate(rest.matrix[0].copy(), rest.matrix[other].copy(), pivot)
            rest.phase *= 1 if other % 2 else -1
            rest._keep(np.delete(np.arange(1, len(rest.legs)), other - 1))
        return rest.phase, rest.log_scale
