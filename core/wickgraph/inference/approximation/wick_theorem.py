"""Means of Grassmann polynomials by Wick's theorem, with their slopes by the propagator.

Propagators are skew, [end, end, term]. So are their adjoints, with d mean = the sum over i < j of A_ij dC_ij.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array, Ints


class Means(NamedTuple):
    values: Array  # [term]
    adjoints: Array
    by_bond: Array  # [edge of the string, term]: the slopes by ln of each bond, where it appears by itself


def _expansions(count: int) -> Iterator[tuple[int, int, Ints, Ints, Array]]:
    """Each Pfaffian along its first end: that end, a partner, the subsets with both, those without, and the signs."""
    for first in range(count - 2, -1, -1):
        later = np.arange(1 << count - 1 - first)
        for second in range(first + 1, count):
            bit = 1 << count - 1 - second
            rest = later[(later & bit == 0) & (np.bitwise_count(later) & 1 == 0)]
            signs = 1.0 - 2 * (np.bitwise_count(rest // bit) & 1)
            yield first, second, rest + bit + len(later), rest, signs[:, None]


@functools.cache
def _steps(count: int, needed: bytes) -> list[tuple[int, int, Ints, Ints, Array]]:
    """Only those that lead to the needed subsets."""
    is_needed, steps = np.frombuffer(needed, bool).copy(), []
    for first, second, whole, rest, signs in list(_expansions(count))[::-1]:
        if (is_used := is_needed[whole]).any():
            is_needed[rest[is_used]] = True
            steps.append((first, second, whole[is_used], rest[is_used], signs[is_used]))
    return steps[::-1]


def polynomial_means(coefficients: Array, propagators: Array) -> Means:
    """`coefficients` is [subset of the ends, term], with the first end as the highest bit."""
    steps = _steps(len(propagators), coefficients.any(axis=1).tobytes())
    pfaffians, shares, adjoints = np.zeros_like(coefficients), coefficients.copy(), np.zeros_like(propagators)
    pfaffians[0] = 1
    for first, second, whole, rest, signs in steps:
        pfaffians[whole] += signs * propagators[first, second] * pfaffians[rest]
    for first, second, whole, rest, signs in steps[::-1]:
        signed = signs * shares[whole]
        adjoints[first, second] = np.einsum("st,st->t", signed, pfaffians[rest])
        shares[rest] += signed * propagators[first, second]
    return Means(shares[0], adjoints - adjoints.swapaxes(0, 1), propagators[:0, 0])


def means_with_a_string(coefficients: Array, propagators: Array, bonds: Array) -> Means:
    """The last ends are those of edges that are flipped, each of which multiplies by 2 H_ab theta_a theta_b - 1."""
    steps, factor = [], np.ones(bonds.shape[1])
    for bond in bonds[::-1]:
        x, y, mean = propagators[:-2, -1], propagators[:-2, -2], 2 * bond * propagators[-2, -1] - 1
        mean[np.abs(mean) < 1e-8] = 1e-8
        crossing = x[:, None] * (y * (2 * bond / mean))
        propagators, factor = propagators[:-2, :-2] + crossing - crossing.swapaxes(0, 1), factor * mean
        steps.append((x, y, mean, bond))
    values, corner, _ = polynomial_means(coefficients * factor, propagators)
    size, by_bond = len(corner), np.zeros_like(bonds, float)
    adjoints = np.pad(corner, ((0, 2 * len(bonds)), (0, 2 * len(bonds)), (0, 0)))
    for edge, (x, y, mean, bond) in enumerate(steps[::-1]):
        at = size + 2 * edge
        by_x, by_y = (np.einsum("ijt,jt->it", adjoints[:at, :at], each) * (2 * bond / mean) for each in (y, -x))
        through_crossing = np.einsum("it,it->t", x, by_x)
        by_mean = (values - through_crossing) / mean
        adjoints[:at, at], adjoints[:at, at + 1], adjoints[at, at + 1] = by_y, by_x, 2 * bond * by_mean
        adjoints[at, :at], adjoints[at + 1, :at], adjoints[at + 1, at] = -by_y, -by_x, -2 * bond * by_mean
        by_bond[edge] = by_mean * (mean + 1) + through_crossing
    return Means(values, adjoints, by_bond)
