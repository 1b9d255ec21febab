"""Dividing the time among the ways to bound and to estimate ln Z."""

import math
import time
from collections.abc import Callable

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, Demand
from wickgraph.combinatorics.planar_subgraphs import is_planar
from wickgraph.inference.bounds.annealing import Estimate, Path, anneal, compile_chains, estimate_of
from wickgraph.inference.bounds.lower import Lower, lower_bound, narrow_bound
from wickgraph.inference.bounds.narrow_parts import bond_costs, covering_narrow_parts, narrow_part
from wickgraph.inference.bounds.planar_parts import Part, Target, greedy_part
from wickgraph.inference.bounds.upper import covering_planar_parts, decomposition, tree_reweighted, uncoupled_bound
from wickgraph.inference.rough_sums import rough_sum_of_spins
from wickgraph.kernel import chain_loops
from wickgraph.models.ising.model import Ising
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import Advance
from wickgraph.topology.graph import Graph

_SECONDS_FOR_AN_ESTIMATE = 3.0  # it gets most of a time limit that is this short
_SECONDS_BESIDE_AN_EXACT_VALUE = 2.0  # for each of the means and the planar model
_MEANS_ATOL = 1e-7
_ERROR_OF_ANNEALING = 0.01  # about the least that it reaches on a model too wide to contract


class Search:
    """Its values leave out `constant`. `planar` is set by `exact`, if that succeeds, or by `enclose`."""

    planar: Lower

    def __init__(self, target: Target, constant: float, seconds: float, seed: int, advance: Advance) -> None:
        self._target, self._constant, self._seconds, self._advance = target, constant, seconds, advance
        self._started = self._told_at = time.monotonic()
        self._rng, *self._chain_rngs = np.random.default_rng(seed).spawn(3)
        self._paths: list[Path] = []
        self.lower, self.upper = target.spin_count * math.log(2), uncoupled_bound(target)
        self.estimate: Estimate | None = None
        self.method, self.converged = "annealing", True
        self._tell()

    def _at(self, share: float) -> float:
        return self._started + share * self._seconds

    def _next(self, share: float) -> float:
        """When a step ends that gets this share of the time that is left."""
        return (1 - share) * time.monotonic() + share * self._at(1) if self._seconds < math.inf else math.inf

    def _tell(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        self.estimate, best = estimate_of(self._paths) or self.estimate, {"lower": self.lower, "upper": self.upper}
        error = {} if self.estimate is None else {"standard_error": self.estimate.standard_error}
        best |= {} if self.estimate is None else {"estimate": self.estimate.value}
        budget.keep_best(**{name: value + self._constant for name, value in best.items()}, **error, converged=False)
        if self._advance:
            self._advance(time.monotonic() - self._told_at)
            self._told_at = time.monotonic()

    def _settle(self, method: str, value: float, error: float, means: Array | None, count: int) -> None:
        self.method, self.lower, self.upper = method, value - error, value + error
        self.estimate = Estimate(value, 0.0 if method == "pfaffian" else error, float(count), True, means)

    def _exact_means(self, model: Ising, couplings: Array) -> Array | None:
        if not self._target.fields.any():
            return np.zeros(self._target.spin_count)
        with budget.until(max(self._next(0.5), time.monotonic() + _SECONDS_BESIDE_AN_EXACT_VALUE)):
            found = model.evaluate(
                couplings, ["marginals"], fields=self._target.fields, method="auto", atol=_MEANS_ATOL
            )
            return np.ravel(np.asarray(found.marginals))
        return None

    def exact(self, count: int, planar_only: bool) -> bool:
        """Whether the model is planar, or has another exact way that takes a small part of the time."""
        target, used, result = self._target, np.flatnonzero(self._target.couplings), None
        model = Ising(Graph(target.edges[: target.bond_count], range(target.spin_count)))
        couplings = target.couplings[: target.bond_count]
        if is_planar(target.edges[used]):
            part = Part(target, used)
            settled = part.reduction.settle(Rows.of(target.couplings[used]), Demand())
            means = self._exact_means(model, couplings)
            self._settle("pfaffian", float(settled.log_z[0]), float(settled.error[0]), means, count)
            self.planar = Lower(self.lower, part, target.couplings[used])
            return True
        with budget.until(self._started + max(1, self._seconds / 4)):
            result = model.evaluate(couplings, fields=target.fields, method="auto")
        if result is None:
            self._sweep(count)
            return False
        value, error, means = (
            float(result.log_z[0]),
            float(result.error[0]),
            self._exact_means(model, couplings),
        )
        deadline = (
            self._next(1) if planar_only else min(self._next(1), time.monotonic() + _SECONDS_BESIDE_AN_EXACT_VALUE)
        )
        self._settle(result.method, value, error + 4 * math.ulp(value), means, count)
        self.planar = lower_bound(target, self._rng, deadline, lambda _: self._tell())
        self.converged = self.planar.converged or not planar_only
        return True

    def _off_the_clock(self, compile_code: Callable[[], None]) -> None:
        """A first compile would use up a short time limit."""
        if (before := time.monotonic()) < self._at(1):
            compile_code()
            self._started += time.monotonic() - before

    def _sweep(self, count: int) -> None:
        """In the plane, a matrix product state gives a better estimate than annealing, and sooner."""
        target, bonds = self._target, slice(self._target.bond_count)
        if not is_planar(target.edges[bonds]):
            return
        self._off_the_clock(chain_loops.LOOPS.load)
        with budget.until(self._next(0.5)):
            found = rough_sum_of_spins(target.edges[bonds], target.couplings[bonds], target.fields)
            if found and (found.is_sharp or found.error <= _ERROR_OF_ANNEALING):
                self.method = "mps"
                self.estimate = Estimate(found.log_z, found.error, float(count), True, found.slopes)
                self._tell()

    def _start_chains(self, count: int) -> None:
        target, bonds = self._target, np.arange(self._target.bond_count)
        self._off_the_clock(compile_chains)
        self._paths = [Path(target, (count + 1) // 2, self._chain_rngs[0])]
        with budget.until(self._next(0.15)):
            if is_planar(target.edges[bonds]):
                part = Part(target, bonds)
            else:
                part = greedy_part(target, np.abs(target.couplings), False, self._next(0.07))
            self._paths.append(Path(target, count // 2, self._chain_rngs[1], part))

    def enclose(self, count: int, planar_only: bool) -> None:
        target, rng = self._target, self._rng
        if self.estimate is None:
            self._start_chains(count)
        soon = min(self._at(0.8), self._started + _SECONDS_FOR_AN_ESTIMATE)
        anneal(self._paths, max(self._next(0.25), soon), self._tell)
        self._tell(upper=tree_reweighted(target, rng, self._next(0.05)))
        self.planar = lower_bound(target, rng, self._next(0.4 if planar_only else 0.15), self._tell)
        self._tell(self.planar.value)
        finished = [self.planar.converged, planar_only]
        with budget.until(self._next(0 if planar_only else 0.2)):
            means = np.zeros(target.spin_count) if self.estimate is None else np.asarray(self.estimate.means)
            narrow_bound(target, narrow_part(target, bond_costs(target), rng), means, self._tell)
            finished[1] = True
        for share, cover in (
            (0.7, lambda: covering_narrow_parts(target, rng)),
            (0.5, lambda: covering_planar_parts(target, rng, self._next(0.25))),
        ):
            found = decomposition(target, cover, self._next(share), lambda value: self._tell(upper=value))
            finished.append(found.converged)
        anneal(self._paths, self._at(1), self._tell)
        self.converged = all(finished) and all(path.is_done for path in self._paths)
        rounding = DEFAULT_TOLERANCE * max(1, abs(self.upper))
        self.lower, self.upper = self.lower - rounding, max(self.lower, self.upper) + rounding
