"""Files that hold batches of weights, samples, evidence or moments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wickgraph.formats import numpy_files, packing, spreadsheet
from wickgraph.formats.columns import states_in, weights_in
from wickgraph.formats.expansion import require_room_for_text
from wickgraph.formats.instance import bad_file
from wickgraph.formats.reading import Source, content_of, naming
from wickgraph.formats.text import Table, content_lines, decode, read_table
from wickgraph.inputs.labels import Axis, Labelled
from wickgraph.inputs.states import GAPS, StateSpace, given_rows, is_about_counts, read_samples
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import brief
from wickgraph.runtime.isolation import isolated

_SPIN_WORDS = ("-1", "0", "1", "+1", "true", "false")


def _columns(source: Source, of_table: Callable[[Table], Labelled], has_gaps: bool = False) -> Labelled:
    data = content_of(source)
    if not data.startswith((numpy_files.MAGIC, packing.ZIP)):
        require_room_for_text(text := decode(data, []), is_markup=True)
        return of_table(read_table(content_lines(text), has_gaps))
    parts: dict[str, Any]
    if data.startswith(packing.ZIP) and spreadsheet.WORKBOOK in packing.members_of(data):
        spreadsheet.require_room_for_workbook(data)
        parts = spreadsheet.sheets_of(data, has_gaps)
    else:
        parts = numpy_files.arrays_of(data)
    if len(parts) != 1 and "weights" not in parts:
        raise bad_file(
            "file", f"it holds {brief(list(parts))}. Keep one of them, or name it weights.", "ambiguous_file"
        )
    part: Any = parts.get("weights", next(iter(parts.values())))
    return of_table(part) if isinstance(part, Table) else Labelled(None, np.atleast_2d(part))


def rows_from(source: Source, axis: Axis | None = None) -> Array:
    """Read [row, weight], in the order of the axis if the columns have names."""
    with naming(source):
        return _columns(source, lambda table: weights_in(table, axis)).cells


def given_from(source: Source, space: StateSpace) -> Array:
    """Read evidence as [row, vertex or edge]."""
    with naming(source):
        table = _columns(source, lambda table: states_in(table, space, None, is_evidence=True), has_gaps=True)
        return given_rows(space, table if table.labels else table.cells)


def samples_from(source: Source, space: StateSpace, missing: float | None, spin_of_0: int = -1) -> Array:
    """Read samples as `read_samples` gives them. `spin_of_0` is for spins that are coded as 0 and 1."""
    with naming(source):
        labels, cells, _ = _columns(source, lambda table: states_in(table, space, missing, False), has_gaps=True)
        if missing is not None and cells.dtype != object:
            cells = np.where(cells == missing, np.nan, cells)
        samples = read_samples(space, Labelled(labels, cells) if labels else cells)
        return -samples if spin_of_0 == 1 and (cells == 0).any() and not (cells == -1).any() else samples


def spins_in(source: Source) -> list[str] | range:
    """Give the names of the columns in a file of samples that comes without a graph, or else their numbers."""

    def first_row(table: Table) -> Labelled:
        width = len(table.rows[-1].cells) if table.rows else 0
        # A title has fewer cells. A heading has all, but for that over an index.
        cells = next((row.cells for row in table.rows if len(row.cells) >= width and all(row.cells[1:])), [""] * width)
        is_heading = not {cell.lower().removesuffix(".0") for cell in cells} <= {*GAPS, *_SPIN_WORDS}
        names = [cell for cell in cells if cell and not is_about_counts(cell)]
        return Labelled(names if is_heading else None, np.zeros((0, len(cells))))

    with naming(source):
        names, cells, _ = _columns(source, first_row, has_gaps=True)
    return range(cells.shape[-1]) if names is None else names


@isolated
def read_weights(source: Source) -> Array:
    """Read rows of weights from .npy, .npz or .xlsx, or from text with one row on each line.

    A heading and an index, as pandas writes them, are left out. A heading of numbers gives the columns' order.

    Args:
        source: The file's path, its bytes, or the open file.

    Returns:
        [row, weight]. A single column is one row.

    >>> wg.read_weights(b"1 2 3\\n4 5 6").shape
    (2, 3)
    """
    return rows_from(source)
