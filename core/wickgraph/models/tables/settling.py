"""Rows of tables under one gauge, with their distance from Wick form counted in the error."""

from dataclasses import replace

import numpy as np

from wickgraph.accuracy.ladder import climb, renumbered
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import ball_rung
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand, Settled
from wickgraph.inputs.numbers import Weights, as_rationals
from wickgraph.models.tables.gauge_search import Miss, broken_rule
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.residuals import effect_of
from wickgraph.runtime.arrays import Array


def as_complex(weights: Weights) -> Weights:
    return Weights(*[weights.floats.astype(complex)] * 2)


def _count_in(residuals: Array, reduction: TableReduction, weights: Weights, settled: Settled, demand: Demand) -> Array:
    """Adds the residuals' effect to the errors, and says which rows still meet the demand."""
    has_residual = (residuals != 0).any(axis=1)
    good, measurable = ~has_residual, np.flatnonzero(has_residual & (settled.sign != 0) & (not demand.exact))
    settled.error[has_residual & (settled.sign == 0)] = np.inf
    if len(measurable):
        effect = effect_of(residuals[measurable], reduction, weights.take(measurable))
        settled.error[measurable] += effect.on_log_z
        good[measurable] = settled.error[measurable] <= demand.allowed_error(settled.log_z[measurable])
        good[measurable] &= (effect.on_gradient <= max(GRADIENT_TOLERANCE, demand.tolerance)) | (not demand.gradient)
    return np.asarray(good)


def _miss(reduction: TableReduction, row: Array, residuals: Array, settled: Settled, demand: Demand) -> Miss:
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(reduction.misfit(np, row[None]).relative[0])
    is_among_worst = 16 * relative >= relative[residuals > 0].max(initial=0)  # of which the first is named
    miss = broken_rule(reduction, row, (residuals > 0) * (1 + is_among_worst), 2)
    needed = settled.error[0] / max(1, abs(settled.log_z[0])) if np.isfinite(settled.error[0]) else np.inf
    if demand.exact or not demand.tolerance < needed < 0.1:
        return miss._replace(identity=f"{miss.identity}. That matters to this result; fractions would avoid rounding")
    return miss._replace(identity=f"{miss.identity}. A tolerance of {2 * needed:.0e} would allow that")


def _settle_alone(reduction: TableReduction, row: Weights, demand: Demand, earlier: Settled) -> Settled | Miss:
    """Without rounding, the residuals may vanish or shrink."""
    residuals = reduction.exact_residuals(as_rationals(row.originals[0]) if demand.exact else row.originals[0])
    settled = earlier if demand.exact else climb(Rows(row), [ball_rung(reduction, LogZ(demand))]).answers
    if _count_in(residuals[None], reduction, row, settled, demand)[0]:
        return settled
    return _miss(reduction, row.floats[0], residuals, settled, demand)


def settle_under(reduction: TableReduction, weights: Weights, demand: Demand) -> tuple[Settled, dict[int, Miss]]:
    """The answers, and why any rows have none."""
    is_real = not np.iscomplexobj(weights.floats)
    weights = as_complex(weights) if np.iscomplexobj(reduction.second_ends.floats) else weights
    reduction = reduction.with_decimal_constants() if demand.exact else reduction
    settled, misses = reduction.settle(Rows(weights), demand), {}
    good = np.zeros(len(weights.floats), bool)
    if not demand.exact and weights.originals.dtype != object:
        with np.errstate(all="ignore"):
            misfit = reduction.misfit(np, weights.floats)
            residuals = np.abs(misfit.actual - misfit.wick) + np.abs(misfit.rounding)
        good = _count_in(residuals, reduction, weights, settled, demand) & (settled.sign != 0)
    for row in np.flatnonzero(~good).tolist():
        with renumbered(np.array([row])):
            outcome = _settle_alone(reduction, weights.take([row]), demand, settled[[row]])
        if isinstance(outcome, Miss):
            misses[row] = outcome
        else:
            settled[[row]] = outcome
    if is_real:
        settled = replace(settled, sign=np.rint(settled.sign.real), derivatives=settled.derivatives.real)
    return settled, misses
