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


def _alike_errors(model: ErrorModel) -> tuple[list[list[int]], list[int]]:
    """Group the uncertain errors by the detectors that they flip. Those that flip none come apart from the groups."""
    by_detectors = defaultdict(list)
    for error, effect in enumerate(model.effects()):
        if 0 < model.probabilities[error] < 1:
            by_detectors[effect.detectors].append(error)
    unseen = by_detectors.pop((), [])
    return list(by_detectors.values()), unseen


def _first_guess(probabilities: Array, groups: list[list[int]]) -> Array:
    """Give the chance that an odd number of each group's errors happen, kept away from 0, 1/2 and 1."""
    folded = np.clip([-np.expm1(_strengths(probabilities[group]).sum()) / 2 for group in groups], 1e-6, 0.45)
    is_likely = [np.sum(probabilities[group] > 0.5) % 2 for group in groups]
    return np.asarray(np.where(is_likely, 1 - folded, folded))


def _as_detected(model: ErrorModel, errors: list[int], probabilities: Array) -> ErrorModel:
    """Keep only these errors, with other probabilities and without observables."""
    pieces = model.pieces()
    kept = [[piece._replace(observables=frozenset()) for piece in pieces[error]] for error in errors]
    return ErrorModel.of_pieces(list(zip(probabilities, kept, strict=True)), model.detector_count, 0)


class _Likelihood:
    """Of the shots, as a function of the probabilities of an engine's first errors. Its other errors are certain."""

    def __init__(self, engine: Engine, shots: Array, error_count: int) -> None:
        self.engine = engine
        self.error_count = error_count
        self.distinct, place_of_shot = distinct_rows(shots)
        self.shares = np.bincount(place_of_shot) / len(shots)
        require_possible(engine.posterior(self.distinct, None, None)[0][place_of_shot] > -np.inf)

    def _posteriors(self, probabilities: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Chunk by chunk: each distinct shot's share, its log-likelihood, and its errors' posterior chances."""
        priors = np.r_[probabilities, np.ones(self.error_count - len(probabilities))][None]
        size = max(1, _CELLS_AT_ONCE // (self.error_count + 1))
        for start in range(0, len(self.distinct), size):
            chunk = slice(start, start + size)
            logs, chances = self.engine.posterior(self.distinct[chunk], priors, MARGINAL_TOLERANCE)
            yield self.shares[chunk], logs, chances[:, : len(probabilities)]

    def loss(self, angles: Array) -> tuple[float, Array]:
        """Give minus the mean log-likelihood, and its gradient."""
        p = _probabilities(angles)
        likelihood, posterior = 0.0, np.zeros(len(angles))
        for shares, logs, chances in self._posteriors(p):
            likelihood += shares @ logs
            posterior += shares @ chances
        return -float(likelihood), (p - posterior) * np.sin(2 * angles) / (p * (1 - p))

    def information(self, p: Array) -> Array:
        """Give the mean outer product of the shots' scores, which estimates Fisher's information."""
        information = np.zeros((len(p), len(p)))
        for shares, _, chances in self._posteriors(p):
            scores = (chances - p) / (p * (1 - p))
            information += (scores.T * shares) @ scores
        return information


def fitted(model: ErrorModel, shots: Array, engine_for: Callable[[ErrorModel], Engine]) -> tuple[Array, DecoderFit]:
    """The detections see one error for each set of detectors, and no observables."""
    old = model.probabilities
    groups, unseen = _alike_errors(model)
    leaders = [group[0] for group in groups]
    certain = np.flatnonzero(old == 1).tolist()
    start = _first_guess(old, groups)
    detected = _as_detected(model, leaders + certain, np.r_[start, old[certain]])
    likelihood = _Likelihood(engine_for(detected), shots, len(leaders) + len(certain))

    goal = _GOAL * 2 / math.sqrt(len(shots))
    has_standard_errors = len(groups) <= _MOST_FOR_ERRORS
    standard_errors = np.where((old > 0) & (old < 1), np.inf, 0)
    with budget.counting(1):
        first = starting_at(likelihood.loss, np.arcsin(np.sqrt(start)))
        best = minimise(likelihood.loss, first, math.inf, math.inf, goal, 1e-15)
        odd_chances = _probabilities(best.point)
        if has_standard_errors and groups:
            standard_errors[leaders] = standard_errors_from(likelihood.information(odd_chances), len(shots))

    new = old.copy()
    for group, chance in zip(groups, odd_chances, strict=True):
        new[group] = _shared_out(chance, old[group])
    indistinguishable = [group for group in groups if len(group) > 1]
    if unseen:
        indistinguishable.append(unseen)
    standard_errors[[group[0] for group in indistinguishable]] = np.inf
    return new, DecoderFit(
        log_likelihood=-best.value,
        converged=bool(np.abs(best.gradient).max(initial=0) <= 10 * goal),
        standard_errors=standard_errors if has_standard_errors else None,
        indistinguishable=indistinguishable,
    )
