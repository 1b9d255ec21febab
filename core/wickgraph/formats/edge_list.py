"""Lines of "i j" or "i j weight": edge lists, CSV, networkx edge lists, and Gset and BiqMac files."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

from wickgraph.formats.edges import Edge, instance_of
from wickgraph.formats.instance import Instance, Options, bad_file, require_vertices
from wickgraph.formats.text import Row, Table, content_lines, parse_number, read_table
from wickgraph.runtime.errors import brief

_COLUMNS = [
    re.compile(r"source|src|from|start|tail|row|i|u|(node|vertex|spin|site|id|v|n) ?(1|a|i)"),
    re.compile(r"target|dst|dest|destination|to|end|head|col|column|j|v|(node|vertex|spin|site|id|v|n) ?(2|b|j)"),
    re.compile(r"(edge ?)?weights?|w|w ?ij|j|j ?ij|couplings?|value|bias|strength"),
]
_ATTRIBUTES = re.compile(r"\{.*\}\s*$")
_WEIGHT_ATTRIBUTE = re.compile(r"""['"]weight['"]\s*:\s*([^,}]*)""", re.IGNORECASE)


def _with_weight_for_attributes(line: int, text: str) -> str:
    """networkx ends each line with a dictionary."""
    found = _ATTRIBUTES.search(text)
    if found is None:
        return text
    weight = _WEIGHT_ATTRIBUTE.search(found[0])
    if weight is None and re.search(r":\s*(np\.|[-0-9])", found[0]):
        raise bad_file(
            line,
            f"{brief(found[0])} has numbers but no 'weight'. Rename the one that is the weight.",
            "ambiguous_file",
        )
    return text[: found.start()] + (weight[1] if weight else "")


def _whole(table: Table, cell: str) -> int | None:
    value = (
        int(cell) if len(cell) < 19 and cell.isascii() and cell.isdigit() else parse_number(cell, table.decimal_comma)
    )
    return int(value) if isinstance(value, int | float) and abs(value) < 2**63 and value == int(value) else None


def _named_columns(cells: list[str]) -> list[int] | None:
    names, columns = (
        [re.sub(r"[_\s-]+", " ", re.sub(r"\(.*\)", "", cell.lower())).strip() for cell in cells],
        [],
    )
    for pattern in _COLUMNS:
        columns += [place for place, name in enumerate(names) if place not in columns and pattern.fullmatch(name)][:1]
        if not columns or (pattern is _COLUMNS[1] and len(columns) < 2):
            return None
    return columns


def _skip_heading(table: Table, options: Options, notes: list[str]) -> list[Row]:
    """The rows below any title and column names, cut down to the columns that are used."""
    rows, last = table.rows, table.rows[-1].cells
    has_numbered_vertices = all(_whole(table, cell) is not None for cell in last[:2])
    for start, row in enumerate(rows[:10] if options.header is not False else []):
        columns = _named_columns(row.cells)
        recurs = any(cell in other.cells for other in rows[start + 1 :] for cell in row.cells[:2]) if columns else False
        if columns and not recurs and not any(map(table.is_number, row.cells)):
            if (
                len(columns) == 2
                and len(row.cells) == 3
                and row.cells[2]
                and table.is_number(last[-1])
                and columns == [0, 1]
            ):
                columns.append(2)
            return _below_names(rows, start, columns, notes)
        if table.is_number(row.cells[0]) or (
            len(row.cells) == 3 and table.is_number(row.cells[2]) and not has_numbered_vertices
        ):
            break
    body = 0
    while body < min(len(rows) - 1, 10) and not any(map(table.is_number, rows[body].cells[:1])):
        cells = rows[body].cells
        is_data_shaped = len(cells) == len(last) == 3 and table.is_number(cells[2])
        looks_unlike = (
            has_numbered_vertices
            or (len(last) == 3 and table.is_number(last[2]) and len(cells) != 2)
            or len(cells) == 1
        )
        if (
            is_data_shaped
            or (len(cells) == 2 and table.is_number(cells[1]))
            or options.header is False
            or not (looks_unlike or (options.header and body == 0))
        ):
            break
        notes.append(f"Line {rows[body].line} was read as a heading: {brief(' '.join(cells))}.")
        body += 1
    return rows[body:]


def _below_names(rows: list[Row], start: int, columns: list[int], notes: list[str]) -> list[Row]:
    names = rows[start].cells
    notes += [f"Line {row.line} was read as a title: {brief(' '.join(row.cells))}." for row in rows[:start]]
    notes.append(f"Line {rows[start].line} names the columns; these were used: {', '.join(names[c] for c in columns)}.")
    for row in rows[start + 1 :]:
        if not max(columns) < len(row.cells) <= len(names):
            raise bad_file(
                row.line,
                f"expected {len(names)} values as in the header, got {len(row.cells)}. Correct the line.",
            )
    return [Row(row.line, [row.cells[column] for column in columns]) for row in rows[start + 1 :]]


def _declared_counts(table: Table, rows: list[Row], options: Options) -> tuple[int, int] | None:
    """A first line "n m". Above lines without weights it could also be an edge."""
    cells = rows[0].cells if len(rows[0].cells) > 1 else rows[0].cells[0].split()
    first, second = (_whole(table, cell) for cell in cells) if len(cells) == 2 else (None, None)
    if options.header is False or first is None or second is None:
        return None
    if options.header or len(rows[-1].cells) == 3:
        return first, second
    labels = {_whole(table, cell) for row in rows[1:] for cell in row.cells}
    numbers = {label for label in labels if label is not None}
    fits_vertices = len(rows) > 1 and len(labels) <= first and max(numbers, default=0) <= first
    if fits_vertices and second == len(rows) - 1 and not {first, second} <= numbers | {max(numbers, default=-2) + 1}:
        return first, second
    if fits_vertices and (second == len(rows) - 1 or (second > first + 1 and second not in numbers)):
        raise bad_file(
            rows[0].line,
            f"'{first} {second}' may be an edge, or counts of vertices and edges ({len(rows) - 1} lines follow). "
            "Say which with --header or --no-header.",
            "ambiguous_file",
        )
    return None


def _declared_vertices(line: int, counts: tuple[int, int], edges: list[Edge]) -> list[Any] | None:
    if counts[1] != len(edges):
        raise bad_file(
            line,
            f"it declares {counts[1]} edges, but {len(edges)} lines follow. Correct the count or the body.",
        )
    labels = {label for edge in edges for label in edge[1:3]}
    if not all(isinstance(label, int) for label in labels):
        if len(labels) != counts[0]:
            raise bad_file(
                line,
                f"it declares {counts[0]} vertices, but {len(labels)} occur. Correct the count or the body.",
            )
        return None
    require_vertices(counts[0])
    vertices = range(counts[0]) if 0 in labels else range(1, counts[0] + 1)
    for edge in edges:
        if edge.first not in vertices or edge.second not in vertices:
            message = (
                f"a vertex is outside {vertices.start} to {vertices.stop - 1}, which line {line} declares. "
                "Correct one of them."
            )
            raise bad_file(edge.place, message)
    return list(vertices)


def _edges(table: Table, rows: list[Row]) -> list[Edge]:
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 2
    known: dict[str, Hashable] = {}
    edges = []
    for line, cells in rows:
        if len(cells) != usual or usual not in (2, 3) or not (cells[0] and cells[1]):
            expected = {2: "'i j' as on other lines", 3: "'i j weight' as on other lines"}.get(
                usual, "'i j' or 'i j weight'"
            )
            raise bad_file(
                line,
                f"expected {expected}, got {brief(cells, 60)}. Correct it, or start it with # to leave it out.",
            )
        for cell in cells[:2]:
            if cell not in known:
                known[cell] = cell if (whole := _whole(table, cell)) is None else whole
                if isinstance(known[cell], str) and table.is_number(cell) and not cell.isdigit():
                    raise bad_file(line, f"the vertex {brief(cell)} is not a whole number. Put the two vertices first.")
        edges.append(Edge(line, known[cells[0]], known[cells[1]], table.number(line, cells[2]) if usual == 3 else None))
    return edges


def read_edge_list(text: str, options: Options, notes: list[str]) -> list[Instance]:
    table = read_table([(number, _with_weight_for_attributes(number, line)) for number, line in content_lines(text)])
    rows = _skip_heading(table, options, notes)
    if not rows:
        raise bad_file(table.rows[-1].line, "no edges follow this header. Add lines of 'i j' or 'i j weight'.")
    counts = _declared_counts(table, rows, options)
    edges = _edges(table, rows[counts is not None :])
    vertices = None if counts is None else _declared_vertices(rows[0].line, counts, edges)
    name = "edge list" if counts is None else "edge list with an 'n m' line (Gset, BiqMac)"
    return [instance_of(edges, vertices, name, options, notes, has_field_lines=True)]
