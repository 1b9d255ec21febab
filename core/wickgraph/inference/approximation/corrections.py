"""ln Z over that of the Wick model, expanded in the number of vertices that take their residual.

In Grassmann variables a table is exp(W) (1 + O), with O = exp(-W) R for the residual R. Each term is a mean of one
or two such O, which Wick's theorem gives from the propagator C = -H^-1 between their ends. Two odd ones also need a
string of flipped edges between them, as two monomers do. It runs along the right side of a shortest path.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.sparse.linalg import splu

from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.vertex_tables import Block
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding, adjacency
from wickgraph.topology.orientation import orient

ALL_PAIRS_UP_TO = 100  # vertices
REACH = 4  # edges between the vertices of a pair, on larger graphs
_SOURCES_AT_ONCE = 512
_COLUMNS_AT_ONCE = 32
_NUMBERS_AT_ONCE = 1 << 17
_LARGEST_TERM = 0.12  # on random grids, larger ones make the estimate worse more often than better


class _Pair(NamedTuple):
    first: int
    second: int
    string: list[int]  # an end of each edge that it crosses
    sign: int  # that the path itself has in the Grassmann integral


def _pfaffians(propagators: Array) -> Array:
    """[subset, matrix] from [matrix, end, end], each by expansion along its first end."""
    count, entries = propagators.shape[1], np.ascontiguousarray(propagators.transpose(1, 2, 0))
    table = np.zeros((2**count, len(propagators)))
    table[0] = 1
    for first in range(count - 2, -1, -1):
        without, with_it = table[: 2 << count - 1 - first].reshape(2, -1, len(propagators))
        for between in range(count - 1 - first):
            signs = 1.0 - 2 * (np.bitwise_count(np.arange(1 << between)) & 1)
            shape = 1 << between, 2, -1, len(propagators)
            factors = np.outer(signs, entries[first, first + 1 + between])[:, None]
            with_it.reshape(shape)[:, 1] += without.reshape(shape)[:, 0] * factors
    return table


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
        swapped = (upper.T - upper).tocsr()[np.arange(count) ^ 1]  # so that the bonds are the pivots
        self.solver = splu(swapped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)

    def _propagator(self, ends: Ints) -> Array:
        budget.require_memory(8 * len(ends) ** 2 + 24 * _COLUMNS_AT_ONCE * len(self.bonds), "The corrections")
        propagator = np.zeros((len(ends), len(ends)))
        for start in range(0, len(ends), _COLUMNS_AT_ONCE):
            budget.checkpoint()
            columns = ends[start : start + _COLUMNS_AT_ONCE]
            sources = np.zeros((len(self.bonds), len(columns)), order="F")
            sources[columns ^ 1, np.arange(len(columns))] = -1
            propagator[start : start + len(columns)] = self.solver.solve(sources).T.take(ends, axis=1)
        return propagator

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

    def _means(self, pairs: list[_Pair], ends: Ints, propagator: Array) -> Array:
        """Of O O', for pairs that are alike in their degrees and the length of their strings."""
        budget.checkpoint()
        strings = np.array([pair.string for pair in pairs], np.int64).reshape(len(pairs), -1)
        own = np.array([self.around[pair.first] + self.around[pair.second] for pair in pairs])
        wanted = np.concatenate([own, np.stack([strings, strings ^ 1], axis=2).reshape(len(pairs), -1)], axis=1)
        places = ends.searchsorted(wanted)
        local = propagator[places[:, :, None], places[:, None, :]]
        first = np.array([self.operators[pair.first] for pair in pairs])
        second = np.array([self.operators[pair.second] for pair in pairs])
        products = (first.T[:, None] * second.T).reshape(-1, len(pairs))
        is_odd = (np.bitwise_count(np.arange(first.shape[1])) & 1).repeat(second.shape[1]) == 1
        even = (products * _pfaffians(local[:, : own.shape[1], : own.shape[1]]))[~is_odd].sum(axis=0)
        factor = np.array([pair.sign for pair in pairs], float)
        for bond in self.bonds[strings.T[::-1]]:  # flipping an edge multiplies by 2 H_ab theta_a theta_b - 1
            mean = 2 * bond * local[:, -2, -1] - 1
            mean[np.abs(mean) < 1e-8] = 1e-8
            crossing = local[:, :-2, -1, None] * local[:, None, :-2, -2] * (2 * bond / mean)[:, None, None]
            local, factor = local[:, :-2, :-2] + crossing - crossing.swapaxes(1, 2), factor * mean
        return np.asarray(even + factor * (products * _pfaffians(local))[is_odd].sum(axis=0))

    def terms(self) -> tuple[Array, Array]:
        """What each vertex adds to ln Z, and then each pair."""
        count, vertex_of = self.embedding.vertex_count, self.embedding.vertex_of_end.tolist()
        reach, place = count if count <= ALL_PAIRS_UP_TO else REACH, self.embedding.place.tolist()
        order = csgraph.reverse_cuthill_mckee(adjacency(count, self.embedding.edges), symmetric_mode=True)
        singles, vertices, means = np.zeros(count), [np.zeros((0, 2), np.int64)], [np.zeros(0)]
        for sources in (
            order[start : start + _SOURCES_AT_ONCE].tolist() for start in range(0, count, _SOURCES_AT_ONCE)
        ):
            kinds, needed = defaultdict(list), {end for source in sources for end in self.around[source]}
            for pair in (pair for source in sources for pair in self._pairs_from(source, reach, vertex_of, place)):
                kinds[len(self.around[pair.first]), len(self.around[pair.second]), len(pair.string)].append(pair)
                needed.update(self.around[pair.second], pair.string)
            ends = np.array(sorted(needed | {end ^ 1 for end in needed}), np.int64)
            propagator = self._propagator(ends)
            for degree in {len(self.around[source]) for source in sources} - {0}:
                alike = [source for source in sources if len(self.around[source]) == degree]
                own = ends.searchsorted([self.around[source] for source in alike])
                operators = np.transpose([self.operators[source] for source in alike])
                singles[alike] = (operators * _pfaffians(propagator[own[:, :, None], own[:, None]])).sum(axis=0)
            for (*degrees, length), pairs in kinds.items():
                step = max(1, _NUMBERS_AT_ONCE // (2 ** sum(degrees) + 4 * length**2))
                means += [self._means(pairs[n : n + step], ends, propagator) for n in range(0, len(pairs), step)]
                vertices.append(np.array([pair[:2] for pair in pairs]))
        first, second = singles[np.concatenate(vertices).T]
        connected = (np.concatenate(means) - first * second) / ((1 + first) * (1 + second))
        return np.log(np.abs(1 + singles)), np.log(np.abs(1 + connected))


class Correction(NamedTuple):
    value: float  # 0 if it is left out
    size: float  # of the last order's terms
    is_kept: bool


def correction(embedding: Embedding, blocks: list[Block], tables: list[Array]) -> Correction:
    """Terms that are large, and larger for pairs than for single vertices, belong to a series that diverges."""
    try:
        singles, pairs = Expansion(embedding, blocks, tables).terms()
    except RuntimeError:  # the Wick model's matrix is singular in floats
        return Correction(0.0, np.inf, False)
    size, value = float(np.abs(pairs).sum()), float(singles.sum() + pairs.sum())
    is_shrinking = np.abs(pairs).max(initial=0) <= _LARGEST_TERM or size <= np.abs(singles).sum()
    return Correction(value, size, True) if is_shrinking and np.isfinite(value) else Correction(0.0, size, False)
