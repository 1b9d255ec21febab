"""ln Z for each site of an infinite lattice."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.infinite.bloch import Pencil, has_matching, kac_ward, kasteleyn, polynomial, support_of
from wickgraph.infinite.integration import Integrand, mean_over_phases
from wickgraph.inputs.numbers import common_length, read_numbers, read_rows, require_floats
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.ising.beliefs import log_2cosh
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import UNSETTLED, LimitError, WickgraphError, brief, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.cells import Cell, CellLike, as_cell

_TOLERANCE = DEFAULT_TOLERANCE / 5
_SLOPE_TOLERANCE = 1e-7
_NUMBERS_AT_ONCE = 4000  # coefficients
_ROUGH_BITS, _BITS_FOR_A_ROOT, _MOST_BITS = 60, 80, 1500


@dataclass(frozen=True)
class Bulk(Tabular):
    """What `bulk` returns.

    Attributes:
        log_z: [row] ln Z for each site. It is -inf if dimers cannot cover the lattice.
        grad: [row, bond] Its gradient by the weights. The bonds' means behind it are right to 1e-7. An entry is NaN
            where the slope does not exist, or is too singular for that.
        error: [row] That of `log_z`, which is at most 1e-10 times max(1, |log_z|).
    """

    log_z: Array
    grad: Array
    error: Array


def read_bond_rows(cell: Cell, weights: Any, name: str = "weights") -> Array:
    if read_numbers(weights, name).floats.ndim == 0:
        weights = [weights] * len(cell.bonds)
    rows = require_floats(read_rows(weights, len(cell.bonds), "one for each bond of the cell", name), name).floats
    if np.iscomplexobj(rows):
        raise WickgraphError("invalid_weights", f"{name}: the infinite lattice needs real numbers. Give those.")
    return rows


def _cheapest_phases(support: Array, sizes: Array) -> tuple[Ints, Ints]:
    """Any basis of the phases gives the same mean. It is quickest if P depends little on the inner one.

    Returns the degrees in the best of a few, and for each pair of its powers the flat place of that coefficient, or -1.
    """
    powers = np.argwhere(support) - np.array(support.shape) // 2
    bases = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [1, 1]], [[1, 0], [1, -1]]])
    moved = min((powers @ basis.T for basis in bases), key=lambda each: (sizes[support] + 1e-3) @ each[:, 1] ** 2)
    degrees = np.abs(moved).max(axis=0)
    place_of = np.full(2 * degrees + 1, -1)
    place_of[tuple((moved + degrees).T)] = np.flatnonzero(support)
    return degrees, place_of


def _half_means(pencil: Pencil, rows: Array, is_ising: bool) -> tuple[Array, Array, Array]:
    """For each site: half the mean of ln P, its slopes, and its error."""
    found = [polynomial(pencil, row, is_ising, _ROUGH_BITS) for row in rows]
    rough = np.array([each.coefficients for each in found]).astype(float)
    degrees, place_of = _cheapest_phases(support_of(pencil), np.abs(rough[:, 0]).sum(axis=0))
    bits = min(_BITS_FOR_A_ROOT * (1 + 2 * int(degrees[1])), _MOST_BITS)

    def arranged(coefficients: Array) -> Array:
        flat = coefficients.reshape(*coefficients.shape[:-2], -1)
        return np.where(place_of < 0, 0, flat[..., place_of])

    precise = functools.cache(lambda row: arranged(polynomial(pencil, rows[row], is_ising, bits).coefficients))
    integrand = Integrand(arranged(rough), precise, bits)
    sizes = np.ones(rough.shape[:2])
    if not is_ising:
        sizes[:, 1:] = np.maximum(np.abs(rough[:, 1:]).max(axis=(2, 3)), 1 / rows.max(axis=1, keepdims=True))
    tolerances = sizes * np.r_[_TOLERANCE, np.full(rows.shape[1], _SLOPE_TOLERANCE)] * pencil.site_count
    means, errors = mean_over_phases(integrand, tolerances)
    slopes = np.where(errors <= tolerances, means, np.nan)[:, 1:]
    logs, share = means[:, 0] + [each.log_scale for each in found], 1 / (2 * pencil.site_count)
    return logs * share, slopes * share, errors[:, 0] * share + 2.0**-50 * (8 + np.abs(logs) * share)


def _without_states(rows: Array) -> tuple[Array, Array, Array]:
    return np.full(len(rows), -np.inf), np.full(rows.shape, np.nan), np.zeros(len(rows))


def _integrals(cell: Cell, pencil: Pencil, rows: Array, is_ising: bool) -> tuple[Array, Array, Array]:
    """Give `_half_means` of all rows, in chunks. Rows of dimers that allow no matching have none."""
    log_z, grad, error = _without_states(rows)
    places = np.flatnonzero([is_ising or has_matching(pencil, row) for row in rows])
    size = max(1, _NUMBERS_AT_ONCE // ((1 + len(cell.bonds)) * int(np.prod(2 * pencil.degrees + 1))))

    def fill(some: Ints) -> None:
        log_z[some], grad[some], error[some] = _half_means(pencil, rows[some], is_ising)

    workers.map_chunks(fill, workers.chunks_of(places, size))
    return log_z, grad, error


@isolated
def bulk(cell: CellLike, weights: NumbersLike = 1.0, model: str = "ising", beta: NumbersLike = 1.0) -> Bulk:
    """Compute ln Z for each site of an infinite lattice, and its gradient, also at critical points.

    Args:
        cell: A `Cell`, or the name of one.
        weights: [bond] or [row, bond], or one for all: the couplings, or the dimers' weights.
        model: "ising" or "dimer".
        beta: For spins, the inverse temperature, once or [row].

    Returns:
        The values, with one entry for each row.

    >>> print(wg.bulk("square", 1, "dimer").log_z * np.pi)  # Catalan's constant
    [0.916]
    """
    if model not in ("ising", "dimer"):
        raise WickgraphError("unsupported_model", f'model: got {brief(model)}. Give "ising" or "dimer".')
    rows, is_ising = read_bond_rows(cell := as_cell(cell), weights), model == "ising"
    betas = require_floats(read_numbers(beta, "beta"), "beta").floats.reshape(-1, 1)
    count = common_length(weights=rows, beta=betas)
    with np.errstate(over="ignore"):
        rows = np.broadcast_to(rows * betas, (count, len(cell.bonds)))
    if np.iscomplexobj(rows) or not (np.abs(rows) < 1e300).all():
        raise WickgraphError("invalid_weights", "beta: give real numbers, and keep beta x J below 1e300.")
    if not is_ising and ((betas != 1).any() or (rows < 0).any()):
        raise WickgraphError(
            "invalid_weights", "Dimers take weights that are not negative, and no beta. Give exp(-beta E)."
        )
    pencil = kac_ward(cell) if is_ising else kasteleyn(cell)
    if pencil is None:
        return Bulk(*_without_states(rows))
    log_z, grad, error = _integrals(cell, pencil, rows, is_ising)
    if is_ising:
        local = (log_2cosh(rows) - math.log(2)).sum(axis=1) / len(cell.sites) + math.log(2)
        log_z, grad, error = log_z + local, (grad + np.tanh(rows) / len(cell.sites)) * betas, error + 2.0**-50 * local
    for row in np.flatnonzero(~(error <= DEFAULT_TOLERANCE * np.maximum(1, np.abs(log_z))))[:1].tolist():
        cause = f"Its integral has an error of {error[row]:.0e}. Use a large torus."
        raise row_error(LimitError, "precision_limit", UNSETTLED, row, cause, rows=[row])
    return Bulk(log_z, grad, error)
