"""The error probabilities under which given detections are most likely.

With p = sin^2 of an angle, every angle has about the same curvature, and p = 0 is no boundary.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from wickgraph.decoding.engine import MARGINAL_TOLERANCE, Engine, distinct_rows, require_possible
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.inference.information import standard_errors_from
from wickgraph.inference.minimise import minimise, starting_at
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

_CELLS_AT_ONCE = 1 << 22
_SMALLEST = 1e-12  # probability, so that its odds have a logarithm
_GOAL = 0.01  # of each angle's standard error
_MOST_FOR_ERRORS = 3000  # probabilities, since their information is a dense matrix


@dataclass(frozen=True)
class DecoderFit:
    """How a decoder's probabilities were learned. It is the `fit_report` of what `Decoder.fit` returns.

    Attributes:
        log_likelihood: The mean of ln P(detections) over the shots.
        converged: Whether a maximum was reached.
        standard_errors: [error] Of each probability, or None for over 3,000 kinds of error. It is infinite where the
            detections do not determine the probability, and 0 where it is certain or impossible and so not fitted.
        indistinguishable: Lists of errors that flip the same detectors. Only the chance that an odd number of them
            happen is learned, and they keep their shares of ln|1 - 2p|. An error that flips no detector is listed too.
    """

    log_likelihood: float
    converged: bool
    standard_errors: Array | None
    indistinguishable: list[list[int]]


def _probabilities(angles: Array) -> Array:
    return np.asarray(np.clip(np.sin(angles) ** 2, _SMALLEST, 1 - _SMALLEST))


@np.errstate(divide="ignore")
def _strengths(probabilities: Array) -> Array:
    """ln|1 - 2p|, which adds up over errors with the same effect."""
    return np.asarray(np.maximum(np.log1p(-2 * np.minimum(probabilities, 1 - probabilities)), -40))


def _shared_out(odd_chance: float, before: Array) -> Array:
    """The strongest error decides on which side of 1/2 their sum lies."""
    strengths, is_likely = _strengths(before), before > 0.5
    folded = -np.expm1(_strengths(np.array(odd_chance)) * strengths / strengths.sum()) / 2
    is_likely[strengths.argmin()] ^= (is_likely.sum() % 2 == 1) != (odd_chance > 0.5)
    return np.asarray(np.where(is_likely, 1 - folded, folded))


def fitted(model: ErrorModel, shots: Array, engine_for: Callable[[ErrorModel], Engine]) -> tuple[Array, DecoderFit]:
    """The detections see one error for each set of detectors, and no observables."""
    old, pieces, kinds = model.probabilities, model.pieces(), defaultdict(list)
    for error, effect in enumerate(model.effects()):
        if 0 < old[error] < 1:
            kinds[effect.detectors].append(error)
    unseen, groups, certain = kinds.pop((), []), list(kinds.values()), np.flatnonzero(old == 1).tolist()
    folded = np.clip([-np.expm1(_strengths(old[group]).sum()) / 2 for group in groups], 1e-6, 0.45)
    start = np.where([np.sum(old[group] > 0.5) % 2 for group in groups], 1 - folded, folded)
    errors = zip([*start, *old[certain]], [*(group[0] for group in groups), *certain], strict=True)
    seen = [(p, [piece._replace(observables=frozenset()) for piece in pieces[error]]) for p, error in errors]
    engine, (distinct, number) = engine_for(ErrorModel.of_pieces(seen, model.detector_count, 0)), distinct_rows(shots)
    shares, size = np.bincount(number) / len(shots), max(1, _CELLS_AT_ONCE // (len(seen) + 1))
    require_possible(engine.posterior(distinct, None, None)[0][number] > -np.inf)

    def posteriors(p: Array) -> Iterator[tuple[Array, Array, Array]]:
        for at in range(0, len(distinct), size):
            logs, chances = engine.posterior(distinct[at : at + size], np.r_[p, old[certain]][None], MARGINAL_TOLERANCE)
            yield shares[at : at + size], logs, chances[:, : len(p)]

    def loss(angles: Array) -> tuple[float, Array]:
        p, likelihood, seen = _probabilities(angles), 0.0, np.zeros(len(angles))
        for weights, logs, chances in posteriors(p):
            likelihood, seen = likelihood + weights @ logs, seen + weights @ chances
        return -float(likelihood), (p - seen) * np.sin(2 * angles) / (p * (1 - p))

    goal, new, spreads = _GOAL * 2 / math.sqrt(len(shots)), old.copy(), np.where((old > 0) & (old < 1), np.inf, 0)
    with budget.counting(1):
        best = minimise(loss, starting_at(loss, np.arcsin(np.sqrt(start))), math.inf, math.inf, goal, 1e-15)
        p, has_errors = _probabilities(best.point), len(groups) <= _MOST_FOR_ERRORS
        if has_errors and groups:
            scores = ((weights, (chances - p) / (p * (1 - p))) for weights, _, chances in posteriors(p))
            information = sum((each.T * weights) @ each for weights, each in scores)
            spreads[[group[0] for group in groups]] = standard_errors_from(np.asarray(information), len(shots))
    for group, chance in zip(groups, p, strict=True):
        new[group] = _shared_out(chance, old[group])
    alike = [group for group in groups if len(group) > 1] + [unseen] * bool(unseen)
    spreads[[group[0] for group in alike]] = np.inf
    converged = bool(np.abs(best.gradient).max(initial=0) <= 10 * goal)
    return new, DecoderFit(-best.value, converged, spreads if has_errors else None, alike)
