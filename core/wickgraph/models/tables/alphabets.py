"""From edge variables with q values to binary ones, where the tables use no more than two directions on each edge.

An edge's bond is A^T g B, for the edge table g and its vertices' tables A and B, unfolded along the edge. Two steps
of Gaussian elimination on the bond write g as a product of q x 2 and 2 x q matrices, and a rest that the tables do
not see if the rank is two. Those matrices go into the tables, which may lower the ranks of the neighbouring edges.

In floats, what is left over counts in the error. Rows for which that is too much are done again in fractions.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import Weights, as_rationals, read_numbers
from wickgraph.routes.factors import ends_at_vertices
from wickgraph.runtime.arrays import Array, starts_of
from wickgraph.runtime.budget import checkpoint, require_memory
from wickgraph.runtime.errors import IN_ROW, WickgraphError, brief, row_error
from wickgraph.topology.graph import Graph

_WORTH_A_PIVOT = 1e-9  # of an entry's terms
_EPSILON = 2.0**-52


class _Sized(NamedTuple):
    values: Array
    sizes: Array  # what they would be if nothing had cancelled


class _Split(NamedTuple):
    maps: tuple[Array, Array]  # [q, 2] for each end
    rank: int
    leftover: float  # as a share of the bond's terms
    keeps_gradient: bool  # whether it holds for any table at either end, given the other


def _along(table: Array, axis: int, matrix: Array) -> Array:
    return np.moveaxis(np.tensordot(table, matrix, (axis, 0)), -1, axis)


def _unfolded(table: _Sized, axis: int) -> _Sized:
    """[q, column] without the empty columns. They are scaled alike, so that a bond stays in range."""
    values, sizes = (np.moveaxis(part, axis, 0).reshape(part.shape[axis], -1) for part in table)
    if values.dtype == object:
        values = values[:, (values != 0).any(axis=0)]
        return _Sized(values / np.abs(values).max(axis=0, initial=0), sizes[:, :0])
    largest = sizes.max(axis=0)
    scale = np.exp2(np.frexp(largest[largest > 0])[1] - 1)
    return _Sized(values[:, largest > 0] / scale, sizes[:, largest > 0] / scale)


def _pivot(left: _Sized, rest: _Sized, right: _Sized) -> tuple[tuple[Array, Array] | None, float]:
    """The two columns with the largest bond, if any has one; and the largest share of its terms that a bond has."""
    require_memory(50 * left.values.shape[1] * right.values.shape[1], "The bond of an edge")
    bond = left.values.T @ rest.values @ right.values
    if bond.dtype == object:
        scores = shares = (bond != 0).astype(float)
    else:
        shares = np.abs(bond) / np.maximum(left.sizes.T @ rest.sizes @ right.sizes, np.finfo(float).tiny)
        scores = np.abs(bond) * (shares > _WORTH_A_PIVOT)
    if not scores.any():
        return None, float(shares.max(initial=0))
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return (left.values[:, row], right.values[:, column]), float(shares.max())


def _split(first: _Sized, edge_table: Array, second: _Sized) -> _Split:
    """Where the rank is below two, the spare direction is chosen so that the gradient stays right."""
    count, is_exact = len(edge_table), edge_table.dtype == object
    anything = _Sized(np.eye(count, dtype=int).astype(edge_table.dtype), np.eye(count))
    rest = _Sized(edge_table, np.zeros((count, count)) if is_exact else np.abs(edge_table))
    lefts, rights = list[Array](), list[Array]()

    def eliminate(left: _Sized, right: _Sized, most: int) -> None:
        nonlocal rest
        while len(lefts) < most and (pivot := _pivot(left, rest, right)[0]):
            rights.append(pivot[0] @ rest.values)
            lefts.append(rest.values @ pivot[1] / (rights[-1] @ pivot[1]))
            taken = np.outer(lefts[-1], rights[-1])
            rest = _Sized(rest.values - taken, rest.sizes + (0 if is_exact else np.abs(taken)))

    eliminate(first, second, count)
    rank, sides = len(lefts), [(anything, second), (first, anything)]
    for left, right in sides:
        eliminate(left, right, 2)
    spare = [0 * edge_table[0]] * 2
    return _Split(
        (np.transpose((lefts + spare)[:2]), np.transpose((rights + spare)[:2])),
        rank,
        _pivot(first, rest, second)[1],
        all(_pivot(left, rest, right)[1] <= 1e4 * _EPSILON for left, right in sides),
    )


class _Binary:
    """One row's tables with two values on each edge."""

    def __init__(self, graph: Graph, edge_tables: Array, row: Array, number: int) -> None:
        self.ends, count = ends_at_vertices(graph.vertex_count, graph.edge_indices), edge_tables.shape[1]
        flat = np.split(row, starts_of(np.array([count ** len(ends) for ends in self.ends]))[1:-1])
        cubes = [table.reshape([count] * len(ends)) for table, ends in zip(flat, self.ends, strict=True)]
        self.tables = [_Sized(cube, np.abs(cube) if row.dtype != object else np.zeros(cube.shape)) for cube in cubes]
        self.splits: dict[int, _Split] = {}
        self.doubts = np.full(graph.vertex_count, _EPSILON)
        waiting = list(range(graph.edge_count))
        while waiting:
            ranks = {edge: self._reduce(edge, graph.edge_indices[edge].tolist(), edge_tables[edge]) for edge in waiting}
            if min(ranks.values()) > 2:
                raise WickgraphError(
                    "bond_rank",
                    f"weights[{number}]: the bond of the edge {brief(graph.edges[waiting[0]])} has rank "
                    f"{ranks[waiting[0]]}, and only a rank of 2 or less reduces to binary tables. Evaluate with "
                    'method="auto". If rounding is the cause, give fractions or a wider tolerance.',
                    edge=list(graph.edges[waiting[0]]),
                    rank=ranks[waiting[0]],
                    row=number,
                )
            waiting = [edge for edge in waiting if ranks[edge] > 2]

    def _reduce(self, edge: int, vertices: list[int], edge_table: Array) -> int:
        checkpoint()
        axes = [self.ends[vertex].index(2 * edge + side) for side, vertex in enumerate(vertices)]
        first, second = (_unfolded(self.tables[vertex], axis) for vertex, axis in zip(vertices, axes, strict=True))
        if (split := _split(first, edge_table, second)).rank <= 2:
            self.splits[edge] = split
            for vertex, axis, matrix in zip(vertices, axes, split.maps, strict=True):
                values, sizes = self.tables[vertex]
                terms = np.zeros(matrix.shape) if matrix.dtype == object else np.abs(matrix)
                self.tables[vertex] = _Sized(_along(values, axis, matrix), _along(sizes, axis, terms))
                self.doubts[vertex] += split.leftover
        return split.rank

    def row(self) -> Weights:
        row = read_numbers(np.concatenate([table.values.ravel() for table in self.tables])[None], "weights")
        if not np.isfinite(row.floats).all():
            raise WickgraphError(
                "overflow",
                'weights: as binary tables they pass the range of float64. Scale them, or use method="auto".',
            )
        return row

    def uncertainty(self) -> Array:
        return np.concatenate(
            [table.sizes.ravel() * doubt for table, doubt in zip(self.tables, self.doubts, strict=True)]
        )

    def pulled_back(self, gradient: Array) -> Array:
        parts, cuts = [], starts_of(np.array([2 ** len(ends) for ends in self.ends]))[1:-1]
        for ends, part in zip(self.ends, np.split(gradient, cuts), strict=True):
            part = part.reshape([2] * len(ends))
            for axis, end in enumerate(ends):
                part = _along(part, axis, self.splits[end >> 1].maps[end & 1].T.astype(part.dtype))
            parts.append(part.ravel())
        return np.concatenate(parts)[None]


def settle_row(
    graph: Graph,
    edge_tables: Weights,
    row: Weights,
    number: int,
    demand: Demand,
    settle_binary: Callable[[Weights, Demand], Settled],
) -> Settled:
    def finished(binary: _Binary, settled: Settled) -> Settled:
        if demand.gradient and not all(split.keeps_gradient for split in binary.splits.values()):
            cause = "the gradient by these tables needs more than two directions on an edge."
            advice = 'Ask for it with method="auto".'
            raise row_error(WickgraphError, "unsupported_output", IN_ROW, number, f"{cause} {advice}")
        if demand.gradient:
            return replace(settled, derivatives=binary.pulled_back(settled.gradient[0])[:, None])
        return replace(
            settled, derivatives=settled.derivatives[:, :0, :0], derivative_errors=settled.derivative_errors[:, :0]
        )

    inner, is_complex = replace(demand, width=None), np.iscomplexobj(row.floats)
    refusal = WickgraphError("not_wick_form", f"weights[{number}]: rounding matters here. Give a wider tolerance.")
    if is_complex or not (demand.exact or object in (row.originals.dtype, edge_tables.originals.dtype)):
        try:
            with np.errstate(all="ignore"):
                binary = _Binary(graph, edge_tables.floats.astype(row.floats.dtype), row.floats[0], number)
            settled = settle_binary(binary.row(), replace(inner, gradient=True, tolerance=demand.tolerance / 2))
            settled.error += np.abs(settled.gradient[0]) @ binary.uncertainty()
            if settled.sign[0] != 0 and settled.error[0] <= demand.allowed_error(settled.log_z[0]):
                return finished(binary, settled)
        except WickgraphError as error:
            if error.code not in ("not_wick_form", "not_finite"):
                raise
            refusal = error
    if is_complex:
        raise refusal
    rational: Callable[[Array], Any] = as_rationals if demand.exact else np.frompyfunc(Fraction, 1, 1)
    exact_edges = rational(edge_tables.originals.ravel()).reshape(edge_tables.floats.shape)
    try:
        binary = _Binary(graph, exact_edges, rational(row.originals[0]), number)
    except WickgraphError as error:
        raise (refusal if "vertex" in refusal.details else error) from None
    return finished(binary, settle_binary(binary.row(), inner))
