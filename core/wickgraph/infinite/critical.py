"""The critical temperature of a periodic Ising lattice.

Where both Bloch phases are +-1, P is the square of a Pfaffian. All four are positive in the disordered phase, and one
vanishes at a transition. An ordered phase can re-enter the disordered one after any short stretch, so signs at sampled
temperatures prove nothing. But each Pfaffian is an entire function of beta, and so a root is a singularity of its
logarithm, which no polynomial follows, however near the next root lies. A stretch on which Chebyshev's series of all
four logarithms have converged therefore has no root. Any other stretch is cut up, from the hot end.
"""

import itertools
import math
from functools import partial

import flint
import numpy as np
from numpy.polynomial import chebyshev

from wickgraph.accuracy.rungs import in_enough_bits
from wickgraph.infinite.bloch import SIZE_IN_THIS_PROCESS, Pencil, kac_ward
from wickgraph.infinite.bulk import read_bond_rows
from wickgraph.inputs.types import NumbersLike
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.stoppable import stoppable
from wickgraph.topology.cells import CellLike, as_cell

_COLDEST = 2000  # beta times the strongest coupling
_COLDEST_FOR_WEAK = 20  # beta times the weakest, if that is colder and takes few bits
_FEW_BITS = 4096
_CORNERS = np.array(list(itertools.product((0, 1), repeat=2)))
_POINTS = chebyshev.chebpts1(12)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))[-3:]
_CONVERGED = 2e-3  # a root within a stretch, or at its end, makes the tail of ln P at least 30 times this
_RATIO = 3  # of the ends of a stretch
_NARROWEST = 2.0**-46


def _pfaffian(pencil: Pencil, values: Array) -> flint.arb:
    """With every weight times t, P is the square of a polynomial in t that starts with 1. Returns that at t = 1."""
    square = pencil._replace(diagonal=0).matrix(flint.arb_mat, -values).charpoly().coeffs()[::-1]
    root = [flint.arb(1)]
    for power in range(1, pencil.size // 2 + 1):
        root.append((square[power] - sum(root[n] * root[power - n] for n in range(1, power))) / 2)
    return sum(root, flint.arb(0))


class _Corners:
    """The four Pfaffians as functions of beta."""

    def __init__(self, pencil: Pencil, couplings: Array) -> None:
        self._pencil, self._couplings = pencil, couplings
        self._signs = pencil.signs * (1 - 2 * (_CORNERS @ pencil.steps.T % 2))
        self._bits = 64 + pencil.size

    def _entries(self, beta: float) -> Array:
        """[corner, entry]"""
        weights = np.array([(flint.arb(each) * beta).tanh() for each in self._couplings.tolist()], object)
        return np.asarray(weights[self._pencil.bonds] * self._signs)

    def _log_squares(self, beta: float) -> list[float] | None:
        logs = []
        for entries in self._entries(beta):
            square = self._pencil.matrix(flint.arb_mat, entries).det()
            if square.rel_accuracy_bits() < 20:
                return None
            logs.append(float(square.log()))
        self._bits = flint.ctx.prec  # the next stretch is colder, and needs no fewer
        return logs

    def log_squares(self, betas: Array) -> Array:
        """[beta, corner] ln P"""
        return np.array(in_enough_bits(self._log_squares, betas.tolist(), self._bits))

    def pfaffian(self, corner: int, beta: float, log_unit: float) -> float:
        """Give it in a unit that keeps it in the range of float64."""

        def in_balls(beta: float) -> float | None:
            value = _pfaffian(self._pencil, self._entries(beta)[corner])
            if value.rel_accuracy_bits() < 30:
                return None
            size = math.exp(min(max(float(abs(value).log()) - log_unit, -700), 700))
            return size if value > 0 else -size

        return float(in_enough_bits(in_balls, [beta], self._bits)[0])


def _first_root(corners: _Corners, hot: float, cold: float, ends_at_root: bool = False) -> float | None:
    """Give the least beta between the two at which a Pfaffian vanishes. All are positive at `hot`."""
    from scipy.optimize import brentq  # slow to load

    if cold - hot < _NARROWEST * cold:
        return cold  # a Pfaffian touches 0, as when a larger cell has two that vanish together
    betas = hot + (cold - hot) * (1 + _POINTS) / 2
    logs = corners.log_squares(betas)
    tails = np.abs(_TO_TAIL @ logs).sum(axis=0)
    if ends_at_root:
        without_root = logs - 2 * np.log(cold - betas)[:, None]
        tails = np.minimum(tails, np.abs(_TO_TAIL @ without_root).sum(axis=0))
    if (tails < _CONVERGED).all():
        return cold if ends_at_root else None
    for corner in () if ends_at_root else np.flatnonzero(tails >= _CONVERGED).tolist():
        pfaffian = partial(corners.pfaffian, corner, log_unit=logs[:, corner].max() / 2)
        if pfaffian(cold) < 0 < pfaffian(hot):
            return _first_root(corners, hot, brentq(pfaffian, hot, cold, xtol=1e-15, maxiter=500), True)
    middle = (hot + cold) / 2
    return _first_root(corners, hot, middle) or _first_root(corners, middle, cold, ends_at_root)


def _critical_beta(pencil: Pencil, couplings: Array, hottest: float) -> float:
    """The strongest coupling is 1. It is infinite if there is no transition."""
    corners = _Corners(pencil, couplings)
    coldest = max(_COLDEST, _COLDEST_FOR_WEAK / max(float(np.abs(couplings[couplings != 0]).min()), 1e-300))
    hot = hottest
    while hot < coldest:
        is_promised = hot < _COLDEST
        cold = min(hot * _RATIO, _COLDEST if is_promised else coldest)
        try:
            with budget.changed(**{} if is_promised else {"max_bits": min(_FEW_BITS, budget.current().max_bits)}):
                root = _first_root(corners, hot, cold)
        except LimitError as error:
            if error.code != "precision_limit":
                raise
            if not is_promised:
                break
            message = f"No transition was found down to T = {1 / hot:.3g} max|J|. Raise the limit on precision."
            raise LimitError("precision_limit", message) from None
        if root is not None:
            return root
        hot = cold
    return math.inf


@isolated
def critical_temperature(cell: CellLike, couplings: NumbersLike = 1.0) -> float:
    """Find the temperature at which an infinite Ising lattice orders.

    Args:
        cell: A `Cell`, or the name of one.
        couplings: [bond], or one for all.

    Returns:
        The highest critical temperature, to 13 digits. It is 0 if there is none above max|J| / 2000. If some
        couplings are far weaker, the search goes on toward min|J| / 20 for as long as 4,096 bits are enough.

    >>> print(f"{wg.critical_temperature('square'):.6f}", wg.critical_temperature("triangular", -1))
    2.269185 0.0
    """
    cell = as_cell(cell)
    rows = read_bond_rows(cell, couplings, "couplings")
    if len(rows) != 1:
        raise WickgraphError("invalid_weights", f"couplings: got {len(rows)} rows. Give a single row.")
    if (strongest := float(np.abs(rows).max(initial=0))) == 0:
        return 0.0
    pencil = kac_ward(cell)
    hottest = 1 / np.bincount(cell.bonds[:, :2].ravel()).max()  # no lattice of this degree orders sooner
    is_long = pencil.size > SIZE_IN_THIS_PROCESS
    return strongest / stoppable(_critical_beta, pencil, rows[0] / strongest, float(hottest), is_long=is_long)
