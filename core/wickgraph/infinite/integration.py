"""The mean of ln P(z, w) over both phases, with its slopes.

Over w it is a Mahler measure, which Graeffe's root squaring gives: P(w) P(-w) is a polynomial in w^2 of the same degree
with twice the mean logarithm, and it soon has only its middle term. That needs no roots, so double ones do no harm.
A root at a distance d from the circle takes about log2(1 / d) squarings, and a root on it all that a row is given.
What is left has only kinks and jumps in the other phase, which adaptive quadrature finds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import flint
import numpy as np
from numpy.polynomial import chebyshev

from wickgraph.accuracy.ladder import Outcome, Rung, climb, renumbered
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

SQUARINGS = (70, 150, 400, 1200)  # on the long rungs
_SPARE_SQUARINGS, _MOST_COINCIDING = 10, 19
_POINTS = np.cos(np.linspace(np.pi, 0, 17))  # with both ends, so that no jump can hide beside one
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))
_WEIGHTS = np.array([0 if n % 2 else 1 / (1 - n * n) for n in range(len(_POINTS))]) @ _TO_SERIES
_PIECES, _MOST_LEVELS, _MOST_PANELS = 3, 31, 96
_SHARES = 8  # of the tolerance, of which a narrow panel may use one
_MARGIN = 8
_FLOAT_STEPS = 27  # roots that need more are so close that rounding moves all twins alike
_LONG_STEPS = 10  # between two tries in float64
_MIDPOINTS = np.frompyfunc(flint.acb.mid, 1, 1)


def _squared(series: Array) -> Array:
    """[power of w, 1 + slope, point]. The slopes come along as tangents, and are halved as the logarithm doubles."""
    degree, squared = len(series) // 2, np.zeros_like(series)
    for power in range(-degree, degree + 1):
        low, high = max(-((degree - power) // 2), 0), (degree + power) // 2
        others = series[degree + 2 * low - power : degree + 2 * high - power + 1 : 2]
        squared[degree + low : degree + high + 1] += others * (series[degree + power, 0] * (1 - 2 * (power % 2)))
    squared[:degree] = np.conj(squared[:degree:-1])
    return squared


def _in_floats(series: Array, sizes: Array, first_step: int = 0, last_step: int = SQUARINGS[0]) -> Array:
    """[point, value or error, 1 + slope]. The error comes from two twins, with the rounding of terms of these sizes."""
    noise, degree = np.random.default_rng(0).normal(size=(2, *series.shape, 2)) @ [1, 1j], len(series) // 2
    series = np.concatenate([series, *(series + (noise + noise[:, ::-1].conj()) * sizes * 2.0**-53)], axis=2)
    total = np.zeros(series.shape[2])
    for step in range(first_step, min(first_step + _FLOAT_STEPS, last_step) + 1):
        budget.checkpoint()
        series[degree] = series[degree].real
        total += np.ldexp(np.log(series[degree, 0].real), -step)
        series = series / series[degree, 0].real
        if not (is_open := (np.abs(series[:degree, 0]) > 1e-18).any(axis=0) & (step < last_step)).any():
            break
        series = _squared(series)
    total[is_open] = np.nan
    values, *twins = np.split(np.r_[total[None], series[degree, 1:].real].T, 3)
    return np.stack([values, _MARGIN * np.abs(np.array(twins) - values).max(axis=0)], axis=1)


def _is_within(found: Array, allowed: Array) -> Array:
    return np.asarray((found[:, 1] <= allowed).all(axis=1))


class _Squarings:
    """The first steps in long floats, which pull close roots far enough apart for float64."""

    def __init__(self, series: Array) -> None:
        self._series, self._logs = series, np.zeros(series.shape[2])

    def advance(self, places: Ints, steps: range) -> tuple[Array, Array]:
        series, middle = self._series[..., places], len(self._series) // 2
        for step in steps:
            budget.checkpoint()
            scales = [each.real.mid() for each in series[middle, 0]]
            self._logs[places] += np.ldexp([float(each.log()) for each in scales], -step)
            series = _squared(_MIDPOINTS(series * [1 / each for each in scales]))
        self._series[..., places] = series
        return series.astype(complex), self._logs[places]


class Polynomials(NamedTuple):
    rough: Array  # [row, 1 + slope, power of z, power of w]
    precise: Callable[[int, int], Array]  # one row's, right to so many bits
    squarings: Ints  # [row]: after so many, a root counts as on the circle


class Integrand:
    """The mean over w for a batch of polynomials."""

    def __init__(self, polynomials: Polynomials) -> None:
        self._rough, self._precise, self._squarings = polynomials
        self._powers = np.arange(self._rough.shape[2]) - self._rough.shape[2] // 2
        self._known: dict[tuple[int, float], Array] = {}  # a singular end comes up again at each level
        self.points_with_zeros = np.zeros(len(self._rough), np.int64)
        """[row]: at how many of the points so far a root stayed on the circle."""

    def _long_series(self, coefficients: list[Array], angles: Array) -> Array:
        turns = [[flint.acb(angle) * power for power in self._powers.tolist()] for angle in angles.tolist()]
        phases = np.frompyfunc(flint.acb.exp_pi_i, 1, 1)(np.array(turns))
        return np.asarray((np.array(coefficients) * phases[:, None, :, None]).sum(axis=2).T)

    def _bits_for(self, last_step: int) -> int:
        """They are enough even where all roots coincide."""
        return (last_step + _SPARE_SQUARINGS) * min(self._rough.shape[3], _MOST_COINCIDING)

    def _by_long_floats(self, rows: Ints, angles: Array, allowed: Array, last_step: int) -> Outcome:
        numbers = Numbers(bits := self._bits_for(last_step))
        coefficients = [self._precise(row, bits) for row in rows.tolist()]
        squarings = _Squarings(numbers.compute(self._long_series, coefficients, angles))

        def after(step: int, places: Ints) -> Outcome:
            series, logs = numbers.compute(squarings.advance, places, range(step - _LONG_STEPS, step))
            found = _in_floats(series, np.abs(series), step, last_step + (step < last_step) * _FLOAT_STEPS)
            found[:, 0, 0] += logs
            if step < last_step:
                return Outcome(found, _is_within(found, allowed[places]))
            is_last = self._squarings[rows[places]] <= last_step
            np.add.at(self.points_with_zeros, rows[places], is_last)
            return Outcome(found, is_last)

        steps = range(_LONG_STEPS, last_step + 1, _LONG_STEPS)
        return climb(np.arange(len(rows)), [Rung(partial(after, step)) for step in steps], may_fail=True)

    @np.errstate(all="ignore")
    def at(self, rows: Ints, angles: Array, allowed: Array) -> Array:
        """Angles are in units of pi."""

        def in_floats(places: Ints) -> Outcome:
            own = self._rough[rows[places]]
            phases = np.exp(1j * np.pi * np.outer(angles[places], self._powers))
            found = _in_floats(np.einsum("pszw,pz->wsp", own, phases), np.abs(own).sum(axis=2).T)
            return Outcome(found, _is_within(found, allowed[places]))

        def key_of(place: int) -> tuple[int, float]:
            return int(rows[place]), float(angles[place])

        def from_memory(places: Ints) -> Outcome:
            unknown = np.full((2, allowed.shape[1]), np.nan)
            found = np.array([self._known.get(key_of(place), unknown) for place in places])
            return Outcome(found, _is_within(found, allowed[places]))

        def in_long_floats(last_step: int, places: Ints) -> Outcome:
            with renumbered(places):
                outcome = self._by_long_floats(rows[places], angles[places], allowed[places], last_step)
            for number in np.flatnonzero(outcome.good):
                self._known[key_of(places[number])] = outcome.answers[number]
            return outcome

        rungs = [Rung(partial(in_long_floats, steps), self._bits_for(steps)) for steps in SQUARINGS]
        with budget.changed(progress=None), renumbered(rows):
            return np.asarray(climb(np.arange(len(rows)), [Rung(in_floats), Rung(from_memory), *rungs]).answers)


@np.errstate(all="ignore")
def mean_over_phases(integrand: Integrand, tolerances: Array) -> tuple[Array, Array]:
    """[row, 1 + slope] the means and their errors. P is the same at opposite phases, so half a turn is enough."""
    totals, errors = np.zeros((2, *tolerances.shape))
    rows, starts, width = np.arange(len(tolerances)), np.zeros(len(tolerances)), 1.0
    is_lost = np.zeros(tolerances.shape, bool)
    for level in range(_MOST_LEVELS):
        rows, starts, width = (
            rows.repeat(_PIECES),
            (starts[:, None] + np.arange(_PIECES) * width / _PIECES).ravel(),
            width / _PIECES,
        )
        angles = (starts[:, None] + width * (1 + _POINTS) / 2).clip(2.0**-52, 1 - 2.0**-52)
        allowed = np.where(is_lost, np.inf, tolerances)[rows] * max(1 / 4, 1 / (_SHARES * width)) / _PIECES
        found = integrand.at(rows.repeat(len(_POINTS)), angles.ravel(), allowed.repeat(len(_POINTS), axis=0) / 2)
        values, noise = found.reshape(*angles.shape, 2, -1).transpose(2, 0, 1, 3)
        tails = np.abs(_TO_SERIES[-3:] @ values).sum(axis=1)
        is_open = ~(tails <= allowed) & ~is_lost[rows]
        np.logical_or.at(is_lost, rows, is_open & (np.bincount(rows)[rows, None] > _MOST_PANELS))
        is_done = ~(is_open & ~is_lost[rows]).any(axis=1) | (level == _MOST_LEVELS - 1)
        np.add.at(totals, rows[is_done], width * (_WEIGHTS @ values)[is_done])
        np.add.at(errors, rows[is_done], width * (tails + _WEIGHTS @ noise)[is_done])
        if not len(rows := rows[~is_done]):
            break
        starts = starts[~is_done]
    return totals, errors
