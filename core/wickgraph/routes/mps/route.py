"""The route. It has no longer numbers, so where its bonds are not enough it refuses, with the error that it reached.

A line crosses a ragged graph, such as evidence can leave, again and again. But that graph is narrow, so a contraction
takes over from the larger bonds wherever it is quicker than they are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, all_good, climb, renumbered
from wickgraph.accuracy.reduction import NothingAllowed
from wickgraph.accuracy.route import Drawing, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, float_rung
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import as_floats
from wickgraph.kernel.chains import Chains
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.routes.factors import Factors
from wickgraph.routes.mps.circuits import two_sweeps
from wickgraph.routes.mps.sums import BONDS, Climber, affordable_rungs, allowed_entries, entries_of, exponents_of
from wickgraph.routes.mps.support import has_contradiction
from wickgraph.routes.mps.walks import drawn, heaviest
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import UNSETTLED, LimitError, WickgraphError, no_state, row_error

_REMEDY = 'Allow that with tolerance and atol, give it a longer time limit, or use method="auto" on a narrow graph.'
_NUMBERS_IN_A_BLOCK = 1 << 22  # samples x gates
_COLDNESS = (4, 8, 16, 32, 64, 128)  # the largest span of a gate's logarithms, at each temperature of a search
_BEAM = 256
_LARGEST_BOND_OF_A_SEARCH = 32
_LARGEST_BOND_IF_NARROW = 64
_ROUGH = Demand(0.05, log_scale=-math.inf)


def _refusal(row: int, cause: str, **details: Any) -> LimitError:
    return row_error(LimitError, "precision_limit", UNSETTLED, row, cause, rows=[row], **details)


def _unsettled(row: int, climber: Climber) -> LimitError:
    if (best := climber.best) is None:
        cause = (
            f"Up to a bond of {climber.bond}, no two sweeps could tell Z from 0. It may be 0, or the model too cold."
        )
        return _refusal(row, f'{cause} Use method="auto" on a narrow graph.', bond=climber.bond)
    error, others = float(best.error[0]), best.derivative_errors[0].tolist()
    reached = f"{error:.1e} in ln Z" + (f" and {max(others):.1e} in its derivatives" if others else "")
    cause = f"Up to a bond of {climber.bond}, the sweeps agree only to {reached}. {_REMEDY}"
    return _refusal(row, cause, error=error, derivative_errors=others, bond=climber.bond)


class MatrixProducts(Route):
    def __init__(self, factors: Factors, quick_contraction: Callable[[], Route | None]) -> None:
        self._quick_contraction = quick_contraction
        self.is_polynomial, self._variable_count = not factors.logarithmic, len(factors.sizes)
        self._sweeps = two_sweeps(factors)
        self.nbytes = sum(80 * len(each.coefficients) + 300 * len(each.decided) for each in self._sweeps)

    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        raise WickgraphError("unsupported_output", 'method: "mps" gives nothing exactly. Use method="auto".')

    def numbers_held(self, gradient: bool) -> int:
        return 0

    def _real(self, rows: Rows) -> Array:
        if rows.is_complex:
            raise WickgraphError("invalid_method", 'method: "mps" needs real weights. Use method="auto".')
        weights = np.broadcast_to(rows.scaled(), (len(rows), rows.weights.floats.shape[1]))
        is_lost = self.is_polynomial and ((np.abs(weights) < 1e-300) & (rows.weights.originals != 0)).any()
        if is_lost or not np.abs(weights).max(initial=0) < 1e300:
            raise WickgraphError("overflow", 'weights: "mps" needs them well within the range of float64. Scale them.')
        return weights

    def _is_impossible(self, climber: Climber, row: Array, demand: Demand) -> bool:
        """Take the first two rungs, and if they find no Z, look for a contradiction."""
        climber.settle(demand, BONDS[1])
        sweep = self._sweeps[0]
        return climber.best is None and has_contradiction(sweep, allowed_entries(sweep, row, self.is_polynomial))

    def _settled(self, rows: Rows, demand: Demand, may_fail: bool) -> Outcome:
        weights, found = self._real(rows), Gathered(len(rows))
        directions = (
            np.broadcast_to(as_floats(np.asarray(rows.directions)), weights.shape) if demand.curvature else None
        )

        def settle_row(place: Ints) -> Outcome:
            climber = Climber(
                self._sweeps,
                self.is_polynomial,
                weights[place[0]],
                None if directions is None else directions[place[0]],
            )
            with renumbered(place):
                if not demand.slopes_at_zero and self._is_impossible(climber, weights[place[0]], demand):
                    return all_good(NothingAllowed(self.is_polynomial).settle(rows[place], demand))
                outcome = climber.settle(demand, _LARGEST_BOND_IF_NARROW)
                if not outcome.good[0] and (exact := self._quick_contraction()):
                    return all_good(exact.settle(rows[place], demand))
                outcome = outcome if outcome.good[0] else climber.settle(demand)
            if not (may_fail or outcome.good[0]):
                raise _unsettled(place[0], climber)
            return outcome

        places = workers.chunks_of(np.arange(len(rows)), 1)
        for place, outcome in zip(places, workers.map_chunks(settle_row, places, workers.worker_count()), strict=True):
            found.add(place, outcome)
        return Outcome(found.answers, found.good)

    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        return self._settled(rows, demand, may_fail=True)

    def settle(self, rows: Rows, demand: Demand) -> Settled:
        if demand.exact or len(rows) == 0:
            return super().settle(rows, demand)
        return self._settled(rows, demand, may_fail=False).answers  # type: ignore[no-any-return]

    def nearest(self, row: Array, demand: Demand, largest_bond: int) -> Settled | None:
        """Give the answer for one row that came nearest to the demand, if two sweeps gave any."""
        climber = Climber(self._sweeps, self.is_polynomial, row)
        climber.settle(demand, largest_bond)
        return climber.best

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        def by_contraction(rows: Rows) -> Outcome:
            if exact := self._quick_contraction():
                return climb(rows, exact.rungs(quantity))
            cause = 'The sweeps of "mps" do not agree well enough, and cannot give many digits of what is tiny.'
            raise _refusal(0, f'{cause} Give a larger tolerance, or use method="auto" on a narrow graph.')

        return [float_rung(self, quantity), Rung(by_contraction)]

    def _samples_of(self, row: Array, drawing: Drawing, largest_bond: int) -> Array:
        """All samples are drawn again on the next rung unless each had its true chance, to within the tolerance."""
        climber = Climber(self._sweeps, self.is_polynomial, row)
        count, tolerance, (rng,) = drawing.count, drawing.tolerance, drawing.generators()
        demand = Demand(tolerance / 2, log_scale=-math.inf)
        if self._is_impossible(climber, row, demand):
            raise no_state()
        settled, good = climber.settle(demand, largest_bond)
        if not good[0]:
            raise _unsettled(0, climber)
        seed, least = rng.integers(1 << 63), math.inf
        for rung in affordable_rungs(self._sweeps):
            sweep, states, worst = self._sweeps[rung % 2], [np.zeros((0, self._variable_count), np.int8)], 0.0
            values, log_scales, _ = entries_of(sweep, row, self.is_polynomial)
            if not climber.bond <= BONDS[rung] <= largest_bond:
                continue
            if not (chains := Chains(sweep.circuit, values, BONDS[rung])).backward():
                continue
            own = np.random.default_rng(seed)
            for block in workers.chunks_of(range(count), _NUMBERS_IN_A_BLOCK // len(log_scales) + 1):
                found, excess = drawn(
                    sweep, chains, values, own.random((len(block), len(log_scales))).T, self._variable_count
                )
                worst = float(np.max(np.abs(excess + math.fsum(log_scales) - settled.log_z[0]), initial=worst))
                states.append(found)
                if not worst <= tolerance:
                    least = min(least, worst)
                    break
            else:
                return np.concatenate(states)
        raise _refusal(0, f"The chance of some sample is right only to {least:.1e}. {_REMEDY}", error=least)

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        weights = self._real(rows)

        def draw_row(place: Ints) -> Array:
            own = drawing.at(place)
            with renumbered(place):
                try:
                    return self._samples_of(weights[place[0]], own, _LARGEST_BOND_IF_NARROW)
                except LimitError as error:
                    if error.code != "precision_limit":
                        raise
                if exact := self._quick_contraction():
                    return np.asarray(exact.draw(rows[place], own)[0])
                return self._samples_of(weights[place[0]], own, BONDS[-1])

        return np.array(
            workers.map_chunks(draw_row, workers.chunks_of(np.arange(len(rows)), 1), workers.worker_count())
        )

    @np.errstate(all="ignore")
    def _best_of(self, scores: Array) -> tuple[Array, float]:
        """Search at ever lower temperatures, while Z can be found. No other state weighs more than the rest of Z."""
        logs, starts = exponents_of(self._sweeps[0], scores), self._sweeps[0].circuit.starts[:-1]
        if (logs == -np.inf).any() and has_contradiction(self._sweeps[0], logs != -np.inf):
            raise no_state()
        highest = np.maximum.reduceat(logs, starts)
        span = np.max(highest - np.minimum.reduceat(np.where(logs == -np.inf, np.inf, logs), starts), initial=0)
        state, best, bound = np.zeros(0), -math.inf, float(highest.sum())
        for number, beta in enumerate(np.array(_COLDNESS) / (span or 1)):
            climber, sweep = Climber(self._sweeps, False, beta * scores), self._sweeps[number % 2]
            settled, good = climber.settle(_ROUGH, _LARGEST_BOND_OF_A_SEARCH)
            chains = Chains(sweep.circuit, entries_of(sweep, beta * scores, False).values, max(climber.bond, 16))
            if chains.backward():
                found, total = heaviest(sweep, chains, exponents_of(sweep, beta * scores), _BEAM, self._variable_count)
                state, best = (found, total / beta) if total / beta > best else (state, best)
            if good[0]:
                log_z = settled.log_z[0] + settled.error[0]
                bound = min(bound, (log_z + np.log(-np.expm1(min(beta * best - log_z, -1e-300)))) / beta)
            if bound <= best or not (good[0] or best == -math.inf):
                break
        if best == -math.inf:
            raise _refusal(0, 'The sweeps found no state, and there may be none. Use method="auto" on a narrow graph.')
        return state, max(bound - best, 0) + 2.0**-52 * len(starts) * np.abs(scores).sum()

    def likeliest(self, scores: Array) -> tuple[Array, Array]:
        scores = self._real(Rows.of(scores))

        def search(place: Ints) -> tuple[Array, float]:
            with renumbered(place):
                return self._best_of(scores[place[0]])

        with budget.changed(progress=None):
            found = workers.map_chunks(search, workers.chunks_of(np.arange(len(scores)), 1), workers.worker_count())
        return np.array([state for state, _ in found]).reshape(len(found), self._variable_count), np.array(
            [gap for _, gap in found]
        )
