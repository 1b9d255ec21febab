"""Finding gauges that may bring tables to Wick form, among the families that the paper uses and then among all.

The thresholds here only choose what is worth trying. Whether a gauge is good enough is decided by the effect on Z
of what it leaves over, and that Z is zero only in exact arithmetic.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, vstack

from wickgraph.accuracy.rows import dither
from wickgraph.combinatorics.integer_programs import solve_integer_program
from wickgraph.inputs.numbers import Weights
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.beliefs import Folded
from wickgraph.models.tables.hidden_gauge import candidates
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.embedding import components
from wickgraph.topology.graph import Graph, embedding_of, has_chosen_drawing
from wickgraph.topology.planarity import has_other_drawings

_NEAR = 1e-4  # a relative misfit that typed digits may explain
_MILD_SCORE = 3  # ln of a table's largest entry over one that serves as well
_GIVEN, _FOUND = "the given gauge", "the best gauge of a search"

# Scaling a matrix's rows keeps Wick form. That frees the rotation from its square root, and makes it cover
# Eq. arrow-to-EBG too, which differs from it by a factor i on one row.
_FAMILIES = {
    "no gauge": np.eye(2),
    "the rotation g-ice": np.array([[1.0, 1], [-1, 1]]),
    "the inverse of arrow-to-EBG": np.array([[1, 1j], [1, -1j]]),
}


class Miss(NamedTuple):
    """Why a gauge does not serve. Of several, the one that got furthest is reported."""

    progress: int
    vertex: int
    identity: str


class Candidate(NamedTuple):
    name: str
    outcome: TableReduction | Miss | None  # None if no state has any weight


def in_arithmetic_of(reduction: TableReduction, rows: Array) -> Array:
    return rows.astype(np.result_type(rows, reduction.second_ends.floats))


def _entry_name(block: vertex_tables.Block, vertex: int, state: int) -> str:
    column = block.columns[vertex, state] - block.columns[vertex, 0]
    return f"f({int(column):0{block.degree}b})"


def _one_parity(block: vertex_tables.Block, sizes: Array) -> tuple[Array, Array]:
    """The sizes of the entries that have the parity of their table's largest, and that parity."""
    parity = vertex_tables.state_bits(block.degree).sum(axis=1) % 2
    own = parity[sizes.argmax(axis=1)]
    return sizes * (parity == own[:, None]), own


def _mixed_parity(reduction: TableReduction, supports: list[Array], share: float) -> Miss | None:
    for block, sizes in zip(reduction.blocks, supports, strict=True):
        stray = sizes - _one_parity(block, sizes)[0]
        for vertex, state in np.argwhere(stray > share * sizes.max(axis=1, keepdims=True))[:1]:
            names = " and ".join(_entry_name(block, vertex, entry) for entry in (sizes[vertex].argmax(), state))
            return Miss(0, block.vertices[vertex], f"one of {names} must be 0, as they differ in parity")
    return None


def _allowed_state(graph: Graph, blocks: list[vertex_tables.Block], supports: list[Array]) -> Array | None:
    """A value for each edge at which no table vanishes, or None if Z has no terms.

    On a surface, tables with a conservation law get a random state. Around a regular one, symmetry makes pivots vanish.
    """
    has_rules = any((2 * np.count_nonzero(sizes, axis=1) < sizes.shape[1]).any() for sizes in supports)
    is_random = has_rules and embedding_of(graph).genus > 0
    for value in () if is_random else (0, 1):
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
    costs = 1 - np.array(scores)
    if is_random:  # with costs on the edges alone, the program is a flow, which needs no search
        costs[costs < 1 + _MILD_SCORE] = 1
        costs += np.bincount(entry, dither(graph.edge_count)[end >> 1], len(costs))
    picked = solve_integer_program(costs, vstack([picks, agreement]), totals, totals, 1, gap=0.2)
    return None if picked is None else np.isin(np.arange(graph.edge_count), end[picked[entry] > 0] >> 1)


def _reference_state(graph: Graph, blocks: list[vertex_tables.Block], supports: list[Array]) -> Array | None:
    """An allowed state, if each table keeps only one parity."""
    kept, parities = [], np.zeros(graph.vertex_count, np.int64)
    for block, sizes in zip(blocks, supports, strict=True):
        sizes, parities[block.vertices] = _one_parity(block, sizes)
        kept.append(sizes)
    if (np.bincount(components(graph.vertex_count, graph.edge_indices)[1], parities) % 2).any():
        return None
    return _allowed_state(graph, blocks, kept)


@np.errstate(all="ignore")
def near_rows(reduction: TableReduction, rows: Array) -> Array:
    """Which rows are worth trying under a gauge that was found for another."""
    rows = in_arithmetic_of(reduction, rows)
    empties = zip(reduction.gauged(np, rows), reduction.term_sizes(np, rows), strict=True)
    usable = [(np.abs(table[..., 0]) > _NEAR * terms[..., 0]).all(axis=1) for table, terms in empties]
    return np.asarray((reduction.misfit(np, rows).relative <= _NEAR).all(axis=1) & np.all(usable, axis=0))


@np.errstate(all="ignore")
def broken_rule(reduction: TableReduction, row: Array, scores: Array, progress: int) -> Miss:
    """About the entry with the highest of `scores`."""
    column, misfit = np.argmax(scores), reduction.misfit(np, in_arithmetic_of(reduction, row[None]))
    block = next(block for block in reduction.blocks if column in block.columns)
    vertex, state = np.argwhere(block.columns == column)[0]
    return Miss(
        progress,
        block.vertices[vertex],
        f"{_entry_name(block, vertex, state)}, after any edge flips, is {misfit.actual[0, column]:.15g}, but Wick's "
        "rule (f(0...0) times the Pfaffian of the pairs' entries over f(0...0)) makes it "
        f"{misfit.wick[0, column]:.15g}",
    )


@np.errstate(all="ignore")
def _with_flips(graph: Graph, reduction: TableReduction, row: Weights) -> TableReduction | Miss | None:
    rows = in_arithmetic_of(reduction, row.floats)
    tables = zip(reduction.gauged(np, rows), reduction.term_sizes(np, rows), strict=True)
    supports = [np.abs(table) * (np.abs(table) > _NEAR * terms) for (table,), (terms,) in tables]
    if not all(np.isfinite(sizes).all() for sizes in supports):
        return Miss(0, 0, "the tables pass the range of float64")
    if miss := _mixed_parity(reduction, supports, _NEAR):
        return miss
    if (flipped := _reference_state(graph, reduction.blocks, supports)) is None:
        supports = reduction.exact_supports(row.originals[0])
        if (flipped := _reference_state(graph, reduction.blocks, supports)) is None:
            return _mixed_parity(reduction, supports, 0)
    second_ends = Weights(*(np.where(flipped[:, None, None], part[:, ::-1], part) for part in reduction.second_ends))
    reduction = TableReduction(embedding_of(graph), reduction.edge_tables, second_ends)
    is_far = reduction.misfit(np, rows).relative[0] > _NEAR
    return broken_rule(reduction, rows[0], is_far, 1) if is_far.any() else reduction


def attempts(graph: Graph, edge_tables: Weights, given: Weights | None, row: Weights) -> Iterator[Candidate]:
    """One for each family, and then for each gauge that a search finds, for a batch of one row."""
    tiled = {name: np.tile(matrix, (graph.edge_count, 1, 1)) for name, matrix in _FAMILIES.items()}
    gauges = {name: Weights(each, each) for name, each in tiled.items()} if given is None else {_GIVEN: given}
    for name, second_ends in gauges.items():
        yield Candidate(name, _with_flips(graph, TableReduction(embedding_of(graph), edge_tables, second_ends), row))
    if given is None and graph.edge_count:
        embedding = embedding_of(graph)
        blocks = vertex_tables.table_blocks(embedding.vertex_count, embedding.edges, embedding.ends)
        with suppress(np.linalg.LinAlgError):  # entries at the ends of float64's range end the search
            for second_ends in candidates(embedding, Folded.of(blocks, row.floats[0], edge_tables.floats)):
                yield Candidate(_FOUND, _with_flips(graph, TableReduction(embedding, edge_tables, second_ends), row))


def refusal(graph: Graph, misses: dict[str, Miss], number: int, estimator: str | None) -> WickgraphError:
    name, nearest = max(misses.items(), key=lambda item: item[1].progress)
    label = graph.vertices[nearest.vertex]
    tried = ", ".join(name for name in misses if name != _FOUND)
    if _GIVEN not in misses:
        tried += ", and a search, which found no gauge that serves. That does not prove that there is none"
    advice = ""
    if has_chosen_drawing(graph) and has_other_drawings(embedding_of(graph)):
        advice = (
            " The cause may be the drawing: Wick form depends on the order of the edges round each vertex, and this "
            "graph has several embeddings, of which one was chosen. Give the Graph its own `rotation`."
        )
    remedies = (
        f'give a gauge, evaluate with method="auto", or use `{estimator}`'
        if estimator
        else 'or evaluate with method="auto"'
    )
    if embedding_of(graph).genus == 0:
        remedies = remedies.replace('method="auto"', 'method="auto" or on a wide graph "mps"')
    return WickgraphError(
        "not_wick_form",
        f"weights[{number}]: the table of vertex {brief(label)} is not of Wick form. With {name}, {nearest.identity}. "
        f"Tried: {tried}.{advice} Correct the table, {remedies}.",
        vertex=label,
        row=number,
    )
