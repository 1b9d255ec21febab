"""GAL files of neighbouring regions: a count, and for each region its name and degree above its neighbours."""

import re
from collections.abc import Hashable

from wickgraph.formats.edges import require_count
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.neighbours import Lists, label_of_word
from wickgraph.formats.text import PLAIN, rows_with_blanks, stoppably, words_of
from wickgraph.runtime.errors import WickgraphError, brief

_HEADER = re.compile(r"([0-9]{1,18})|0 ([0-9]{1,18})(?: .*)?")
_LONG_HEADER = re.compile(r"0 [0-9]{1,18} \S*[A-Za-z_]\S*(?: \S+)+")
_MOST_SPARE_LINES = 20


def _lists(text: str) -> Lists:
    first, *others = rows_with_blanks(text)
    if (header := _HEADER.fullmatch(" ".join(first.cells))) is None:
        raise bad_file(first.line, "expected GAL's header, the count of regions or '0 count layer key'. Correct it.")
    neighbours: dict[Hashable, list[Hashable]] = {}
    lines: dict[Hashable, int] = {}
    rows = stoppably(row for row in others if row.cells)
    for line, cells in rows:
        region, degree = label_of_word(cells[0]), PLAIN.whole(cells[-1])
        if len(cells) != 2 or degree is None or region in neighbours:
            raise bad_file(line, "expected a new region's name and its count of neighbours. Correct the line.")
        lines[region], listed = next(rows, (line, [])) if degree else (line, [])
        require_count(line, degree, len(listed), "neighbours")
        neighbours[region] = list(map(label_of_word, listed))
    require_count(first.line, int(header[1] or header[2]), len(neighbours), "regions")
    for region, around in neighbours.items():
        for other in around:
            if other not in neighbours:
                raise bad_file(lines[region], f"{brief(other)} has no lines of its own. Add them, or correct the name.")
    return Lists("GAL", neighbours)


def is_gal(text: str, first_line: str) -> bool:
    """Say whether the header shows it, or every line fits."""
    if _LONG_HEADER.fullmatch(words := " ".join(words_of(first_line))):
        return [len(row.cells) for row in rows_with_blanks(text)[1:2]] == [2]
    header = _HEADER.fullmatch(words)
    if header is None or text.count("\n") > 2 * int(header[1] or header[2]) + text.count("#") + _MOST_SPARE_LINES:
        return False
    try:
        lists = _lists(text)
    except WickgraphError:
        return False
    return lists.is_symmetric or max(map(len, lists.neighbours.values()), default=0) > 3


def read_gal(text: str, options: Options, notes: list[str]) -> list[Instance]:
    lists = _lists(text)
    if not lists.is_symmetric and any(lists.neighbours.values()):
        notes.append("Some regions list a neighbour that does not list them. Each such pair is one edge too.")
    return [lists.instance(notes)]
