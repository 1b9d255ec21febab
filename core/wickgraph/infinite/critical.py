"""The critical temperature of a periodic Ising lattice.

Where both Bloch phases are +-1, P is the square of a Pfaffian. All four are positive in the disordered phase, and one
changes its sign at a transition.
"""

import itertools
from functools import partial

import flint
import numpy as np

from wickgraph.infinite.bloch import Pencil, kac_ward
from wickgraph.infinite.bulk import read_bond_rows
from wickgraph.inputs.types import NumbersLike
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.cells import CellLike, as_cell

_COLDEST = 2000  # beta times the strongest coupling
_CORNERS = np.array(list(itertools.product((0, 1), repeat=2)))


def _pfaffian(pencil: Pencil, values: Array) -> flint.arb:
    """With every weight times t, P is the square of a polynomial in t that starts with 1. Returns that at t = 1."""
    square = pencil._replace(diagonal=0).matrix(flint.arb_mat, -values).charpoly().coeffs()[::-1]
    root = [flint.arb(1)]
    for power in range(1, pencil.size // 2 + 1):
        root.append((square[power] - sum(root[n] * root[power - n] for n in range(1, power))) / 2)
    return sum(root, flint.arb(0))


def _least_share(pencil: Pencil, couplings: Array, beta: float) -> float | None:
    weights = np.array([(flint.arb(each) * beta).tanh() for each in couplings.tolist()], object)[pencil.bonds]
    found = [_pfaffian(pencil, weights * pencil.signs * (1 - 2 * (pencil.steps @ corner % 2))) for corner in _CORNERS]
    if any(each.rel_accuracy_bits() < 40 for each in found):
        return None
    share = min(found, key=lambda each: each.mid()) / sum(found)
    return float(share) or (5e-324 if share > 0 else -5e-324)


def _disorder(pencil: Pencil, couplings: Array, beta: float) -> float:
    """The least Pfaffian over their sum. It is 1/4 at infinite temperature, and negative in an ordered phase."""
    bits = 128
    while (share := Numbers(bits).compute(partial(_least_share, pencil, couplings, beta))) is None:
        if (bits := 4 * bits) > budget.current().max_bits:
            raise LimitError(
                "precision_limit",
                f"No transition was found down to T = {1 / beta:.3g} max|J|. Raise the limit on precision.",
            )
    return share


@isolated
def critical_temperature(cell: CellLike, couplings: NumbersLike = 1.0) -> float:
    """Find the temperature at which an infinite Ising lattice orders.

    Args:
        cell: A `Cell`, or the name of one.
        couplings: [bond], or one for all.

    Returns:
        The highest critical temperature, to 13 digits. It is 0 if there is none above max|J| / 2000.

    >>> print(f"{wg.critical_temperature('square'):.6f}", wg.critical_temperature("triangular", -1))
    2.269185 0.0
    """
    from scipy.optimize import brentq, minimize_scalar  # slow to load

    if len(rows := read_bond_rows(cell := as_cell(cell), couplings, "couplings")) != 1:
        raise WickgraphError("invalid_weights", f"couplings: got {len(rows)} rows. Give a single row.")
    if (strongest := float(np.abs(rows).max(initial=0))) == 0:
        return 0.0
    disorder = partial(_disorder, kac_ward(cell), rows[0] / strongest)
    hottest = 1 / np.bincount(cell.bonds[:, :2].ravel()).max()  # no lattice of this degree orders sooner
    betas, shares = np.r_[np.geomspace(hottest, 8, 32), np.geomspace(8, _COLDEST, 15)[1:]].tolist(), list[float]()
    for place, beta in enumerate(betas):
        shares.append(disorder(beta))
        hot, cold = betas[max(place - 1, 0)], beta if shares[-1] < 0 else None
        if cold is None and place > 1 and shares[-2] < min(shares[-3], shares[-1]) * (1 - 1e-9):
            # An ordered phase that re-enters the disordered one may lie between two steps.
            dip = minimize_scalar(disorder, bounds=(betas[place - 2], beta), options={"xatol": 1e-9})
            hot, cold = betas[place - 2], dip.x if dip.fun < 0 else None
        if cold is not None:
            return strongest / float(brentq(disorder, hot, cold, xtol=1e-15, maxiter=500))
    return 0.0
