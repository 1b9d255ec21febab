"""One rung of floats: sweeping rows beside their twins, and judging them by how far those drift."""

from functools import partial
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.long_atoms import long_atoms
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import NEGLIGIBLE, Demand, Settled
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import NOISE_ULPS, magnification
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array

# Most twins stray twenty times as far as their row, or more. So with a margin m, the chance that t twins
# all land too near a row that is wrong is about (20 m)^-t.
_LONE_TWIN_MARGIN = 1 << 14
_MORE_TWINS = ((1, 8), (2, 1.5))  # a seed, which gives two more, and the margin for three and then five
_SPREAD_MARGIN = 32


class _Attempt(NamedTuple):
    logs: Array  # [row, sum]; the first is ln Z
    sign: Array
    spread: Array
    drift: Array
    rounding: Array
    gradient: Array
    gradient_drift: Array

    def allowed_error(self, demand: Demand) -> Array:
        return np.asarray(demand.allowed_error(self.logs).min(axis=1))


@np.errstate(all="ignore")
def _attempt_chunk(reduction: Reduction, rows: Array, demand: Demand, parts: int, seed: int) -> _Attempt:
    if parts == 1:
        reduced, rounding = reduction.reduce(np, rows), 0.0
        pull_back = partial(reduction.pull_back, rows, reduced, z=1)
        sweep = backends.sweep(reduction.network, reduced.atoms, demand.gradient, seed, reduction.lift)
        if reduced.doubt is not None:  # the twin shows what an error of its own size does
            rounding = sweep.spread * reduced.doubt / (NOISE_ULPS * 2.0**-53)
    else:
        atoms, reduced, pull_back, rounding = long_atoms(reduction, rows, parts)  # type: ignore[assignment]
        sweep = backends.long_sweep(reduction.network, atoms, demand.gradient, seed)
    log_z, sign, rounding = reduced.with_prefactor(np, sweep.log_abs, sweep.sign, sweep.rounding + rounding)
    logs = log_z[:, None]
    if sweep.other_logs is not None:
        logs = np.c_[logs, sweep.other_logs + (log_z - sweep.log_abs)[:, None]]
    gradients = demand.part(pull_back(sweep.gradients)) if demand.gradient else np.zeros((2, len(rows), 0))
    gradient_drift = np.abs(gradients[1] - gradients[0]).max(axis=1, initial=0) / magnification(sign.dtype)
    return _Attempt(logs, sign, sweep.spread, np.abs(sweep.drift), rounding, gradients[0], gradient_drift)


def _attempt(reduction: Reduction, rows: Array, demand: Demand, parts: int, seed: int) -> _Attempt:
    if parts == 1:
        size, at_once = backends.chunking(reduction.network, demand.gradient, rows.dtype, len(rows))
    else:
        size, at_once = backends.long_chunking(reduction.network, demand.gradient, parts, len(rows))
    chunks = workers.share_out(
        lambda start: _attempt_chunk(reduction, rows[start : start + size], demand, parts, seed),
        range(0, len(rows), size),
        at_once,
    )
    return chunks[0] if len(chunks) == 1 else _Attempt(*map(np.concatenate, zip(*chunks, strict=True)))


def _is_within(attempt: _Attempt, margin: float, demand: Demand) -> Array:
    """Whether `margin` times each row's drifts is an error that may be allowed."""
    is_near = margin * attempt.drift + attempt.rounding <= attempt.allowed_error(demand)
    largest = np.abs(attempt.gradient).max(axis=1, initial=0)
    allowed = demand.gradient_tolerance * np.maximum(largest, demand.gradient_scale) + NEGLIGIBLE
    is_finite = np.isfinite(attempt.logs[:, 0] + attempt.spread + largest)
    return np.asarray(is_finite & is_near & (margin * attempt.gradient_drift <= allowed))


def _with_more_twins(first: _Attempt, twins: _Attempt) -> _Attempt:
    """The same answers, with the largest drifts that any of their twins has shown."""
    scale = magnification(first.sign.dtype)
    from_row = np.abs((twins.sign / first.sign)[:, None] * np.exp(twins.logs - first.logs) - 1).max(axis=1) / scale
    gradient_from_row = np.abs(twins.gradient - first.gradient).max(axis=1, initial=0) / scale
    return first._replace(
        drift=np.max([first.drift, from_row, np.where(np.isfinite(twins.spread), twins.drift, np.inf)], axis=0),
        gradient_drift=np.max([first.gradient_drift, gradient_from_row, twins.gradient_drift], axis=0),
    )


@np.errstate(all="ignore")
def settle_in_floats(reduction: Reduction, rows: Array, demand: Demand, parts: int = 1) -> tuple[Settled, Array]:
    """In numbers of so many doubles. Returns all rows' answers, and which of them are good."""
    attempt = _attempt(reduction, rows, demand, parts, seed=0)
    error = _SPREAD_MARGIN * attempt.spread + attempt.rounding
    good = _is_within(attempt, _LONE_TWIN_MARGIN, demand) & (error <= attempt.allowed_error(demand))
    precision, open_rows = "float64" if parts == 1 else f"{53 * parts}-bit", np.arange(len(rows))
    settled = Settled.of(precision, attempt.logs[:, 0], attempt.sign, error, attempt.gradient, attempt.logs[:, 1:])
    for seed, margin in _MORE_TWINS:
        if good.all():
            break
        is_hopeful = ~good[open_rows] & _is_within(attempt, _MORE_TWINS[-1][1], demand)
        if not is_hopeful.any():
            break
        open_rows, attempt = open_rows[is_hopeful], _Attempt(*(values[is_hopeful] for values in attempt))
        attempt = _with_more_twins(attempt, _attempt(reduction, rows[open_rows], demand, parts, seed))
        settled.error[open_rows] = margin * attempt.drift + attempt.rounding
        good[open_rows] = _is_within(attempt, margin, demand)
    return settled, good
