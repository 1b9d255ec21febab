"""ln Z over that of the Wick model, expanded in the number of vertices that take their residual.

In Grassmann variables a table is exp(W) (1 + O), with O = exp(-W) R for the residual R. Each term is a mean of one
or two such O, which Wick's theorem gives from the propagator C = -H^-1 between their ends. Two odd ones also need a
string of flipped edges between them, as two monomers do. It runs along the right side of a shortest path.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph, csr_array
from scipy.sparse.linalg import splu

from wickgraph.inference.approximation.wick_theorem import means_with_a_string, polynomial_means
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.vertex_tables import Block
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding, adjacency
from wickgraph.topology.orientation import orient

ALL_PAIRS_UP_TO = 100  # vertices
REACH = 4  # edges between the vertices of a pair, on larger graphs
_SOURCES_AT_ONCE = 512
_COLUMNS_AT_ONCE = 8  # with more, BLAS starts threads of its own, which stall these
_NUMBERS_AT_ONCE = 1 << 19
_SKEW_TOLERANCE = 1e-11
_SKEW_STRIDE = 7  # between the rows of a patch that are compared with their columns
_LARGEST_TERM = 0.12  # on random grids, larger ones make the estimate worse more often than better


class _Pair(NamedTuple):
    first: int
    second: int
    string: list[int]  # an end of each edge that it crosses
    sign: int  # that the path itself has in the Grassmann integral


class Terms(NamedTuple):
    singles: Array  # what each vertex adds to ln Z
    pairs: Array  # and each pair
    by_vertex: Array  # [even or odd, vertex]: the slope of their sum by ln of a factor on that part of the residual
    by_edge: Array  # and by ln of a factor on the states that use the edge


def _factors(matrix: csr_array) -> Any:
    """The rows of each edge's two ends are swapped, so that the bonds are the pivots."""
    swapped = matrix[np.arange(matrix.shape[0]) ^ 1].tocsc()
    return splu(swapped, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)


def _solutions(factors: Any, sources: Any, rows: Ints) -> Array:
    """Give these rows of the solution for each of [source, end], which may be sparse."""
    solutions, swap = np.zeros((sources.shape[0], len(rows))), np.arange(sources.shape[1]) ^ 1
    for start in range(0, len(solutions), _COLUMNS_AT_ONCE):
        budget.checkpoint()
        some = sources[start : start + _COLUMNS_AT_ONCE]
        some = some if isinstance(some, np.ndarray) else some.toarray()
        solutions[start : start + len(some)] = factors.solve(some.take(swap, axis=1).T).T.take(rows, axis=1)
    return solutions


class Expansion:
    """`tables` are gauged, and scaled so that their empty states weigh 1."""

    def __init__(self, embedding: Embedding, blocks: list[Block], tables: list[Array]) -> None:
        self.embedding, count = embedding, len(embedding.ends)
        self.around = [run.tolist() for run in np.split(embedding.ends, embedding.starts[1:-1])]
        self.bonds = np.outer(orient(embedding).edge_signs, [1, -1]).ravel()  # H from each end to the other
        self.operators: dict[int, Array] = {}
        values, places = [self.bonds[::2]], [np.arange(count).reshape(-1, 2)]
        for block, table in zip(blocks, tables, strict=True):
            pairs = table[:, vertex_tables.pair_states(block.degree)]
            residual = table - vertex_tables.wick_table(np, block.degree, pairs)
            operators = vertex_tables.times_wick_table(block.degree, -pairs, residual)
            self.operators |= zip(block.vertices.tolist(), operators, strict=True)
            values.append(pairs.ravel())
            places.append(block.ends[:, np.transpose(np.triu_indices(block.degree, 1))].reshape(-1, 2))
        upper = coo_array((np.concatenate(values), tuple(np.concatenate(places).T)), (count, count))
        self._matrix = (upper.T - upper).tocsr()
        self._solver = _factors(self._matrix)

    def _columns(self, columns: Ints, rows: Ints) -> Array:
        """Give the propagator's [column, row], by solving on the whole graph."""
        units = csr_array((-np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), len(self.bonds)))
        return _solutions(self._solver, units, rows)

    def propagator(self, ends: Ints) -> Array:
        """Give it among the ends of some edges, in rising order.

        Only the columns of the ends just outside need the whole graph. With their entries known, the equations of the
        ends inside close among themselves. They can be near singular where the whole is not, so that is checked.
        """
        budget.require_memory(32 * len(ends) ** 2 + 24 * _COLUMNS_AT_ONCE * len(self.bonds), "The corrections")
        if 2 * len(ends) < len(self.bonds):
            own = self._matrix[ends]
            outside = np.setdiff1d(own.indices, ends)
            sources = (own[:, outside] @ self._columns(outside, ends)).T  # the propagator is skew
            sources[np.diag_indices(len(ends))] -= 1
            with suppress(RuntimeError):
                found = _solutions(_factors(own[:, ends]), sources, np.arange(len(ends)))
                rows, columns = found[::_SKEW_STRIDE], found[:, ::_SKEW_STRIDE]
                if np.abs(rows + columns.T).max() <= _SKEW_TOLERANCE * np.abs(rows).max():
                    return found
        return self._columns(ends, ends)

    def _pairs_from(self, source: int, reach: int, vertex_of: list[int], place: list[int]) -> Iterator[_Pair]:
        """With the later vertices, breadth first."""
        waiting, seen = [(source, -1, list[int](), 1, 0)], {source}
        for vertex, entrance, string, sign, distance in waiting:
            around = self.around[vertex]
            if vertex > source:
                yield _Pair(source, vertex, string + around[entrance + 1 :], sign)
            for way_out, end in enumerate(around if distance < reach else ()):
                if (other := vertex_of[end ^ 1]) not in seen:
                    seen.add(other)
                    turn = 1 if entrance < way_out else -1
                    crossed = around[entrance + 1 : way_out] if turn > 0 else around[entrance + 1 :] + around[:way_out]
                    further = sign * turn * int(self.bonds[end])
                    waiting.append((other, place[end ^ 1], string + crossed, further, distance + 1))

    def _terms_from(self, sources: list[int]) -> Terms:
        """Those of these vertices, and of their pairs with later ones."""
        count, vertex_of = self.embedding.vertex_count, self.embedding.vertex_of_end.tolist()
        reach, place = count if count <= ALL_PAIRS_UP_TO else REACH, self.embedding.place.tolist()
        kinds, vertices, crossed = defaultdict(list), set(sources), set[int]()
        for pair in (pair for source in sources for pair in self._pairs_from(source, reach, vertex_of, place)):
            kinds[len(self.around[pair.first]), len(self.around[pair.second]), len(pair.string)].append(pair)
            vertices.add(pair.second)
            crossed.update(pair.string)
        edges = np.unique(np.array([*crossed, *(end for each in vertices for end in self.around[each])], np.int64) >> 1)
        patch, logs = _Patch(self, edges, sorted(vertices)), [np.zeros(0)]
        for (*degrees, length), pairs in kinds.items():
            step = max(1, _NUMBERS_AT_ONCE // (2 ** sum(degrees) + 4 * length**2))
            logs += [patch.add_pairs(pairs[n : n + step]) for n in range(0, len(pairs), step)]
        return patch.finished(sources, np.concatenate(logs))

    def terms(self) -> Terms:
        count = self.embedding.vertex_count
        order = csgraph.reverse_cuthill_mckee(adjacency(count, self.embedding.edges), symmetric_mode=True)
        groups = [order[start : start + _SOURCES_AT_ONCE].tolist() for start in range(0, count, _SOURCES_AT_ONCE)]
        singles, pairs, *slopes = zip(*workers.share_out(self._terms_from, groups, workers.worker_count()), strict=True)
        return Terms(np.concatenate(singles), np.concatenate(pairs), *(np.sum(each, axis=0) for each in slopes))


class _Patch:
    """The terms that need the propagator only among some edges. Their slopes by the other edges are left out."""

    def __init__(self, whole: Expansion, edges: Ints, vertices: list[int]) -> None:
        self._whole, self._edges = whole, edges
        self._ends: Ints = np.stack([2 * edges, 2 * edges + 1], axis=1).ravel()
        self._propagator = whole.propagator(self._ends)
        self._adjoint = np.zeros(self._propagator.size, np.float32)  # the slopes need few digits
        self._by_bond = np.zeros(len(whole.bonds) // 2)
        self._singles, self._by_single, self._by_even, self._by_odd = np.zeros((4, whole.embedding.vertex_count))
        self._alone = []
        for degree in {len(whole.around[vertex]) for vertex in vertices} - {0}:
            alike = [vertex for vertex in vertices if len(whole.around[vertex]) == degree]
            cells = self._cells(np.array([whole.around[vertex] for vertex in alike]))
            means = polynomial_means(self._operators(alike), self._propagator.take(cells))
            self._singles[alike] = means.values
            self._alone.append((alike, cells, means.adjoints))

    def _cells(self, ends: Ints) -> Ints:
        """[end, end, term] flat places in the propagator, from [term, end]."""
        places = self._ends.searchsorted(ends.T)
        return np.asarray(places[:, None] * len(self._ends) + places)

    def _operators(self, vertices: Any) -> Array:
        return np.ascontiguousarray(np.transpose([self._whole.operators[vertex] for vertex in vertices]))

    def _add_adjoints(self, cells: Ints, adjoints: Array) -> None:
        np.add.at(self._adjoint, cells.ravel(), adjoints.astype(np.float32).ravel())

    def _pair_operators(self, vertices: Ints, signs: Ints) -> tuple[Array, Array]:
        """[state of both, pair]: the product of the two operators, for the first one's even states and its odd ones."""
        first, second = self._operators(vertices[0]), self._operators(vertices[1])
        is_odd = np.bitwise_count(np.arange(len(first)))[:, None] % 2 == 1
        even = (first * ~is_odd)[:, None] * second
        odd = (first * is_odd * signs)[:, None] * second
        return even.reshape(-1, len(signs)), odd.reshape(-1, len(signs))

    def add_pairs(self, pairs: list[_Pair]) -> Array:
        """What each adds to ln Z. They must be alike in their degrees and the length of their strings."""
        budget.checkpoint()
        around = self._whole.around
        vertices = np.array([(pair.first, pair.second) for pair in pairs]).T
        own_ends = np.array([around[pair.first] + around[pair.second] for pair in pairs])
        strings = np.array([pair.string for pair in pairs], np.int64).reshape(len(pairs), -1)
        crossed_ends = np.stack([strings, strings ^ 1], axis=2).reshape(len(pairs), -1)
        cells = self._cells(np.c_[own_ends, crossed_ends])
        propagator, size = self._propagator.take(cells), own_ends.shape[1]

        even_operators, odd_operators = self._pair_operators(vertices, np.array([pair.sign for pair in pairs]))
        even = polynomial_means(even_operators, propagator[:size, :size])
        odd = means_with_a_string(odd_operators, propagator, self._whole.bonds[strings.T])
        singles = self._singles[vertices]
        z = 1 + singles.sum(axis=0) + even.values + odd.values

        # The slopes of ln z - ln(1 + the first single) - ln(1 + the second), which is what a pair adds.
        odd.adjoints[:size, :size] += even.adjoints
        self._add_adjoints(cells, odd.adjoints / z)
        np.add.at(self._by_bond, strings.T >> 1, odd.by_bond / z)
        np.add.at(self._by_single, vertices, 1 / z - 1 / (1 + singles))
        for slopes, means in ((self._by_even, even), (self._by_odd, odd)):
            np.add.at(slopes, vertices, np.broadcast_to(means.values / z, vertices.shape))
        connected = (even.values + odd.values - singles.prod(axis=0)) / (1 + singles).prod(axis=0)
        return np.asarray(np.log(np.abs(1 + connected)))

    def finished(self, sources: list[int], pairs: Array) -> Terms:
        """A bond weighs the states without its edge, and a change dH of it changes the propagator by C dH C."""
        self._by_single[sources] += 1 / (1 + self._singles[sources])
        for alike, cells, adjoints in self._alone:
            self._add_adjoints(cells, adjoints * self._by_single[alike])
        cells = np.flatnonzero(self._adjoint != 0)
        adjoint = csr_array((self._adjoint[cells], np.divmod(cells, len(self._ends))), self._propagator.shape)
        first, second = (self._propagator[:, end::2].astype(np.float32) for end in (0, 1))
        through = np.einsum("je,je->e", first, adjoint @ second)
        self._by_bond[self._edges] -= self._whole.bonds[2 * self._edges] * through
        by_vertex = np.stack([self._by_even + self._by_single * self._singles, self._by_odd])
        return Terms(np.log(np.abs(1 + self._singles[sources])), pairs, by_vertex, -self._by_bond)


class Correction(NamedTuple):
    value: float  # 0 if it is left out
    size: float  # of the last order's terms
    terms: Terms | None = None  # unless it is left out


def correction(embedding: Embedding, blocks: list[Block], tables: list[Array]) -> Correction:
    """Terms that are large, and larger for pairs than for single vertices, belong to a series that diverges."""
    try:
        singles, pairs, *_ = terms = Expansion(embedding, blocks, tables).terms()
    except RuntimeError:  # the Wick model's matrix is singular in floats
        return Correction(0.0, np.inf)
    size, value = float(np.abs(pairs).sum()), float(singles.sum() + pairs.sum())
    is_shrinking = np.abs(pairs).max(initial=0) <= _LARGEST_TERM or size <= np.abs(singles).sum()
    return Correction(value, size, terms) if is_shrinking and np.isfinite(value) else Correction(0.0, size)
