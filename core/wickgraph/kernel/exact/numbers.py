"""Exact rationals and balls of any precision, from python-flint, in NumPy arrays of objects.

A ball is a midpoint with a radius that is proved to enclose the true value.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.workers import ForkSafeLock

# FLINT's precision is one setting for the whole process, so threads take turns with it.
_precision_lock = ForkSafeLock()


class Undecided(Exception):
    """The balls grew too wide at this precision."""


@dataclass(frozen=True)
class Numbers:
    bits: int | None  # None for exact rationals
    is_complex: bool = False

    def number(self, value: Any) -> Any:
        if isinstance(value, flint.arb | flint.acb | flint.fmpq):
            return value
        if self.is_complex:
            real = Numbers(self.bits)
            return flint.acb(real.number(value.real), real.number(value.imag))
        if self.bits is not None and not isinstance(value, Fraction):
            return flint.arb(value)
        rational = flint.fmpq(*value.as_integer_ratio())
        return rational if self.bits is None else flint.arb(rational)

    def array(self, values: Array) -> Array:
        return np.array([self.number(value) for value in values.ravel().tolist()], object).reshape(values.shape)

    def zeros(self, *shape: int) -> Array:
        return np.full(shape, self.number(0), object)

    def matrix(self, values: Array) -> Any:
        kind = flint.fmpq_mat if self.bits is None else flint.acb_mat if self.is_complex else flint.arb_mat
        return kind(*values.shape, values.ravel().tolist())

    def inverse(self, matrix: Any) -> Any:
        try:
            return matrix.inv()
        except ZeroDivisionError:
            raise Undecided from None

    def best_pivot(self, row: Array) -> int | None:
        """The place of an entry that is safe to divide by: the largest, if there is rounding."""
        if self.bits is None:
            return next((place for place, entry in enumerate(row) if entry), None)
        sizes = [entry.abs_lower() for entry in row]
        best = max(range(len(row)), key=sizes.__getitem__, default=None)
        return best if best is not None and sizes[best] > 0 and row[best].rel_accuracy_bits() >= 8 else None

    def around_zero(self, entries: Array, power: int) -> Any:
        """A number that encloses any Pfaffian with 2 x `power` rows made of these unusable pivots."""
        if self.bits is None:
            return self.number(0)
        ball = flint.arb(0, ((2 * power * max(entry.abs_upper() for entry in entries.ravel())) ** power).upper())
        return flint.acb(ball, ball) if self.is_complex else ball

    @contextmanager
    def active(self) -> Iterator[None]:
        with _precision_lock, np.errstate(all="ignore"):
            callers_bits, flint.ctx.prec = flint.ctx.prec, self.bits or 64
            try:
                yield
            finally:
                flint.ctx.prec = callers_bits

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Inside `active`: other threads may have their turn during this block."""
        _precision_lock.release()
        try:
            yield
        finally:
            _precision_lock.acquire()
            flint.ctx.prec = self.bits or 64

    def pause(self) -> None:
        """Give them one now, and stop if the time is up."""
        with self.set_aside():
            time.sleep(0)
        checkpoint()


def entries_of(matrix: Any) -> Array:
    count = matrix.nrows() * matrix.ncols()
    return np.fromiter(matrix.entries(), object, count).reshape(matrix.nrows(), matrix.ncols())
