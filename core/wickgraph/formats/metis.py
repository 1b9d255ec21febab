"""METIS graphs: the numbers of vertices and edges, and then a line for each vertex with its neighbours, from 1."""

import re
from collections import Counter
from typing import Any, NamedTuple

from wickgraph.formats.edges import Edge, instance_of, require_count
from wickgraph.formats.expansion import require_vertices
from wickgraph.formats.instance import Instance, Options, bad_file, two_readings
from wickgraph.formats.text import PLAIN, Row, rows_with_blanks, stoppably, words_of
from wickgraph.runtime.errors import WickgraphError, brief

_HEADER = re.compile(r"([0-9]{1,18}) ([0-9]{1,18})(?: ([01]{1,3})(?: ([0-9]{1,9}))?)?")
_MOST_SPARE_LINES = 20


class _Header(NamedTuple):
    line: int
    vertex_count: int
    edge_count: int
    own_numbers: int  # a vertex's size and weights, which come before its neighbours
    has_weights: bool


def _header(row: Row) -> _Header:
    if (found := _HEADER.fullmatch(" ".join(row.cells))) is None:
        raise bad_file(row.line, "expected METIS's header 'vertices edges [format [weights]]'. Correct the line.")
    has_size, has_own_weights, has_weights = (digit == "1" for digit in (found[3] or "").zfill(3))
    return _Header(row.line, int(found[1]), int(found[2]), has_size + has_own_weights * int(found[4] or 1), has_weights)


def _arcs(header: _Header, vertex: int, row: Row) -> list[Edge]:
    cells, step = row.cells[header.own_numbers :], 1 + header.has_weights
    if len(row.cells) < header.own_numbers or len(cells) % step:
        raise bad_file(row.line, f"it lacks a number that line {header.line} promises. Correct one of them.")
    for cell in row.cells[: header.own_numbers]:
        PLAIN.number(row.line, cell)
    arcs = []
    for place in range(0, len(cells), step):
        other = PLAIN.whole(cells[place])
        if other is None or other == vertex or not 1 <= other <= header.vertex_count:
            message = f"{brief(cells[place])} is not another vertex from 1 to {header.vertex_count}. Correct it."
            raise bad_file(row.line, message)
        weight: Any = PLAIN.number(row.line, cells[place + 1]) if header.has_weights else None
        arcs.append(Edge(row.line, vertex, other, weight))
    return arcs


def _edges(header: _Header, rows: list[Row]) -> list[Edge]:
    rows = rows[: max((place + 1 for place, row in enumerate(rows) if row.cells), default=0)]
    if len(rows) > header.vertex_count:
        require_count(header.line, header.vertex_count, len(rows), "vertices")
    arcs = [arc for vertex, row in enumerate(stoppably(rows), 1) for arc in _arcs(header, vertex, row)]
    counts = Counter(arc[1:] for arc in arcs)
    for arc in arcs:
        if counts[arc.second, arc.first, arc.weight] != counts[arc[1:]]:
            raise bad_file(arc.place, f"vertex {arc.second} does not list this edge alike. List it at both its ends.")
    require_count(header.line, header.edge_count, len(arcs) // 2)
    return [arc for arc in arcs if arc.first < arc.second]  # type: ignore[operator]


def is_metis(text: str, first_line: str) -> bool:
    """Say whether every line fits. A ring also fits as a list of edges, and is refused if that is another graph."""
    found = _HEADER.fullmatch(" ".join(words_of(first_line)))
    if found is None or not int(found[2]) or text.count("\n") < int(found[1]):
        return False
    if text.count("\n") > int(found[1]) + text.count("%") + text.count("#") + _MOST_SPARE_LINES:
        return False
    first, *rows = rows_with_blanks(text)
    try:
        edges = _edges(header := _header(first), rows)
    except WickgraphError:
        return False
    lines = [row.cells for row in rows if row.cells]
    if len(first.cells) > 2 or len(lines) != header.edge_count or set(map(len, lines)) != {2}:
        return True
    if Counter(frozenset(map(PLAIN.whole, line)) for line in lines) == Counter(frozenset(edge[1:3]) for edge in edges):
        return header.vertex_count == 3  # as a list of edges, its first line would be in doubt
    doubt = "this may be a METIS graph, or a list of edges under their count"
    raise two_readings(first.line, doubt, "--format metis or --format edge-list")


def read_metis(text: str, options: Options, notes: list[str]) -> list[Instance]:
    first, *rows = rows_with_blanks(text)
    header = _header(first)
    require_vertices(header.vertex_count)
    edges = _edges(header, rows)
    if header.own_numbers:
        notes.append("The vertices' sizes and weights are for partitioning, and were left out.")
    return [instance_of(edges, list(range(1, header.vertex_count + 1)), "METIS", options, notes, may_mirror=False)]
