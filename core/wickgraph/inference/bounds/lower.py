"""Variational lower bounds: ln Z >= the entropy of q + the mean under q of the target's exponent."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from scipy.special import entr

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE
from wickgraph.combinatorics.planar_subgraphs import is_planar
from wickgraph.inference.bounds.narrow_parts import NarrowPart
from wickgraph.inference.bounds.planar_parts import Part, Solvable, Target, greedy_part
from wickgraph.inference.minimise import minimise, starting_at
from wickgraph.models.ising.correlations import Correlation, SpinRows, settle_pairs
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError

_STARTS, _MOST_MEANS = 64, 1 << 17
_ROUGH_CURVATURE = replace(CURVATURE_ALONE, curvature_tolerance=1e-5)  # it only steers the search
_ANNEALING = np.r_[np.geomspace(0.05, 1, 150), np.ones(150)]


class Lower(NamedTuple):
    value: float
    part: Part
    couplings: Array
    converged: bool = True


def _colours(matrix: Any) -> Array:
    """Spins of one colour are not coupled, so they can be updated at once."""
    graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph()
    graph.add_nodes_from([None] * matrix.shape[0])
    graph.add_edges_from_no_data(list(zip(*(ends.tolist() for ends in matrix.nonzero()), strict=True)))
    colours = rustworkx.graph_greedy_color(graph)
    return np.array([colours[spin] for spin in range(matrix.shape[0])], np.int64)


def mean_field(target: Target, rng: np.random.Generator, deadline: float = math.inf) -> tuple[float, Array]:
    """The best naive mean-field bound from many starts, half of them annealed, and each spin's local field."""
    matrix = target.matrix(target.couplings[: target.bond_count])
    matrix = matrix + matrix.T
    colour, starts = _colours(matrix), int(np.clip(_MOST_MEANS // max(target.spin_count, 1), 8, _STARTS))
    groups = [(members, matrix[members]) for c in np.unique(colour) for members in [np.flatnonzero(colour == c)]]
    means, local = rng.uniform(-1, 1, (2, target.spin_count, starts))
    means[:, -3:] = [-1, 0, 1]
    for coolness in _ANNEALING:
        budget.checkpoint()
        coolness = 1 if (is_late := time.monotonic() > deadline) else coolness
        is_annealed = np.arange(starts) < starts // 2
        for members, rows in groups:
            local[members] = rows @ means + target.fields[members, None]
            kick = (
                rng.normal(size=(len(members), starts)) * (1 - coolness) * np.abs(local[members]).mean() * is_annealed
            )
            means[members] = np.tanh(local[members] * np.where(is_annealed, coolness, 1) + kick)
        if is_late:
            break
    entropy = (entr((1 + means) / 2) + entr((1 - means) / 2)).sum(axis=0)
    values = entropy + target.fields @ means + (means * (matrix @ means)).sum(axis=0) / 2
    return float(values.max()), local[:, values.argmax()]


def _improve(target: Target, part: Part, start: Array, deadline: float, tell: Callable[[float], None]) -> Lower:
    outside = np.setdiff1d(np.flatnonzero(target.couplings), part.chosen)

    def negative_bound(couplings: Array) -> tuple[float, Array]:
        log_z, means = part.evaluate(couplings)
        excess = target.couplings[part.chosen] - couplings
        gradient = part.reduction.settle(Rows.of(couplings, directions=excess[None]), _ROUGH_CURVATURE).curvature[0]
        distant = np.zeros(0)
        pairs = SpinRows.of(couplings, spins=target.edges[outside])
        if len(outside):
            distant = settle_pairs(part.reduction, Correlation(scale=1), pairs)[:, 0]
            gradient += target.couplings[outside] @ settle_pairs(part.reduction, Correlation(order=1, scale=1e3), pairs)
        return -float(log_z + excess @ means + target.couplings[outside] @ distant), -gradient

    with budget.limits(seconds=deadline - time.monotonic()):
        first = starting_at(negative_bound, start)
    best = minimise(negative_bound, first, deadline, 3.0, 1e-4, 1e-8, lambda best: tell(-best.value))
    return Lower(-best.value, part, best.point, best.converged)


def _structured(target: Target, part: Solvable, means: Array) -> Iterator[tuple[float, Array, Array]]:
    """The target's own couplings, with each bond that the part lacks replaced by mean fields, again and again.

    Gives the couplings and the spins' means, after a value that is a bound if those bonds join independent pieces.
    """
    lacking = target.couplings[: target.bond_count] * ~np.isin(np.arange(target.bond_count), part.chosen)
    matrix = target.matrix(lacking)
    while True:
        couplings, extra = target.couplings[part.chosen], (matrix + matrix.T) @ means
        couplings[-target.spin_count :] += extra
        log_z, slopes = part.evaluate(couplings)
        own = slopes[-target.spin_count :]
        yield float(log_z - extra @ own + own @ (matrix @ own)), couplings, own
        means = (means + 2 * own) / 3


def narrow_bound(target: Target, part: NarrowPart, means: Array, tell: Callable[[float], None]) -> None:
    """Structured mean field. It ends when it no longer rises."""
    best = -math.inf
    for value, *_ in _structured(target, part, means):
        tell(value)
        if value < best + 1e-6 * abs(value):
            return
        best = value


def lower_bound(target: Target, rng: np.random.Generator, deadline: float, tell: Callable[[float], None]) -> Lower:
    """`tell` hears of each bound on the way."""
    bonds, strength, soon = (
        np.arange(target.bond_count),
        np.abs(target.couplings),
        max(deadline, time.monotonic() + 0.2),
    )
    value, local_fields = mean_field(target, rng, (time.monotonic() + soon) / 2)
    found, finished = [Lower(value, Part(target, np.arange(target.bond_count, len(target.edges))), local_fields)], 0
    tell(value)
    with budget.until(soon):
        if is_planar(target.edges[bonds]):  # without fields every spin has mean 0, so they add nothing
            part = Part(target, bonds)
            found.append(
                Lower(part.evaluate(target.couplings[bonds], gradient=False)[0], part, target.couplings[bonds])
            )
            tell(found[-1].value)
    for every_field, share in ((True, 0.6), (False, 1)):
        until = time.monotonic() + share * (deadline - time.monotonic())
        with suppress(LimitError):
            with budget.limits(seconds=until - time.monotonic()):
                part = greedy_part(target, strength, every_field, (time.monotonic() + until) / 2)
                steps = islice(_structured(target, part, np.tanh(local_fields)), 8)
                start = list(steps)[-1][1] if every_field else target.couplings[part.chosen]
            found.append(_improve(target, part, start, until, tell))
            finished += found[-1].converged
        budget.checkpoint()
    return max(found, key=lambda lower: lower.value)._replace(converged=finished == 2)
