"""Lists of neighbours: lines of "i: j k ...", networkx's adjlist, connection tables, and plantri's ASCII code."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from wickgraph.formats.instance import Instance, Options, bad_file, two_readings
from wickgraph.formats.planar_code import embedded_graph
from wickgraph.formats.text import PLAIN, Table, content_lines, read_table
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import from_neighbours

LINE = re.compile(r"\s*+([^\s:,;()\[\]{}]++)\s*+:\s*+\[?([^:()\[\]{}]*+)\]?[\s,;]*+")
_NETWORKX_HEADER = re.compile(r"#.*\n# GMT ")
_CONNECTION_TABLE = "connection table"
PLANTRI = re.compile(r"\s*([0-9]{1,3}) ([a-z]+(?:,[a-z]+)+)\s*")


def label_of_word(word: str) -> Hashable:
    return word if (whole := PLAIN.whole(word)) is None else whole


class Lists(NamedTuple):
    """One way to read a table as lists of neighbours."""

    name: str
    neighbours: dict[Hashable, list[Hashable]]

    @property
    def is_symmetric(self) -> bool:
        """Whether there are edges, and each is listed at both of its ends."""
        arcs = Counter((vertex, other) for vertex, around in self.neighbours.items() for other in around)
        return any(a != b for a, b in arcs) and all(arcs[b, a] == count for (a, b), count in arcs.items())

    def instance(self, notes: list[str]) -> Instance:
        return Instance(Graph(from_neighbours(self.neighbours)), self.name, notes=notes)


def _connection_tables(rows: list[list[Any]]) -> Iterator[Lists]:
    """Below the number of vertices, each line starts with its vertex's number, its degree, or both."""
    if not all(isinstance(cell, int) for row in rows for cell in row):
        return
    for first in (1, 0):
        vertices = range(first, first + len(rows))
        is_numbered = sorted(row[0] for row in rows) == list(vertices)
        readings: dict[str, Any] = {
            "its number": is_numbered and {row[0]: row[1:] for row in rows},
            "its degree": all(row[0] == len(row) - 1 for row in rows)
            and dict(enumerate((row[1:] for row in rows), first)),
            "its number and degree": is_numbered
            and all(row[1:2] == [len(row) - 2] for row in rows)
            and {row[0]: row[2:] for row in rows},
        }
        for start, neighbours in readings.items():
            if neighbours and all(other in vertices for around in neighbours.values() for other in around):
                yield Lists(f"{_CONNECTION_TABLE}, in which a vertex's line starts with {start}", neighbours)


def _adjacency_list(rows: list[list[Hashable]], is_asked_for: bool) -> Lists | None:
    """networkx gives every vertex a line, and lists each edge at its earlier end only."""
    lists = Lists("adjacency list", {row[0]: row[1:] for row in rows})
    if len(lists.neighbours) < len(rows):
        return None
    if is_asked_for:
        return lists
    place = {vertex: number for number, vertex in enumerate(lists.neighbours)}
    if not all(other in place for row in rows for other in row):
        return None
    looks_forward = all(place[other] > place[row[0]] for row in rows for other in row[1:])
    is_simple = all(len(set(row)) == len(row) for row in rows)
    has_edges = any(len(row) > 1 for row in rows)
    return lists if has_edges and is_simple and (looks_forward or lists.is_symmetric) else None


def lists_in(table: Table, text: str, options: Options) -> Lists | None:
    """The table as lists of neighbours without colons, if every line fits that reading."""
    is_asked_for = options.format == "neighbours" or bool(_NETWORKX_HEADER.match(text))
    has_count = len(table.rows[0].cells) == 1 and table.whole(table.rows[0].cells[0]) == len(table.rows) - 1
    if not (has_count or len({row.cells[0] for row in table.rows}) == len(table.rows)):
        return None
    rows = [list(map(label_of_word, row.cells)) for row in table.rows]
    if any(isinstance(cell, str) and (not cell or table.is_number(cell)) for row in rows for cell in row):
        return None
    tables = list(_connection_tables(rows[1:])) if has_count and not _NETWORKX_HEADER.match(text) else []
    tables = [each for each in tables if each.is_symmetric] or [
        each
        for each in tables
        if is_asked_for or all(a < b for a, around in each.neighbours.items() for b in around)  # type: ignore[operator]
    ]
    if len({each.name for each in tables}) > 1:
        doubt = f"this may be a {tables[0].name}, or a {tables[-1].name}"
        raise two_readings(table.rows[0].line, doubt, "lines of 'vertex: neighbour neighbour ...'")
    return tables[0] if tables else _adjacency_list(rows, is_asked_for)


def several_tables(table: Table, options: Options, notes: list[str]) -> list[Instance]:
    """Give the graphs of two or more connection tables that follow each other, or none if the lines do not fit."""
    found: list[Lists] = []
    start = 0
    while start < len(table.rows):
        checkpoint()
        cells = table.rows[start].cells
        count = table.whole(cells[0]) if len(cells) == 1 else None
        if not count or count < 0 or start + count >= len(table.rows) - (start == 0):
            return []
        lists = lists_in(table._replace(rows=table.rows[start : start + count + 1]), "", options)
        if lists is None or not lists.name.startswith(_CONNECTION_TABLE):
            return []
        found.append(lists)
        start += count + 1
    return [lists.instance(notes.copy()) for lists in found]


def read_neighbours(text: str, options: Options, notes: list[str]) -> list[Instance]:
    if not any(LINE.fullmatch(line) for _, line in content_lines(text)[:2]):
        if instances := several_tables(table := read_table(content_lines(text)), options, notes):
            return instances
        if (lists := lists_in(table, text, options)) is None:
            raise bad_file(
                table.rows[0].line,
                "expected one line 'vertex neighbour ...' for each vertex, without weights. Correct the file.",
            )
        return [lists.instance(notes)]
    neighbours: dict[Hashable, list[Hashable]] = {}
    for number, line in content_lines(text):
        found = LINE.fullmatch(line)
        words = re.findall(r"[^\s,;]+", found[2]) if found else []
        if found is None or any(PLAIN.is_number(word) and PLAIN.whole(word) is None for word in words):
            raise bad_file(number, "expected 'vertex: neighbour neighbour ...', without weights. Correct the line.")
        if label_of_word(found[1]) in neighbours:
            raise bad_file(number, f"vertex {found[1]} already has a line. Join the two.")
        neighbours[label_of_word(found[1])] = list(map(label_of_word, words))
    return [Instance(Graph(from_neighbours(neighbours)), "lists of neighbours", notes=notes)]


def read_plantri_ascii(text: str, options: Options, notes: list[str]) -> list[Instance]:
    instances = []
    for number, line in content_lines(text):
        found = PLANTRI.fullmatch(line)
        if found is None or int(found[1]) != found[2].count(",") + 1:
            raise bad_file(
                number, "expected a count and as many lists of letters, as plantri -a writes. Correct the line."
            )
        neighbours = [[ord(letter) - ord("a") + 1 for letter in around] for around in found[2].split(",")]
        instances.append(Instance(embedded_graph(neighbours, f"line {number}"), "plantri ASCII", notes=notes))
    return instances
