"""Tables under one fixed gauge: their Wick weights, and how far they are from Wick form."""

from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.accuracy.reduction import Reduced, Reduction, is_exact
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import wick_network
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.weights import Weights, as_rationals
from wickgraph.topology.embedding import Embedding


class Misfit(NamedTuple):
    """Each is [row, weight], about the gauged tables."""

    actual: Any
    wick: Any  # what the empty state and the pairs imply
    relative: Any  # their difference, against the size of the terms that make them up


class TableReduction(Reduction):
    """Only G_ba is taken from the gauge. G_ab follows from it and the edge table, so Z cannot change."""

    def __init__(self, embedding: Embedding, edge_tables: Weights, second_ends: Weights) -> None:
        self.embedding = embedding
        self.edge_tables, self.second_ends = edge_tables, second_ends
        self.network = wick_network(embedding, 0)
        self.blocks = vertex_tables.table_blocks(embedding.vertex_count, embedding.edges, embedding.ends)
        pairs = [block.ends[:, np.transpose(np.triu_indices(block.degree, 1))].reshape(-1, 2) for block in self.blocks]
        low, high = np.sort(np.concatenate(pairs), axis=1).T
        self._wick_order = np.lexsort((high, low, embedding.vertex_of_end[low]))
        self._pair_cuts = np.cumsum([len(block_pairs) for block_pairs in pairs])[:-1]

    @property
    def constants(self) -> Array:
        return self.edge_tables.originals

    def with_decimal_constants(self) -> "TableReduction":
        """For exact results, which read a short float as the decimal that was typed."""
        parts = (self.edge_tables, self.second_ends)
        exact = (Weights(part.floats, as_rationals(part.originals.ravel()).reshape(-1, 2, 2)) for part in parts)
        return TableReduction(self.embedding, *exact)

    def _matrices(self, rows: Any) -> Array:
        """[end, 2, 2], in the arithmetic of the rows."""
        edge_tables, second = self.edge_tables.floats, self.second_ends.floats
        if is_exact(rows):
            kind = type(rows.flat[0])
            numbers = Numbers(None if kind is flint.fmpq else flint.ctx.prec, kind is flint.acb)
            edge_tables, second = (
                numbers.array(self.edge_tables.originals),
                numbers.array(self.second_ends.originals),
            )
        first = (edge_tables @ vertex_tables.inverse_of(second)).swapaxes(1, 2)
        return np.stack([first, second], axis=1).reshape(-1, 2, 2).astype(rows.dtype)

    def gauged(self, xp: Any, rows: Any) -> list[Any]:
        matrices = self._matrices(rows)
        return [vertex_tables.transform(xp, block, rows[:, block.columns], matrices) for block in self.blocks]

    def term_sizes(self, xp: Any, rows: Any) -> list[Any]:
        """What the gauged entries would be if nothing cancelled."""
        matrices = np.abs(self._matrices(rows))
        return [vertex_tables.transform(xp, block, xp.abs(rows[:, block.columns]), matrices) for block in self.blocks]

    def misfit(self, xp: Any, rows: Any) -> Misfit:
        parts = []
        for block, table, sizes in zip(self.blocks, self.gauged(xp, rows), self.term_sizes(xp, rows), strict=True):
            empty, pairs = table[..., :1], vertex_tables.pair_states(block.degree)
            wick = empty * vertex_tables.wick_table(xp, block.degree, table[..., pairs] / empty)
            products = vertex_tables.wick_table(xp, block.degree, sizes[..., pairs] / xp.abs(empty), signed=False)
            parts.append((table, wick, xp.abs(table - wick) / (sizes + (products + 1) * xp.abs(empty))))
        return Misfit(*(vertex_tables.as_rows(xp, self.blocks, list(tables)) for tables in zip(*parts, strict=True)))

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        tables = self.gauged(xp, rows)
        pairs = [
            (table[..., vertex_tables.pair_states(block.degree)] / table[..., :1]).reshape(len(rows), -1)
            for block, table in zip(self.blocks, tables, strict=True)
        ]
        empties = xp.concatenate([table[..., 0] for table in tables], axis=1)
        reduced = Reduced(xp.concatenate(pairs, axis=1)[:, self._wick_order], factors=empties)
        if is_exact(rows):
            return reduced
        losses = [
            (sizes / xp.maximum(xp.abs(table), xp.abs(table[..., :1]))).max(axis=(1, 2))
            for table, sizes in zip(tables, self.term_sizes(xp, rows), strict=True)
        ]
        misfit = self.misfit(xp, rows).relative.max(axis=1)
        return reduced._replace(doubt=xp.stack(losses).max(axis=0) * (misfit + xp.finfo(rows.dtype).eps))

    def gradient(self, xp: Any, rows: Any, atom_gradient: Any) -> Any:
        """d ln Z / d tables, from d ln Z / d atoms [..., row, atom]."""
        transposed = self._matrices(rows).swapaxes(1, 2)
        by_block = xp.split(atom_gradient[..., np.argsort(self._wick_order)], self._pair_cuts, axis=-1)
        gradients = []
        for block, table, by_pair in zip(self.blocks, self.gauged(xp, rows), by_block, strict=True):
            pairs = table[..., vertex_tables.pair_states(block.degree)] / table[..., :1]
            by_pair = by_pair.reshape(*by_pair.shape[:-1], *pairs.shape[1:])
            outside = vertex_tables.surroundings(xp, block.degree, pairs, by_pair) / table[..., :1]
            gradients.append(vertex_tables.transform(xp, block, outside, transposed))
        return vertex_tables.as_rows(xp, self.blocks, gradients)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        if z == 0:  # the higher derivatives divide by Z; the model refuses grad_z here
            return np.asarray(rows * 0)
        return np.asarray(self.gradient(np, rows, derivatives / z) * z)

    def exact_misfit(self, row: Array) -> float:
        """The largest relative misfit of one row, free of rounding: 0 if it is exactly of Wick form."""
        values = (*row.tolist(), *self.constants.ravel().tolist(), *self.second_ends.floats.ravel().tolist())
        is_complex = not all(isinstance(value, int | float | Fraction) for value in values)
        numbers = Numbers(4096 if is_complex else None, is_complex)
        with numbers.active():
            relative = self.misfit(np, numbers.array(row[None])).relative
            return max(max(float(flint.arb(entry).lower()), 0) for entry in relative.flat)
