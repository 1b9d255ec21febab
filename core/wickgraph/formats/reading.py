"""Opening a file and telling its format from its content."""

import io
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from wickgraph.formats import dimod, gml, graph6, planar_code
from wickgraph.formats.edge_list import read_edge_list
from wickgraph.formats.graphml import read_graphml
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.text import content_lines, decode, read_table
from wickgraph.formats.uai import read_uai
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError, brief

Source = str | os.PathLike[str] | bytes


def _content(source: Source) -> bytes:
    try:
        return source if isinstance(source, bytes) else Path(source).read_bytes()
    except OSError as error:
        raise WickgraphError("invalid_file", f"{error.filename}: {error.strerror}. Check the path.") from None


def _reader_for(text: str) -> Callable[[str, Options, list[str]], list[Instance]]:
    first = next((line.strip() for _, line in content_lines(text[:1_000_000])), "")
    if re.match(r'\s*\{\s*"', text):
        return dimod.read_json
    if re.match(r"<(\?xml|!|graphml)", first, re.IGNORECASE):
        return read_graphml
    if re.match(r"(MARKOV|BAYES)\s*($|[0-9]+\s*($|2))", first, re.IGNORECASE):
        return read_uai
    if gml.OPENING.search(text):
        return gml.read_gml
    if dimod.VARTYPE.search(text):
        return dimod.read_coo
    is_code = graph6.CODE.fullmatch(first) and not re.search(r"^[^#\n]*\S[ \t,;]+\S", text, re.MULTILINE)
    return graph6.read_graph6 if is_code else read_edge_list


def read(
    source: Source,
    *,
    both_directions: Literal["add", "keep-one"] | None = None,
    header: bool | None = None,
    loops_are_fields: bool = True,
) -> list[Instance]:
    """The graphs in a file, given by its path or as bytes.

    `both_directions` says what to do with a file that lists every edge twice, and `header` whether the first
    line is one. Where either matters and is not given, the error says so.
    """
    data, notes = _content(source), list[str]()
    if planar_code.HEADER.match(data):
        return planar_code.read_planar_code(data)
    text = decode(data, notes)
    try:
        return _reader_for(text)(text, Options(both_directions, header, loops_are_fields), notes)
    except (RecursionError, OverflowError) as error:
        raise bad_file(
            "file", f"it is nested too deeply or holds a number beyond float64 ({error}). Simplify it."
        ) from None


def read_weights(source: Source) -> Array:
    """[row, weight] from a .npy file, or from text with one row on each line. A single column is one row."""
    data = _content(source)
    if data.startswith(b"\x93NUMPY"):
        try:
            return np.atleast_2d(np.load(io.BytesIO(data), allow_pickle=False))
        except (ValueError, EOFError, MemoryError) as error:
            raise bad_file("file", f"it is not a plain .npy array ({error}). Save numbers with numpy.save.") from None
    table = read_table(content_lines(decode(data, [])))
    rows = table.rows
    while (
        len(rows) > 1
        and not table.is_number(rows[0].cells[0])
        and sum(map(table.is_number, rows[0].cells)) * 2 < len(rows[-1].cells)
    ):
        if rows[0].cells[0].lower() in ("", "nan", "inf", "-inf"):
            break
        heading = brief(" ".join(rows[0].cells))
        warnings.warn(f"Line {rows[0].line} was read as a heading: {heading}. Columns count by place.", stacklevel=2)
        rows = rows[1:]
    if len(rows) > 1 and len(rows[0].cells) > 2 and rows[0].cells == list(map(str, range(len(rows[0].cells)))):
        raise bad_file(
            rows[0].line,
            "0, 1, 2, ... may be column names or weights. Remove it, or write 0.0, 1.0.",
            "ambiguous_file",
        )
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise bad_file(
                row.line,
                f"expected {len(rows[0].cells)} numbers as above, got {len(row.cells)}. Correct the line.",
            )
    values = np.array([[table.number(row.line, cell) for cell in row.cells] for row in rows])
    return values.T if values.shape[1] == 1 else values
