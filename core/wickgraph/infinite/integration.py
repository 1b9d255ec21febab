"""The mean of ln P(z, w) over both phases, with its slopes.

Over w it is a Mahler measure, which Graeffe's root squaring gives: P(w) P(-w) is a polynomial in w^2 of the same degree
with twice the mean logarithm, and it soon has only its middle term. That needs no roots, so double ones do no harm.
What is left has only kinks and jumps in the other phase, which adaptive quadrature finds.
"""

from collections.abc import Callable
from functools import partial

import flint
import numpy as np
from numpy.polynomial import chebyshev

from wickgraph.accuracy.ladder import Outcome, Rung, all_good, climb
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

_SQUARINGS = 70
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


def _in_floats(series: Array, sizes: Array, first_step: int = 0) -> Array:
    """[point, value or error, 1 + slope]. The error comes from two twins, with the rounding of terms of these sizes."""
    noise, degree = np.random.default_rng(0).normal(size=(2, *series.shape, 2)) @ [1, 1j], len(series) // 2
    series = np.concatenate([series, *(series + (noise + noise[:, ::-1].conj()) * sizes * 2.0**-53)], axis=2)
    total = np.zeros(series.shape[2])
    for step in range(first_step, min(first_step + _FLOAT_STEPS, _SQUARINGS) + 1):
        budget.checkpoint()
        series[degree] = series[degree].real
        total, series = total + np.log(series[degree, 0].real) / 2.0**step, series / series[degree, 0].real
        if not (is_open := (np.abs(series[:degree, 0]) > 1e-18).any(axis=0) & (step < _SQUARINGS)).any():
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
            self._logs[places] += np.array([float(each.log()) for each in scales]) / 2.0**step
            series = _squared(_MIDPOINTS(series * [1 / each for each in scales]))
        self._series[..., places] = series
        return series.astype(complex), self._logs[places]


class Integrand:
    """For a batch of polynomials, [row, 1 + slope, power of z, power of w], and the error allowed for each of those."""

    def __init__(self, rough: Array, precise: Callable[[int], Array], bits: int) -> None:
        self._rough, self._precise, self._bits = rough, precise, bits
        self._powers = np.arange(rough.shape[2]) - rough.shape[2] // 2

    def _long_series(self, rows: Ints, angles: Array) -> Array:
        turns = [[flint.acb(angle) * power for power in self._powers.tolist()] for angle in angles.tolist()]
        phases = np.frompyfunc(flint.acb.exp_pi_i, 1, 1)(np.array(turns))
        return np.asarray((np.array(list(map(self._precise, rows.tolist()))) * phases[:, None, :, None]).sum(axis=2).T)

    def _by_long_floats(self, rows: Ints, angles: Array, allowed: Array) -> Array:
        """The bits are enough even where all roots coincide."""
        for row in np.unique(rows).tolist():
            self._precise(row)
        numbers = Numbers(self._bits)
        squarings = _Squarings(numbers.compute(lambda: self._long_series(rows, angles)))

        def after(step: int, places: Ints) -> Outcome:
            series, logs = numbers.compute(lambda: squarings.advance(places, range(step - _LONG_STEPS, step)))
            found = _in_floats(series, np.abs(series), step)
            found[:, 0, 0] += logs
            return Outcome(found, _is_within(found, allowed[places]) | (step == _SQUARINGS))

        steps = range(_LONG_STEPS, _SQUARINGS + 1, _LONG_STEPS)
        return np.asarray(climb(np.arange(len(rows)), [Rung(partial(after, step)) for step in steps]).answers)

    @np.errstate(all="ignore")
    def at(self, rows: Ints, angles: Array, allowed: Array) -> Array:
        """Angles are in units of pi."""

        def in_floats(places: Ints) -> Outcome:
            own, phases = self._rough[rows[places]], np.exp(1j * np.pi * np.outer(angles[places], self._powers))
            found = _in_floats(np.einsum("pszw,pz->wsp", own, phases), np.abs(own).sum(axis=2).T)
            return Outcome(found, _is_within(found, allowed[places]))

        long = Rung(
            lambda places: all_good(self._by_long_floats(rows[places], angles[places], allowed[places])), self._bits
        )
        with budget.changed(progress=None):
            return np.asarray(climb(np.arange(len(rows)), [Rung(in_floats), long]).answers)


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
