"""Lists of neighbours: lines of "i: j k ...", and plantri's ASCII code."""

import re
from collections.abc import Hashable

from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.planar_code import embedded_graph
from wickgraph.formats.text import PLAIN, content_lines
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import from_neighbours

LINE = re.compile(r"\s*([^\s:,;()\[\]{}]+)\s*:\s*\[?([^:()\[\]{}]*)\]?[\s,;]*")
PLANTRI = re.compile(r"\s*([0-9]{1,3}) ([a-z]+(?:,[a-z]+)+)\s*")


def _label(word: str) -> Hashable:
    return word if (whole := PLAIN.whole(word)) is None else whole


def read_neighbours(text: str, options: Options, notes: list[str]) -> list[Instance]:
    neighbours: dict[Hashable, list[Hashable]] = {}
    for number, line in content_lines(text):
        found = LINE.fullmatch(line)
        words = re.findall(r"[^\s,;]+", found[2]) if found else []
        if found is None or any(PLAIN.is_number(word) and PLAIN.whole(word) is None for word in words):
            raise bad_file(number, "expected 'vertex: neighbour neighbour ...', without weights. Correct the line.")
        if _label(found[1]) in neighbours:
            raise bad_file(number, f"vertex {found[1]} already has a line. Join the two.")
        neighbours[_label(found[1])] = list(map(_label, words))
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
