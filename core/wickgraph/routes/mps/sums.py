"""ln Z and its derivatives for one row. The rungs are bond sizes, and neighbouring rungs sweep in different directions.

A row is settled once two neighbours agree. Two numbers can do that by chance, so the error also has the sum of the
sizes of all that the later sweep's cuts did to ln Z, in which nothing can cancel.
"""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import Outcome, Rung, all_good, climb, none_good
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.kernel.chains import Chains
from wickgraph.routes.mps.circuits import Sweep
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

BONDS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_SECONDS_FOR_A_RUNG = 20  # unless the caller sets a time limit
_MARGIN = 2  # on the difference of two sweeps
_WIDEST_GATE = 200  # of its logarithms. Smaller entries are raised to that, and must then not count
_NEGLIGIBLE = 1e-30
_SHORTER_STEP = 0.7
_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


class Entries(NamedTuple):
    values: Array  # over the largest of their gate
    log_scales: Array  # [gate]
    is_raised: Array


class Found(NamedTuple):
    log_z: float
    sign: float
    derivatives: Array  # [order, weight]
    doubt: float  # of ln Z, from this sweep alone
    is_cut: bool


def exponents_of(sweep: Sweep, row: Array) -> Array:
    """Give [entry] for a row of logarithms."""
    width = sweep.terms.shape[1] - 1
    return np.where(sweep.coefficients == 0, -np.inf, sweep.terms @ np.append(row[:width], 0))


def _products_of(sweep: Sweep, row: Array) -> Array:
    """Give [entry] for a row of plain weights."""
    return np.asarray(sweep.coefficients * (sweep.terms @ np.append(row[: sweep.terms.shape[1] - 1], 1)))


def allowed_entries(sweep: Sweep, row: Array, is_polynomial: bool) -> Array:
    """Say which entries are not exactly 0."""
    return np.asarray(_products_of(sweep, row) != 0 if is_polynomial else exponents_of(sweep, row) != -np.inf)


@np.errstate(all="ignore")
def entries_of(sweep: Sweep, row: Array, is_polynomial: bool) -> Entries:
    starts = sweep.circuit.starts
    if is_polynomial:
        values = _products_of(sweep, row)
        signs, logs = np.sign(values), np.log(np.abs(values))
    else:
        signs, logs = sweep.coefficients, exponents_of(sweep, row)
    log_scales = np.nan_to_num(np.maximum.reduceat(logs, starts[:-1]), neginf=0)
    logs -= log_scales.repeat(np.diff(starts))
    return Entries(signs * np.exp(np.maximum(logs, -_WIDEST_GATE)), log_scales, (logs < -_WIDEST_GATE) & (signs != 0))


class Climber:
    """One row on its way up."""

    def __init__(self, sweeps: list[Sweep], is_polynomial: bool, row: Array, direction: Array | None = None) -> None:
        self._sweeps, self._is_polynomial, self._row, self._direction = sweeps, is_polynomial, row, direction
        self._before: Found | None = None
        self.best: Settled | None = None  # the answer that came nearest to the demand
        self._least_excess = math.inf
        self._uncut = 0  # sweeps in a row that a larger bond would not have changed
        self.bond = 0

    def _swept(self, sweep: Sweep, bond: int, row: Array) -> Found | None:
        values, log_scales, is_raised = entries_of(sweep, row, self._is_polynomial)
        summed = Chains(sweep.circuit, values, bond).summed()
        self._uncut = self._uncut + 1 if summed is not None and not summed.is_cut else 0
        if summed is None or np.abs(values * summed.slopes)[is_raised].sum() > _NEGLIGIBLE:
            return None
        if self._is_polynomial:
            slopes = summed.slopes * sweep.coefficients * np.exp(-log_scales).repeat(np.diff(sweep.circuit.starts))
        else:
            slopes = summed.slopes * values
        gradient = np.zeros((1, len(row)))
        gradient[0, : sweep.terms.shape[1] - 1] = (slopes @ sweep.terms)[:-1]
        rounding = summed.rounding + 2.0**-50 * np.abs(log_scales).sum()
        if not self._is_polynomial:  # the terms of an exponent may be larger than it is
            rounding += 2.0**-51 * np.abs(row).sum()
        return Found(summed.log_z + math.fsum(log_scales), summed.sign, gradient, summed.cut + rounding, summed.is_cut)

    def _with_curvature(self, found: Found, rung: int, demand: Demand) -> Found | None:
        """Differences of the gradient. Their step shrinks from rung to rung, so its error shows too."""
        assert self._direction is not None
        length = np.abs(self._direction).max(initial=0) / (np.abs(self._row).max() if self._is_polynomial else 1)
        step = min(demand.curvature_tolerance, 1) ** 0.25 / 8 * _SHORTER_STEP**rung / (length or 1)
        curvature = np.zeros_like(found.derivatives)
        for multiple, factor in _STENCIL.items() if length else ():
            if (
                moved := self._swept(self._sweeps[rung % 2], BONDS[rung], self._row + multiple * step * self._direction)
            ) is None:
                return None
            curvature += factor / step * moved.derivatives
        return found._replace(derivatives=np.r_[found.derivatives, curvature])

    def _allowed(self, found: Found, demand: Demand) -> Array:
        """The derivatives by logarithms are probabilities and covariances, and their accuracy is absolute."""
        sizes = np.abs(found.derivatives[: demand.order, : demand.width]).max(axis=1, initial=0)
        if not self._is_polynomial:
            lengths = [1, 0 if self._direction is None else np.abs(self._direction).max(initial=0)]
            sizes = np.maximum(sizes, lengths[: demand.order])
        return np.append(demand.allowed_error(found.log_z), demand.allowed_in_derivatives(sizes[None]))

    @np.errstate(all="ignore")
    def _attempt(self, rung: int, demand: Demand, places: Array) -> Outcome:
        self.bond = BONDS[rung]
        found = self._swept(self._sweeps[rung % 2], self.bond, self._row)
        if found is not None and demand.curvature:
            found = self._with_curvature(found, rung, demand)
        before, self._before = self._before, found
        if found is None or before is None or found.sign != before.sign or not (self._is_polynomial or found.sign > 0):
            return none_good(places)
        differences = np.abs(found.derivatives - before.derivatives)[: demand.order, : demand.width].max(
            axis=1, initial=0
        )
        errors = np.r_[_MARGIN * abs(found.log_z - before.log_z) + found.doubt, _MARGIN * differences]
        derivatives = found.derivatives[None, : demand.order, : demand.width]
        settled = Settled.of("float64", np.array([found.log_z]), np.array([found.sign]), errors[:1], derivatives)
        settled.derivative_errors = errors[None, 1:]
        if (excess := float(np.max(errors / self._allowed(found, demand)))) < self._least_excess:
            self.best, self._least_excess = settled, excess
        return Outcome(settled, np.array([excess <= 1]))

    def _rungs(self, demand: Demand, largest_bond: int) -> Iterator[Rung]:
        for rung in affordable_rungs(self._sweeps, 1 + len(_STENCIL) * demand.curvature):
            if BONDS[rung] <= self.bond:
                continue
            if BONDS[rung] > largest_bond or self._uncut > 2 + 8 * len(_STENCIL) * demand.curvature:
                return
            yield Rung(partial(self._attempt, rung, demand))

    def settle(self, demand: Demand, largest_bond: int = BONDS[-1]) -> Outcome:
        """A second call goes on from the bond that the first reached, unless that was enough."""
        if self._least_excess <= 1:
            return all_good(self.best)
        with budget.changed(progress=None):
            return climb(np.arange(1), self._rungs(demand, largest_bond), may_fail=True)


def affordable_rungs(sweeps: list[Sweep], count: int = 1) -> Iterator[int]:
    """Give the rungs on which so many sweeps are expected to fit the limits."""
    limits = budget.current()
    for rung, bond in enumerate(BONDS):
        circuit = sweeps[rung % 2].circuit
        seconds = _SECONDS_FOR_A_RUNG if limits.deadline == math.inf else (limits.deadline - time.monotonic()) / 3
        is_affordable = count * circuit.seconds(bond) <= seconds and circuit.bytes(bond) <= limits.memory_bytes / 2
        if rung >= 2 and not is_affordable:
            return
        yield rung
