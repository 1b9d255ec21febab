"""GML, read as a multigraph by vertex id, since real files repeat labels and edges without saying so."""

import re

from wickgraph.formats.edges import Edge, instance_of
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.text import Table

OPENING = re.compile(r"^\s*graph\s*\[", re.IGNORECASE | re.MULTILINE)
_STRING_OR_KEY = re.compile(
    r'"[^"]*"|\b(graph|node|edge|id|label|source|target|directed|multigraph)\b|\bweight\s+([^\s"\]]+)',
    re.IGNORECASE,
)


def _normalised(found: re.Match[str]) -> str:
    """Keys in lower case, and weights as strings, because networkx reads 1e-1 as 1 and a key."""
    if found[2]:
        return f'weight "{found[2]}"'
    return found[0] if found[1] is None else found[1].lower().replace("multigraph", "declared_multigraph")


def read_gml(text: str, options: Options, notes: list[str]) -> list[Instance]:
    import networkx as nx

    try:
        graph = nx.parse_gml(OPENING.sub("graph [ multigraph 1 ", _STRING_OR_KEY.sub(_normalised, text), 1), label="id")
    except (nx.NetworkXError, AttributeError, TypeError, IndexError) as error:
        raise bad_file("GML", f"{error}. Correct the file.") from None
    labels = dict(graph.nodes(data="label"))
    if not all(isinstance(label, str | int) for label in labels.values()) or len(set(labels.values())) < len(labels):
        labels = {vertex: vertex for vertex in graph}
        notes.append("Labels are missing or repeated, so vertices go by their ids.")
    notes += ["Directions were ignored."] * graph.is_directed()
    edges = [
        Edge(
            f"edge {a} - {b}",
            labels[a],
            labels[b],
            weight and Table([], False).number(f"edge {a} - {b}", str(weight)),
        )
        for a, b, weight in graph.edges(data="weight")
    ]
    return [instance_of(edges, list(labels.values()), "GML", options, notes)]
