"""Lines of "i j" or "i j weight": edge lists, CSV, networkx edge lists, and Gset and BiqMac files."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

from wickgraph.formats.attributes import Labelled, is_wanted, weighted
from wickgraph.formats.edges import Edge, instance_of, numbered_vertices, require_count
from wickgraph.formats.headings import WEIGHT_NAME, Body, body_of, plain_name
from wickgraph.formats.instance import Instance, Options, bad_file, two_readings
from wickgraph.formats.text import Row, Table
from wickgraph.runtime.errors import brief

_SYNTAX = re.compile(r"""^[<*]|[:,;]$|^(--|<?->?|[-=]+>)$|\w=["'\d]|^["']|"$|--|->""")
_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


class _Labels:
    """Cells as vertex labels. What looks like the syntax of another format is refused."""

    def __init__(self, table: Table, options: Options) -> None:
        self._table, self._is_trusted, self._known = table, options.format is not None, dict[str, Hashable]()

    def of(self, line: int, cell: str) -> Hashable:
        if cell not in self._known:
            self._known[cell] = self._text(line, cell) if (whole := self._table.whole(cell)) is None else whole
        return self._known[cell]

    def _text(self, line: int, cell: str) -> str:
        if not cell:
            raise bad_file(line, "a vertex is missing. Correct the line, or start it with # to leave it out.")
        if self._table.is_number(cell) and not cell.isdigit():
            raise bad_file(line, f"the vertex {brief(cell)} is not a whole number. Put the two vertices first.")
        rest = _BRACKETED.sub("", _BRACKETED.sub("", cell))
        if self._table.delimiter == "," and cell[0] + cell[-1] == "<>":  # such as <s>: markup is not laid out as CSV
            return cell
        if not self._is_trusted and (re.search(r"[][(){}]", rest) or _SYNTAX.search(rest)):
            raise bad_file(
                line,
                f"{brief(cell)} looks like syntax and not like a vertex. See docs/formats.md for what can be read, "
                "or insist with --format edge-list.",
            )
        return cell


def _require_alike(edges: list[Edge]) -> None:
    """Words among numbered vertices are a total, a second header or a keyword, unless they recur as vertices do."""
    worded = [edge for edge in edges if isinstance(edge.first, str) or isinstance(edge.second, str)]
    is_keyword = len({edge.first for edge in edges}) == 1 and edges[0].first in ("e", "a", "edge", "arc")
    is_keyword = is_keyword and all(isinstance(edge.second, int) and isinstance(edge.weight, int) for edge in edges)
    if (len(worded) == 1 and len(edges) > 2) or is_keyword:
        raise bad_file(
            worded[0].place,
            f"{brief(worded[0].first if isinstance(worded[0].first, str) else worded[0].second)} is a word among "
            "numbered vertices. Remove it, or insist with --format edge-list.",
        )


def _declared_counts(table: Table, rows: list[Row], options: Options) -> tuple[int, int | None] | None:
    """A first line "n m", or "n" alone. Above lines without weights the former could also be an edge."""
    counts = [table.whole(cell) for cell in (rows[0].cells if len(rows[0].cells) > 1 else rows[0].cells[0].split())]
    if options.header is False or len(counts) > 2 or counts[0] is None or counts[-1] is None:
        return None
    first, second = counts[0], counts[-1]
    if len(counts) == 1:
        return (first, None) if len(rows) > 1 and len(rows[-1].cells) > 1 else None
    if options.header or len(rows[-1].cells) == 3:
        return first, second
    labels = {table.whole(cell) for row in rows[1:] for cell in row.cells}
    numbers = {label for label in labels if label is not None}
    fits_vertices = len(rows) > 1 and len(labels) <= first and max(numbers, default=0) <= first
    if fits_vertices and second == len(rows) - 1 and not {first, second} <= numbers | {max(numbers, default=-2) + 1}:
        return first, second
    if fits_vertices and (second == len(rows) - 1 or (second > first + 1 and second not in numbers)):
        doubt = f"'{first} {second}' may be an edge, or counts of vertices and edges ({len(rows) - 1} lines follow)"
        raise two_readings(rows[0].line, doubt, "--header or --no-header")
    return None


def _declared_vertices(line: int, counts: tuple[int, int | None], edges: list[Edge]) -> list[Any] | None:
    (count, edge_count), labels = counts, {label for edge in edges for label in edge[1:3]}
    if edge_count is not None:
        require_count(line, edge_count, len(edges))
    elif count == len(edges) != len(labels):
        if all(label in range(count + (0 not in labels)) for label in labels):
            raise two_readings(line, f"{count} may count the vertices or the edges", "a first line 'n m' that has both")
        return None
    if not all(isinstance(label, int) for label in labels):
        require_count(line, count, len(labels), "vertices")
        return None
    return numbered_vertices(line, range(count) if 0 in labels else range(1, count + 1), edges)


def _unnamed_edges(table: Table, rows: list[Row], labels: _Labels) -> list[Edge]:
    usual, edges = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 2, []
    for line, cells in rows:
        if len(cells) != usual or usual not in (2, 3):
            expected = {2: "'i j' as on other lines", 3: "'i j weight' as on other lines"}.get(
                usual, "'i j' or 'i j weight'"
            )
            raise bad_file(
                line, f"expected {expected}, got {brief(cells, 60)}. Correct it, or start it with # to leave it out."
            )
        weight = table.number(line, cells[2]) if usual == 3 else None
        edges.append(Edge(line, labels.of(line, cells[0]), labels.of(line, cells[1]), weight))
    return edges


def _named_edges(table: Table, body: Body, labels: _Labels, options: Options, notes: list[str]) -> list[Edge]:
    """A column is an attribute if it has a weight's name, or holds any number."""
    others = {column: name for column, name in enumerate(body.names or ()) if column not in body.ends}
    wanted = [column for column, name in others.items() if is_wanted(name, options)]
    if options.weight_attribute is None:
        wanted += [column for column, name in others.items() if WEIGHT_NAME.fullmatch(plain_name(name))]
        notes += [f"The weight is {others[column]}." for column in wanted[:1]]
    if wanted:
        columns = {wanted[0]: options.weight_attribute or "weight"}
    else:
        cells = ((column, row.cells[column : column + 1]) for row in body.rows for column in others)
        columns = {column: others[column] for column, cell in cells if cell and table.is_number(cell[0])}
    edges = [
        Labelled(
            line,
            *(labels.of(line, cells[body.ends[0]]), labels.of(line, cells[body.ends[1]])),
            {name: cells[column] if column < len(cells) else "" for column, name in columns.items()},
        )
        for line, cells in body.rows
    ]
    return weighted(edges, options, notes, table)


def read_edge_table(table: Table, options: Options, notes: list[str]) -> Instance:
    body, labels, counts = body_of(table, options, notes), _Labels(table, options), None
    if not body.rows:
        raise bad_file(table.rows[-1].line, "no edges follow this header. Add lines of 'i j' or 'i j weight'.")
    if body.names is not None:
        edges = _named_edges(table, body, labels, options, notes)
    else:
        has_numbered_header = body.rows[0] is not table.rows[0] and table.is_number(table.rows[0].cells[0])
        counts = None if has_numbered_header else _declared_counts(table, body.rows, options)
        edges = _unnamed_edges(table, body.rows[counts is not None :], labels)
    if options.format is None and edges:
        _require_alike(edges)
    vertices = None if counts is None else _declared_vertices(body.rows[0].line, counts, edges)
    name = (
        "edge list"
        if counts is None
        else "edge list under a count"
        if counts[1] is None
        else "edge list with an 'n m' line (Gset, BiqMac)"
    )
    return instance_of(edges, vertices, name, options, notes, has_field_lines=True)
