"""Opening a file and telling its format from its content."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

from wickgraph.formats import (
    dimacs,
    dimod,
    gal,
    gml,
    graph6,
    matrix,
    metis,
    neighbours,
    numpy_files,
    packing,
    planar_code,
    python_text,
    spreadsheet,
    tabular,
)
from wickgraph.formats.expansion import require_edges, require_room_for_text
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.json_graphs import read_json
from wickgraph.formats.molecules import require_no_molecule
from wickgraph.formats.text import content_lines, decode
from wickgraph.formats.uai import read_uai
from wickgraph.formats.xml_graphs import read_xml
from wickgraph.runtime import budget
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.stoppable import stoppable

Source: TypeAlias = str | os.PathLike[str] | bytes | IO[Any]

_TEXT_READERS: dict[str, Callable[[str, Options, list[str]], list[Instance]]] = {
    "edge-list": tabular.read_delimited,
    "matrix": tabular.read_delimited,
    "python": python_text.read_python_text,
    "neighbours": neighbours.read_neighbours,
    "coo": dimod.read_coo,
    "coo-binary": dimod.read_coo,
    "dimacs": dimacs.read_dimacs,
    "gal": gal.read_gal,
    "gml": gml.read_gml,
    "graph6": graph6.read_graph6,
    "json": read_json,
    "matrix-market": matrix.read_matrix_market,
    "metis": metis.read_metis,
    "plantri": neighbours.read_plantri_ascii,
    "uai": read_uai,
    "xml": read_xml,
}
FORMATS = (*_TEXT_READERS, "planar-code")
_OTHERS = {
    "Graphviz DOT": re.compile(r"(strict\s+)?(di)?graph\b[^\[]*(\{|$)", re.IGNORECASE),
    "Pajek": re.compile(r"\*(vertices|network)\b", re.IGNORECASE),
    "LEDA": re.compile(r"LEDA\.GRAPH"),
    "TSPLIB": re.compile(r"(NAME|TYPE|DIMENSION)\s*:"),
    "digraph6": re.compile(r"(>>digraph6<<)?&[?-~]+$"),
}
_START = 1 << 18  # of a file, from which its format is told
_LONG_FILE = 1 << 13  # characters
_BYTES_TO_DECODE_A_BYTE = 12


def content_of(source: Source) -> bytes:
    try:
        if isinstance(source, str | os.PathLike):
            return packing.unpacked(Path(source).read_bytes())
        data = source if isinstance(source, bytes | bytearray | memoryview) else source.read()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise WickgraphError(
            "invalid_file", f"{_name_of(source)}: {cause}. Check the path, or open it with 'rb'."
        ) from None
    return data.encode("utf-8", "replace") if isinstance(data, str) else packing.unpacked(bytes(data))


def _name_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "file"))


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put a file's name before each refusal of its content."""
    try:
        yield
    except WickgraphError as error:
        name = _name_of(source)
        if name != "file" and not str(error).startswith(name):
            error.args = (f"{name}, {error}",)
        raise


def _format_of(text: str, file_name: str, options: Options) -> str:
    start = text if len(text) <= _START else text[: text.rfind("\n", 0, _START) + 1 or _START]
    number, first = next(((number, line.strip()) for number, line in content_lines(start)), (1, ""))
    is_one_word_a_line = not re.search(r"^[^#\n]*\S[ \t,;]{1,99}\S", start, re.MULTILINE)
    require_no_molecule(start, first, file_name)
    signs = {
        "json": re.match(r'\s*\{\s*"', start),
        "xml": re.match(r"<[?!]|<(\w+:)?(graphml|gexf)\b|<[a-z][^>]*(>\s*(<|$)|$)", first, re.IGNORECASE),
        "matrix-market": matrix.MARKET.match(start),
        "uai": re.match(r"(MARKOV|BAYES)\s*+($|[0-9]+\s*+($|2|([0-9]+\s+){3}))", first, re.IGNORECASE),
        "gml": gml.OPENING.search(start),
        "coo": dimod.VARTYPE.search(start) or re.search(r"\.coo" + packing.SUFFIX, file_name, re.IGNORECASE),
        "dimacs": re.match(r"[cp]\b", first, re.IGNORECASE) and dimacs.PROBLEM.search(start),
        "graph6": graph6.CODE.fullmatch(first) and is_one_word_a_line and first not in ("[", "graph"),
        "plantri": neighbours.PLANTRI.fullmatch(first),
    }
    if found := next((name for name, sign in signs.items() if sign), None):
        return found
    if first.lstrip('"')[:1].isdecimal() and options.header is None and options.both_directions is None:
        require_room_for_text(text, is_markup=False)
        for name, fits in (("gal", gal.is_gal), ("metis", metis.is_metis)):
            if re.search(rf"\.{name}{packing.SUFFIX}", file_name, re.IGNORECASE) or fits(text, first):
                return name
    for name, sign in _OTHERS.items():
        if sign.match(first):
            raise bad_file(
                number, f"this looks like {name}, which cannot be read. Convert it to an edge list or GraphML."
            )
    if all(neighbours.LINE.fullmatch(line) for _, line in content_lines(start)[-2:]) and neighbours.LINE.fullmatch(
        first
    ):
        return "neighbours"
    return "python" if first == "[" or python_text.LOOKS_LIKE.search(first) else "edge-list"


def _read_workbook(data: bytes, options: Options, notes: list[str]) -> list[Instance]:
    sheets = spreadsheet.sheets_of(data).items()
    instances = [tabular.read_cells(table, options, [f"The sheet is {brief(title)}."]) for title, table in sheets]
    return [replace(instance, format=f"{instance.format} in a workbook") for instance in instances]


def _stoppably(reader: Callable[..., list[Instance]], size: int, *arguments: Any) -> list[Instance]:
    """The parsers of JSON, XML, Python and regular expressions have no checkpoints, and hold the GIL."""
    return stoppable(reader, *arguments, is_long=size > _LONG_FILE and budget.can_be_stopped())


def _read_binary(data: bytes, options: Options, notes: list[str]) -> list[Instance] | None:
    if planar_code.HEADER.match(data) or options.format == "planar-code":
        return planar_code.read_planar_code(data, options, notes)
    if data.startswith(dimod.MAGIC):
        return dimod.read_binary(data, options, notes)
    if data.startswith(packing.ZIP):
        if spreadsheet.WORKBOOK in (members := packing.members_of(data)):
            size = spreadsheet.require_room_for_workbook(data)
            return _stoppably(_read_workbook, size, data, options, notes)
        if not all(name.endswith(".npy") for name in members):
            raise bad_file("file", "this zip archive is neither .xlsx nor .npz. Unpack it, or save it as one of those.")
    is_array = data.startswith((packing.ZIP, numpy_files.MAGIC))
    return numpy_files.read_arrays(data, options, notes) if is_array else None


def _read_text(data: bytes, file_name: str, options: Options, notes: list[str]) -> list[Instance]:
    require_memory(_BYTES_TO_DECODE_A_BYTE * len(data), "Reading this file")
    text = _with_one_spelling(decode(data, notes), notes)
    if len(text) <= _START and not content_lines(text):
        raise bad_file("file", "it holds no data. Give at least one line that is not a comment.")
    format = options.format or _format_of(text, file_name, options)
    if format == "graph6":
        graph6.require_room_for_codes(text)
    elif format == "plantri":
        require_edges(len(text) // 2)
    else:
        require_room_for_text(text, is_markup=format in ("json", "xml", "gml"))
    return _stoppably(_TEXT_READERS[format], len(text), text, options, notes)


def _with_notes_of_spelling(instance: Instance) -> Instance:
    labels = [label for label in instance.graph.vertices if isinstance(label, str)]
    for difference, plain in (("letter case", str.casefold), ("how an accent is encoded", _composed)):
        first_spelling: dict[str, str] = {}
        if other := next((each for each in labels if first_spelling.setdefault(plain(each), each) != each), None):
            pair = f"{brief(first_spelling[plain(other)])} and {brief(other)}"
            note = f"Labels such as {pair} differ only in {difference}, and are two vertices."
            instance = replace(instance, notes=[*instance.notes, note])
    return instance


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _with_one_spelling(text: str, notes: list[str]) -> str:
    """An accent may be part of its letter or follow it. A file that has both ways gets the first throughout."""
    if text.isascii() or unicodedata.is_normalized("NFC", text) or unicodedata.is_normalized("NFD", text):
        return text
    notes.append("Accents are encoded in two ways. They were all composed, so that a label is one vertex.")
    return _composed(text)


def _note_of_unused_evidence(source: Source) -> list[str]:
    if not isinstance(source, str | os.PathLike):
        return []
    whole = re.sub(packing.SUFFIX, "", os.fspath(source))
    beside = [name for stem in (whole, os.path.splitext(whole)[0]) if os.path.isfile(name := f"{stem}.evid")]
    return [f"{name} lies beside the model, and was not used. Give it with --evidence." for name in beside[:1]]


def _instances(source: Source, options: Options) -> list[Instance]:
    try:
        data = content_of(source)
        return _read_binary(data, options, []) or _read_text(data, _name_of(source), options, [])
    except (RecursionError, OverflowError) as error:
        raise bad_file(
            "file", f"it is nested too deeply or holds a number beyond float64 ({error}). Simplify it."
        ) from None


@isolated
def read(
    source: Source,
    *,
    both_directions: Literal["add", "keep-one"] | None = None,
    header: bool | None = None,
    loops_are_fields: bool = True,
    format: str | None = None,
    weight_attribute: str | None = None,
    evidence: Source | None = None,
) -> list[Instance]:
    """Read the graphs in a file. Where an option matters and is not given, the error says so.

    Args:
        source: The file's path, its bytes, or the open file.
        both_directions: What to do with a file that lists every edge twice.
        header: Whether the first line is one.
        loops_are_fields: Whether the weight of an edge from a vertex to itself is a field.
        format: The format's name. By default it is recognised.
        weight_attribute: The attribute or column that holds the weights.
        evidence: A UAI evidence file, whose variables are then fixed.

    Returns:
        One instance for each graph in the file.

    >>> (instance,) = wg.read(b"a b 0.5\\nb c -1.5")
    >>> instance.graph.edges, instance.weights
    ([('a', 'b'), ('b', 'c')], [0.5, -1.5])
    """
    if format not in (None, *FORMATS):
        raise bad_file("format", f"{brief(format)} is unknown. Choose from {', '.join(FORMATS)}.")
    options = Options(both_directions, header, loops_are_fields, format, weight_attribute)
    if evidence is not None:
        with naming(evidence):
            observed = decode(content_of(evidence), [])
        place = "evidence" if _name_of(evidence) == "file" else f"evidence {_name_of(evidence)}"
        options = replace(options, evidence=observed, evidence_place=place)
    with naming(source):
        instances = _instances(source, options)
    if instances[0].format == "UAI" and evidence is None:
        instances[0].notes.extend(_note_of_unused_evidence(source))
    elif instances[0].format != "UAI" and evidence is not None:
        raise bad_file("evidence", f"it is for UAI models, and this file is {instances[0].format}. Leave it out.")
    return list(map(_with_notes_of_spelling, instances))
