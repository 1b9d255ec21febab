"""The probability that several edges are all 1, or that several vertices have one state, as a ratio of sums."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from wickgraph.accuracy.rows import GivenRows
from wickgraph.models.asking import Asking, Question
from wickgraph.models.result import Result, ratio_of
from wickgraph.models.solver import StatePartT, StateSolver
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints

_FEWEST_FOR_MARGINALS = 3  # lists that differ only in their last member


def _by_first_members(lists: Ints, count: int) -> dict[tuple[int, ...], list[tuple[int, int]]]:
    """Group the lists by all but their rarest member, which comes with each list's number. -1 stands for none."""
    uses, groups = np.bincount(lists.ravel(), minlength=count + 1), defaultdict(list)
    for number, own in enumerate(lists.tolist()):
        *first, last = sorted(set(own) - {count}, key=lambda place: (-uses[place], place)) or [-1]
        groups[tuple(first)].append((number, last))
    return groups


class EventSolver(StateSolver[StatePartT]):
    """A model whose correlations are probabilities. It needs only ln Z and marginals under evidence."""

    has_cheap_marginals = True  # whether all of them together cost about what a few values of ln Z do

    @property
    def shared_values(self) -> tuple[int, ...]:
        """The values that a correlation asks all members of a list to have, one of them or another."""
        return (1,)

    def _under(
        self, question: Question, rows: GivenRows, places: tuple[int, ...], value: int, asked: frozenset[str]
    ) -> tuple[Result, Array]:
        """Evaluate with these further values fixed. Also say [row] whether the rows' own evidence allows them."""
        own = self.evidence(rows)
        given = np.full((1, self.space.axis.count), self.space.free, np.int8) if own is None else own.copy()
        columns = np.array(places, np.int64)
        agrees = np.asarray(np.isin(given[:, columns], (value, self.space.free)).all(axis=1))
        given[np.ix_(agrees, columns)] = value
        fixed = replace(rows, given=given, directions=None)
        return super().evaluate(question._replace(has_evidence=True), fixed, Asking(asked)), agrees

    def _chances(
        self, question: Question, rows: GivenRows, whole: Result, first: tuple[int, ...], lasts: list[int], value: int
    ) -> Array:
        """Give [row, last] the chance that the first members and each last one have this value."""
        if self.has_cheap_marginals and len(lasts) >= _FEWEST_FOR_MARGINALS and min(lasts) >= 0:
            result, agrees = self._under(question, rows, first, value, frozenset(["marginals"]))
            if (result.sign[whole.sign != 0] != 0).all():  # with signs, a part of a sum of 0 need not be 0
                marginals = np.asarray(result.marginals)[:, lasts]
                chances = marginals if marginals.ndim == 2 else marginals[..., value]
                return np.asarray((ratio_of(result, whole, "correlations") * agrees)[:, None] * chances)
        found = {}
        for last in set(lasts):
            result, agrees = self._under(question, rows, (*first, last) if last >= 0 else (), value, frozenset())
            found[last] = (
                ratio_of(result, whole, "correlations") * agrees / (1 if last >= 0 else len(self.shared_values))
            )
        return np.stack([found[last] for last in lasts], axis=1)

    def evaluate(self, question: Question, rows: GivenRows, asking: Asking) -> Result:
        whole = super().evaluate(question, rows, asking)
        if asking.products is None:
            return whole
        budget.require_memory(16 * len(rows) * len(asking.products), "These correlations")
        chances = np.zeros((len(rows), len(asking.products)), np.result_type(whole.sign, float))
        groups = _by_first_members(asking.products, self.space.axis.count)

        def fill(firsts: list[tuple[int, ...]]) -> None:
            numbers, lasts = map(list, zip(*groups[firsts[0]], strict=True))
            for value in self.shared_values:
                chances[:, numbers] += self._chances(question, rows, whole, firsts[0], lasts, value)

        workers.map_chunks(fill, workers.chunks_of(list(groups) if len(rows) else [], 1))
        return replace(whole, correlations=chances)
