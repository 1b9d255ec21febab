"""Which vertex and which values of its edges each entry of a row of tables belongs to."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.combinatorics.parity import first_contradiction
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, lists_by_key, starts_of
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.errors import both_signs
from wickgraph.topology.graph import Graph

_ULPS_OF_A_ZERO = 16  # of the terms of an entry that cancels; the weights as floats do not say more


def without_false_signs(xp: Any, tables: Any, term_sizes: Any, epsilon: float) -> Any:
    """An entry whose terms cancel may fall below 0 only because its weights were rounded. It is then 0."""
    return xp.where((tables < 0) & (-tables <= _ULPS_OF_A_ZERO * epsilon * term_sizes), 0, tables)


class Layout:
    """`ends` and `digits` are [entry, place in its table], and -1 fills them up."""

    def __init__(self, graph: Graph, alphabet: int) -> None:
        self.graph, self.alphabet = graph, alphabet
        vertex_of_end = graph.edge_indices.ravel()
        degrees = np.bincount(vertex_of_end, minlength=graph.vertex_count)
        self.starts = starts_of(alphabet**degrees)
        require_memory(64 * int(self.starts[-1]) * int(degrees.max(initial=1)), "The states of these tables")
        self.vertex, state = enumerate_runs(alphabet**degrees)
        self.ends = lists_by_key(vertex_of_end, np.arange(len(vertex_of_end)), graph.vertex_count)[self.vertex]
        self._steps = alphabet ** np.maximum(degrees[self.vertex, None] - 1 - np.arange(self.ends.shape[1]), 0)
        self.digits = np.where(self.ends < 0, -1, state[:, None] // self._steps % alphabet)

    @cached_property
    def patterns(self) -> Ints:
        """The entries, as `agree_with` takes them."""
        return np.where(self.ends < 0, -1, self.digits * self.graph.edge_count + (self.ends >> 1))

    @cached_property
    def by_value(self) -> Ints:
        """[edge, value, entry]: the entries of an edge's first vertex in which it has this value."""
        entry, place = np.nonzero((self.ends >= 0) & (self.ends % 2 == 0))
        keys = (self.ends[entry, place] >> 1) * self.alphabet + self.digits[entry, place]
        lists = lists_by_key(keys, entry, self.graph.edge_count * self.alphabet)
        return lists.reshape(self.graph.edge_count, self.alphabet, lists.shape[1])

    def agreeing(self, given: Array) -> Array:
        """Give [row, entry] which entries agree with the evidence at the first ends of their edges."""
        at_ends = np.full((len(given), 2 * self.graph.edge_count + 1), -1, np.int8)
        at_ends[:, :-1:2] = given
        wanted = at_ends[:, self.ends]
        return np.asarray(((wanted < 0) | (wanted == self.digits)).all(axis=2))

    def chosen(self, states: Array) -> Ints:
        """Give [state, vertex] the entries that whole states pick."""
        ends, steps = self.ends[self.starts[:-1]], self._steps[self.starts[:-1]]
        return np.asarray(self.starts[:-1] + (np.pad(states, ((0, 0), (0, 1)))[:, ends >> 1] * steps).sum(axis=2))

    def _with_each_value(self, place: int) -> Ints:
        """Give [entry, value]: the entries that differ from each only in the value at this place."""
        changes = (np.arange(self.alphabet) - self.digits[:, place, None]) * self._steps[:, place, None]
        return np.asarray(np.arange(len(self.ends))[:, None] + changes * (self.ends[:, place, None] >= 0))

    def transformed(
        self, xp: Any, rows: Any, side: int, matrices: Any, cast: Callable[[Array], Any] = np.asarray
    ) -> Any:
        """Multiply [..., entry] at the first or the second end of each edge by its matrix of [edge, new, old]."""
        size = self.alphabet
        flat = xp.concatenate([matrices.reshape(-1), cast(np.array([1, 0]))])
        for place, (ends, digits) in enumerate(zip(self.ends.T, self.digits.T, strict=True)):
            cells = ((ends >> 1) * size + digits)[:, None] * size + np.arange(size)
            unchanged = np.where(np.arange(size) == np.maximum(digits, 0)[:, None], -2, -1)
            factors = flat[np.where(((ends >= 0) & (ends % 2 == side))[:, None], cells, unchanged)]
            rows = (rows[..., self._with_each_value(place)] * factors).sum(axis=-1)
        return rows

    def overlaps(self, first: Array, second: Array) -> Array:
        """Give [row, edge, value, value]: two rows' tables at each edge's second end, summed over their other ends."""
        sums = np.zeros(
            (len(second), self.graph.edge_count, self.alphabet, self.alphabet), np.result_type(first, second)
        )
        for place, (ends, digits) in enumerate(zip(self.ends.T, self.digits.T, strict=True)):
            own = np.flatnonzero((ends >= 0) & (ends % 2 == 1))
            products = first[:, own, None] * second[:, self._with_each_value(place)[own]]
            np.add.at(sums, (np.arange(len(sums))[:, None], ends[own] >> 1, digits[own]), products)
        return sums

    def require_one_sign(self, tables: Array) -> None:
        """All states have one sign if each entry's is a product of one for its vertex and one for each value."""
        count = self.graph.vertex_count
        for row in np.flatnonzero((tables < 0).any(axis=1)).tolist():
            used = np.flatnonzero(tables[row])
            values = np.where(
                self.ends[used] < 0, -1, count + (self.ends[used] >> 1) * self.alphabet + self.digits[used]
            )
            unknowns = ([each for each in own if each >= 0] for own in np.c_[self.vertex[used], values].tolist())
            if (fault := first_contradiction(zip(unknowns, tables[row, used] < 0, strict=True))) is not None:
                vertex = self.vertex[used[: fault + 1][tables[row, used[: fault + 1]] < 0][-1]]
                raise both_signs(row, f"the table of vertex {self.graph.vertices[vertex]!r}")
