"""The one ladder. Every number that the library gives has climbed it until its error was small enough.

A rung takes the rows that are still open, and returns their answers and which of those are good. Rows and answers
are arrays, or records such as `Rows` and `Settled` that are indexed by row as arrays are.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.cache import counters
from wickgraph.runtime.errors import UNSETTLED, LimitError, cause_of, in_row, row_error

FLOAT_BITS = 53
ROW_SECONDS = 600  # for a row on a slow rung, unless the caller sets a time limit


class Outcome(NamedTuple):
    answers: Any  # one for each row, or None if none is good
    good: Array


class Rung(NamedTuple):
    attempt: Callable[[Any], Outcome]
    bits: int = FLOAT_BITS  # it is left out if the caller allows fewer
    counter: str | None = None  # counts the rows that it settles
    fewest_rows: float = 0  # for fewer open rows it is not worth its set-up
    suits: Callable[[Any], Array] | None = None  # which rows are worth trying, if not all
    is_slow: bool = False  # it then gets one row at a time, each under a time limit


def none_good(rows: Any) -> Outcome:
    return Outcome(None, np.zeros(len(rows), bool))


def all_good(answers: Any) -> Outcome:
    return Outcome(answers, np.ones(len(answers), bool))


@contextmanager
def renumbered(places: Ints) -> Iterator[None]:
    """Make an error about row r of a part of a batch name row `places[r]`."""
    try:
        yield
    except LimitError as error:
        if "row" not in error.details:
            raise
        open_rows = np.unique(places[error.details["rows"]])
        raise in_row(error, places[error.details["row"]], rows=open_rows.tolist()) from None


class Gathered:
    """The good answers so far, from outcomes for parts of a batch."""

    def __init__(self, count: int) -> None:
        self.answers: Any = None
        self.good = np.zeros(count, bool)

    def add(self, places: Ints, outcome: Outcome) -> None:
        if not outcome.good.any():
            return
        if self.answers is None and len(places) == len(self.good):
            self.answers = outcome.answers
        else:
            if self.answers is None:  # any answer will do to make room for the others
                self.answers = outcome.answers[np.zeros(len(self.good), np.int64)]
            self.answers[places[outcome.good]] = outcome.answers[outcome.good]
        self.good[places[outcome.good]] = True


def climb(rows: Any, rungs: Iterable[Rung], may_fail: bool = False, company: int = 0) -> Outcome:
    """Send the rows up the rungs. This alone handles progress, limits, counters and failure.

    With `may_fail`, rows may be left open. `company` is the size of a larger batch that shares the rungs' set-up.
    """
    count, limits = len(rows), budget.current()
    found, told = Gathered(count), 0.0

    def tell(settled: float) -> None:
        nonlocal told
        if limits.progress and settled > told:
            limits.progress((told := settled) / count)

    def failure(code: str, cause: str, row: int) -> LimitError:
        return row_error(LimitError, code, UNSETTLED, row, cause, rows=np.flatnonzero(~found.good).tolist())

    def attempt(rung: Rung, places: Ints) -> None:
        changes: dict[str, Any] = {}
        if limits.progress:
            before = found.good.sum()
            changes["progress"] = lambda fraction: tell(before + fraction * len(places))
        if rung.is_slow and limits.deadline == math.inf:
            changes["deadline"] = budget.after(ROW_SECONDS)
        try:
            with budget.changed(**changes) if changes else nullcontext():
                budget.checkpoint()
                outcome = rung.attempt(rows if len(places) == count else rows[places])
        except LimitError as error:
            if not (rung.is_slow or "row" in error.details):
                raise
            # A rung for one row may have climbed with rows of its own.
            raise failure(error.code, cause_of(error), places[error.details["row"] if len(places) > 1 else 0]) from None
        found.add(places, outcome)
        if rung.counter:
            counters[rung.counter] += int(outcome.good.sum())
        if limits.progress:
            tell(found.good.sum())

    for rung in rungs if count else ():
        places = np.flatnonzero(~found.good)
        if rung.bits <= limits.max_bits and max(len(places), company) >= rung.fewest_rows:
            if rung.suits is not None:
                places = places[np.broadcast_to(rung.suits(rows[places]), len(places))]
            for part in places[:, None] if rung.is_slow or len(places) == 0 else [places]:
                attempt(rung, part)
        if found.good.all():
            break
    else:
        if count and not may_fail:
            raise failure(
                "precision_limit", "float64 is not enough. Raise the limit on precision.", int(found.good.argmin())
            )
    return Outcome(found.answers, found.good)
