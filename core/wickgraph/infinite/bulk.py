"""ln Z for each site of an infinite lattice, and its thermodynamics."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.infinite.bloch import SIZE_IN_THIS_PROCESS, Pencil, kac_ward, kasteleyn
from wickgraph.infinite.heat import specific_heats
from wickgraph.infinite.means import SLOPE_TOLERANCE, Goal, Means, half_means
from wickgraph.inputs.labels import by_number
from wickgraph.inputs.numbers import common_length, read_numbers, read_rows, require_floats
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.ising.beliefs import log_2cosh
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import UNSETTLED, LimitError, WickgraphError, brief, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.stoppable import stoppable
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.cells import Cell, CellLike, as_cell

_HIDING_ERROR = 1e-6
_AIM_FOR_DIFFERENCES = 1e-11


@dataclass(frozen=True)
class Bulk(Tabular):
    """What `bulk` returns.

    Attributes:
        log_z: [row] ln Z for each site. It is -inf if dimers cannot cover the lattice.
        grad: [row, bond] Its gradient by the weights. The bonds' means behind it are right to 1e-7. An entry is NaN
            where the slope does not exist, or is too singular for that. At a dimer weight of 0 it is one-sided.
        error: [row] That of `log_z`, which is at most 1e-10 times max(1, |log_z|).
        energy, entropy: [row] For each site, if they were asked for. They follow from the bonds' means. An entropy is
            NaN where it is so cold that ln Z's error hides it.
        specific_heat: [row] For each site. It is NaN at a critical point, and very near one.
        specific_heat_error: [row] An estimate, which is at most 1e-4.
    """

    log_z: Array
    grad: Array
    error: Array
    energy: Array | None = None
    entropy: Array | None = None
    specific_heat: Array | None = None
    specific_heat_error: Array | None = None


class _Sums(NamedTuple):
    log_z: Array
    grad: Array
    error: Array
    energy: Array
    energy_error: Array


def read_bond_rows(cell: Cell, weights: Any, name: str = "weights") -> Array:
    weights = by_number("bond", len(cell.bonds), weights, name)
    if read_numbers(weights, name).floats.ndim == 0:
        weights = [weights] * len(cell.bonds)
    rows = require_floats(read_rows(weights, len(cell.bonds), "one for each bond of the cell", name), name).floats
    if np.iscomplexobj(rows):
        raise WickgraphError("invalid_weights", f"{name}: the infinite lattice needs real numbers. Give those.")
    return rows


def _joins_clusters(cell: Cell, row: Array, bond: int) -> bool:
    """Say whether no path of bonds with a weight joins the two ends of this bond, in the infinite lattice."""
    bonds, (start, end, *step) = cell.bonds[row != 0], cell.bonds[bond].tolist()
    cells, cycles, waiting = {start: np.zeros(2, np.int64)}, [[0, 0]], [start]
    both_ways = np.r_[bonds, np.c_[bonds[:, 1::-1], -bonds[:, 2:]]]
    for site in waiting:
        for _, other, *shift in both_ways[both_ways[:, 0] == site].tolist():
            waiting += [other] * (other not in cells)
            reached = cells[site] + shift
            cycles.append((reached - cells.setdefault(other, reached)).tolist())
    if end not in cells:
        return True
    missing = (step - cells[end]).tolist()  # it is joined if the cluster's cycles add up to this
    return bool(flint.fmpz_mat([*cycles, missing]).hnf() != flint.fmpz_mat([*cycles, [0, 0]]).hnf())


def _half_means(pencil: Pencil, rows: Array, goal: Goal) -> Means:
    means: Means = stoppable(half_means, pencil, rows, goal, is_long=pencil.size > SIZE_IN_THIS_PROCESS)
    return means


def _of_spins(cell: Cell, pencil: Pencil, couplings: Array, betas: Array, aim: float) -> _Sums:
    with np.errstate(over="ignore"):
        rows = couplings * betas[:, None]
    if not (np.abs(rows) < 1e300).all():
        raise WickgraphError("invalid_weights", "beta: keep beta x J below 1e300.")
    log_z, slopes, error, slope_errors = _half_means(pencil, rows, Goal(True, aim))
    local = (log_2cosh(rows) - math.log(2)).sum(axis=1) / len(cell.sites) + math.log(2)
    means = slopes + np.tanh(rows) / len(cell.sites)
    for row, bond in np.argwhere((rows == 0) & (means != 0)).tolist():
        if _joins_clusters(cell, rows[row], bond):  # either can flip alone, however cold they are
            means[row, bond] = 0
    energy = -np.sum(couplings * means, axis=1, where=couplings != 0)
    energy_error = np.sum(np.abs(couplings) * (slope_errors + 2.0**-51), axis=1, where=couplings != 0)
    return _Sums(log_z + local, means * betas[:, None], error + 2.0**-50 * local, energy, energy_error)


@np.errstate(all="ignore")
def _of_dimers(pencil: Pencil | None, weights: Array, betas: Array, aim: float) -> _Sums:
    if pencil is None:
        return _Sums(*Means.without_states(weights)[:3], *np.full((2, len(weights)), np.nan))
    is_present = weights > 0
    logs = np.log(np.where(is_present, weights, 1))
    powers = np.where(is_present, betas[:, None] * logs, -np.inf)
    is_tempered = (betas != 1) & is_present.any(axis=1)
    shifts = np.where(is_tempered, powers.max(axis=1, initial=-np.inf), 0)
    rows = np.where(is_tempered[:, None], np.exp(powers - shifts[:, None]), weights)
    if (is_tempered[:, None] & is_present & ~(rows > 1e-300)).any():
        raise WickgraphError("invalid_weights", "beta: keep the ratios of the weights, to this power, below 1e300.")
    log_z, slopes, error, slope_errors = _half_means(pencil, rows, Goal(False, aim))
    chances = np.where(is_present, slopes * rows, 0)
    at_zero = np.where(betas > 1, 0.0, np.nan)[:, None]
    tempered = np.where(is_present, betas[:, None] * chances / weights, at_zero)
    energy = np.where(np.isfinite(log_z), -(chances * logs).sum(axis=1), np.nan)
    grad = np.where(is_tempered[:, None], tempered, slopes)
    energy_error = np.sum(np.abs(logs) * (slope_errors * rows + 2.0**-51), axis=1, where=is_present)
    return _Sums(log_z + shifts / 2, grad, error + 2.0**-51 * np.abs(shifts), energy, energy_error)


def _with_thermodynamics(
    sums: _Sums, sums_at: Callable[[Array, Array, float], _Sums], rows: Array, betas: Array
) -> Bulk:
    entropy = np.where(sums.error <= _HIDING_ERROR, np.maximum(sums.log_z + betas * sums.energy, 0), np.nan)
    heats, errors = np.full((2, len(rows)), np.nan)
    if len(known := np.flatnonzero(np.isfinite(sums.energy))):

        def energies_at(places: Ints, own_betas: Array) -> tuple[Array, Array]:
            with renumbered(known[places]):
                found = sums_at(rows[known[places]], own_betas, _AIM_FOR_DIFFERENCES)
            return found.energy, found.energy_error

        heats[known], errors[known] = specific_heats(energies_at, betas[known])
    return Bulk(sums.log_z, sums.grad, sums.error, sums.energy, entropy, heats, errors)


@isolated
def bulk(
    cell: CellLike,
    weights: NumbersLike = 1.0,
    model: str = "ising",
    beta: NumbersLike = 1.0,
    *,
    thermodynamics: bool = False,
) -> Bulk:
    """Compute ln Z for each site of an infinite lattice, and its gradient, also at critical points.

    Args:
        cell: A `Cell`, or the name of one.
        weights: [bond] or [row, bond], or one for all: the couplings, or the dimers' weights.
        model: "ising" or "dimer".
        beta: The inverse temperature, once or [row]. Dimers' weights are raised to this power.
        thermodynamics: Whether to add the energy, the entropy and the specific heat, at some ten times the cost.

    Returns:
        The values, with one entry for each row.

    >>> print(wg.bulk("square", 1, "dimer").log_z * np.pi)  # Catalan's constant
    [0.916]
    """
    if model not in ("ising", "dimer"):
        raise WickgraphError("unsupported_model", f'model: got {brief(model)}. Give "ising" or "dimer".')
    rows = read_bond_rows(cell := as_cell(cell), weights)
    betas = require_floats(read_numbers(beta, "beta"), "beta").floats.ravel()
    if np.iscomplexobj(betas):
        raise WickgraphError("invalid_weights", "beta: the infinite lattice needs real numbers. Give those.")
    if model == "dimer" and (rows < 0).any():
        raise WickgraphError(
            "invalid_weights", "weights: on the infinite lattice, dimers' must not be negative. Give those."
        )
    count = common_length(weights=rows, beta=betas)
    rows, betas = np.broadcast_to(rows, (count, len(cell.bonds))), np.broadcast_to(betas, count)
    sums_at = partial(_of_spins, cell, kac_ward(cell)) if model == "ising" else partial(_of_dimers, kasteleyn(cell))
    sums = sums_at(rows, betas, SLOPE_TOLERANCE)
    for row in np.flatnonzero(~(sums.error <= DEFAULT_TOLERANCE * np.maximum(1, np.abs(sums.log_z))))[:1].tolist():
        cause = f"Its integral has an error of {sums.error[row]:.0e}. Use a large torus."
        raise row_error(LimitError, "precision_limit", UNSETTLED, row, cause, rows=[row])
    if thermodynamics:
        return _with_thermodynamics(sums, sums_at, rows, betas)
    return Bulk(sums.log_z, sums.grad, sums.error)
