"""Excel workbooks."""

import io
import warnings
import zipfile
from typing import Any

from wickgraph.formats.expansion import BYTES_PER_EDGE
from wickgraph.formats.instance import bad_file
from wickgraph.formats.packing import DAMAGE
from wickgraph.formats.text import Row, Table, table_of
from wickgraph.runtime.budget import checkpoint, require_memory
from wickgraph.runtime.errors import WickgraphError, brief

WORKBOOK = "xl/workbook.xml"
_MOST_EMPTY_CELLS = 1 << 19
_MOST_ROWS = 1 << 20  # as in Excel
_MARKUP_FOR_A_CHARACTER = 256  # of cells, which are read between checkpoints
_HEAD = 1 << 14


def _text(line: int, cell: Any, source: Any) -> str:
    if cell.data_type == "e" or cell.is_date:
        raise bad_file(line, f"{brief(str(cell.value))} is a spreadsheet's error value or a date. Correct that cell.")
    if cell.value is None and source.data_type == "f":
        raise bad_file(line, "a formula has no stored value. Open the workbook and save it again.")
    return "" if cell.value is None else str(cell.value).strip()


class _Cells:
    """A tally over all sheets. openpyxl fills each row up to its last cell, and a sheet up to its last row."""

    def __init__(self) -> None:
        self.spanned = self.filled = self.characters = 0

    def add(self, line: int, spanned: int, texts: list[str]) -> None:
        self.spanned, self.filled = self.spanned + spanned, self.filled + len(texts)
        self.characters += sum(map(len, texts))
        require_memory(BYTES_PER_EDGE * self.filled + 8 * self.characters, "Reading this workbook")
        if self.spanned > _MOST_EMPTY_CELLS + 16 * self.filled:
            raise bad_file(
                line,
                f"cells lie far from the others, as far as this row and column {spanned}. Delete the stray "
                "cells, or copy the table to a new sheet.",
            )


def _rows(sheet: Any, formulas: Any, tally: _Cells) -> list[Row]:
    rows = []
    for each in (sheet, formulas):
        each.reset_dimensions()  # some programs declare too few rows
    for line, (cells, sources) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if line > _MOST_ROWS:
            raise bad_file(line, f"a sheet has at most {_MOST_ROWS:,} rows. Save the table as CSV.")
        if not cells and line % 4096:
            continue
        checkpoint()
        texts = {
            place: text
            for place, source in enumerate(sources)
            if source.value is not None and (text := _text(line, cells[place], source))
        }
        tally.add(line, len(cells), list(texts.values()))
        if texts and not texts.get(0, "").startswith("#"):
            rows.append(Row(line, [texts.get(place, "") for place in range(max(texts) + 1)]))
    return rows


def require_room_for_workbook(data: bytes) -> int:
    """Count the elements of its XML, and return the length of a text that would take as long without checkpoints."""
    size = needed = 0
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                content = archive.read(member)
                elements = content.count(b"<") - content.count(b"</")
                is_bulk = b"<sheetData" in content[:_HEAD] or b"<sst" in content[:_HEAD]
                size += len(content) // _MARKUP_FOR_A_CHARACTER + elements * (not is_bulk) * 4
                needed += elements * BYTES_PER_EDGE * (1 if is_bulk else 3)
                require_memory(needed, "Reading this workbook")
                checkpoint()
    except WickgraphError:
        raise
    except DAMAGE as error:
        raise bad_file("file", f"its zip data are damaged ({error}). Save it again.") from None
    return size


def _padded(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    require_memory(8 * width * len(rows), "Reading this workbook")
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def sheets_of(data: bytes, has_gaps: bool = False) -> dict[str, Table]:
    """Those that are not empty."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False)]
            pairs, tally = zip(books[0].worksheets, books[1].worksheets, strict=True), _Cells()
            sheets = {sheet.title: _rows(sheet, formulas, tally) for sheet, formulas in pairs}
    except WickgraphError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise bad_file("file", f"the workbook is damaged ({error!r}). Save it again.") from None
    if not any(sheets.values()):
        raise bad_file("file", "all its sheets are empty. Give at least one row of data.")
    if has_gaps:
        sheets = {title: _padded(rows) for title, rows in sheets.items()}
    return {title: table_of(rows, ",", has_gaps) for title, rows in sheets.items() if rows}
