"""ln Z for each site of an infinite lattice."""

import math
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.infinite.bloch import SIZE_IN_THIS_PROCESS, kac_ward, kasteleyn
from wickgraph.infinite.means import Means, half_means
from wickgraph.inputs.labels import by_number
from wickgraph.inputs.numbers import common_length, read_numbers, read_rows, require_floats
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.ising.beliefs import log_2cosh
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import UNSETTLED, LimitError, WickgraphError, brief, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.stoppable import stoppable
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.cells import Cell, CellLike, as_cell


@dataclass(frozen=True)
class Bulk(Tabular):
    """What `bulk` returns.

    Attributes:
        log_z: [row] ln Z for each site. It is -inf if dimers cannot cover the lattice.
        grad: [row, bond] Its gradient by the weights. The bonds' means behind it are right to 1e-7. An entry is NaN
            where the slope does not exist, or is too singular for that. At a dimer weight of 0 it is one-sided.
        error: [row] That of `log_z`, which is at most 1e-10 times max(1, |log_z|).
    """

    log_z: Array
    grad: Array
    error: Array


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
        return Bulk(*Means.without_states(rows))
    log_z, grad, error = stoppable(half_means, pencil, rows, is_ising, is_long=pencil.size > SIZE_IN_THIS_PROCESS)
    if is_ising:
        local = (log_2cosh(rows) - math.log(2)).sum(axis=1) / len(cell.sites) + math.log(2)
        log_z, grad, error = log_z + local, (grad + np.tanh(rows) / len(cell.sites)) * betas, error + 2.0**-50 * local
        for row, bond in np.argwhere((rows == 0) & (grad != 0)).tolist():
            if _joins_clusters(cell, rows[row], bond):  # either can flip alone, however cold they are
                grad[row, bond] = 0
    for row in np.flatnonzero(~(error <= DEFAULT_TOLERANCE * np.maximum(1, np.abs(log_z))))[:1].tolist():
        cause = f"Its integral has an error of {error[row]:.0e}. Use a large torus."
        raise row_error(LimitError, "precision_limit", UNSETTLED, row, cause, rows=[row])
    return Bulk(log_z, grad, error)
