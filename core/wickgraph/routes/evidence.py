"""A factor graph with some of its variables fixed.

The tables that are left get a weight for each entry, which a row gathers from the model's own by its evidence. So
rows that fix the same variables share one route, whatever the values.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from wickgraph.accuracy.reduction import Reduction
from wickgraph.inputs.numbers import Weights
from wickgraph.routes.choice import Family
from wickgraph.routes.factors import Entries, Factors
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, digest_of, enumerate_runs, starts_of
from wickgraph.runtime.cache import topologies


class Restriction:
    """The first variables of the factors are the model's state, and `is_given` is about those."""

    def __init__(self, factors: Factors, is_given: Array) -> None:
        self.is_logarithmic = factors.logarithmic
        self._entries = factors.entries()
        is_free = np.pad(~is_given, (0, len(factors.sizes) - len(is_given)), constant_values=True)
        number, self.free_count = (np.cumsum(is_free) - 1).tolist(), int(np.sum(~is_given))
        self.sizes = np.array(factors.sizes, np.int64)[is_free].tolist()
        self.scopes: list[tuple[int, ...]] = []
        offsets, steps, start = [np.zeros(0, np.int64)], [], 0
        for table, scope in enumerate(factors.scopes):
            budget.checkpoint()
            shape = [factors.sizes[variable] for variable in scope]
            places = start + np.arange(math.prod(shape)).reshape(shape)
            offsets.append(np.ravel(places[tuple(slice(None) if is_free[each] else 0 for each in scope)]))
            steps += [
                (math.prod(shape[axis + 1 :]), each, table) for axis, each in enumerate(scope) if not is_free[each]
            ]
            self.scopes.append(tuple(number[each] for each in scope if is_free[each]))
            start += places.size
        self.starts = starts_of(np.array(list(map(len, offsets[1:])), np.int64))
        self._offsets = np.concatenate(offsets)
        stride, variable, tables = np.array(steps, np.int64).reshape(-1, 3).T
        self._strides = csr_array((stride, (variable, tables)), (len(is_given), len(self.scopes)))
        self.nbytes = 4 * self._entries.sources.nbytes + 200 * len(self.scopes)

    @property
    def entry_count(self) -> int:
        return len(self._offsets)

    def entries_for(self, given: Array) -> Entries:
        """Give [row, entry] the model's entries that these rows of evidence leave."""
        shifts = np.maximum(given, 0).astype(np.int64) @ self._strides
        places = self._offsets + shifts[:, enumerate_runs(np.diff(self.starts))[0]]
        return Entries(*(part[places] for part in self._entries))

    def chosen(self, states: Array) -> Ints:
        """Give [row, table] the entries that these values of the free variables pick."""
        places = np.tile(self.starts[:-1], (len(states), 1))
        for table, scope in enumerate(self.scopes):
            if scope:
                places[:, table] += np.ravel_multi_index(states[:, scope].T, [self.sizes[each] for each in scope])
        return places


def restriction_of(family: Family[Reduction], vertex_count: int, edges: Ints, is_given: Array) -> Restriction:
    key = "restriction", family, digest_of(str(vertex_count), edges, is_given.astype(np.int64))
    return topologies.get(key, lambda: Restriction(family.factors(vertex_count, edges), is_given))


def gathered(values: Array, entries: Entries, is_logarithmic: bool, constant: int) -> Array:
    """Give [row, entry] for [row, weight]. An entry that stands for no weight gets the constant."""
    padded = np.c_[values, np.full(len(values), constant, values.dtype)]
    found = np.take_along_axis(padded, entries.sources, axis=1)
    return np.asarray(found if is_logarithmic else found * entries.coefficients)


def scattered(derivatives: Array, entries: Entries, is_logarithmic: bool, count: int) -> Array:
    """Turn [row, entry] derivatives into those by `count` weights."""
    by_entry = derivatives[:, : entries.sources.shape[1]] * (1 if is_logarithmic else entries.coefficients)
    totals = np.zeros((len(derivatives), count + 1), derivatives.dtype)
    np.add.at(totals, (np.arange(len(totals))[:, None], entries.sources), by_entry)
    return totals[:, :-1]


@dataclass(frozen=True)
class Restricted(Family[Reduction]):
    """The tables that are left. With `has_probes`, each value of a free variable of the state gets one more weight,
    which changes nothing and whose slope is that value's probability."""

    restriction: Restriction = field(compare=False)
    key: tuple[Family[Reduction], bytes]
    masks: bytes  # for logarithms: a truth value for each entry that is 0
    has_probes: bool = False

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        own = self.restriction
        factors, is_masked = Factors(own.sizes, own.is_logarithmic), np.frombuffer(self.masks, bool)
        for scope, start, stop in zip(own.scopes, own.starts, own.starts[1:], strict=False):
            factors.add(scope, ~is_masked[start:stop], np.arange(start, stop))
        for variable in range(own.free_count * self.has_probes):
            size = own.sizes[variable]
            factors.add([variable], 1, own.entry_count + variable * size + np.arange(size))
        return factors

    def with_probes(self, weights: Weights) -> Weights:
        count = sum(self.restriction.sizes[: self.restriction.free_count])
        probes = np.full((1, count), 0.0 if self.restriction.is_logarithmic else 1.0)
        return weights.extended(Weights(probes, probes))
