"""Integers modulo a prime, with another prime in each lane.

A residue lies within half its prime of zero. With primes below 2^24, the 64 products that an entry of a front can
take add up exactly in a double, so it is reduced only once.
"""

from typing import TYPE_CHECKING

from wickgraph.kernel.cpu.layout import INVERSE_MODULUS_AT, MODULUS_AT, MOST_EDGES, STAND_IN_AT
from wickgraph.kernel.cpu.numbers import Cell, Parts, Real

if TYPE_CHECKING:
    from wickgraph.kernel.cpu.vectors import Vector

PRIME_BITS = 24
_ROUNDER = 1.5 * 2**52

assert 2 * MOST_EDGES * 4 ** (PRIME_BITS - 1) <= 2**52


def _nearest_whole(x: "Vector", factor: "Vector") -> "Vector":
    return x.multiply_add(factor, x.constant(_ROUNDER)) - x.constant(_ROUNDER)


class Residue(Real):
    def perturb(self, size: Parts, noise: Parts, x: Parts) -> Parts:
        return x

    def reduce(self, x: Parts, cell: Cell) -> Parts:
        return ((-_nearest_whole(x[0], cell(INVERSE_MODULUS_AT))).multiply_add(cell(MODULUS_AT), x[0]),)

    def or_stand_in(self, x: Parts, cell: Cell) -> Parts:
        return (x[0].where("==", 0, cell(STAND_IN_AT), x[0]),)

    def invert(self, x: Parts, cell: Cell) -> Parts:
        """x^(p - 2), by Fermat's theorem."""
        (power,), constant = self.reduce(x, cell), x[0].constant
        exponent, product = cell(MODULUS_AT) - constant(2), constant(1)
        for _ in range(PRIME_BITS):
            half = _nearest_whole(exponent - constant(0.5), constant(0.5))
            (product,) = self.reduce((product * (exponent - half - half).where(">", 0, power, constant(1)),), cell)
            exponent, (power,) = half, self.reduce((power * power,), cell)
        return (product,)


RESIDUE = Residue("residue", "float64", 1, 53, 1, 3)
