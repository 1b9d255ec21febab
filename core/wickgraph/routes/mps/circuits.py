"""From a planar factor graph to circuits that sweep it.

If no table has more than two variables, those are the vertices of the plane graph, and a site holds a vertex that
still has edges in the line. Otherwise each variable must join two tables, and a site holds one that the line cuts.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from wickgraph.combinatorics.plane_orders import Step, sweep_steps, two_heights
from wickgraph.kernel.chains import Circuit
from wickgraph.routes.factors import Factors
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, starts_of
from wickgraph.runtime.errors import NotPlanarError, WickgraphError
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.planarity import plane_embedding


@dataclass(frozen=True, eq=False)
class Sweep:
    """An entry of a gate is its coefficient times its terms: their exponential, or else the one weight that it has."""

    circuit: Circuit
    coefficients: Array  # [entry]
    terms: csr_array  # [entry, weight]; the last column stands for no weight
    decided: list[tuple[list[int], Array]]  # for each gate, its variables and their values [entry, variable]


class _Shape(NamedTuple):
    """What gates have in common whose variables are arranged alike."""

    digits: Array  # [entry, variable]
    inputs: Ints
    outputs: Ints
    cells: Ints  # [table, entry]


@lru_cache(256)
def _shape(size: int, count: int, lists: tuple[tuple[int, ...], ...]) -> _Shape:
    """`lists` holds the variables of the inputs, of the outputs, and of each table."""
    budget.require_memory(16 * size**count * (count + len(lists)), "A vertex of this model")
    digits = np.indices((size,) * count).reshape(count, size**count).T
    numbers = np.array([digits[:, own] @ size ** np.arange(len(own))[::-1] for own in lists], np.int64)
    return _Shape(digits.astype(np.int8), numbers[0], numbers[1], numbers[2:])


class _Writer:
    def __init__(self, factors: Factors) -> None:
        self._factors, self._size = factors, max(factors.sizes, default=2)
        self._starts = starts_of(np.array([self._size ** len(scope) for scope in factors.scopes]))
        self.sites: list[int] = []  # the variable of each
        self._gates: list[tuple[int, int, int]] = []
        self._shapes: list[_Shape] = []
        self._cells: list[Ints] = []
        self._variables: list[list[int]] = []

    def add(self, position: int, count: int, outputs: list[int], tables: Sequence[int]) -> None:
        """Replace so many sites. A gate that would take or leave none passes a neighbour through."""
        if len(self.sites) > count and not (count and outputs):
            is_last = position + count == len(self.sites)
            outputs = [self.sites[position - 1], *outputs] if is_last else [*outputs, self.sites[position + count]]
            position, count = position - is_last, count + 1
        lists = [self.sites[position : position + count], outputs, *(self._factors.scopes[each] for each in tables)]
        numbers: dict[int, int] = {}
        numbered = tuple(tuple(numbers.setdefault(each, len(numbers)) for each in own) for own in lists)
        self._shapes.append(shape := _shape(self._size, len(numbers), numbered))
        self._gates.append((position, count, len(outputs)))
        self._cells.append((shape.cells + self._starts[list(tables), None]).T)
        self._variables.append(list(numbers))
        self.sites[position : position + count] = outputs

    def finished(self) -> Sweep:
        entries, starts = self._factors.entries(), starts_of(np.array(list(map(len, self._cells))))
        inputs, outputs = (np.concatenate([shape[part] for shape in self._shapes]) for part in (1, 2))
        circuit = Circuit(self._size, np.array(self._gates, np.int64), starts, inputs, outputs)
        cells = np.concatenate([own.ravel() for own in self._cells])
        owners = np.arange(starts[-1]).repeat(np.repeat([own.shape[1] for own in self._cells], np.diff(starts)))
        coefficients, width = np.ones(starts[-1]), entries.sources.max(initial=-1) + 2
        np.multiply.at(coefficients, owners, entries.coefficients[cells])
        terms = csr_array((entries.powers[cells] * 1.0, (owners, entries.sources[cells] % width)), (starts[-1], width))
        return Sweep(
            circuit,
            coefficients,
            terms,
            [(own, shape.digits) for own, shape in zip(self._variables, self._shapes, strict=True)],
        )


def _in_the_plane(count: int, edges: Iterable[Sequence[int]]) -> Embedding:
    if (embedding := plane_embedding(count, np.array(list(edges), np.int64).reshape(-1, 2))) is None:
        message = 'method: "mps" needs a planar graph, and this is none. Use method="auto" (--method auto).'
        raise NotPlanarError("not_planar", message)
    return embedding


class _OverVariables:
    """The edges of the line that come from one vertex share a site, as long as they stand together."""

    def __init__(self, factors: Factors) -> None:
        self._tables: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for table, scope in enumerate(factors.scopes):
            self._tables[tuple(sorted(scope))].append(table)
        self._links = [scope for scope in self._tables if len(scope) == 2]
        self.embedding = _in_the_plane(len(factors.sizes), self._links)

    def write(self, writer: _Writer, steps: Iterable[Step]) -> None:
        writer.add(0, 0, [], self._tables[()])
        shares: list[int] = []  # how many edges of the line each site has
        for vertex, position, lower, upper in steps:
            first, before = 0, position
            while first < len(shares) and before >= shares[first]:
                first, before = first + 1, before - shares[first]
            after = sum(shares[first : first + len(lower)]) - before - len(lower)
            left, right = (
                writer.sites[first : first + 1] * bool(before),
                writer.sites[first + len(lower) - 1 : first + len(lower)] * bool(after),
            )
            tables = [self._tables[self._links[edge]] for edge in lower]
            last = [*[vertex] * bool(upper), *right]
            firsts = [*self._tables[(vertex,)], *(table for own in tables[:2] for table in own)]
            writer.add(first, len(lower[:2]), [*left, *(last if len(lower) <= 2 else [vertex])], firsts)
            for number in range(2, len(lower)):
                writer.add(first + len(left), 2, last if number == len(lower) - 1 else [vertex], tables[number])
            shares[first : first + len(lower)] = filter(None, (before, len(upper), after))


class _OverTables:
    """Further tables of one variable follow the gate that has made its site."""

    def __init__(self, factors: Factors) -> None:
        holders: list[list[int]] = [[] for _ in factors.sizes]
        for table in sorted(range(len(factors.scopes)), key=lambda table: -len(factors.scopes[table])):
            for variable in factors.scopes[table]:
                holders[variable].append(table)
        self._further = [own[2:] for own in holders]
        if any(len(factors.scopes[table]) > 1 for own in self._further for table in own) or len(set(factors.sizes)) > 1:
            message = (
                'method: "mps" needs tables that meet only in pairs, on edges with one alphabet. Use method="auto".'
            )
            raise WickgraphError("invalid_method", message)
        self._is_further = {table for own in self._further for table in own}
        self.embedding = _in_the_plane(len(factors.scopes), (own[:2] for own in holders))

    def write(self, writer: _Writer, steps: Iterable[Step]) -> None:
        for table, position, lower, upper in steps:
            if table not in self._is_further:
                writer.add(position, len(lower), upper, [table])
            for place, variable in reversed(list(enumerate(upper, position))):
                for further in self._further[variable]:
                    writer.add(place, 1, [variable], [further])


def two_sweeps(factors: Factors) -> list[Sweep]:
    """Give sweeps in two directions."""
    factors.finished()
    is_pairwise = factors.logarithmic and all(len(scope) <= 2 for scope in factors.scopes)
    plane = _OverVariables(factors) if is_pairwise else _OverTables(factors)
    heights, outer_end = two_heights(plane.embedding)
    writers = [_Writer(factors) for _ in heights]
    for writer, own in zip(writers, heights, strict=True):
        plane.write(writer, sweep_steps(plane.embedding, own, outer_end))
    return [writer.finished() for writer in writers]
