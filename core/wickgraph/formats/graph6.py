"""graph6 and sparse6, with one graph on each line."""

import re

import networkx as nx
from networkx.readwrite.graph6 import data_to_n

from wickgraph.formats.instance import Instance, Options, bad_file, require_vertices
from wickgraph.formats.text import content_lines
from wickgraph.topology.graph import Graph

CODE = re.compile(r"(?:>>(?:graph|sparse)6<<)?(:?)([?-~]+)")


def read_graph6(text: str, options: Options, notes: list[str]) -> list[Instance]:
    instances = []
    for number, line in content_lines(text):
        code = CODE.fullmatch(line.strip())
        if code is None:
            raise bad_file(number, "this is not a graph6 or sparse6 code. Give one code on each line.")
        name, parse = ("sparse6", nx.from_sparse6_bytes) if code[1] else ("graph6", nx.from_graph6_bytes)
        try:
            require_vertices(data_to_n([ord(letter) - 63 for letter in code[2][:8]])[0])
            instances.append(Instance(Graph(parse((code[1] + code[2]).encode())), name, notes=notes))
        except (nx.NetworkXError, IndexError) as error:
            raise bad_file(
                number, f"invalid {name} ({error}). If this is an edge list, give 'i j' on each line."
            ) from None
    return instances
