"""Upper bounds by convexity: if the couplings are a mean of solvable ones, ln Z is at most the mean of their ln Z."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from wickgraph.inference.bounds.planar_parts import Solvable, Target, greedy_part
from wickgraph.inference.minimise import minimise, starting_at
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, starts_of
from wickgraph.runtime.errors import LimitError
from wickgraph.topology.embedding import spanning_forest
from wickgraph.topology.trees import Trees

_FEWEST_PARTS = 4
_TREE_ROUNDS = 6
_TREES_PER_ROUND = 8
_SWEEPS_PER_TREE = 150


class Upper(NamedTuple):
    value: float
    converged: bool


def _passed_field(coupling: Array, field: Array) -> tuple[Array, Array]:
    """Summing out a spin leaves a field on its neighbour and a constant."""
    up, down = (
        np.logaddexp(field + coupling, -field - coupling),
        np.logaddexp(field - coupling, coupling - field),
    )
    return (up - down) / 2, (up + down) / 2


def _forest_log_z(edges: Ints, couplings: Array, fields: Array) -> float:
    """Generation by generation from the leaves. One more field takes what the roots pass on."""
    forest, fields, total = spanning_forest(len(fields), edges), np.append(fields, 0), 0.0
    towards_root, depths = np.append(couplings, 0)[forest.parent_edge], Trees(forest.parent).depths
    for spins in np.split(np.argsort(depths), starts_of(np.bincount(depths))[1:-1])[::-1]:
        budget.checkpoint()
        passed, constants = _passed_field(towards_root[spins], fields[spins])
        np.add.at(fields, forest.parent[spins], passed)
        total += float(constants.sum())
    return total


class _Reweighted:
    """Tree-reweighted message passing, with an explicit list of equally likely forests."""

    def __init__(self, target: Target) -> None:
        self.target, self.ends = target, target.edges[: target.bond_count]
        self.messages, self.counts = (
            np.zeros(self.ends.shape),
            np.zeros(target.bond_count),
        )  # messages go to each end
        self.forests: list[Ints] = []

    def add_forest(self, priority: Array) -> None:
        budget.checkpoint()
        self.forests.append(self.target.heaviest_forest(priority))
        self.counts[self.forests[-1]] += 1

    def _state(self) -> tuple[Array, Array]:
        share = self.counts / len(self.forests)
        fields = self.target.fields + np.bincount(
            self.ends.ravel(), (share[:, None] * self.messages).ravel(), self.target.spin_count
        )
        return self.target.couplings[: len(share)] / share, fields

    def pass_messages(self, sweeps: int) -> None:
        for _ in range(sweeps):
            budget.checkpoint()
            couplings, fields = self._state()
            self.messages = (
                self.messages + _passed_field(couplings[:, None], (fields[self.ends] - self.messages)[:, ::-1])[0]
            ) / 2

    def mutual_information(self) -> Array:
        couplings, fields = self._state()
        exponents = np.c_[fields[self.ends] - self.messages, couplings] @ [
            [1, 1, -1, -1],
            [1, -1, 1, -1],
            [1, -1, -1, 1],
        ]
        joint = softmax(exponents, axis=1).reshape(-1, 2, 2)
        return np.asarray((entr(joint.sum(axis=1)) + entr(joint.sum(axis=2)) - entr(joint).sum(axis=2)).sum(axis=1))

    def bound(self) -> float:
        """The forests' models average to the target whatever the messages, so this holds before they converge."""
        couplings, fields = self._state()
        values = []
        for forest in self.forests:
            budget.checkpoint()
            own_fields = fields - np.bincount(self.ends[forest].ravel(), self.messages[forest].ravel(), len(fields))
            values.append(_forest_log_z(self.ends[forest], couplings[forest], own_fields))
        return float(np.mean(values))


def uncoupled_bound(target: Target) -> float:
    """With every bond satisfied."""
    return float(
        np.logaddexp(target.fields, -target.fields).sum() + np.abs(target.couplings[: target.bond_count]).sum()
    )


def tree_reweighted(target: Target, rng: np.random.Generator, deadline: float) -> float:
    """The forests first cover the edges evenly. Frank-Wolfe steps then favour those that share most information."""
    trees, best, deadline = _Reweighted(target), uncoupled_bound(target), max(deadline, time.monotonic() + 0.2)
    with budget.until(deadline):
        halfway = (time.monotonic() + deadline) / 2
        while len(trees.forests) < 2 * _TREES_PER_ROUND or not trees.counts.all():
            trees.add_forest(rng.random(target.bond_count) - trees.counts)
        for _ in range(_TREE_ROUNDS):
            with budget.until(halfway):
                trees.pass_messages(10 * _SWEEPS_PER_TREE)
            best, halfway = min(best, trees.bound()), (time.monotonic() + deadline) / 2
            for _ in range(_TREES_PER_ROUND):
                trees.add_forest(trees.mutual_information())
                trees.pass_messages(_SWEEPS_PER_TREE)
    return best


def covering_planar_parts(target: Target, rng: np.random.Generator, deadline: float) -> list[Solvable]:
    strength, counts = np.abs(target.couplings), np.zeros(len(target.edges))
    parts: list[Solvable] = []
    while len(parts) < _FEWEST_PARTS or not counts[strength > 0].all():
        priority = strength * rng.uniform(0.8, 1, len(counts)) / (1 + counts) + 2 * strength.max() * (
            (counts == 0) & (strength > 0)
        )
        parts.append(greedy_part(target, priority, bool(target.fields.any()), deadline))
        counts[parts[-1].chosen] += 1
    return parts


def decomposition(
    target: Target, cover: Callable[[], list[Solvable]], deadline: float, tell: Callable[[float], None]
) -> Upper:
    """At the best split of the couplings, all parts that have an edge agree on its mean s s'."""
    with suppress(LimitError):
        with budget.limits(seconds=deadline - time.monotonic()):
            if not (parts := cover()):
                return Upper(np.inf, True)
        edge = np.concatenate([part.chosen for part in parts])
        copies, cuts = np.bincount(edge)[edge], np.cumsum([len(part.chosen) for part in parts])[:-1]

        def centred(values: Array) -> Array:
            return np.asarray(values - np.bincount(edge, values)[edge] / copies)

        def split(shifts: Array) -> list[tuple[Solvable, Array]]:
            couplings = target.couplings[edge] * len(parts) / copies + centred(shifts)
            return list(zip(parts, np.split(couplings, cuts), strict=True))

        def mean_log_z(shifts: Array) -> tuple[float, Array]:
            values, means = zip(*(part.evaluate(couplings) for part, couplings in split(shifts)), strict=True)
            return float(np.mean(values)), centred(np.concatenate(means)) / len(parts)

        with budget.limits(seconds=deadline - time.monotonic()):
            first = starting_at(mean_log_z, np.zeros(len(edge)))
        tell(first.value)
        best = minimise(
            mean_log_z,
            first,
            deadline,
            10 + 4 * np.abs(target.couplings).max(),
            1e-4,
            1e-7,
            lambda best: tell(best.value),
        )
        return Upper(best.value, best.converged)
    budget.checkpoint()
    return Upper(np.inf, False)
