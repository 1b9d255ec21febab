"""Belief propagation for spins, and a descent of the Bethe free energy that converges where it does not.

Each end of an edge brings its spin a message u. A spin's whole field is H = h + the sum of its messages, and without
one of them it is that end's cavity field c. At a fixed point tanh u = tanh J tanh c', with c' from the other end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from wickgraph.models.ising.good_states import State, good_state, improved
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint

_SWEEPS = 400
_TRIAL_SWEEPS = 40  # after which a further start must look better than the best so far
_DAMPING = 0.3
_MOST_STEPS, _INNER_STEPS = 400, 40
_LONGEST_STEP = 2.0  # of one message
_SETTLED = 1e-12  # relative to the largest weight
_SLACK = 1e-6  # in a shifted step, since the messages of a rigid bond are all but undetermined
_NEAR = 1e-4  # from where Newton's method takes over


def log_2cosh(values: Array) -> Array:
    return np.asarray(np.abs(values) + np.log1p(np.exp(-2 * np.abs(values))))


def arcsinh_of(signs: Array, logs: Array) -> Array:
    """The inverse sinh of sign x exp(log), which may be far too large for a float."""
    return np.asarray(signs * np.logaddexp(logs, np.logaddexp(2 * logs, 0) / 2))


def _log_2sinh(values: Array) -> Array:
    return np.asarray(np.abs(values) + np.log(-np.expm1(-2 * np.abs(values))))


class Pairs(NamedTuple):
    """Each edge alone in its cavity fields."""

    log_z: Array
    products: Array
    means: Array  # [edge, 2]


@dataclass(frozen=True)
class Beliefs:
    """Of one row. Arrays over ends are [edge, 2]. A loop must have the coupling 0."""

    edges: Ints
    couplings: Array
    fields: Array
    messages: Array
    whole: Array  # H, which the messages add up to only at a fixed point

    def summed(self, messages: Array) -> Array:
        return self.fields + np.bincount(self.edges.ravel(), messages.ravel(), len(self.fields))

    def with_messages(self, messages: Array) -> "Beliefs":
        return Beliefs(self.edges, self.couplings, self.fields, messages, self.summed(messages))

    def with_whole(self, whole: Array) -> "Beliefs":
        """Each pair's belief gets the means tanh H, which is a quadratic equation for its cavity fields."""
        own = whole[self.edges]
        arguments = np.stack([own + own[:, ::-1], own - own[:, ::-1]])
        logs = _log_2sinh(arguments) + np.multiply.outer([-2, 2], self.couplings)[..., None]
        largest = np.maximum(logs.max(axis=0), -1e300)
        total = (np.sign(arguments) * np.exp(logs - largest)).sum(axis=0)
        twist = arcsinh_of(np.sign(total), np.log(np.abs(total) / 2) + largest - log_2cosh(own[:, ::-1]))
        return Beliefs(self.edges, self.couplings, self.fields, (own - twist) / 2, whole)

    @cached_property
    def cavities(self) -> Array:
        return np.asarray(self.whole[self.edges] - self.messages)

    @cached_property
    def _sides(self) -> Array:
        """[2, edge, 2]: c' + J and c' - J."""
        return np.asarray(self.cavities[:, ::-1] + np.multiply.outer([1, -1], self.couplings)[..., None])

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """By how much each message, and each whole field, falls short of what the others make it."""
        up, down = log_2cosh(self._sides)
        return (up - down) / 2 - self.messages, self.summed(self.messages) - self.whole

    @property
    def distance(self) -> float:
        size = 1 + max(np.abs(each).max(initial=0) for each in (self.couplings, self.fields))
        return float(np.max([np.abs(each).max(initial=0) for each in self.residuals]) / size)

    @property
    def is_fixed(self) -> bool:
        return self.distance <= _SETTLED

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Of each message, by the other end's cavity field and by the coupling."""
        up, down = np.tanh(self._sides)
        return (up - down) / 2, (up + down) / 2

    @cached_property
    def pair(self) -> Pairs:
        return self._pairs(1)

    @cached_property
    def mirrored_pair(self) -> Pairs:
        """With -J in place of J."""
        return self._pairs(-1)

    def _pairs(self, sign: int) -> Pairs:
        first, second = self.cavities.T
        alike, unlike = (
            sign * self.couplings + log_2cosh(first + second),
            log_2cosh(first - second) - sign * self.couplings,
        )
        products = np.tanh((alike - unlike) / 2)
        common, opposed = (1 + products) / 2 * np.tanh(first + second), (1 - products) / 2 * np.tanh(first - second)
        return Pairs(np.logaddexp(alike, unlike), products, np.stack([common + opposed, common - opposed], axis=1))

    @cached_property
    def bethe(self) -> float:
        """Minus the Bethe free energy, if the pairs' means are those of the spins."""
        own = log_2cosh(self.whole)
        return float(
            (self.pair.log_z - own[self.edges].sum(axis=1)).sum() + own.sum() + np.tanh(self.whole) @ self.residuals[1]
        )

    def linearised(self, shift: float = 0) -> Any:
        """The LU factors of the fixed point's equations, over the messages and then the whole fields."""
        count, vertices, gains = self.messages.size, self.edges.ravel(), self.slopes[0].ravel()
        ends, everything = np.arange(count), np.arange(count + len(self.fields))
        values = np.r_[1 + np.where(everything >= count, shift, _SLACK * (shift > 0)), gains, -gains, -np.ones(count)]
        places = (
            np.r_[everything, ends, ends, count + vertices],
            np.r_[everything, ends ^ 1, count + vertices[ends ^ 1], ends],
        )
        return splu(coo_array((values, places)).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, relax=1, panel_size=1)

    def newton_step(self, shift: float = 0) -> tuple[Array, Array]:
        """For the messages and for the whole fields. It is NaN where the equations are singular."""
        residuals = np.concatenate([each.ravel() for each in self.residuals])
        try:
            step = self.linearised(shift).solve(residuals)
        except RuntimeError:
            step = residuals * np.nan
        return step[: self.messages.size].reshape(-1, 2), step[self.messages.size :]


def _polished(beliefs: Beliefs) -> Beliefs:
    while not beliefs.is_fixed:
        checkpoint()
        moved = beliefs.with_messages(beliefs.messages + beliefs.newton_step()[0])
        if not moved.distance < beliefs.distance / 2:
            break
        beliefs = moved
    return beliefs


def _proximal(start: Beliefs, shift: float) -> Beliefs | None:
    """The fixed point with the fields h - shift (H - the start's H), if Newton's method reaches it soon."""
    own = start
    for _ in range(_INNER_STEPS):
        checkpoint()
        pulled = replace(own, fields=start.fields - shift * (own.whole - start.whole))
        if own is not start and pulled.distance < _NEAR * min(start.distance, 1):
            return own
        messages, whole = pulled.newton_step(shift)
        scale = min(1, _LONGEST_STEP / np.abs(messages).max())
        own = replace(own, messages=own.messages + scale * messages, whole=own.whole + scale * whole)
    return None


def _descended(beliefs: Beliefs) -> Beliefs:
    """The proximal point method. The free energy is bounded and never rises, so it comes to rest.

    Its steps are solved for in the messages, since as a function of the means it has a kink for each strong bond.
    """
    beliefs, shift = beliefs.with_whole(beliefs.whole), 1.0
    for _ in range(_MOST_STEPS):
        if beliefs.distance < _NEAR and (polished := _polished(beliefs)).is_fixed:
            return polished
        if (moved := _proximal(beliefs, shift)) and moved.bethe >= beliefs.bethe - 1e-9 * abs(beliefs.bethe):
            beliefs, shift = moved, shift / 2
        elif (shift := shift * 4) > 1e12:
            break
    return beliefs


def _swept(beliefs: Beliefs) -> Beliefs:
    return beliefs.with_messages(beliefs.messages + (1 - _DAMPING) * beliefs.residuals[0])


def _from(beliefs: Beliefs) -> Beliefs:
    for sweep in range(_SWEEPS):
        checkpoint()
        if sweep % 20 == 0 and beliefs.distance < _NEAR and (polished := _polished(beliefs)).is_fixed:
            return polished
        beliefs = _swept(beliefs)
    return _descended(beliefs)


def _may_freeze(beliefs: Beliefs) -> bool:
    """Whether a second fixed point may matter. Where each sweep shrinks every change, there is only one."""
    gains = np.bincount(beliefs.edges.ravel(), np.tanh(np.abs(beliefs.couplings)).repeat(2), len(beliefs.fields))
    passed_on = gains[beliefs.edges] - np.tanh(np.abs(beliefs.couplings))[:, None]
    return bool(beliefs.fields.any() and passed_on.max(initial=0) >= 1)


def _frozen_into(beliefs: Beliefs, spins: Array) -> Beliefs:
    return beliefs.with_messages(beliefs.couplings[:, None] * spins[beliefs.edges[:, ::-1]])


def _is_promising(trial: Beliefs, best: Beliefs) -> bool:
    for _ in range(_TRIAL_SWEEPS):
        trial = _swept(trial)
    return not best.is_fixed or trial.bethe > best.bethe


@np.errstate(all="ignore")
def fixed_point(edges: Ints, couplings: Array, fields: Array) -> tuple[Beliefs, State]:
    """Give the beliefs, and the heaviest state that was seen. If no fixed point was found, `is_fixed` says so.

    Cold spins can freeze into the wrong domains, so the highest of several starts is taken: no messages, a good state,
    and for a ferromagnet all up and all down.
    """
    start = Beliefs(edges, couplings, fields, np.zeros(edges.shape), fields)
    best = _from(start)
    seen = [improved(edges, couplings, fields, best.whole)]
    if _may_freeze(start):
        seen.append(good_state(edges, couplings, fields))
        states = [max(seen, key=lambda state: state.log_weight).spins]
        if (couplings >= 0).all():
            states += [np.full(len(fields), sign) for sign in (1, -1)]
        for trial in (_frozen_into(start, spins) for spins in states):
            if _is_promising(trial, best):
                best = max(best, _from(trial), key=lambda each: (each.is_fixed, each.bethe))
        seen.append(improved(edges, couplings, fields, best.whole))
    return best, max(seen, key=lambda state: state.log_weight)
