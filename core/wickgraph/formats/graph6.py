"""graph6 and sparse6, with one graph on each line. Edges are in lexicographic order.

networkx's readers take five times as long, which shows in a file of thousands of graphs.
"""

import re

import numpy as np

from wickgraph.formats.instance import Instance, Options, bad_file, require_vertices
from wickgraph.formats.text import content_lines
from wickgraph.runtime.arrays import Array, Ints, starts_of
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph

CODE = re.compile(r"(?:>>(?:graph|sparse)6<<)?(:?)([?-~]+)")


def _as_numbers(bits: Array) -> Ints:
    return np.asarray(bits @ (1 << np.arange(bits.shape[-1])[::-1]))


def _vertex_count_and_bits(code: str) -> tuple[int, Array]:
    start, stop = (2, 8) if code.startswith("~~") else (1, 4) if code.startswith("~") else (0, 1)
    if len(code) < stop:
        raise ValueError("it ends within the number of vertices")
    bits = np.unpackbits(np.frombuffer(code.encode(), np.uint8) - 63).reshape(-1, 8)[:, 2:].ravel()
    return int(_as_numbers(bits[6 * start : 6 * stop])), bits[6 * stop :]


def _dense_edges(count: int, bits: Array) -> tuple[Ints, Ints]:
    """The upper triangle, column by column."""
    pairs, columns = count * (count - 1) // 2, starts_of(np.arange(count))
    if not pairs <= len(bits) < pairs + 6:
        raise ValueError(f"{count} vertices need {pairs} bits, and it has {len(bits)}")
    present = np.flatnonzero(bits[:pairs])
    high = np.searchsorted(columns, present, "right") - 1
    return present - columns[high], high


def _sparse_edges(count: int, bits: Array) -> tuple[Ints, Ints]:
    """Each record may step the current vertex on, and then names a neighbour of it or a later vertex to jump to."""
    width = 1 + max(1, (count - 1).bit_length())
    records = bits[: len(bits) // width * width].reshape(-1, width)
    steps, named = np.cumsum(records[:, 0], dtype=np.int64), _as_numbers(records[:, 1:])
    current = steps + np.maximum.accumulate(np.append(0, named - steps))[:-1]
    is_padding = np.maximum(current, named) >= count
    if len(bits) - width * np.argmax(np.append(is_padding, True)) >= max(6, width):
        raise ValueError(f"it goes on past its {count} vertices")
    is_edge = (named <= current) & ~is_padding
    return named[is_edge], current[is_edge]


def read_graph6(text: str, options: Options, notes: list[str]) -> list[Instance]:
    instances = []
    for number, line in content_lines(text):
        code = CODE.fullmatch(line.strip())
        if code is None:
            raise bad_file(number, "this is not a graph6 or sparse6 code. Give one code on each line.")
        name, edges_of = ("sparse6", _sparse_edges) if code[1] else ("graph6", _dense_edges)
        try:
            count, bits = _vertex_count_and_bits(code[2])
            require_vertices(count)
            low, high = edges_of(count, bits)
        except WickgraphError:
            raise
        except ValueError as error:
            raise bad_file(
                number, f"invalid {name}: {error}. If this is an edge list, give 'i j' on each line."
            ) from None
        instances.append(
            Instance(Graph(np.stack([low, high], 1)[np.lexsort((high, low))], range(count)), name, notes=notes)
        )
    return instances
