"""The quantum state whose amplitudes are the Pfaffians of a skew matrix A.

It is exp(sum over i < j of A_ij a+_i a+_j) |0>, which the operators a_i - sum over j of A_ij a+_j annihilate. So all
about it follows from an orthonormal basis of the columns of [1; A]. Its squared norm is det(1 + A^H A)^(1/2).

With two Majorana operators for each leg, its covariance G is real and skew, and leg i is 0 with the probability
(1 + G[2i, 2i + 1]) / 2. Once some legs are measured, the others' covariance is the Schur complement of G + S, where S
is the covariance of the outcome.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular, svdvals
from scipy.special import xlog1py, xlogy

from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError

_PANEL = 24  # legs that are measured between two updates of the whole covariance
_NUMBERS_AT_ONCE = 1 << 22
_STEP_ERROR = 1e-10  # of one leg's conditional probability


def diagonal_blocks(matrix: Array) -> list[slice]:
    """Cut a skew matrix into the smallest blocks on its diagonal. Its Pfaffians are the products of theirs."""
    places = np.arange(len(matrix))
    reach = np.maximum(places, ((matrix != 0) * places).max(axis=1, initial=0))
    ends = (np.flatnonzero(np.maximum.accumulate(reach) == places) + 1).tolist()
    return list(itertools.starmap(slice, itertools.pairwise([0, *ends])))


def _measured(covariances: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draw [sample, leg] outcomes, and give each one's probability after those before it."""
    count = uniforms.shape[1]
    if count == 1:
        chances = ((1 - covariances[:, 0, 1:]) / 2).clip(0, 1)
        is_one = uniforms < chances
        return is_one, np.where(is_one, chances, 1 - chances)
    budget.checkpoint()
    legs = min(count // 2, _PANEL)
    cut = 2 * legs
    first = _measured(covariances[:, :cut, :cut], uniforms[:, :legs])
    pivots = np.broadcast_to(covariances[:, :cut, :cut], (len(uniforms), cut, cut)).copy()
    even = np.arange(0, cut, 2)
    pivots[:, even, even + 1] += 1 - 2 * first[0]
    pivots[:, even + 1, even] -= 1 - 2 * first[0]
    rest = covariances[:, cut:, :cut] @ (-np.linalg.inv(pivots) @ covariances[:, :cut, cut:])
    rest += covariances[:, cut:, cut:]
    second = _measured(rest, uniforms[:, legs:])
    return np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])


class PairedState:
    """The state whose amplitude is 1 where all legs are 0."""

    def __init__(self, matrix: Array) -> None:
        count = len(matrix)
        budget.require_memory(256 * count**2, "This state")
        self._matrix = matrix
        triangle = qr(np.vstack([np.eye(count), matrix]), mode="r")[0][:count]
        self.log_norm = float(np.log(np.abs(triangle.diagonal())).sum() / 2)
        self._holes = solve_triangular(triangle, np.eye(count))
        self._particles = matrix @ self._holes

    def chances(self, is_one: Array) -> Array:
        """Give each leg's probability of this value. It is a sum of squares, so a small one does not cancel."""
        squares = np.abs(np.where(is_one[:, None], self._particles, self._holes)) ** 2
        return np.asarray(squares.sum(axis=1).clip(max=1))

    @cached_property
    def _covariance(self) -> Array:
        both = np.stack([self._holes + self._particles, 1j * (self._holes - self._particles)], axis=1)
        annihilators = both.reshape(2 * len(both), len(both))
        return np.ascontiguousarray(-(annihilators @ annihilators.conj().T).imag)

    def entropy(self, is_inside: Array) -> float:
        """Give the entanglement entropy of some legs, from the block of the covariance that joins them to the rest."""
        inside = is_inside.repeat(2)
        joining = svdvals(self._covariance[inside][:, ~inside]).clip(max=1)
        rarer = joining**2 / (2 + 2 * np.sqrt(1 - joining**2))
        return float(-(xlogy(rarer, rarer) + xlog1py(1 - rarer, -rarer)).sum() / 2)

    def distance(self, change: Array, change_of_scale: complex) -> float:
        """Give the relative norm of the change that a small change of the matrix and of the scale makes."""
        along = change_of_scale + np.sum(self._particles.conj() * (change @ self._holes)) / 2
        across = np.linalg.norm(self._holes.T @ change @ self._holes) / math.sqrt(2)
        return math.hypot(abs(along), across)

    def _checked_samples(self, uniforms: Array) -> Array:
        outcomes, chances = _measured(self._covariance[None], uniforms)
        for outcome, own in zip(outcomes, chances, strict=True):
            log_chance = np.linalg.slogdet(self._matrix[outcome][:, outcome])[1] - 2 * self.log_norm
            if not abs(np.log(own).sum() - log_chance) <= _STEP_ERROR * (1 / own).sum():
                message = "A sample's probability differs from the square of its amplitude. Take another seed."
                raise LimitError("precision_limit", message)
        return outcomes

    def samples(self, uniforms: Array) -> Array:
        """Measure all legs, once for each row of [sample, leg] random numbers."""
        size = max(1, _NUMBERS_AT_ONCE // self._covariance.size)
        chunks = workers.map_chunks(self._checked_samples, workers.chunks_of(uniforms, size), workers.worker_count())
        return np.concatenate([np.zeros((0, len(self._matrix)), bool), *chunks])
