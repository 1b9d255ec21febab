"""Excel workbooks."""

import io
import warnings
from typing import Any

from wickgraph.formats.instance import bad_file
from wickgraph.formats.text import Row, Table, table_of
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.errors import WickgraphError, brief

WORKBOOK = "xl/workbook.xml"


def _text(line: int, cell: Any, source: Any) -> str:
    if cell.data_type == "e" or cell.is_date:
        raise bad_file(line, f"{brief(str(cell.value))} is a spreadsheet's error value or a date. Correct that cell.")
    if cell.value is None and source.data_type == "f":
        raise bad_file(line, "a formula has no stored value. Open the workbook and save it again.")
    return "" if cell.value is None else str(cell.value).strip()


def _rows(sheet: Any, formulas: Any) -> list[Row]:
    rows = []
    for each in (sheet, formulas):
        each.reset_dimensions()  # some programs declare too few rows
    for line, (cells, sources) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
        checkpoint()
        texts = [_text(line, *pair) for pair in zip(cells, sources, strict=True)]
        while texts and not texts[-1]:
            texts.pop()
        if texts and not texts[0].startswith("#"):
            rows.append(Row(line, texts))
    return rows


def sheets_of(data: bytes) -> dict[str, Table]:
    """Those that are not empty."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False)]
            sheets = {pair[0].title: _rows(*pair) for pair in zip(*(book.worksheets for book in books), strict=True)}
    except WickgraphError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise bad_file("file", f"the workbook is damaged ({error!r}). Save it again.") from None
    if not any(sheets.values()):
        raise bad_file("file", "all its sheets are empty. Give at least one row of data.")
    return {title: table_of(rows, ",") for title, rows in sheets.items() if rows}
