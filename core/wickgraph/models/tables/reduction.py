"""Tables under one fixed gauge: their Wick weights, and how far they are from Wick form."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import flint
import numpy as np

from wickgraph.accuracy.atoms import is_exact
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.inputs.numbers import Weights, as_rationals
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.network import wick_network
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime.arrays import Array, inverse_permutation
from wickgraph.topology.embedding import Embedding

T = TypeVar("T")


class Misfit(NamedTuple):
    """Each is [row, weight], about the gauged tables."""

    actual: Any
    wick: Any  # what the empty state and the pairs imply
    relative: Any  # their difference, against the size of the terms that make them up and of the empty state
    rounding: Any  # how far floats may have that difference wrong, beyond a few ulps of each Wick weight


class TableReduction(Reduction):
    """Only G_ba is taken from the gauge. G_ab follows from it and the edge table, so Z cannot change."""

    def __init__(self, embedding: Embedding, edge_tables: Weights, second_ends: Weights) -> None:
        self.embedding = embedding
        self.edge_tables, self.second_ends = edge_tables, second_ends
        self.network = wick_network(embedding)
        self.blocks = vertex_tables.table_blocks(embedding.vertex_count, embedding.edges, embedding.ends)
        pairs = [vertex_tables.pair_places(embedding, block).ravel() for block in self.blocks]
        self._wick_order = inverse_permutation(np.concatenate(pairs))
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

    def whole_gauge(self) -> Array:
        """[edge, 2, 2, 2], under which the edge tables become equalities."""
        return self._matrices(np.zeros(0, np.result_type(self.edge_tables.floats, self.second_ends.floats))).reshape(
            -1, 2, 2, 2
        )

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
            products, is_derived = products * xp.abs(empty), vertex_tables.state_bits(block.degree).sum(axis=1) > 2
            rounding = (sizes - xp.abs(table) + products * is_derived) * block.degree / 2**52
            parts.append((table, wick, xp.abs(table - wick) / (sizes + products + xp.abs(empty)), rounding))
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
        return reduced._replace(doubt=xp.stack(losses).max(axis=0) * xp.finfo(rows.dtype).eps)

    def lift(self, xp: Any, atom_gradient: Any) -> Any:
        """By Wick's theorem, the Pfaffians of the gradient are the higher derivatives of Z by pair weights, over Z."""
        by_block = xp.split(atom_gradient[..., np.argsort(self._wick_order)], self._pair_cuts, axis=-1)
        tables = [
            vertex_tables.wick_table(
                xp, block.degree, pairs.reshape(*pairs.shape[:-1], len(block.ends), math.comb(block.degree, 2))
            )
            for block, pairs in zip(self.blocks, by_block, strict=True)
        ]
        return vertex_tables.as_rows(xp, self.blocks, tables)

    def surroundings(self, xp: Any, rows: Any, lifted: Any) -> list[Any]:
        """For each block, the derivatives by the gauged tables, from the lifted ones [..., row, weight]."""
        gradients = []
        for block, table in zip(self.blocks, self.gauged(xp, rows), strict=True):
            pairs = table[..., vertex_tables.pair_states(block.degree)] / table[..., :1]
            outside = vertex_tables.without_own_pairs(block.degree, pairs, lifted[..., block.columns])
            gradients.append(outside / table[..., :1])
        return gradients

    def gradient(self, xp: Any, rows: Any, lifted: Any) -> Any:
        transposed = self._matrices(rows).swapaxes(1, 2)
        outside = zip(self.blocks, self.surroundings(xp, rows, lifted), strict=True)
        gradients = [vertex_tables.transform(xp, block, each, transposed) for block, each in outside]
        return vertex_tables.as_rows(xp, self.blocks, gradients)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        return np.asarray(self.gradient(np, rows, derivatives))

    def _without_rounding(self, row: Array, work: Callable[[Array], T]) -> T:
        """Call `work` on the row in rationals, or if anything is complex in balls far narrower than any float64."""
        values = (*row.tolist(), *self.constants.ravel().tolist(), *self.second_ends.floats.ravel().tolist())
        is_complex = not all(isinstance(value, int | float | Fraction) for value in values)
        numbers = Numbers(1 << 13 if is_complex else None, is_complex)
        return numbers.compute(lambda: work(numbers.array(row[None])))

    def exact_supports(self, row: Array) -> list[Array]:
        """For each block, [vertex, state]: the size of each gauged entry. It is 0 only if the entry is."""
        return self._without_rounding(row, lambda rows: [_sizes(table[0]) for table in self.gauged(np, rows)])

    def exact_residuals(self, row: Array) -> Array:
        """The size of each gauged entry's distance from Wick's rule, in the layout of weights."""
        return self._without_rounding(row, lambda rows: _sizes(np.subtract(*self.misfit(np, rows)[:2])[0]))


def _sizes(exact: Array) -> Array:
    balls = [flint.arb(abs(entry)) for entry in exact.flat]
    return np.reshape([np.clip(float(ball), 5e-324, 1e308) if ball > 0 else 0.0 for ball in balls], exact.shape)
