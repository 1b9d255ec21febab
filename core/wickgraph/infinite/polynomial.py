"""The coefficients of P(z, w) and of its slopes. They are found in balls, because their terms cancel in the cold.

P is interpolated from real points. Only the few entries on the cell's rim depend on the point, so the matrix is
inverted once, at a base point: G. Each pair of a column and a step on the rim is a *slot*. With U the slots' columns,
V their places, and c how their phases differ from those at the base, Woodbury's identity gives

    det M = det(1 + c V G U) / det G,    1 / M = G - G U X V G,    X = (1 + c V G U)^-1 c.
"""

from functools import partial
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.accuracy.rungs import in_enough_bits
from wickgraph.infinite.bloch import Pencil
from wickgraph.kernel.exact.numbers import Numbers, entries_of
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

_BASE = (0.7313, 1.5171)
_RATIOS = (1.2347, 1.3791)  # between neighbouring points. Like the base, they only have to miss the zeros of P.
_SPARE_BITS = 64


class Polynomial(NamedTuple):
    coefficients: Array  # [1 + bond, power of z, power of w]: P and its slopes by the row, over the mean of P
    log_scale: float  # ln of that mean


def _balls(values: Array) -> Any:
    return Numbers(flint.ctx.prec).matrix(values)


def _phases(point: tuple[Any, Any], steps: Ints) -> Array:
    z, w = point
    return np.array([z**first * w**second for first, second in steps.tolist()], object)


class _Sampler:
    """P and its slopes by the bonds' weights at any point. It raises ZeroDivisionError if the balls are too wide."""

    def __init__(self, pencil: Pencil, weights: Array) -> None:
        self._bond_count = len(weights)
        base = (flint.arb(_BASE[0]), flint.arb(_BASE[1]))
        values = pencil.signs * weights[pencil.bonds]
        matrix = pencil.matrix(flint.arb_mat, values * _phases(base, pencil.steps))
        self._determinant = matrix.det()
        inverse = entries_of(matrix.inv())

        rows, columns = pencil.places.T
        on_rim = np.flatnonzero(pencil.steps.any(axis=1))
        slots, slot_of = np.unique(np.c_[columns, pencil.steps][on_rim], axis=0, return_inverse=True)
        self._steps = slots[:, 1:]
        self._at_base = _phases(base, self._steps)
        to_slots = np.zeros((pencil.size, len(slots)), object)  # G U
        for entry, slot in zip(on_rim.tolist(), slot_of.ravel().tolist(), strict=True):
            to_slots[:, slot] += inverse[:, rows[entry]] * values[entry]
        self._among_slots = to_slots[slots[:, 0]]

        # A slope is a sum of the inverse's entries, and so linear in X. Entries of one bond and step form a group.
        self._groups, group_of = np.unique(np.c_[pencil.bonds, pencil.steps], axis=0, return_inverse=True)
        self._by_x = np.zeros((len(self._groups), len(slots) ** 2 + 1), object)
        for group in range(len(self._groups)):
            budget.checkpoint()
            own = np.flatnonzero(group_of == group)
            left = to_slots[columns[own]].T * -pencil.signs[own]
            right = inverse[np.ix_(slots[:, 0], rows[own])].T
            self._by_x[group, :-1] = entries_of(_balls(left) * _balls(right)).ravel()
            self._by_x[group, -1] = inverse[columns[own], rows[own]] @ pencil.signs[own]

    def at(self, points: list[tuple[Any, Any]]) -> Array:
        """[1 + bond, point]"""
        determinants, updates = [], []
        for point in points:
            budget.checkpoint()
            changes = _phases(point, self._steps) - self._at_base
            small = _balls(np.eye(len(changes), dtype=int) + changes[:, None] * self._among_slots)
            determinants.append(self._determinant * small.det())
            updates.append([*(entries_of(small.inv()) * changes).flat, 1])
        sums = entries_of(_balls(self._by_x) * flint.arb_mat(updates).transpose())
        sums *= np.array([_phases(point, self._groups[:, 1:]) for point in points], object).T
        samples = np.zeros((1 + self._bond_count, len(points)), object)
        samples[0] = 1
        np.add.at(samples, 1 + self._groups[:, 0], sums)
        return np.asarray(samples * determinants)


def _coefficients(pencil: Pencil, weights: Array) -> Array:
    """The points are closed under inversion, which leaves P as it is, so half of them are enough."""
    axes = [
        [flint.arb(ratio) ** (power + 0.5) for power in range(-degree - 1, degree + 1)]
        for ratio, degree in zip(_RATIOS, pencil.degrees.tolist(), strict=True)
    ]
    points = [(z, w) for z in axes[0] for w in axes[1]]
    half = _Sampler(pencil, weights).at(points[: len(points) // 2])
    samples = np.c_[half, half[:, ::-1]].reshape(len(half), *map(len, axes))[:, :-1, :-1]
    first, second = (
        flint.arb_mat([[x**power for power in range(-degree, degree + 1)] for x in axis[:-1]]).inv()
        for axis, degree in zip(axes, pencil.degrees.tolist(), strict=True)
    )
    return np.array([entries_of(first * _balls(each) * second.transpose()) for each in samples])


def _normalised(pencil: Pencil, is_ising: bool, bits: int, row: Array) -> Polynomial | None:
    balls = Numbers(bits).array(row)
    try:
        found = _coefficients(pencil, np.array([each.tanh() for each in balls], object) if is_ising else balls)
    except ZeroDivisionError:
        return None
    if is_ising:
        found[1:] *= np.array([each.sech() ** 2 for each in balls], object)[:, None, None]
    scale = found[0, *pencil.degrees]  # the mean of P, which is not negative on the torus
    least = scale.lower()
    if not all(each.rad() * 2**bits < max(least, each.abs_lower()) for each in found.flat):
        return None
    midpoints = np.array([(each / scale).mid() for each in found.flat], object)
    return Polynomial(midpoints.reshape(found.shape), float(scale.log()))


def polynomials(pencil: Pencil, rows: Array, is_ising: bool, bits: int) -> list[Polynomial]:
    """Give each row's, right to so many bits. P must not vanish everywhere."""
    first_bits = bits + _SPARE_BITS + 8 * int(pencil.degrees.sum())  # the interpolation loses some
    return in_enough_bits(partial(_normalised, pencil, is_ising, bits), list(rows), first_bits)
