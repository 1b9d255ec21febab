"""Exact decoding of a narrow model, whatever its errors flip, by contracting it along its detectors.

The table holds the probability of each pattern of the observables and of the detectors that are half done. An error
mixes it with a flipped copy, and a detector that has had all its errors is set to what the shot shows. All terms are
positive, so rounding costs only a few ulps for each error. Where they underflow, the table holds logarithms.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from wickgraph.accuracy.ladder import Outcome, Rung, all_good, climb, none_good
from wickgraph.decoding.engine import Engine, in_batches, require_possible
from wickgraph.decoding.error_model import ErrorModel, Piece
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError
from wickgraph.topology.embedding import adjacency

_SECONDS_FOR_AN_ENTRY = 3e-9
_ENTRIES_AT_ONCE = 1 << 18
_FEWEST_SHOTS_AT_ONCE = 16  # they are the last axis, and NumPy is slow on a short one
_MOST_SECONDS_FOR_A_SHOT = 10


class _Numbers(NamedTuple):
    """A way to hold probabilities."""

    zero: float
    of: Callable[[Array], Array]
    of_complement: Callable[[Array], Array]
    value: Callable[[Array], Array]
    log: Callable[[Array], Array]
    plus: np.ufunc
    times: np.ufunc
    over: np.ufunc
    dot: Callable[[Array, Array], Array]  # [entry, shot] twice, to [shot]
    underflow: Literal["raise", "ignore"]


_FLOATS = _Numbers(
    zero=0.0,
    of=np.asarray,
    of_complement=lambda chances: 1 - chances,
    value=np.asarray,
    log=np.log,
    plus=np.add,
    times=np.multiply,
    over=np.divide,
    dot=partial(np.einsum, "is,is->s"),
    underflow="raise",
)
_LOGARITHMS = _Numbers(
    zero=-np.inf,
    of=np.log,
    of_complement=lambda chances: np.log1p(-chances),
    value=np.exp,
    log=np.asarray,
    plus=np.logaddexp,
    times=np.add,
    over=np.subtract,
    dot=lambda first, second: np.logaddexp.reduce(first + second),
    underflow="ignore",  # it only drops a term beside a far larger one
)


class _Step(NamedTuple):
    error: int
    opened: int  # how many axes come in front, at 0
    axes: tuple[int, ...]  # that the error flips
    closed: list[tuple[int, int]]  # an axis and its detector, one after the other
    width: int


def _steps(effects: list[tuple[int, Piece]], rank: Array, observables: int) -> Iterator[_Step]:
    ordered = sorted(effects, key=lambda each: sorted(rank[list(each[1].detectors)].tolist()))
    last = {detector: turn for turn, (_, effect) in enumerate(ordered) for detector in effect.detectors}
    axes = [-1 - observable for observable in range(observables)][::-1]
    for turn, (error, effect) in enumerate(ordered):
        new = [detector for detector in effect.detectors if detector not in axes]
        axes, closed = new + axes, []
        flipped = tuple(map(axes.index, [*effect.detectors, *(-1 - each for each in effect.observables)]))
        width = len(axes)
        for detector in (each for each in effect.detectors if last[each] == turn):
            closed.append((axes.index(detector), detector))
            axes.remove(detector)
        yield _Step(error, len(new), flipped, closed, width)


def _entries(steps: list[_Step]) -> float:
    return sum(2.0 ** min(step.width, 900) for step in steps)


class Frontier(Engine):
    method = "contraction"

    def __init__(self, model: ErrorModel) -> None:
        effects = [(error, effect) for error, effect in enumerate(model.effects()) if model.probabilities[error] > 0]
        links = np.array([(each.detectors[0], other) for _, each in effects for other in each.detectors], np.int64)
        self._model, self._touched, self._observables = model, np.unique(links), model.flips.shape[1]
        ranks = [np.arange(model.detector_count)]
        if len(links):
            matrix = adjacency(model.detector_count, links.reshape(-1, 2))
            ranks.append(np.argsort(csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)))
        self._steps = min((list(_steps(effects, rank, self._observables)) for rank in ranks), key=_entries)
        self._width = max((step.width for step in self._steps), default=self._observables)
        self.seconds = _SECONDS_FOR_AN_ENTRY * _entries(self._steps)

    def require_affordable(self) -> None:
        size = 32 * 2.0 ** min(self._width, 900)
        if self.seconds > _MOST_SECONDS_FOR_A_SHOT or size > budget.current().memory_bytes:
            raise LimitError(
                "cost_limit",
                f"No exact method fits this model. It is no Pfaffian, and a contraction holds {self._width} detectors "
                f"and observables at once, at about {self.seconds:.2g} s and {size / 2**30:.2g} GiB for each shot. "
                'Use a matching decoder, or method="passing" if ^ splits its errors among planar graphs.',
                predicted_seconds=self.seconds,
                predicted_bytes=size,
            )

    def _forward(self, numbers: _Numbers, shots: Array, priors: Array, kept: list[Array] | None) -> Array:
        """Give [shot, class] ln P. `kept` gets the table before each error."""
        happens, fails = numbers.of(priors), numbers.of_complement(priors)
        is_explained = ~np.delete(shots, self._touched, axis=1).any(axis=1)
        table = np.full((*[2] * self._observables, len(shots)), numbers.zero)
        table[(0,) * self._observables] = numbers.of(np.asarray(is_explained, float))
        logs = np.zeros(len(shots))
        for error, opened, axes, closed, _ in self._steps:
            budget.checkpoint()
            if opened:
                before = table
                table = np.full((*[2] * opened, *table.shape), numbers.zero)
                table[(0,) * opened] = before
            if kept is not None:
                kept.append(table)
            flipped = numbers.times(np.flip(table, axes), happens[:, error])
            table = numbers.plus(flipped, numbers.times(table, fails[:, error]), order="C")
            for axis, detector in closed:
                table = np.where(shots[:, detector], table.take(1, axis), table.take(0, axis))
            if closed:
                table, scale = _normalised(numbers, table)
                logs += numbers.log(scale)
        return np.asarray((numbers.log(table.reshape(-1, len(shots))) + logs).T)

    def _marginals(self, numbers: _Numbers, shots: Array, priors: Array, kept: list[Array]) -> Array:
        """Going back, `outside` is the chance that the later errors complete the shot."""
        happens, fails = numbers.of(priors), numbers.of_complement(priors)
        marginals = np.zeros((len(shots), priors.shape[1]))
        outside = numbers.of(np.ones((*[2] * self._observables, len(shots))))
        for error, opened, axes, closed, _ in self._steps[::-1]:
            budget.checkpoint()
            for axis, detector in closed[::-1]:
                cases = [np.where(shots[:, detector] == fired, outside, numbers.zero) for fired in (False, True)]
                outside = np.stack(cases, axis)
            without = numbers.times(outside, fails[:, error])
            with_it = numbers.times(np.flip(outside, axes), happens[:, error])
            table = kept.pop().reshape(-1, len(shots))
            masses = [numbers.dot(table, each.reshape(table.shape)) for each in (without, with_it)]
            marginals[:, error] = numbers.value(numbers.over(masses[1], numbers.plus(*masses)))
            outside = _normalised(numbers, numbers.plus(without, with_it)[(0,) * opened])[0]
        return marginals

    def _answers(self, shots: Array, priors: Array | None, has_marginals: bool) -> Array:
        """Give [shot, class and then error]."""
        own = self._model.probabilities[None] if priors is None else priors

        def attempt(numbers: _Numbers, _: Array) -> Outcome:
            kept: list[Array] | None = [] if has_marginals else None
            with suppress(FloatingPointError), np.errstate(under=numbers.underflow, divide="ignore", invalid="ignore"):
                logs = self._forward(numbers, shots, own, kept)
                return all_good(logs if kept is None else np.c_[logs, self._marginals(numbers, shots, own, kept)])
            return none_good(shots)

        return np.asarray(climb(shots, [Rung(partial(attempt, each)) for each in (_FLOATS, _LOGARITHMS)]).answers)

    def _in_batches(self, shots: Array, priors: Array | None, has_marginals: bool) -> tuple[Array, Array]:
        held = 4 * 2**self._width + has_marginals * _entries(self._steps)
        room = budget.current().memory_bytes // (32 * workers.worker_count())
        size = int(max(1, min(max(_ENTRIES_AT_ONCE >> self._width, _FEWEST_SHOTS_AT_ONCE), room // held)))
        budget.require_memory(math.ceil(16 * size * held), "Contracting this model")
        classes, errors = 1 << self._observables, len(self._model.probabilities) * has_marginals
        found = in_batches(shots, priors, size, partial(self._answers, has_marginals=has_marginals), classes + errors)
        return found[:, :classes], found[:, classes:]

    def log_probabilities(self, shots: Array, priors: Array | None) -> Array:
        return self._in_batches(shots, priors, False)[0]

    def posterior(self, shots: Array, priors: Array | None, tolerance: float | None) -> tuple[Array, Array]:
        logs, marginals = self._in_batches(shots, priors, tolerance is not None)
        return np.logaddexp.reduce(logs, axis=1), marginals

    def decide(self, shots: Array, priors: Array | None) -> Array:
        logs = self.log_probabilities(shots, priors)
        require_possible(logs.max(axis=1) > -np.inf)
        return np.asarray(logs.argmax(axis=1)[:, None] >> np.arange(self._observables) & 1, np.uint8)


def _normalised(numbers: _Numbers, table: Array) -> tuple[Array, Array]:
    scale = table.reshape(-1, table.shape[-1]).max(axis=0)
    scale[scale == numbers.zero] = numbers.of(np.ones(()))
    return numbers.over(table, scale), scale
