"""The usual rungs, for any quantity: float64, a route of a row's own, sums of doubles, and balls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Gathered, Outcome, Rung, all_good, climb, renumbered
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.summation import Summation
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.kernel.places import on_host
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import LimitError
from wickgraph.runtime.stoppable import stoppable

DOUBLES = (2, 4, 8)  # in a number, on the long rungs
BITS_IN_THIS_PROCESS = 1 << 23  # over all balls; with more, one of FLINT's calls can hold the GIL for seconds

# The guess is often far too high, and a rung costs a fraction of the next. So one chance in five is worth a try.
_MOST_GUESSED_BITS = {1: 96, 2: 140, 4: 280, 8: 850}
_EDGES_FOR_A_ROUTE = 200  # on smaller graphs, balls cost less than another route in float64
_EDGES_FOR_DOUBLES = 400  # over all rows and sectors; fewer are not worth compiling for
_COPIES_OF_A_BALL = 3


RouteT = TypeVar("RouteT", bound=Summation)
RowsT = TypeVar("RowsT", bound=Rows)


class Quantity(ABC, Generic[RouteT, RowsT]):
    """What to compute from a model's route, and how accurately. The ladder supplies all else."""

    ball_cost: float = 1  # of a row in balls, against ln Z
    sensitivity: float = 1  # the share of the bits that a sweep loses which this quantity loses too

    @abstractmethod
    def in_floats(self, route: RouteT, rows: RowsT, parts: int) -> Outcome:
        """Answer a batch in numbers of so many doubles."""

    @abstractmethod
    def in_balls(self, route: RouteT, row: RowsT, numbers: Numbers) -> tuple[Any, int]:
        """Answer a batch of one row, and say how many more bits that needs. It may raise `Undecided`."""

    def balls_held(self, route: RouteT, row: RowsT) -> int:
        return route.numbers_held(True) * (1 + (row.directions is not None))

    def precisely(self, route: RouteT, row: RowsT, bits: int, patience: float = math.inf) -> Any:
        """Answer one row in as many bits as it needs, starting with these. From `patience` on, `Undecided` gets out."""
        limit, balls = budget.current().max_bits, self.balls_held(route, row)
        while True:
            bits = min(-(-bits // 64) * 64, limit)
            ball_bytes = (bits // 8 + 100) * (1 + row.is_complex)
            budget.require_memory(_COPIES_OF_A_BALL * balls * ball_bytes, f"A sweep in {bits} bits")
            numbers = Numbers(bits, row.is_complex, row.directions is not None)
            is_long = balls * bits * max(1, bits // 2048) > BITS_IN_THIS_PROCESS
            try:
                outcome: tuple[Any, int] = stoppable(
                    numbers.compute, self.in_balls, route, row, numbers, is_long=is_long
                )
                answer, short = outcome
                if short == 0:
                    return answer
            except Undecided:
                if bits >= patience:
                    raise
                short = bits - 32
            if bits >= limit:
                message = f"{limit} bits are not enough. Raise the limit on precision, or use milder weights."
                raise LimitError("precision_limit", message)
            bits += min(short, 4 * bits) + 32


AnyQuantity = Quantity[Any, Any]
"""A quantity of any kind, which has to suit the route that it is given to."""


def bits_short(radius: Any, allowed: Any) -> int:
    """How many more bits would bring a ball's radius down to what is allowed."""
    if not (radius.is_finite() and allowed > 0):
        raise Undecided
    return 0 if radius <= allowed else math.ceil(min(float((radius / allowed).log()), 1e9) / math.log(2)) + 1


def ball_rung(route: Summation, quantity: AnyQuantity, first_bits: Callable[[Rows], int] = lambda _: 128) -> Rung:
    def attempt(row: Rows) -> Outcome:
        return all_good(quantity.precisely(route, row, first_bits(row)))

    return Rung(attempt, FLOAT_BITS + 1, "rows_in_high_precision", is_slow=True)


def in_enough_bits(work: Callable[[Any], Any], items: Sequence[Any], first_bits: int) -> list[Any]:
    """Call `work` on each item in balls, with twice the bits each time that it gives None."""

    def attempt(bits: int, places: Ints) -> Outcome:
        answers = np.empty(len(places), object)
        for number, place in enumerate(places.tolist()):
            budget.checkpoint()
            answers[number] = Numbers(bits).compute(work, items[place])
        return Outcome(answers, np.array([each is not None for each in answers]))

    limit = budget.current().max_bits
    lengths = sorted({min(first_bits << doublings, limit) for doublings in range(limit.bit_length())})
    with budget.changed(progress=None):
        return list(climb(np.arange(len(items)), [Rung(partial(attempt, bits), bits) for bits in lengths]).answers)


def float_rung(route: Summation, quantity: AnyQuantity, parts: int = 1) -> Rung:
    attempt = partial(quantity.in_floats, route, parts=parts)
    if parts == 1:
        return Rung(attempt)
    edges = route.sweep_size
    return Rung(
        attempt, FLOAT_BITS * parts, "rows_in_high_precision", _EDGES_FOR_DOUBLES / edges if edges else math.inf
    )


def float_rungs(
    route: Summation, quantity: AnyQuantity, lost_bits: Callable[[Rows], Array] | None = None
) -> list[Rung]:
    """float64 and the long rungs. With a guess at the bits that it loses, a row skips those that are too short."""

    def rung(parts: int) -> Rung:
        if lost_bits is None:
            return float_rung(route, quantity, parts)
        most = _MOST_GUESSED_BITS[parts]
        return float_rung(route, quantity, parts)._replace(
            suits=lambda rows: lost_bits(rows) * quantity.sensitivity <= most
        )

    return [rung(parts) for parts in (1, *DOUBLES)]


def in_groups(groups: list[Ints], rows: RowsT, settle: Callable[[RowsT], Outcome]) -> Outcome:
    """Settle each group of rows by itself, on all cores."""
    found = Gathered(len(rows))
    if len(groups) == 1:
        with on_host():
            return settle(rows)

    def settle_group(places: Ints) -> Outcome:
        with renumbered(places):
            return settle(rows[places])

    with on_host():
        outcomes = workers.map_chunks(settle_group, groups, workers.worker_count(), lambda own: own.good.sum())
    for places, outcome in zip(groups, outcomes, strict=True):
        found.add(places, outcome)
    return Outcome(found.answers, found.good)


def rerouted_rungs(
    route: Summation, edge_count: int, quantity: AnyQuantity, own_rungs: Callable[[Rows], list[Rung]]
) -> list[Rung]:
    """float64 for the whole batch, and then rungs that are made for a row's weights, of which the last is balls.

    Neighbouring rows that differ only in the size of beta share those rungs.
    """
    last_rungs: dict[Hashable, Rung] = {}  # kept, since making them takes a matching

    def key_of(rows: Rows) -> Hashable:
        originals = rows.weights.originals[0]
        return np.sign(rows.betas[0, 0]), tuple(originals) if originals.dtype == object else originals.tobytes()

    def in_floats(rows: Rows) -> Outcome:
        def settle_group(group: Rows) -> Outcome:
            *rungs, last = own_rungs(group)
            counted = [rung._replace(counter=rung.counter or "rows_rerouted") for rung in rungs]
            if not (outcome := climb(group, counted, may_fail=True, company=len(rows))).good.all():
                last_rungs[key_of(group)] = last
            return outcome

        rows = rows[np.arange(len(rows))]  # on the host
        return in_groups(rows.groups(np.sign(rows.betas)), rows, settle_group)

    def in_balls(row: Rows) -> Outcome:
        row = row[np.zeros(1, np.int64)]
        return (last_rungs.get(key_of(row)) or own_rungs(row)[-1]).attempt(row)

    is_large = edge_count * quantity.ball_cost >= _EDGES_FOR_A_ROUTE
    return [
        float_rung(route, quantity),
        Rung(in_floats, fewest_rows=0 if is_large else float_rung(route, quantity, 2).fewest_rows),
        ball_rung(route, quantity)._replace(attempt=in_balls),
    ]
