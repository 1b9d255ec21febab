"""Annealed importance sampling of ln Z and the means, from models whose samples and Z are exact.

Chains from the planar model have the least far to go. But if they are frozen they all agree, and are all wrong. So a
second set starts from infinite temperature, and only the scatter of that set can vouch for the estimate.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from wickgraph.accuracy.rows import Rows
from wickgraph.inference.bounds.metropolis import CHAINS, CHANGE, LOG_WEIGHT, LOOPS, SIGN, Chains, sweep_chains
from wickgraph.inference.bounds.planar_parts import Part, Target
from wickgraph.models.ising.samples import sample_spins
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, stable_order, starts_of

_FIRST_SWEEPS, _MOST_SWEEPS = 32, 1 << 17
_GOOD_VARIANCE = 0.6  # of the logarithms of the weights; below it, more chains are as good as longer ones
_TRUSTED_VARIANCE = 2.0
_NEGLIGIBLE = 4.0  # below the median of those logarithms, it no longer matters by how much
_FEWEST_EFFECTIVE_SAMPLES = 16
_BLOCKS_OF_A_ROUND = 2
_UPDATES_AT_ONCE = 1 << 19  # of a block
_SNAPSHOTS = 16  # for the means, in an eighth more sweeps at the end of the path


class Estimate(NamedTuple):
    value: float
    standard_error: float
    effective_sample_size: float
    is_reliable: bool = False
    means: Array | None = None


class _Runs(NamedTuple):
    """Chains of one length."""

    log_weights: Array
    means: Array  # [spin], weighted

    def joined(self, other: "_Runs") -> "_Runs":
        shares = softmax([logsumexp(each.log_weights) for each in (self, other)])
        return _Runs(np.r_[self.log_weights, other.log_weights], shares @ np.array([self.means, other.means]))

    @property
    def estimate(self) -> Estimate:
        """A few chains miss the tail of the weights, so the error is at least that of a log-normal law.

        It also allows for one chain's worth of states that none of them reached.
        """
        count, floor = len(self.log_weights), np.median(self.log_weights) - _NEGLIGIBLE
        variance = float(np.maximum(self.log_weights, floor).var(ddof=1))
        effective = 1 / float(np.square(softmax(self.log_weights)).sum())
        error = math.sqrt(
            max(count / effective - 1, math.expm1(min(variance, _TRUSTED_VARIANCE))) / (count - 1) + count**-2
        )
        is_reliable = variance <= _TRUSTED_VARIANCE and effective >= _FEWEST_EFFECTIVE_SAMPLES
        value = float(logsumexp(self.log_weights)) - math.log(count)
        return Estimate(
            value, error if is_reliable else math.hypot(error, variance**0.5), effective, is_reliable, self.means
        )


class Path:
    """From the planar model `part`, or without one from infinite temperature."""

    def __init__(self, target: Target, count: int, rng: np.random.Generator, part: Part | None = None) -> None:
        self._target, self._count, self._rng, self._part = target, max(count, 2), rng, part
        chosen = np.zeros(0, np.int64) if part is None else part.chosen
        start = np.where(np.isin(np.arange(len(target.edges)), chosen), target.couplings, 0)
        self._log_z = part.evaluate(start[chosen], False)[0] if part else target.spin_count * math.log(2)
        self._change, ends = target.couplings - start, target.edges[: target.bond_count].ravel()
        both, order = np.stack([start, self._change], axis=1), stable_order(ends)
        starts = starts_of(np.bincount(ends, minlength=target.spin_count))
        self._model = starts, ends[order ^ 1], both[order >> 1].ravel(), both[target.bond_count :].ravel()
        self._bend = math.log1p(math.sqrt(2 * np.square(self._change).sum() / target.spin_count)) + 1e-6
        self.runs: _Runs | None = None
        self.seconds, self._sweeps = 0.0, _FIRST_SWEEPS
        self._sweeping_seconds = 0.0  # of the last round, without its first samples

    def _first_spins(self, count: int) -> Array:
        if self._part is None:
            return self._rng.choice([-1, 1], (count, self._target.spin_count))
        return sample_spins(self._part.reduction, Rows.of(self._target.couplings[self._part.chosen]), count, self._rng)

    def _block(self, first: Array, generators: Array, sweeps: int) -> tuple[Array, Array]:
        """[chain] the logarithms of the weights, and [spin, chain] the means."""
        spin_count, numbers, spins = self._target.spin_count, np.zeros(7 * CHAINS), np.array(first.T, float, order="C")
        ends = np.r_[spins, np.ones((1, CHAINS))][self._target.edges]
        numbers[SIGN:CHANGE], numbers[CHANGE:LOG_WEIGHT] = 1, self._change @ ends.prod(axis=1)

        def follow(path: Array) -> Array:
            size = max(1, _UPDATES_AT_ONCE // spin_count)
            for start in range(0, len(path) - 1, size):
                budget.checkpoint()
                own = path[start : start + size + 1]
                state = Chains(spin_count, len(own) - 1, own, *self._model, spins.ravel(), generators, numbers)
                LOOPS.run(sweep_chains, state, CHAINS * max(spin_count * len(own), 1000))
            return np.asarray(spins * numbers[SIGN:CHANGE])

        follow(np.expm1(self._bend * np.linspace(0, 1, sweeps + 1)) / math.expm1(self._bend))
        means = sum(follow(np.ones(2 + sweeps // (8 * _SNAPSHOTS))) for _ in range(_SNAPSHOTS)) / _SNAPSHOTS
        return numbers[LOG_WEIGHT : LOG_WEIGHT + CHAINS] + self._log_z, np.asarray(means)

    def _round(self, sweeps: int, count: int) -> _Runs:
        blocks = -(-count // CHAINS)
        budget.require_memory(24 * blocks * CHAINS * len(self._target.edges), "Annealing")
        firsts = self._first_spins(blocks * CHAINS).reshape(blocks, CHAINS, -1)
        generators = self._rng.integers(1 << 63, size=(blocks, 2 * CHAINS)) | 1
        started = time.monotonic()
        found = workers.share_out(
            lambda block: self._block(firsts[block], generators[block], sweeps), range(blocks), workers.worker_count()
        )
        self._sweeping_seconds = time.monotonic() - started
        logs, means = (np.concatenate(each, axis=-1)[..., :count] for each in zip(*found, strict=True))
        return _Runs(logs, means @ softmax(logs))

    @property
    def is_done(self) -> bool:
        return self.runs is not None and len(self.runs.log_weights) >= self._count and self._growth == 1

    @property
    def _growth(self) -> int:
        if self.runs is None or self._sweeps >= _MOST_SWEEPS:
            return 1
        has_settled = len(self.runs.log_weights) > _BLOCKS_OF_A_ROUND * CHAINS
        excess = self.runs.log_weights.var() / (_TRUSTED_VARIANCE if has_settled else _GOOD_VARIANCE)
        return 1 if excess <= 1 else 2 if excess <= 2 else 4

    def advance(self, seconds_left: float) -> None:
        """Run longer chains while the weights scatter and there is time, and then more of that length."""
        started, growth, count = time.monotonic(), self._growth, _BLOCKS_OF_A_ROUND * CHAINS
        done = 0 if self.runs is None else len(self.runs.log_weights)
        while growth > 1 and growth * self._sweeping_seconds > seconds_left / 2 and done < self._count:
            growth //= 2
        if self.runs is None or growth > 1:
            self.runs = self._round(self._sweeps * growth, min(count, self._count))
            self._sweeps *= growth
        else:
            self.runs = self.runs.joined(self._round(self._sweeps, min(count, self._count - done)))
        self.seconds += time.monotonic() - started


def _combined(hot: Estimate, planar: Estimate) -> Estimate:
    """A set of chains that misses some states falls short, so where the two disagree the higher one counts."""
    difference, both = abs(hot.value - planar.value), math.hypot(hot.standard_error, planar.standard_error)
    if hot.is_reliable and planar.is_reliable and difference <= 3 * both:
        shares = np.square([planar.standard_error / both, hot.standard_error / both])
        value, means = shares @ [hot.value, planar.value], shares @ np.array([hot.means, planar.means])
        error = hot.standard_error * planar.standard_error / both * max(1, difference / both)
        return Estimate(float(value), error, hot.effective_sample_size + planar.effective_sample_size, True, means)
    if hot.is_reliable and planar.value <= hot.value + 3 * both:
        return hot
    higher = hot if hot.value > planar.value else planar
    return higher._replace(standard_error=math.hypot(both, difference), is_reliable=False)


def estimate_of(paths: list[Path]) -> Estimate | None:
    """The first path is the one from infinite temperature."""
    found = [path.runs.estimate for path in paths if path.runs is not None]
    return _combined(*found) if len(found) == 2 else found[0] if found else None


def anneal(paths: list[Path], deadline: float, tell: Callable[[], None]) -> None:
    """The paths take turns until they are done. It can be called again to go on."""
    waiting = list(paths)
    while (waiting := [path for path in waiting if not path.is_done]) and (left := deadline - time.monotonic()) > 0:
        path = min(waiting, key=lambda each: each.seconds)
        waiting.remove(path)
        with budget.until(deadline):
            path.advance(left / (1 + len(waiting)))
            waiting = [each for each in paths if each is path or each in waiting]
        tell()


@functools.cache
def compile_chains() -> None:
    """A frustrated ring needs all the code and modules that a large model's chains do."""
    LOOPS.load()
    ring = Target.of(np.c_[np.arange(64), np.arange(1, 65) % 64], np.r_[-0.1, np.full(63, 0.1)], np.full(64, 0.1))
    Path(ring, CHAINS, np.random.default_rng(0), Part(ring, np.arange(64))).advance(math.inf)
