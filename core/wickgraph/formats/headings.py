"""Telling a table's title and column names from its data."""

import re
from typing import NamedTuple

from wickgraph.formats.instance import Options, bad_file, two_readings
from wickgraph.formats.text import Row, Table
from wickgraph.runtime.errors import brief

_ENDS = [
    re.compile(r"source|src|from|start|tail|row|i|u|(node|vertex|spin|site|id|v|n) ?(1|a|i)"),
    re.compile(r"target|dst|dest|destination|to|end|head|col|column|j|v|(node|vertex|spin|site|id|v|n) ?(2|b|j)"),
]
WEIGHT_NAME = re.compile(r"(edge ?)?weights?|w|w ?ij|j|j ?ij|couplings?|value|bias|strength")
_ONE_STEM = re.compile(
    r"(.{2,}?) ?(?:1\n\1 ?2|2\n\1 ?1|0\n\1 ?1|a\n\1 ?b|i\n\1 ?j|x\n\1 ?y|from\n\1 ?to)|from(.+)\nto\2"
)
_EITHER = "--header or --no-header"
_MOST_LINES = 10


class Body(NamedTuple):
    rows: list[Row]
    names: list[str] | None = None
    ends: tuple[int, ...] = (0, 1)  # the columns of the two vertices


def plain_name(cell: str) -> str:
    return re.sub(r"[_\s-]+", " ", re.sub(r"\(.*\)", "", cell.lower())).strip()


def _end_columns(cells: list[str], below: list[Row]) -> tuple[int, ...] | None:
    names, columns = list(map(plain_name, cells)), list[int]()
    for pattern in _ENDS:
        columns += [place for place, name in enumerate(names) if place not in columns and pattern.fullmatch(name)][:1]
    if len(columns) == 2:
        return tuple(columns)
    stem = _ONE_STEM.fullmatch("\n".join(names[:2]))
    is_label = stem is None or any(
        plain_name(cell).startswith(stem[1] or stem[2]) for row in below for cell in row.cells
    )
    return None if is_label else (0, 1)


def _without_index(table: Table, options: Options, notes: list[str]) -> Body | None:
    """pandas writes its index as a first column that has no name. R leaves that name out altogether."""
    top = next((place for place, row in enumerate(table.rows[:_MOST_LINES]) if table.is_number(row.cells[0])), 0)
    if top == 0 or options.header is False:
        return None
    rows, width = table.rows[top:], len(table.rows[-1].cells)
    if table.delimiter == "," and len(table.rows[top - 1].cells) == width - 1 == 2:
        for column in (0, -1):
            if [table.whole(row.cells[column]) for row in rows] in ([*range(len(rows))], [*range(1, len(rows) + 1)]):
                raise two_readings(table.rows[top - 1].line, "one column may be row numbers", "a name for each column")
    heads = [row for row in table.rows[:top] if not row.cells[0] and len(row.cells) == width > 2]
    if not heads or len({table.whole(row.cells[0]) for row in rows} - {None}) < len(rows):
        return None
    notes.append("The first column has no name, and was read as row numbers.")
    head, *rows = (Row(row.line, row.cells[1:]) for row in (heads[-1], *rows))
    titles = [row for row in table.rows[:top] if row.line != head.line]
    return _below_names([*titles, head, *rows], top - 1, _end_columns(head.cells, rows) or (0, 1), notes)


def _below_names(rows: list[Row], start: int, ends: tuple[int, ...], notes: list[str]) -> Body:
    names = rows[start].cells
    notes += [f"Line {row.line} was read as a title: {brief(' '.join(row.cells))}." for row in rows[:start]]
    notes.append(f"Line {rows[start].line} names the columns; the vertices are {' and '.join(names[c] for c in ends)}.")
    for row in rows[start + 1 :]:
        if not max(ends) < len(row.cells) <= len(names):
            raise bad_file(
                row.line, f"expected {len(names)} values as in the header, got {len(row.cells)}. Correct the line."
            )
    return Body(rows[start + 1 :], names, ends)


def _is_numbered_header(table: Table, options: Options, notes: list[str]) -> bool:
    """pandas numbers columns that have no names, so 0,1 may be a header or an edge."""
    head, *rows = table.rows
    if table.delimiter is None or head.cells not in (["0", "1"], ["0", "1", "2"]) or not rows:
        return False
    if options.header is not None or table.delimiter != ",":
        return bool(options.header)
    doubt = f"'{','.join(head.cells)}' may be an edge, or the column numbers that pandas writes"
    pairs = {(table.whole(row.cells[0]), table.whole(row.cells[1])) for row in rows if len(row.cells) > 1}
    if {(0, 1), (1, 0)} & pairs or not {0, 1} <= {end for pair in pairs for end in pair}:
        raise two_readings(head.line, doubt, _EITHER)
    notes.append(
        f"Line {head.line}: {doubt}. It was read as an edge, as its ends occur below; --header says otherwise."
    )
    return False


def _titles(table: Table, options: Options) -> int:
    """How many first lines cannot be data like the last."""
    rows, last = table.rows, table.rows[-1].cells
    has_numbered_vertices, count = all(table.whole(cell) is not None for cell in last[:2]), 0
    while count < min(len(rows) - 1, _MOST_LINES) and not table.is_number((cells := rows[count].cells)[0]):
        is_data_shaped = (len(cells) == len(last) == 3 or len(cells) == 2) and table.is_number(cells[-1])
        is_weighted = len(last) == 3 and table.is_number(last[2])
        looks_unlike = has_numbered_vertices or (is_weighted and len(cells) != 2) or len(cells) == 1
        is_data_shaped |= 2 * sum(map(table.is_number, cells)) > len(cells)
        if is_data_shaped or not (looks_unlike or (options.header and count == 0)):
            break
        count += 1
    return count


def _require_no_stranger(table: Table, rows: list[Row]) -> None:
    """A first line of two words that occur nowhere else is more often a header than an edge on its own."""
    if len(rows) < 3 or len(rows[0].cells) != 2 or any(map(table.is_number, rows[0].cells)):
        return
    labels = [cell for row in rows[1:] for cell in row.cells]
    if not set(rows[0].cells) & set(labels) and len(set(labels)) < len(labels):
        raise two_readings(rows[0].line, f"{brief(' '.join(rows[0].cells))} may be an edge or column names", _EITHER)


def body_of(table: Table, options: Options, notes: list[str]) -> Body:
    rows = table.rows
    if body := _without_index(table, options, notes):
        return body
    if _is_numbered_header(table, options, notes):
        return Body(rows[1:])
    if options.header is False:
        return Body(rows)
    titles = _titles(table, options)
    for start, row in enumerate(rows[:_MOST_LINES]):
        if any(map(table.is_number, row.cells)) and start >= titles:
            break
        ends, below = _end_columns(row.cells, rows[start + 1 :]), rows[start + 1 :]
        if (
            ends
            and not any(map(table.is_number, row.cells))
            and not any(row.cells[end] in each.cells for each in below for end in ends)
        ):
            return _below_names(rows, start, ends, notes)
    if (
        titles
        and len(rows[titles - 1].cells) == len(rows[-1].cells) > 2
        and (len(rows[-1].cells) > 3 or table.delimiter)
    ):
        return _below_names(rows, titles - 1, (0, 1), notes)
    notes += [f"Line {row.line} was read as a heading: {brief(' '.join(row.cells))}." for row in rows[:titles]]
    if options.header is None:
        _require_no_stranger(table, rows[titles:])
    return Body(rows[titles:])
