"""Judging a sweep by how far its twin has drifted. This is a form of stochastic arithmetic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.atoms import AtomMap, Reduced
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.estimate import NOISE_ULPS, Sweep, magnification
from wickgraph.runtime.arrays import largest_sizes

# Most twins stray twenty times as far as their row, or more. So with a margin m, the chance that t twins
# all land too near a row that is wrong is about (20 m)^-t.
LONE_TWIN_MARGIN = 1 << 14
MORE_TWINS = ((1, 8), (2, 1.5))  # a seed, which gives two more, and the margin for three and then five
_SPREAD_MARGIN = 32


class TwinRun(NamedTuple):
    """Arrays of NumPy or JAX, with an entry for each row."""

    logs: Any  # [row, sum]; the first is ln Z
    sign: Any
    spread: Any
    drift: Any
    rounding: Any
    derivatives: Any  # [row, order, weight]
    derivative_drifts: Any  # [row, order]

    @classmethod
    def joined(cls, runs: Sequence["TwinRun"]) -> "TwinRun":
        return runs[0] if len(runs) == 1 else cls(*map(np.concatenate, zip(*runs, strict=True)))

    def of_rows(self, rows: Any) -> "TwinRun":
        return TwinRun(*(values[rows] for values in self))

    def drifts_to(self, twin: "TwinRun") -> tuple[Any, Any]:
        """Give [row] and [row, order] the drifts of Z and of its derivatives, for a twin that was swept apart."""
        scale = magnification(self.sign.dtype)
        ratios = (twin.sign / self.sign)[:, None] * np.exp(twin.logs - self.logs)
        gaps = np.abs(twin.derivatives - self.derivatives)
        return np.abs(ratios - 1).max(axis=1) / scale, gaps.max(axis=2, initial=0) / scale

    def is_within(self, xp: Any, margin: float, demand: Demand, least_error: Any = 0) -> Any:
        """Whether `margin` times each row's drifts is an error that may be allowed."""
        error = xp.maximum(margin * self.drift + self.rounding, least_error)
        is_near = error <= demand.allowed_error(self.logs, xp).min(axis=1)
        is_near &= xp.isfinite(self.logs[:, 0] + self.spread)
        if demand.order == 0:
            return is_near
        largest = largest_sizes(self.derivatives)
        are_near = xp.isfinite(largest) & (
            margin * self.derivative_drifts <= demand.allowed_in_derivatives(largest, xp)
        )
        return is_near & are_near.all(axis=1)

    def by_lone_twin(self, xp: Any, demand: Demand) -> tuple[Any, Any]:
        """Each row's error, and whether it is good."""
        error = _SPREAD_MARGIN * self.spread + self.rounding
        return error, self.is_within(xp, LONE_TWIN_MARGIN, demand, error)

    def by_probes(self, xp: Any, demand: Demand) -> tuple[Any, Any]:
        """The same for a sweep without twins, whose spread and derivatives' drifts are bounds."""
        error = self.spread + self.rounding
        return error, self.is_within(xp, 1, demand, error) & xp.isfinite(self.logs).all(axis=1)


def measured(xp: Any, reduced: Reduced, sweep: Sweep, derivatives: Any, demand: Demand) -> TwinRun:
    """`derivatives` is [row itself or twin, row, order, weight], or None if none are asked for."""
    rounding = sweep.rounding
    if reduced.doubt is not None:  # the twin shows what an error of its own size does
        rounding = rounding + sweep.spread * reduced.doubt / (NOISE_ULPS * 2.0**-53)
    log_z, sign, rounding = reduced.with_prefactor(xp, sweep.log_abs, sweep.sign, rounding)
    logs = log_z[:, None]
    if sweep.other_logs is not None:
        logs = xp.concatenate([logs, sweep.other_logs + (log_z - sweep.log_abs)[:, None]], axis=1)
    if derivatives is None:
        own, drifts = xp.zeros((len(logs), 0, 0), sign.dtype), xp.zeros((len(logs), 0), logs.dtype)
    else:
        own, twin = derivatives[..., : demand.width]
        drifts = largest_sizes(twin - own) / magnification(sign.dtype)
    return TwinRun(logs, sign, sweep.spread, xp.abs(sweep.drift), rounding, own, drifts)


def checked_run(xp: Any, model: AtomMap, weights: Any, reduced: Reduced, sweep: Sweep, demand: Demand) -> TwinRun:
    """Take a float64 sweep of a model's atoms back to its weights."""
    derivatives = model.pull_back(weights, reduced, sweep.gradients, 1)[:, :, None] if demand.gradient else None
    return measured(xp, reduced, sweep, derivatives, demand)
