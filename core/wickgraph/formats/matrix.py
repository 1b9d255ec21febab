"""Matrices of couplings: in full, in Matrix Market's format, or from NumPy and SciPy."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from wickgraph.formats.edges import Edge, instance_of, numbered_vertices, require_count
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.text import Row, Table, content_lines, read_table, stoppably

MARKET = re.compile(r"""\A\s*+.{0,9}%MatrixMarket(.*)""", re.IGNORECASE)


def from_entries(
    entries: list[Edge], vertices: Sequence[Any], name: str, options: Options, notes: list[str]
) -> Instance:
    """A symmetric or triangular matrix. Each pair of vertices is one edge, and an entry of 0 is none."""
    entries = [entry for entry in stoppably(entries) if entry.weight != 0]
    value_at = {(entry.first, entry.second): entry.weight for entry in stoppably(entries)}
    if len(value_at) < len(entries):
        raise bad_file(name, "an entry is given twice. Add the two up.")
    if any((b, a) in value_at for a, b in value_at if a != b):
        for entry in stoppably(entries):
            if value_at.get((entry.second, entry.first), 0) != entry.weight:
                raise bad_file(
                    entry.place,
                    f"the entry {entry.first}, {entry.second} differs from its mirror image. Make the matrix "
                    "symmetric, or give one triangle.",
                )
        first_of_pair = {frozenset(entry[1:3]): entry for entry in stoppably(entries[::-1])}
        entries = [entry for entry in stoppably(entries) if first_of_pair[frozenset(entry[1:3])] is entry]
        notes.append("The matrix is symmetric, and each pair of vertices counts once.")
    return instance_of(entries, list(vertices), name, options, notes, has_field_lines=True)


def square_part(table: Table) -> tuple[list[Hashable], list[Row]] | None:
    """The vertices and the rows of numbers, if the table is square below and beside any labels."""
    head, *rows = table.rows
    labels = head.cells[-len(rows) :] if rows and len(head.cells) - len(rows) in (0, 1) else None
    if labels and all(len(row.cells) == len(rows) + 1 for row in rows) and labels == [row.cells[0] for row in rows]:
        is_labelled, rows = (
            not head.cells[0] or len(head.cells) == len(rows) or not any(map(table.is_number, head.cells)),
            [Row(row.line, row.cells[1:]) for row in rows],
        )
    else:
        is_labelled = labels == head.cells and len(rows) > 3
    if labels is None or not is_labelled:
        labels, rows = list(map(str, range(len(table.rows)))), table.rows
    if any(len(row.cells) != len(rows) or not all(map(table.is_number, row.cells)) for row in stoppably(rows, 1)):
        return None
    return [label if table.whole(label) is None else table.whole(label) for label in labels], rows


def read_matrix_table(table: Table, options: Options, notes: list[str]) -> Instance:
    if (square := square_part(table)) is None:
        raise bad_file(table.rows[0].line, "this is not a square matrix of numbers. Give as many rows as columns.")
    vertices, rows = square
    entries = [
        Edge(row.line, first, second, table.number(row.line, cell))
        for first, row in zip(vertices, stoppably(rows, 1), strict=True)
        for second, cell in zip(vertices, row.cells, strict=True)
        if cell != "0"
    ]
    return from_entries(entries, vertices, "matrix", options, notes)


def read_matrix_market(text: str, options: Options, notes: list[str]) -> list[Instance]:
    """SciPy's reader loses the entries' order and the line of a fault."""
    banner = MARKET.match(text)
    kind = re.findall(r"[a-z-]+", banner[1].lower()) if banner else []
    if (
        len(kind) != 4
        or kind[1] not in ("coordinate", "array")
        or kind[2] == "complex"
        or kind[3] not in ("general", "symmetric")
    ):
        raise bad_file(
            1, "expected '%%MatrixMarket matrix', coordinate or array, real entries, general or symmetric. Convert it."
        )
    table = read_table(content_lines(text))
    (line, sizes), *rows = table.rows
    size, is_sparse = table.whole(sizes[0]), kind[1] == "coordinate"
    if size is None or len(sizes) != 2 + is_sparse or table.whole(sizes[1]) != size or table.whole(sizes[-1]) is None:
        raise bad_file(line, "expected the size of a square matrix. Correct the line.")
    vertices = numbered_vertices(line, range(1, size + 1), [])
    is_half = kind[3] == "symmetric"
    require_count(
        line,
        table.whole(sizes[2]) or 0 if is_sparse else size * (size + 1) // 2 if is_half else size**2,
        len(rows),
        "entries",
    )
    width, entries = 2 * is_sparse + (kind[2] != "pattern"), []
    places = ((row, column) for column in vertices for row in vertices[(column - 1) * is_half :])
    for number, cells in stoppably(rows):
        if len(cells) != width:
            raise bad_file(number, f"expected {width} values, got {len(cells)}. Correct the line.")
        first, second = map(table.whole, cells[:2]) if is_sparse else next(places)
        entries.append(Edge(number, first, second, 1 if kind[2] == "pattern" else table.number(number, cells[-1])))
    return [
        from_entries(entries, numbered_vertices(line, range(1, size + 1), entries), "Matrix Market", options, notes)
    ]
