"""Finding a gauge that brings tables to Wick form, among the families that the paper uses."""

import numpy as np
from scipy.sparse import coo_array, vstack

from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.weights import Weights
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph, embedding_of
from wickgraph.topology.integer_programs import solve_integer_program

WICK_TOLERANCE = 1e-13  # relative misfit that counts as rounding

# Scaling a matrix's rows keeps Wick form. That frees the rotation from its square root, and makes it cover
# Eq. arrow-to-EBG too, which differs from it by a factor i on one row.
_FAMILIES = {
    "no gauge": np.eye(2),
    "the rotation g-ice": np.array([[1.0, 1], [-1, 1]]),
    "the inverse of arrow-to-EBG": np.array([[1, 1j], [1, -1j]]),
}


class _Refusal(Exception):
    def __init__(self, vertex: int, identity: str, progress: int) -> None:
        self.vertex, self.identity, self.progress = vertex, identity, progress


def _in_arithmetic_of(reduction: TableReduction, row: Array) -> Array:
    return row[None].astype(np.result_type(row, reduction.second_ends.floats))


def _entry_name(block: vertex_tables.Block, vertex: int, state: int) -> str:
    column = block.columns[vertex, state] - block.columns[vertex, 0]
    return f"f({int(column):0{block.degree}b})"


def _supports(reduction: TableReduction, row: Array) -> tuple[list[Array], Array]:
    """For each block, the sizes of the entries that are more than rounding; and each vertex's parity."""
    supports, rows = [], _in_arithmetic_of(reduction, row)
    parities = np.zeros(sum(len(block.vertices) for block in reduction.blocks), np.int64)
    tables = zip(reduction.blocks, reduction.gauged(np, rows), reduction.term_sizes(np, rows), strict=True)
    for block, (table,), (terms,) in tables:
        sizes = np.abs(table) * (np.abs(table) > WICK_TOLERANCE * terms)
        parity, largest = vertex_tables.state_bits(block.degree).sum(axis=1) % 2, sizes.argmax(axis=1)
        stray = sizes * (parity != parity[largest, None])
        for vertex, state in np.argwhere(stray > WICK_TOLERANCE * sizes.max(axis=1, keepdims=True))[:1]:
            names = " and ".join(_entry_name(block, vertex, entry) for entry in (largest[vertex], state))
            raise _Refusal(block.vertices[vertex], f"one of {names} must be 0, as they differ in parity", 0)
        supports.append(sizes - stray)
        parities[block.vertices] = parity[largest]
    return supports, parities


def _allowed_state(graph: Graph, blocks: list[vertex_tables.Block], supports: list[Array]) -> Array | None:
    """A value for each edge at which no table vanishes, or None if Z has no terms."""
    for value in (0, 1):
        if all((sizes[:, -value] > 1e-8 * sizes.max(axis=1)).all() for sizes in supports):
            return np.full(graph.edge_count, bool(value))
    # One 0/1 variable for each entry: a vertex picks one, and the two ends of an edge agree.
    vertices, ends, scores = [], [], []
    for block, sizes in zip(blocks, supports, strict=True):
        for vertex, state in np.argwhere(sizes):
            vertices.append(block.vertices[vertex])
            ends.append(block.ends[vertex][state >> np.arange(block.degree)[::-1] & 1 == 1])
            scores.append(np.log(sizes[vertex, state]) - np.log(sizes[vertex].max()))
    if len(set(vertices)) < graph.vertex_count:
        return None
    entry, end = np.repeat(np.arange(len(ends)), list(map(len, ends))), np.concatenate(ends)
    picks = coo_array((np.ones(len(vertices)), (vertices, np.arange(len(vertices)))))
    agreement = coo_array((1 - 2.0 * (end & 1), (end >> 1, entry)), shape=(graph.edge_count, len(vertices)))
    totals = np.r_[np.ones(graph.vertex_count), np.zeros(graph.edge_count)]
    picked = solve_integer_program(1 - np.array(scores), vstack([picks, agreement]), totals, totals, 1, gap=0.2)
    return None if picked is None else np.isin(np.arange(graph.edge_count), end[picked[entry] > 0] >> 1)


def fitting_rows(reduction: TableReduction, rows: Array) -> Array:
    with np.errstate(all="ignore"):
        rows = rows.astype(np.result_type(rows, reduction.second_ends.floats))
        empties = zip(reduction.gauged(np, rows), reduction.term_sizes(np, rows), strict=True)
        usable = [(np.abs(table[..., 0]) > WICK_TOLERANCE * terms[..., 0]).all(axis=1) for table, terms in empties]
        return np.asarray((reduction.misfit(np, rows).relative <= WICK_TOLERANCE).all(axis=1) & np.all(usable, axis=0))


def _with_flips(graph: Graph, reduction: TableReduction, row: Array) -> TableReduction | None:
    supports, parities = _supports(reduction, row)
    if (np.bincount(components(graph.vertex_count, graph.edge_indices)[1], parities) % 2).any():
        return None
    flipped = _allowed_state(graph, reduction.blocks, supports)
    if flipped is None:
        return None
    second_ends = Weights(*(np.where(flipped[:, None, None], part[:, ::-1], part) for part in reduction.second_ends))
    reduction = TableReduction(embedding_of(graph), reduction.edge_tables, second_ends)
    (actual,), (wick,), (relative,) = reduction.misfit(np, _in_arithmetic_of(reduction, row))
    for block in reduction.blocks:
        for vertex, state in np.argwhere(~(relative[block.columns] <= WICK_TOLERANCE))[:1]:
            column, flips = block.columns[vertex, state], " after edge flips" * bool(flipped.any())
            raise _Refusal(
                block.vertices[vertex],
                f"{_entry_name(block, vertex, state)}{flips} is {actual[column]:.15g}, but Wick's rule (f(0...0) "
                f"times the Pfaffian of the pairs' entries over f(0...0)) makes it {wick[column]:.15g}",
                1,
            )
    return reduction


def find_reduction(
    graph: Graph, edge_tables: Weights, given: Weights | None, row: Array, number: int
) -> TableReduction | None:
    """A reduction under which this row has Wick form, or None if no state has any weight."""
    tiled = {name: np.tile(matrix, (graph.edge_count, 1, 1)) for name, matrix in _FAMILIES.items()}
    candidates = (
        {name: Weights(each, each) for name, each in tiled.items()} if given is None else {"the given gauge": given}
    )
    refusals = {}
    for name, second_ends in candidates.items():
        try:
            with np.errstate(all="ignore"):
                return _with_flips(graph, TableReduction(embedding_of(graph), edge_tables, second_ends), row)
        except _Refusal as refusal:
            refusals[name] = refusal
    name, nearest = max(refusals.items(), key=lambda item: item[1].progress)
    label = graph.vertices[nearest.vertex]
    raise WickgraphError(
        "not_wick_form",
        f"weights[{number}]: the table of vertex {brief(label)} is not of Wick form. With {name}, {nearest.identity}. "
        f"Tried: {', '.join(refusals)}. Correct the table, or give a gauge that leads to Wick form.",
        vertex=label,
        row=number,
    )
