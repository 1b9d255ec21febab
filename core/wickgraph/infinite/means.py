"""Half the mean of ln P over both phases, for each site, with its slopes.

Chains that are hardly coupled make P nearly vanish along a line of phases, and O(1) of a slope can come from beside
that line, however near. So the inner phase has to cross it: root squaring resolves what quadrature would step over.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.infinite.bloch import Pencil, has_matching, support_of
from wickgraph.infinite.integration import SQUARINGS, Integrand, Polynomials, mean_over_phases
from wickgraph.infinite.polynomial import Polynomial, polynomials
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints

_TOLERANCE = DEFAULT_TOLERANCE / 5
SLOPE_TOLERANCE = 1e-7
_NUMBERS_AT_ONCE = 4000  # coefficients
_ROUGH_BITS = 60
_BASES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [1, 1]], [[1, 0], [1, -1]]])
_NEARLY_VANISHING = 1e-6  # of the mean of P; above it, quadrature sees the valley
_POINTS_ON_A_LINE = 16  # more than have a zero by chance
_BITS_OF_A_SLOPE = 40
_SMALL_WEIGHTS = (2.0**-26, 2.0**-30, 2.0**-60, 2.0**-70)  # of the least weight, in place of 0


class Means(NamedTuple):
    values: Array
    slopes: Array
    errors: Array
    slope_errors: Array

    @classmethod
    def without_states(cls, rows: Array) -> "Means":
        return cls(np.full(len(rows), -np.inf), np.full(rows.shape, np.nan), np.zeros(len(rows)), np.zeros(rows.shape))

    def put(self, places: Ints, found: "Means") -> None:
        for whole, part in zip(self, found, strict=True):
            whole[places] = part


class Goal(NamedTuple):
    is_ising: bool
    slope_error: float = SLOPE_TOLERANCE  # to aim for. A slope is given if it is within the tolerance


def _best_bases(powers: Ints, terms: Array) -> Ints:
    """Any basis of the phases gives the same mean. It is quickest if P depends little on the inner one.

    `terms` is [row, term], and `powers` [term, 2]. A chain's line passes through phases of +-1.
    """
    costs = np.zeros((len(terms), len(_BASES)))
    for number, basis in enumerate(_BASES):
        outer, inner = basis @ powers.T
        by_inner_power = inner[:, None] == np.unique(inner)
        on_lines = [np.abs(terms * sign ** (outer % 2) @ by_inner_power).sum(axis=1) for sign in (1, -1)]
        cost = (np.abs(terms) + 1e-3) @ inner**2
        costs[:, number] = np.where(np.minimum(*on_lines) < _NEARLY_VANISHING, np.inf, cost)
    return np.asarray(costs.argmin(axis=1))


def _squarings_needed(row: Array, is_ising: bool) -> float:
    """Bound how near to the circle a root can be while a slope still depends on which side it is."""
    present = row[row != 0]
    if not is_ising:
        return float(np.ptp(np.log2(present))) + _BITS_OF_A_SLOPE
    is_uniform = (present > 0).all() or (present == present[0]).all()
    if is_uniform and (np.abs(present) > 1e-6).all():  # chains are then either apart or plainly coupled
        return SQUARINGS[0]
    length_of_order = 2 * float(np.abs(row).sum()) / math.log(2)  # of a chain, in bits
    return length_of_order + _BITS_OF_A_SLOPE


def _in_basis(pencil: Pencil, rows: Array, goal: Goal, found: list[Polynomial], places: Array) -> tuple[Means, Array]:
    """Also tell for each row whether P vanishes on a line. `places` holds each pair of powers' flat place, or -1."""
    is_ising = goal.is_ising

    def arranged(polynomial: Polynomial) -> Array:
        flat = polynomial.coefficients.reshape(len(polynomial.coefficients), -1)
        return np.where(places < 0, 0, flat[:, places])

    @functools.cache
    def precise(row: int, bits: int) -> Array:
        return arranged(polynomials(pencil, rows[[row]], is_ising, bits)[0])

    rough = np.array(list(map(arranged, found))).astype(float)
    needed = np.array([_squarings_needed(row, is_ising) for row in rows])
    integrand = Integrand(Polynomials(rough, precise, np.minimum(needed, SQUARINGS[-1]).astype(np.int64)))
    sizes = np.ones(rough.shape[:2])
    if not is_ising:
        sizes[:, 1:] = np.maximum(np.abs(rough[:, 1:]).max(axis=(2, 3)), 1 / rows.max(axis=1, keepdims=True))
    tolerances = sizes * np.r_[_TOLERANCE, np.full(rows.shape[1], SLOPE_TOLERANCE)] * pencil.site_count
    aims = tolerances * np.r_[1, np.full(rows.shape[1], goal.slope_error / SLOPE_TOLERANCE)]
    means, errors = mean_over_phases(integrand, aims)

    has_line = integrand.points_with_zeros > _POINTS_ON_A_LINE
    is_known = (errors <= tolerances) & ~(has_line & (needed > SQUARINGS[-1]))[:, None]
    logs = means[:, 0] + [each.log_scale for each in found]
    share = 1 / (2 * pencil.site_count)
    rounding = 2.0**-50 * (8 + np.abs(logs) * share)
    slopes = np.where(is_known, means, np.nan)[:, 1:]
    return Means(logs * share, slopes * share, errors[:, 0] * share + rounding, errors[:, 1:] * share), has_line


def _of_chunk(pencil: Pencil, support: Array, rows: Array, goal: Goal) -> tuple[Means, Array]:
    found = polynomials(pencil, rows, goal.is_ising, _ROUGH_BITS)
    powers = np.argwhere(support) - pencil.degrees
    bases = _best_bases(powers, np.array([each.coefficients[0][support] for each in found]).astype(float))
    means, has_line = Means.without_states(rows), np.zeros(len(rows), bool)
    for basis in np.unique(bases).tolist():
        moved = powers @ _BASES[basis].T
        degrees = np.abs(moved).max(axis=0)
        places = np.full(2 * degrees + 1, -1)
        places[tuple((moved + degrees).T)] = np.flatnonzero(support)
        own = np.flatnonzero(bases == basis)
        with renumbered(own):
            some, has_line[own] = _in_basis(pencil, rows[own], goal, [found[row] for row in own], places)
        means.put(own, some)
    return means, has_line


def _one_sided_slope(pencil: Pencil, support: Array, row: Array, bond: int) -> float:
    """Where P vanishes on a line, a dimer's weight enters as its size. Its slope at 0 is the limit from above."""
    weights = row.copy()
    before = math.nan
    for share in _SMALL_WEIGHTS:
        weights[bond] = share * row[row > 0].min()
        slope = float(_of_chunk(pencil, support, weights[None], Goal(False))[0].slopes[0, bond])
        if weights[bond] > 0 and abs(slope - before) <= SLOPE_TOLERANCE / 4 * max(abs(slope), 1 / row.max()):
            return slope
        before = slope
    return math.nan


def half_means(pencil: Pencil, rows: Array, goal: Goal) -> Means:
    """Rows of dimers that allow no matching have none."""
    means = Means.without_states(rows)
    places = np.flatnonzero([goal.is_ising or has_matching(pencil, row) for row in rows])
    if len(places) == 0:
        return means
    support = support_of(pencil)
    degrees = np.abs(np.argwhere(support) - pencil.degrees).max(axis=0)
    support = support[tuple(map(slice, pencil.degrees - degrees, pencil.degrees + degrees + 1))]
    pencil = pencil._replace(degrees=degrees)

    def fill(some: Ints) -> None:
        with renumbered(some):
            found, has_line = _of_chunk(pencil, support, rows[some], goal)
        means.put(some, found)
        for row in () if goal.is_ising else some[has_line]:
            for bond in np.flatnonzero(rows[row] == 0).tolist():
                with renumbered(np.array([row])):
                    means.slopes[row, bond] = _one_sided_slope(pencil, support, rows[row], bond)

    size = max(1, _NUMBERS_AT_ONCE // ((1 + rows.shape[1]) * support.size))
    workers.map_chunks(fill, workers.chunks_of(places, size))
    return means
