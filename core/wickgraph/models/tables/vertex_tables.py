"""Array operations on vertex tables, grouped by degree. `xp` is NumPy or `jax.numpy`."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, starts_of
from wickgraph.runtime.errors import LimitError
from wickgraph.topology.embedding import Embedding

MAX_DEGREE = 20


class Block(NamedTuple):
    """The vertices of one degree. A state's most significant bit belongs to the first of `ends`."""

    vertices: Ints
    ends: Ints  # [vertex, degree]
    columns: Ints  # [vertex, state]: where the entry is in a row of weights

    @property
    def degree(self) -> int:
        return int(self.ends.shape[1])


def state_bits(degree: int) -> Ints:
    return np.arange(2**degree)[:, None] >> np.arange(degree)[::-1] & 1


def degree_refusal(edges: Ints, alphabet: int) -> LimitError:
    degrees = np.bincount(edges.ravel())
    return LimitError(
        "degree_limit",
        f"Vertex number {degrees.argmax()} has degree {degrees.max()}, and these tables allow "
        f"{int(MAX_DEGREE / np.log2(alphabet))}. Split the vertex, or give its pair weights to the wick model.",
    )


def table_blocks(vertex_count: int, edges: Ints, ends: Ints) -> list[Block]:
    """`ends` lists the ends vertex by vertex, in the order that the blocks should use."""
    degrees = np.bincount(edges.ravel(), minlength=vertex_count)
    if degrees.max(initial=0) > MAX_DEGREE:
        raise degree_refusal(edges, 2)
    blocks = []
    for degree in np.unique(degrees).tolist():
        vertices = np.flatnonzero(degrees == degree)
        own_ends = ends[starts_of(degrees)[vertices, None] + np.arange(degree)]
        significance = degree - 1 - own_ends.argsort(axis=1).argsort(axis=1)
        columns = starts_of(2**degrees)[vertices, None] + (1 << significance) @ state_bits(degree).T
        blocks.append(Block(vertices, own_ends, columns))
    return blocks


def as_rows(xp: Any, blocks: list[Block], tables: list[Any]) -> Any:
    """From each block's [..., vertex, state] back to the layout of weights."""
    order = inverse_permutation(np.concatenate([block.columns.ravel() for block in blocks]))
    return xp.concatenate([table.reshape(*table.shape[:-2], -1) for table in tables], axis=-1)[..., order]


def transform(xp: Any, block: Block, tables: Any, matrices: Any) -> Any:
    """The paper's Eq. Gauge1, with a 2 x 2 matrix for each end."""
    for place in range(block.degree):
        matrix = matrices[block.ends[:, place]][:, None, :, :, None]
        split = tables.reshape(*tables.shape[:-1], 2**place, 1, 2, 2 ** (block.degree - place - 1))
        tables = (matrix[..., 0, :] * split[..., 0, :] + matrix[..., 1, :] * split[..., 1, :]).reshape(tables.shape)
    return tables


def pair_states(degree: int) -> Ints:
    """The states with two bits set, in lexicographic order of the pair."""
    return np.array(
        [sum(1 << degree - 1 - place for place in pair) for pair in combinations(range(degree), 2)], np.int64
    )


def _pair_moves(degree: int, signed: bool) -> Iterator[tuple[Ints, Ints, Ints]]:
    """For each pair: the state with its bits flipped, and the crossing sign where they are set, or are clear."""
    states = np.arange(2**degree)
    for pair in pair_states(degree).tolist():
        lowest = pair & -pair
        crossed = np.bitwise_count(states & pair - 3 * lowest).astype(np.int64)
        signs = 1 - 2 * (crossed & signed)
        yield states ^ pair, signs * (states & pair == pair), signs * (states & pair == 0)


def wick_table(xp: Any, degree: int, pairs: Any, signed: bool = True) -> Any:
    """The paper's Eq. W-expressions for every state: the product of (1 + W_ij theta_i theta_j)."""
    table = xp.zeros((*pairs.shape[:-1], 2**degree), pairs.dtype) + (np.arange(2**degree) == 0).astype(np.int8)
    return times_wick_table(degree, pairs, table, signed)


def times_wick_table(
    degree: int, pairs: Any, table: Any, signed: bool = True, cast: Callable[[Array], Any] = np.asarray
) -> Any:
    """`cast` makes constants into arrays like the others."""
    for index, (flipped, where_set, _) in enumerate(_pair_moves(degree, signed)):
        table = table + pairs[..., index, None] * table[..., flipped] * cast(where_set)
    return table


def slopes_by_pairs(degree: int, table: Any, by_entry: Any) -> Any:
    """Go from derivatives by the entries of a Wick table to those by its pair weights."""
    moves = _pair_moves(degree, signed=True)
    return np.stack([(by_entry * table[..., flipped] * where_set).sum(axis=-1) for flipped, where_set, _ in moves], -1)


def pair_places(embedding: Embedding, block: Block) -> Ints:
    """Give [vertex, pair] where the pairs of a block's ends are in a row of Wick weights."""
    ranks, degree = block.ends.argsort(axis=1).argsort(axis=1), block.degree
    low, high = np.sort(ranks[:, np.triu_indices(degree, 1)], axis=1).swapaxes(0, 1)
    starts = starts_of(embedding.degrees * (embedding.degrees - 1) // 2)[block.vertices, None]
    return np.asarray(starts + low * degree - low * (low + 1) // 2 + high - low - 1)


def without_own_pairs(degree: int, pairs: Any, table: Any) -> Any:
    """From the higher derivatives of Z by a vertex's pair weights to those by each entry of its normalised table.

    The former still include the vertex's own pairs, which the transposed product of (1 - W theta theta) takes out.
    """
    for index, (flipped, _, where_clear) in enumerate(_pair_moves(degree, signed=True)):
        table = table - pairs[..., index, None] * table[..., flipped] * where_clear
    return table


def inverse_of(matrices: Array) -> Array:
    """Of [..., 2, 2], in the matrices' own arithmetic."""
    a, b, c, d = np.moveaxis(matrices.reshape(*matrices.shape[:-2], 4), -1, 0)
    return np.asarray((np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[..., None]).reshape(matrices.shape))
