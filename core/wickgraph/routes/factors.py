"""A model as a product of small tables, each entry of which is a constant or stands for one of a row's weights."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array, Ints

_WIDEST_RULE = 4  # ends in one table


class Entries(NamedTuple):
    """Each is coefficient x weight[source], or for logarithms coefficient x exp(power x weight[source])."""

    coefficients: Ints
    sources: Ints  # -1 where there is no weight
    powers: Ints


class Factors:
    """A factor graph. Variable v takes `sizes[v]` values, and each table depends on the variables of its scope."""

    def __init__(self, sizes: Sequence[int], logarithmic: bool = False) -> None:
        self.sizes = list(sizes)
        self.logarithmic = logarithmic
        self.scopes: list[tuple[int, ...]] = []
        self._tables: list[Array] = []

    def add(self, scope: Sequence[int], coefficients: Any = 1, sources: Any = -1, powers: Any = 1) -> None:
        """Each part is one number or the whole table, flat. A variable may occur twice, as that of a loop does."""
        shape, distinct = [self.sizes[variable] for variable in scope], list(dict.fromkeys(scope))
        table = np.empty((3, int(np.prod(shape))), np.int64)
        table[0], table[1], table[2] = coefficients, sources, powers
        if len(distinct) < len(scope):
            axes = [1 + distinct.index(variable) for variable in scope]
            table = np.einsum(table.reshape(3, *shape), [0, *axes], list(range(1 + len(distinct)))).reshape(3, -1)
        self.scopes.append(tuple(distinct))
        self._tables.append(table)

    def add_rule(
        self,
        ends: Sequence[tuple[int, Sequence[int]]],
        combine: Callable[[int, int], int],
        states: range,
        accepted: Any,
        *,
        widest: int = _WIDEST_RULE,
    ) -> None:
        """An end is a variable, and the state that each of its values stands for. From 0, they must combine to
        one that is `accepted`. More than `widest` ends are taken a few at a time, by way of new variables."""

        def combined(some: Sequence[tuple[int, Sequence[int]]]) -> list[int]:
            return [reduce(combine, choice, 0) for choice in product(*(meanings for _, meanings in some))]

        while len(ends) > widest:
            self.sizes.append(len(states))
            taken, ends = ends[:3], [(len(self.sizes) - 1, states), *ends[3:]]
            self.add(
                [*(variable for variable, _ in taken), ends[0][0]], np.equal.outer(combined(taken), states).ravel()
            )
        self.add([variable for variable, _ in ends], np.isin(combined(ends), accepted))

    def finished(self) -> Entries:
        """All entries, table by table. Tables of ones are added, since a sum needs two tables to happen between."""
        holders = np.bincount([variable for scope in self.scopes for variable in scope], minlength=len(self.sizes))
        for variable in np.repeat(np.arange(len(holders)), np.maximum(2 - holders, 0)).tolist():
            self.add([variable])
        self.add([])
        return self.entries()

    def entries(self) -> Entries:
        return Entries(*np.concatenate([np.zeros((3, 0), np.int64), *self._tables], axis=1))


def ends_at_vertices(vertex_count: int, edges: Ints) -> list[list[int]]:
    """In order of edge index."""
    ends: list[list[int]] = [[] for _ in range(vertex_count)]
    for end, vertex in enumerate(edges.ravel().tolist()):
        ends[vertex].append(end)
    return ends
