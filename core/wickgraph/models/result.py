"""What a model answers, and how a route's settled rows become that."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand, Settled
from wickgraph.models.asking import Accuracy
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import IN_ROW, WickgraphError, row_error
from wickgraph.runtime.tabular import Tabular
from wickgraph.runtime.workers import all_finite

if TYPE_CHECKING:  # JAX takes a second to load
    import jax

Settle = Callable[[Rows, Demand], tuple[Settled, str]]
"""From rows to their ln Z and its derivatives, and the name of the method that gave them."""


@dataclass(frozen=True)
class Result(Tabular):
    """What `evaluate` returns. Outputs that were not asked for are None.

    Attributes:
        log_z: [row] ln|Z|, which is -inf where Z = 0.
        sign: [row] 1, -1 or 0. For complex weights it is the phase Z / |Z|.
        error: [row] An estimate of the absolute error of `log_z`.
        precision: For each row "float64", "exact", or for instance "256-bit".
        grad: [row, weight] d ln Z / d weights, which is NaN where Z = 0.
        grad_z: [row, weight] dZ / d weights.
        exact: For each row, Z as an integer or a fraction.
        hvp: [row, weight] The Hessian of ln|Z| times `vectors`, which is NaN where Z = 0.
        correlations: [row, pair] or for all pairs [row, vertex or edge, vertex or edge]. For spins it is the mean of
            each product. For edges it is the probability that all are 1, and for Potts that all have one state.
        twisted: [row, 4] ln Z with no axis antiperiodic, then the first, the second, and both.
        method: "pfaffian", "handles", "small_cuts", "contraction" or "mps".
        marginals: [row, vertex] the mean of each spin, or [row, edge] the probability of a 1. Where there are more than
            two values, and for Potts, it is [row, vertex or edge, value].
        monomers: [row, entry] Z without an entry's vertices, over Z.
        twisted_sign: [row, 4] The sign or phase that goes with each entry of `twisted`.
        grad_edge_tables: [row, edge, value, value] d ln Z / d the edge tables.

    >>> result = wg.Dimer([(0, 1)]).evaluate([-1])
    >>> result.log_z, result.sign, result.grad
    (array([0.]), array([-1]), None)
    """

    log_z: Array
    sign: Array
    error: Array
    precision: list[str]
    grad: Array | None = None
    grad_z: Array | None = None
    exact: list[int | Fraction] | None = None
    hvp: Array | None = None
    correlations: Array | None = None
    twisted: Array | None = None
    method: str = PFAFFIAN
    marginals: Array | None = None
    monomers: Array | None = None
    twisted_sign: Array | None = None
    grad_edge_tables: Array | None = None


class Estimate(NamedTuple):
    """What `log_z_with_error` returns. It is a pytree, because jitted code cannot raise.

    Attributes:
        log_z: [...] ln|Z|. Do not trust it unless `error` is small.
        sign: [...] The sign of Z, or its phase.
        error: [...] An estimate of the absolute error, which is infinite if the value is useless.

    >>> log_z, sign, error = wg.Dimer([(0, 1)]).log_z_with_error(np.array([-2.0]))
    >>> float(sign), bool(error < 1e-12)
    (-1.0, True)
    """

    log_z: jax.Array
    sign: jax.Array
    error: jax.Array


def _within_range(values: Array, name: str, remedy: str) -> Array:
    if not all_finite(values):
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise row_error(WickgraphError, "overflow", IN_ROW, row, f"{name} is beyond the range of float64. {remedy}")
    return values


class Lowest(NamedTuple):
    """The ground states of a batch. A row has one case, or one for each boundary condition."""

    states: Array  # [row, case, spin or edge]
    energies: Array  # [row, case]
    errors: Array  # [row]


def energy_of(terms: Array) -> float:
    """Give minus their sum."""
    try:
        return 0.0 - math.fsum(terms)
    except OverflowError:
        raise WickgraphError("overflow", "The energy is beyond the range of float64. Scale the weights down.") from None


def rounding_of(row: Rows) -> float:
    """Give the sum of what the weights lose as floats."""
    floats, originals = row.weights
    return float(np.abs(floats[(floats != originals) & np.isfinite(floats)] * 2.0**-53).sum())


def ratio_of(top: Result, bottom: Result, name: str) -> Array:
    """Give [row] one Z over another, which is NaN where the other is 0."""
    is_defined = bottom.sign != 0
    with np.errstate(all="ignore"):
        ratios = np.where(is_defined, top.sign / bottom.sign * np.exp(top.log_z - bottom.log_z), 0)
    _within_range(ratios[:, None], name, "Ask for the two values of ln Z.")
    return np.where(is_defined, ratios, np.nan)


def _gradient_of_z(settled: Settled, gradient: Array) -> Array:
    """Where Z = 0, the gradient is that of Z already."""
    vanishes = settled.sign == 0
    sign = np.where(vanishes, 1, settled.sign)[:, None]
    log_z = np.where(vanishes, 0, settled.log_z)[:, None]
    with np.errstate(all="ignore"):
        product = sign * np.sign(gradient) * np.exp(np.log(np.abs(gradient)) + log_z)
    return _within_range(product, "grad_z", "Ask for grad, the gradient of ln Z.")


def _times_beta(derivatives: Array, rows: Rows) -> Array:
    """Turn derivatives by the scaled weights into derivatives by the weights."""
    if derivatives.size == 0 or (rows.betas == 1).all():
        return derivatives
    with np.errstate(over="ignore"):
        return derivatives * rows.betas


def _hessian_times(settle: Settle, rows: Rows, width: int, is_defined: Array) -> Array:
    places = np.flatnonzero(is_defined)
    own = rows[places]
    with renumbered(places):
        settled, _ = settle(own, replace(CURVATURE_ALONE, width=width))
    products = np.zeros((len(rows), width))
    products[places] = _times_beta(_times_beta(settled.curvature, own), own)
    _within_range(products, "hvp", "Scale the weights and vectors nearer to 1.")[~is_defined] = np.nan
    return products


def result_of(settle: Settle, rows: Rows, asked: frozenset[str], accuracy: Accuracy, width: int) -> Result:
    """Compute the outputs that every model has. The caller sees the derivatives by the first `width` weights."""
    without_vectors = rows if rows.directions is None else replace(rows, directions=None)
    settled, method = settle(without_vectors, accuracy.demand(asked, rows, width))
    vanishes = settled.sign == 0
    gradient = _times_beta(settled.gradient, rows)
    outputs: dict[str, Any] = {"method": method}
    if settled.other_logs.shape[1]:
        outputs["twisted"] = np.c_[settled.log_z, settled.other_logs]
        outputs["twisted_sign"] = np.ones((len(settled), 4), np.int64)  # only real spins get all four at once
    if "grad_z" in asked:
        outputs["grad_z"] = _gradient_of_z(settled, gradient)
    if "grad" in asked:
        gradient[vanishes] = 0
        _within_range(gradient, "grad", "Scale the weights nearer to 1.")[vanishes] = np.nan
        outputs["grad"] = gradient
    if "exact" in asked:
        outputs["exact"] = settled.exact.tolist()
    if "hvp" in asked:
        outputs["hvp"] = _hessian_times(settle, rows, width, ~vanishes)
    sign = settled.sign if rows.is_complex else np.rint(settled.sign.real).astype(np.int64)
    return Result(settled.log_z, sign, settled.error, settled.precision.tolist(), **outputs)
