"""Text as people save it: encodings, comments, delimiters and ways to write a number."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from wickgraph.formats.instance import bad_file
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.errors import brief

T = TypeVar("T")

_LINES_AT_ONCE = 4096
_MOST_LINES_IN_A_CELL = 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_1252 = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)}
_COMMENT = re.compile(r'\s*"?(#|%|//|!)')
_SHEET_WORDS = r"(?:REF|VALUE|NUM|NULL|SPILL|CALC|DIV/0|WERT|BEZUG|ZAHL|VALEUR)!|NAME\?|N/A|NV"
_SHEET_ERROR = re.compile(rf'^(?:[^#%!\n]*[ \t,;|"])?(#(?:{_SHEET_WORDS}))(?![^\s,;|"])', re.MULTILINE)
_TRAILING_COMMENT = re.compile(r"(?<!\s)\s++(#|//|!)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t]) *+"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+" *(?:[,;|\t]|$)')
_WRAPPED = re.compile(r"(?:np|numpy)\.\w+\((.*)\)", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?[0-9]{1,4000}")
_RATIO = re.compile(r"[-+]?[0-9]{1,4000}/0*[1-9][0-9]{0,4000}")
_REAL = re.compile(
    r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([-+]?[0-9]+)|(?<=[0-9])([-+][0-9]{3}))?", re.IGNORECASE
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_SPACED = re.compile("(?<=[0-9])[ \u00a0\u202f'](?=[0-9]{3}\\b)")


def stoppably(items: Iterable[T], every: int = _LINES_AT_ONCE) -> Iterator[T]:
    """Go through a file's parts, and look at the caller's limits after every so many."""
    for number, item in enumerate(items):
        if number % every == 0:
            checkpoint()
        yield item


def characters_of(data: bytes, notes: list[str]) -> str:
    """The text in whichever encoding it has, with its line ends as they are."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise bad_file("file", f"it is not valid {encoding}. Save it again as UTF-8.") from None
        text = codecs.charmap_decode(data, "strict", _WINDOWS_1252)[0]
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. That can change how labels look, but no number."
        )
    if "\0" in text:
        raise bad_file("file", "it holds binary data of no known format. Give one of the formats in docs/formats.md.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def decode(data: bytes, notes: list[str]) -> str:
    """The text, with a line feed at the end of each line."""
    text = characters_of(data, notes).replace("\r\n", "\n")
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text) if "\r" in text else text


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without comments and without those that are empty."""
    if error := _SHEET_ERROR.search(text):  # it would pass for a comment
        line = text.count("\n", 0, error.start()) + 1
        raise bad_file(line, f"{error[1]} is a spreadsheet's error value. Correct that cell.")
    lines = ((number, line) for number, line in _records(text) if not _COMMENT.match(line))
    return [(number, _without_comment(line)) for number, line in lines if line.strip(' \t\u00a0,;|"')]


def _without_comment(line: str) -> str:
    comment = _TRAILING_COMMENT.search(line, line.rfind('"') + 1)
    return line[: comment.start()] if comment else line


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines. Those of one quoted cell stay together, as CSV allows."""
    lines, start = text.split("\n"), 0
    while start < len(lines):
        record, stop = lines[start], start + 1
        if start % _LINES_AT_ONCE == 0:
            checkpoint()
        while '"' in record and record.count('"') % 2 and _OPEN_QUOTE.search(record) and not record.startswith("#"):
            later = lines[stop : start + _MOST_LINES_IN_A_CELL]
            count = next((place + 1 for place, line in enumerate(later) if '"' in line.replace('""', "")), 0)
            if not (count and _CLOSING_QUOTE.match(later[count - 1])):
                break
            record, stop = "\n".join([record, *later[:count]]), stop + count
        yield start + 1, record
        start = stop


def parse_number(cell: str, decimal_comma: bool = False) -> Any:
    """An int, a Fraction or a float, or None. Reads what Python, NumPy, Fortran and spreadsheets write."""
    cell = _SPACED.sub("", cell.replace("\u2212", "-").replace("\u2013", "-"))
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = wrapped[1]
    if (grouped := _GROUPED.fullmatch(cell)) and (grouped[1] == ".") == decimal_comma:
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".") if decimal_comma else cell
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if _RATIO.fullmatch(cell):
        return Fraction(cell)
    real = _REAL.fullmatch(cell)
    return None if real is None else float(f"{real[1]}e{real[2] or real[3] or 0}")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    rows: list[Row]
    decimal_comma: bool
    delimiter: str | None = None

    def is_number(self, cell: str) -> bool:
        return parse_number(cell, self.decimal_comma) is not None

    def whole(self, cell: str) -> int | None:
        value = (
            int(cell)
            if len(cell) < 19 and cell.isascii() and cell.isdigit()
            else parse_number(cell, self.decimal_comma)
        )
        return int(value) if isinstance(value, int | float) and abs(value) < 2**63 and value == int(value) else None

    def number(self, line: int | str, cell: str) -> Any:
        value = parse_number(cell, self.decimal_comma)
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            raise bad_file(
                line,
                f"{brief(cell)} is not a finite number. Correct it, or start the line with # to leave it out.",
            )
        if value == 0 and re.match(r"[^eEdD1-9(]*[1-9]", cell) and "/" not in cell:
            raise bad_file(line, f"{brief(cell)} is too small for float64. Use log-weights or a fraction.")
        return value


PLAIN = Table([], False)


def _delimiter(lines: list[str]) -> str | None:
    """None stands for runs of white space. The last lines decide, because the first may be a title."""
    sample = [re.sub(r'"[^"]*"|\{.*\}', "x", line).strip() for line in lines[-50:]]
    for mark in (";", "|", "\t", ","):
        marked = [line for line in sample if mark in line]
        is_decimal = mark == "," and all(
            re.fullmatch(r"([^\s,]+\s+){2}[-+]?\d+,\d\S*|(\S+,\d\S*\s+)+\S+", line) for line in marked
        )
        if 2 * len(marked) >= len(sample) and not is_decimal:
            return mark
    return None


def _cells(line: int, text: str, delimiter: str | None, has_gaps: bool) -> list[str]:
    if line % _LINES_AT_ONCE == 0:
        checkpoint()
    is_spaced = delimiter is None or (delimiter == "\t" and not has_gaps and not re.search(r"[^\W\dEeDd]", text))
    if is_spaced and '"' not in text:
        return text.split()
    try:
        cells = next(
            csv.reader(
                [text if delimiter else " ".join(text.split())],
                delimiter=delimiter or " ",
                skipinitialspace=True,
            )
        )
    except csv.Error as error:
        raise bad_file(line, f"{error}. Check its quotes and delimiters.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not (cells[-1] or has_gaps):
        cells.pop()
    return cells


def word_rows(text: str, comment: str = "") -> list[Row]:
    """For formats whose lines are words, and whose comments may start with a word of their own."""
    rows = (Row(number, re.split(r"[\s;]+", line.strip(' \t;"'))) for number, line in content_lines(text))
    return [row for row in rows if row.cells[0].lower() != comment]


def words_of(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line.partition("#")[0])


def rows_with_blanks(text: str) -> list[Row]:
    """For formats in which an empty line counts, since it lists no neighbours. They start at their first word."""
    lines = enumerate(stoppably(text.split("\n")), 1)
    rows = [Row(number, words_of(line)) for number, line in lines if not _COMMENT.match(line)]
    return rows[next((place for place, row in enumerate(rows) if row.cells), 0) :] or [Row(1, [])]


def _has_decimal_commas(rows: list[Row], delimiter: str | None) -> bool:
    """Cells such as 0,5 or 1.25 settle it. 1,234 alone does so only between semicolons."""
    votes: Counter[bool] = Counter()
    unclear = None
    for row in stoppably(rows, 64):
        for cell in row.cells:
            if "," in cell or "." in cell:
                readings = [parse_number(cell, comma) for comma in (False, True)]
                if (readings[0] is None) != (readings[1] is None) or ("," not in cell and not _GROUPED.fullmatch(cell)):
                    votes["," in cell and readings[0] is None] += readings != [None, None]
                elif "," in cell and None not in readings:
                    unclear = unclear or (row.line, cell)
    if votes[True] and votes[False]:
        line = next(
            row.line for row in rows if any("," in cell and parse_number(cell, True) is not None for cell in row.cells)
        )
        raise bad_file(
            line,
            "it has a decimal comma, and other lines have a decimal point. Use one of them.",
            "ambiguous_file",
        )
    if unclear and not +votes and delimiter != ";":
        raise bad_file(
            unclear[0],
            f"the comma in {unclear[1]} may mark decimals or thousands. Use a decimal point.",
            "ambiguous_file",
        )
    return bool(votes[True] or (unclear and not votes[False]))


def read_table(lines: list[tuple[int, str]], has_gaps: bool = False) -> Table:
    """Split lines into cells. With `has_gaps`, an empty cell counts wherever it stands."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE) if lines else None
    lines = lines[bool(declared) :]
    if not lines:
        raise bad_file("file", "it holds no data. Give at least one line that is not a comment.")
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines])
    rows = [Row(number, _cells(number, line, delimiter, has_gaps)) for number, line in lines]
    return table_of(rows, delimiter, has_gaps)


def table_of(rows: list[Row], delimiter: str | None, has_gaps: bool = False) -> Table:
    rows = [row for row in rows if row.cells]
    if not rows:
        raise bad_file("file", "all its cells are empty. Give at least one line of data.")
    if not (has_gaps or any(row.cells[0] for row in rows)):  # a margin in a sheet
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return Table(rows, _has_decimal_commas(rows, delimiter), delimiter)
