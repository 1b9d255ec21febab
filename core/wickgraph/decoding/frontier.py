"""Exact decoding of a narrow model, whatever its errors flip, by contracting it along its detectors.

The table holds the probability of each pattern of the observables and of the detectors that are half done. An error
mixes it with a flipped copy, and a detector that has had all its errors is set to what the shot shows. All terms are
positive, so rounding costs only a few ulps for each error.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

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

    def _forward(self, shots: Array, priors: Array, kept: list[Array] | None) -> tuple[Array, Array]:
        """[class, shot] and [shot] ln of its scale. `kept` gets the table before each error."""
        table, logs = np.zeros((*[2] * self._observables, len(shots)), priors.dtype), np.zeros(len(shots))
        table[(0,) * self._observables] = ~np.delete(shots, self._touched, axis=1).any(axis=1)
        for error, opened, axes, closed, _ in self._steps:
            budget.checkpoint()
            if opened:
                table, before = np.zeros((*[2] * opened, *table.shape), table.dtype), table
                table[(0,) * opened] = before
            if kept is not None:
                kept.append(table)
            flipped = np.flip(table, axes) * priors[:, error]
            table = np.add(flipped, table * (1 - priors[:, error]), order="C")
            for axis, detector in closed:
                table = np.where(shots[:, detector], table.take(1, axis), table.take(0, axis))
            if closed:
                table, scale = _normalised(table)
                logs += np.log(scale).astype(float)
        return table.reshape(-1, len(shots)), logs

    def _marginals(self, shots: Array, priors: Array, kept: list[Array]) -> Array:
        """Going back, `outside` is the chance that the later errors complete the shot."""
        marginals = np.zeros((len(shots), priors.shape[1]))
        outside = np.ones((*[2] * self._observables, len(shots)), priors.dtype)
        for error, opened, axes, closed, _ in self._steps[::-1]:
            budget.checkpoint()
            for axis, detector in closed[::-1]:
                outside = np.stack([outside * ~shots[:, detector], outside * shots[:, detector]], axis)
            cases = outside * (1 - priors[:, error]), np.flip(outside, axes) * priors[:, error]
            table = kept.pop().reshape(-1, len(shots))
            without, with_it = (np.einsum("is,is->s", table, each.reshape(table.shape)) for each in cases)
            marginals[:, error] = with_it / (with_it + without)
            outside = _normalised((cases[0] + cases[1])[(0,) * opened])[0]
        return marginals

    def _answers(self, shots: Array, priors: Array | None, has_marginals: bool) -> Array:
        """[shot, class and then error]."""
        own = self._model.probabilities[None] if priors is None else priors
        for kind in (np.float64, np.longdouble):
            kept: list[Array] | None = [] if has_marginals else None
            with suppress(FloatingPointError), np.errstate(under="raise", divide="ignore", invalid="ignore"):
                table, logs = self._forward(shots, own.astype(kind), kept)
                marginals = own[:1, :0] if kept is None else self._marginals(shots, own.astype(kind), kept)
                return np.asarray(
                    np.c_[(np.log(table) + logs).T, np.broadcast_to(marginals, (len(shots), marginals.shape[1]))], float
                )
        raise LimitError(
            "precision_limit", "These probabilities are too small for a contraction. Raise the least ones."
        )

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


def _normalised(table: Array) -> tuple[Array, Any]:
    scale = table.reshape(-1, table.shape[-1]).max(axis=0)
    scale[scale == 0] = 1
    return table / scale, scale
