"""A way from a model's weights to its Z. It offers the rungs on which any quantity is computed."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from wickgraph.accuracy.ladder import Gathered, Outcome, Rung, climb, none_good
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rung
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.accuracy.summation import Summation
from wickgraph.inputs.numbers import as_floats
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import lacks

SAMPLE_TOLERANCE = 1e-7  # in total variation


@dataclass(frozen=True)
class Drawing:
    """What is asked of the samples of a batch."""

    count: int  # for each row
    seeds: Sequence[int | None]  # one for each row
    batched: bool  # whether different rows may lie side by side in the lanes
    tolerance: float = SAMPLE_TOLERANCE

    def at(self, places: Ints | slice) -> "Drawing":
        """Give the same for a part of the batch."""
        return replace(self, seeds=[self.seeds[place] for place in np.arange(len(self.seeds))[places]])

    def generators(self) -> list[np.random.Generator]:
        return [np.random.default_rng(seed) for seed in self.seeds]


class Route(Summation):
    """It answers for itself: ln Z with its derivatives, and if its terms are states, samples and a likeliest one."""

    @abstractmethod
    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        """From the cheapest to the last, which settles any row that the limits allow."""

    def rungs_for_log_z(self, demand: Demand) -> Iterable[Rung]:
        return self.rungs(LogZ(demand))

    def settle(self, rows: Rows, demand: Demand) -> Settled:
        """ln Z and its derivatives, each right to the demand."""
        count, width = len(rows), rows.weights.floats.shape[1]
        if count == 0:
            return Settled.of_no_rows(width, rows.dtype, demand)
        budget.require_memory(4 * count * width * rows.dtype.itemsize * demand.order, "The gradients of this batch")
        rungs = [ball_rung(self, LogZ(demand))._replace(counter=None)] if demand.exact else self.rungs_for_log_z(demand)
        return climb(rows, rungs).answers  # type: ignore[no-any-return]

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        """Draw [row, sample, variable] of 0 and 1. A row whose Z is 0 is refused."""
        raise lacks("This route", "sample", ["log_z", "grad"])

    def likeliest(self, scores: Array) -> tuple[Array, Array]:
        """Find [row, variable] the state whose logarithmic weights have the largest sum, and [row] that sum's error."""
        raise lacks("This route", "ground_state", ["log_z", "grad"])

    def above_reference(self, rows: Rows) -> tuple["Route", Fraction]:
        """Give the route without the weight of the state that it counts from, if any, and minus that state's energy."""
        return self, Fraction(0)


class DirectSum(Route):
    """A route that is not one network of the kernel's. It has a rung in float64, and balls."""

    rows_at_once = 1

    @abstractmethod
    def sum_floats(self, rows: Array, demand: Demand) -> Outcome:
        """ln Z and its gradient for at most `rows_at_once` rows of scaled weights."""

    def sum_with_curvature(self, rows: Array, directions: Array, demand: Demand) -> Outcome:
        """The same with each row's Hessian times its direction, if the route has that in floats."""
        return none_good(rows)

    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        weights, found = np.asarray(rows.scaled()), Gathered(len(rows))
        is_held = np.isfinite(weights) & (np.abs(weights) >= np.finfo(float).tiny)
        is_held |= (np.asarray(rows.weights.originals) == 0).astype(bool) | (rows.betas == 0)
        places = np.flatnonzero(np.broadcast_to((is_held & np.isfinite(weights)).all(axis=1), len(rows)))
        weights = np.broadcast_to(weights, (len(rows), weights.shape[1]))

        def settle_chunk(chunk: Ints) -> float:
            if demand.curvature:
                directions = np.broadcast_to(as_floats(np.asarray(rows.directions)), weights.shape)
                outcome = self.sum_with_curvature(weights[chunk], directions[chunk], demand)
            else:
                outcome = self.sum_floats(weights[chunk], demand)
            found.add(chunk, outcome)
            return float(outcome.good.sum() * len(places) / len(rows))  # the other rows stay open

        workers.map_chunks(settle_chunk, workers.chunks_of(places, self.rows_at_once), done_by=float)
        return Outcome(found.answers, found.good)

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return [float_rung(self, quantity), ball_rung(self, quantity)]
