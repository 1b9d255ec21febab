"""A table of weights or states as people save it: perhaps with a title, names for its columns, and an index."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from wickgraph.formats.instance import bad_file
from wickgraph.formats.text import Row, Table, stoppably
from wickgraph.inputs.labels import Axis, Labelled, Numbered, places_of
from wickgraph.inputs.states import GAPS, StateSpace, is_about_counts
from wickgraph.runtime.errors import brief

_OVER_AN_INDEX = ("", "Unnamed: 0")
_NO_TITLES = ("nan", "inf", "-inf")
_WORDS_FOR_STATES = (*GAPS, "true", "false")


def _note(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _without_margins(rows: list[Row], width: int) -> list[Row]:
    """Drop empty columns at either side, as long as there are too many columns."""
    for side, kept in ((-1, slice(-1)), (0, slice(1, None))):
        while len(rows[-1].cells) > width and not any(row.cells[side] for row in rows if row.cells):
            rows = [Row(row.line, row.cells[kept]) for row in rows]
    return rows


def _split(
    table: Table, axis: Axis | None, is_heading: Callable[[Row, list[Row]], bool]
) -> tuple[Row | None, list[Row]]:
    """Give the line of names, if there is one, and the data. Other lines above the data are titles or units."""
    rows, count = table.rows, 0
    while count + 1 < len(rows) and is_heading(rows[count], rows[count + 1 :]):
        count += 1
        cells = rows[count - 1].cells
        if len(cells) == len(rows[-1].cells) > 1 and all(cells[1:]) and any(map(table.is_number, rows[count].cells)):
            break
    titles, data = rows[:count], rows[count:]
    naming = [
        row for row in titles if axis and len(row.cells) > 1 and None not in axis.find(row.cells[1:-1] or row.cells)
    ]
    fitting = [row for row in titles[-1:] if len(data[0].cells) - len(row.cells) in (0, 1)]
    names = next(iter(naming + fitting), None)
    if names is not None and len(names.cells) > len(data[0].cells):
        raise bad_file(data[0].line, f"line {names.line} names {len(names.cells)} columns. Give a value in each.")
    for title in (row for row in titles if row is not names):
        _note(f"Line {title.line} was read as a heading: {brief(' '.join(title.cells))}. It names no columns.")
    for row in data:
        if len(row.cells) != len(data[0].cells):
            message = f"expected {len(data[0].cells)} numbers as above, got {len(row.cells)}. Correct the line."
            raise bad_file(row.line, message)
    return names, data


def _has_index(names: Row | None, rows: list[Row], count: int | None) -> bool:
    width, firsts = len(rows[0].cells), [row.cells[0] for row in rows]
    if names is not None and len(names.cells) == width:
        return width > 1 and names.cells[0] in _OVER_AN_INDEX
    is_counted = any(firsts == list(map(str, range(start, start + len(rows)))) for start in (0, 1))
    if is_index := width - 1 == count and is_counted and (len(rows) > 1 or names is not None):
        _note("The first column numbers the lines, and was left out.")
    return is_index


def _labelled(names: Row | None, rows: list[Row], axis: Axis | None, value: Callable[[int, str], Any]) -> Labelled:
    """A single column is one row, whose labels are the index."""
    start = _has_index(names, rows, None if axis is None else axis.count)
    cells = np.array([[value(row.line, cell) for cell in row.cells[start:]] for row in stoppably(rows, 64)])
    labels = None if names is None or len(names.cells) < cells.shape[1] else names.cells[-cells.shape[1] :]
    if names is not None and labels is None:
        _note(f"Line {names.line} was read as a heading: {brief(' '.join(names.cells))}. Columns count by place.")
    is_named = labels is not None and axis is not None and labels != ["0"] and axis.find(labels) != [None]
    if cells.shape[1] > 1 or is_named or (axis is not None and axis.count == 1):
        return Labelled(labels, cells)
    if not start and labels is not None and axis is not None and len(cells) != axis.count:
        return Labelled(labels, cells)
    if names is not None and not start:
        _note(f"Line {names.line} was read as a heading: {brief(names.cells[0])}. The lines below count by place.")
    return Labelled([row.cells[0] for row in rows] if start else None, cells.T)


def _note_unused(labels: list[Any] | None, axis: Axis) -> None:
    if labels and set(axis.find(labels)) == {None} and labels[0] != "0":
        _note(f"The heading {brief(' '.join(labels))} names no {axis.item}, so columns count by place.")


def _names_weights(table: Table, axis: Axis | None, row: Row, below: list[Row]) -> bool:
    """Numbers are names if they are pandas' own 0, 1, 2, ..., or those in another order above decimals."""
    cells = row.cells[row.cells[0] in _OVER_AN_INDEX :]
    if len(cells) < len(row.cells):
        return all(cells) and (not all(map(table.is_number, cells)) or all(map(str.isdecimal, cells)))
    if not all(map(table.is_number, cells)):
        is_words = not table.is_number(cells[0]) and sum(map(table.is_number, cells)) * 2 < len(below[-1].cells)
        return (is_words and cells[0].lower() not in _NO_TITLES) or (axis is not None and None not in axis.find(cells))
    numbers = list(map(str, range(len(cells))))
    if sorted(cells) != sorted(numbers) or (axis is not None and axis.count not in (len(cells), len(below))):
        return False
    if len(cells) == 1:
        return axis is not None and len(below) == axis.count
    has_decimals = any(not cell.lstrip("+-").isdecimal() for each in below for cell in each.cells)
    if cells == numbers or has_decimals:
        _note(f"Line {row.line} was read as the numbers of the columns. If it holds weights, write 0.0 for its 0.")
    else:
        _note(f"Line {row.line} was read as weights. If it numbers the columns, write a decimal point below it.")
    return cells == numbers or has_decimals


def weights_in(table: Table, axis: Axis | None) -> Labelled:
    """Give the numbers with their labels. Without an axis, only numbers can name the columns."""
    names, rows = _split(table, axis, lambda row, below: _names_weights(table, axis, row, below))
    found = _labelled(names, rows, axis, table.number)
    if axis is None:
        axis = Numbered("column", found.cells.shape[1])
        if found.labels and None in axis.find(found.labels):
            _note(f"The heading {brief(' '.join(found.labels))} was left out, so columns count by place.")
            return Labelled(None, found.cells)
    _note_unused(found.labels, axis)
    places = places_of(axis, found, "heading", is_partial=False) if found.labels else None
    return Labelled(None, found.cells if places is None else found.cells[:, np.argsort(places)])


def _names_states(table: Table, space: StateSpace, allowed: set[Any], row: Row, below: list[Row]) -> bool:
    """A line is names if it cannot be a state."""
    is_state_below = (
        table.whole(below[-1].cells[0]) in {-1, 0, 1, *allowed} or below[-1].cells[0].lower() in _WORDS_FOR_STATES
    )
    if row.cells[0] in _OVER_AN_INDEX and (len(row.cells) != space.axis.count or not is_state_below):
        return True
    cells = [cell for cell in row.cells if cell.lower() not in _WORDS_FOR_STATES]
    if cells and not any(map(table.is_number, cells)):
        return True
    if len(set(row.cells)) < len(row.cells) or "" in row.cells[1:]:
        return False
    if any(table.is_number(cell) and table.whole(cell) is None for cell in cells):
        return False
    return any(table.whole(cell) not in allowed for cell in cells)


def states_in(table: Table, space: StateSpace, missing: float | None, is_evidence: bool) -> Labelled:
    """Give the values with their labels. A gap, or the number `missing`, becomes None."""
    rows = _without_margins(table.rows, space.axis.count)
    allowed: set[Any] = {*space.values} | ({missing} - {None})
    if not is_evidence and not any(table.whole(cell) == -1 for row in rows[1:] for cell in row.cells):
        allowed.add(0)  # spins may be coded as 0 and 1
    if is_evidence:  # one row is all there can be
        allowed = set() if len(rows) == 2 and len(rows[1].cells) > 1 else {*allowed, space.free}

    def value(line: int, cell: str) -> Any:
        if cell.lower() in _WORDS_FOR_STATES:
            return {"true": 1, "false": space.values[0]}.get(cell.lower())
        return None if (number := table.number(line, cell)) == missing else number

    def is_heading(row: Row, below: list[Row]) -> bool:
        are_names = None not in space.axis.find([cell for cell in row.cells if cell] or [None])
        return _names_states(table, space, allowed if are_names or allowed else {-1, 0, 1}, row, below)

    names, data = _split(table._replace(rows=rows), space.axis, is_heading)
    if names is None and len(data) > 1 and data[0].cells in (["0", "1"], ["1", "0"]):
        _note(f"Line {data[0].line} was read as a state. If it names the columns, write them as 'spin 0' or 'edge 0'.")
    found = _labelled(names, data, space.axis, value)
    if not is_evidence:
        _note_unused(found.labels and [label for label in found.labels if not is_about_counts(label)], space.axis)
    return found
