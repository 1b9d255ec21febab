"""ln P(detections) as a checked function of the errors' probabilities."""

from collections.abc import Callable

import numpy as np

from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.decoding.engine import MARGINAL_TOLERANCE, Engine
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.runtime.arrays import Array

_ROUNDING = 2.0**-52  # of a marginal


@np.errstate(all="ignore")
def likelihood_and_slopes(
    engine: Engine, model: ErrorModel, shots: Array, priors: Array, gradient: bool
) -> tuple[Array, Array]:
    """P is linear in each probability, so its slope is P with that error minus P without it.

    The marginals give all slopes at once. Where their rounding shows, the shot with that error's flips does.
    """
    variances = priors * (1 - priors)
    tolerance = MARGINAL_TOLERANCE * variances[variances > 0].min(initial=1) if gradient else None
    logs, marginals = engine.posterior(shots, priors, tolerance)
    if not gradient:
        return logs, marginals
    slopes = (marginals - priors) / variances
    largest = np.abs(slopes).max(axis=1, keepdims=True, initial=1, where=variances > _ROUNDING)
    is_sure = MARGINAL_TOLERANCE * largest * variances <= _ROUNDING
    effects, priors = model.effects() if is_sure.any() else [], np.broadcast_to(priors, marginals.shape)
    for error in np.flatnonzero(is_sure.any(axis=0)):
        places = np.flatnonzero(is_sure[:, error])
        changed = shots[places]
        changed[:, list(effects[error].detectors)] ^= True
        ratios = np.expm1(engine.posterior(changed, priors[places], None)[0] - logs[places])
        slopes[places, error] = ratios / (1 - 2 * priors[places, error])
    return logs, np.where(logs[:, None] > -np.inf, slopes, np.nan)


class Likelihood(RowFunction):
    """A row's evidence is its shot. `settle` takes shots, priors and whether the gradient is wanted."""

    has_hessian = False

    def __init__(self, settle: Callable[[Array, Array, bool], tuple[Array, Array]]) -> None:
        self._settle = settle

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        priors = rows.weights.floats
        shots = np.zeros((len(rows), 0)) if rows.given is None else rows.given
        return self._settle(shots, priors[:1] if (priors == priors[0]).all() else priors, gradient)
