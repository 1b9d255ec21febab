"""The order in which to multiply tables and sum out their variables: the cheapest of several."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import opt_einsum
from scipy.sparse import csgraph

from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.dissection import elimination_order
from wickgraph.topology.embedding import adjacency

HOPELESS_SECONDS = 1e30
_STEP_SECONDS, _ENTRY_SECONDS, _PRODUCT_SECONDS = 2e-5, 2e-9, 1e-10
_TERM_SECONDS, _ROW_SECONDS = 3e-9, 1e-4  # in loops
_STEPS_BETWEEN_CHECKPOINTS = 64
_MOST_FOR_GREEDY = 400  # tables


@dataclass(frozen=True)
class Order:
    steps: list[tuple[int, int, frozenset[int]]]  # two tables and what is summed; the result gets the next number
    seconds: float  # for a row, beside `overhead`
    largest: float  # entries of a table
    total: float  # entries of all tables
    roundings: float  # that one term of Z meets
    terms: float  # products in all

    @property
    def overhead(self) -> float:
        """The seconds that rows share."""
        return len(self.steps) * _STEP_SECONDS

    def suits_loops(self, rows: int) -> bool:
        """Say whether compiled loops over single entries would be quicker than a matrix product for each step."""
        return rows * (self.terms * _TERM_SECONDS + _ROW_SECONDS) < rows * self.seconds + self.overhead


class _TooCostly(Exception):
    pass


class _Rehearsal:
    """A contraction on scopes alone."""

    def __init__(self, scopes: Sequence[tuple[int, ...]], sizes: Sequence[int], most_seconds: float) -> None:
        self.sizes, self.most_seconds = sizes, most_seconds
        self.scopes = dict(enumerate(map(frozenset, scopes)))
        self._first_holders: list[list[int]] = [[] for _ in sizes]
        for table, scope in self.scopes.items():
            for variable in scope:
                self._first_holders[variable].append(table)
        self.uses = Counter(dict(enumerate(map(len, self._first_holders))))
        self.successors = list(range(len(scopes)))  # the table that each has gone into, or itself
        self.steps: list[tuple[int, int, frozenset[int]]] = []
        self.count, self.seconds, self.roundings = len(scopes), 0.0, 0.0
        self.terms = 0.0
        self.entries = [self._size(scope) for scope in self.scopes.values()]

    def _size(self, scope: frozenset[int]) -> float:
        return math.prod(map(self.sizes.__getitem__, scope), start=1.0)

    def _latest(self, table: int) -> int:
        while (later := self.successors[table]) != table:
            self.successors[table], table = self.successors[later], later
        return table

    def holders(self, variable: int) -> list[int]:
        """The tables that have it now. If it has been summed, the one that it went into."""
        return list(set(map(self._latest, self._first_holders[variable])))

    def merge(self, first: int, second: int) -> int:
        if self.count % _STEPS_BETWEEN_CHECKPOINTS == 0:
            checkpoint()
        one, other = self.scopes.pop(first), self.scopes.pop(second)
        self.uses.subtract(shared := one & other)
        summed = frozenset([variable for variable in shared if self.uses[variable] == 1])
        self.scopes[self.count] = (one | other) - summed
        self.successors[first] = self.successors[second] = self.count
        self.successors.append(self.count)
        size, terms = self._size(self.scopes[self.count]), self._size(summed)
        self.seconds += _ENTRY_SECONDS * (self.entries[first] + self.entries[second] + size)
        self.seconds += _PRODUCT_SECONDS * size * terms
        if self.seconds > self.most_seconds:
            raise _TooCostly
        self.roundings += min(terms, 8 * math.sqrt(terms))
        self.terms += size * terms
        self.entries.append(size)
        self.steps.append((first, second, summed))
        self.count += 1
        return self.count - 1

    def merge_all(self, tables: Sequence[int]) -> None:
        """The smallest first."""
        waiting = sorted((self.entries[table], table) for table in tables)
        while len(waiting) > 1:
            merged = self.merge(heapq.heappop(waiting)[1], heapq.heappop(waiting)[1])
            heapq.heappush(waiting, (self.entries[merged], merged))

    def finish(self) -> Order:
        self.merge_all(list(self.scopes))
        return Order(self.steps, self.seconds, max(self.entries), sum(self.entries), self.roundings, self.terms)


def _eliminations(scopes: Sequence[tuple[int, ...]], count: int) -> Iterator[list[int]]:
    """Orders of the variables: for bands, by nested dissection, and as the caller numbered them or the tables."""
    if pairs := [pair for scope in scopes for pair in combinations(scope, 2)]:
        matrix = adjacency(count, np.array(pairs))
        yield csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True).tolist()
        yield elimination_order(count, np.array(pairs))
    yield list(range(count))
    last = {variable: table for table, scope in enumerate(scopes) for variable in scope}
    yield sorted(last, key=last.__getitem__)


def _greedy(rehearsal: _Rehearsal) -> None:
    live = list(rehearsal.scopes)
    scopes = [frozenset(map(str, rehearsal.scopes[table])) for table in live]
    sizes = {str(variable): size for variable, size in enumerate(rehearsal.sizes)}
    for places in opt_einsum.paths.greedy(scopes, frozenset(), sizes):
        rehearsal.merge_all([live.pop(place) for place in sorted(places, reverse=True)])
        live.append(rehearsal.count - 1)


def contraction_order(scopes: Sequence[tuple[int, ...]], sizes: Sequence[int]) -> Order | None:
    """Every variable must be in two scopes or more. None if all orders are hopeless."""
    best: Order | None = None
    for variables in [*_eliminations(scopes, len(sizes)), None]:
        if best and (best.seconds < best.overhead / 100 or (variables is None and len(scopes) > _MOST_FOR_GREEDY)):
            break
        rehearsal = _Rehearsal(scopes, sizes, best.seconds if best else HOPELESS_SECONDS)
        try:
            if variables is None and best:
                _greedy(rehearsal)
            for variable in variables or ():
                rehearsal.merge_all(rehearsal.holders(variable))
            best = rehearsal.finish()
        except _TooCostly:
            continue
    return best
