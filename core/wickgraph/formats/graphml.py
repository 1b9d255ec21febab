"""GraphML. networkx's reader is not used because it drops parallel edges that share a key."""

import re
from xml.etree import ElementTree

from wickgraph.formats.edges import Edge, instance_of
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.text import Table


def read_graphml(text: str, options: Options, notes: list[str]) -> list[Instance]:
    if declared := re.search(r"<!ENTITY", text):
        raise bad_file(text.count("\n", 0, declared.start()) + 1, "XML entities are not expanded. Remove the DOCTYPE.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise bad_file(error.position[0], f"invalid XML ({error}). Correct it.") from None
    graphs = root.findall("{*}graph")
    if not graphs or root.find(".//{*}hyperedge") is not None or len(root.findall(".//{*}graph")) > len(graphs):
        raise bad_file("GraphML", "expected plain graphs, without hyperedges or nesting. Flatten the graph.")
    keys = [
        key
        for key in root.findall("{*}key")
        if key.get("attr.name", key.get("id", "")).lower() == "weight" and key.get("for") != "node"
    ]
    default = next((key.findtext("{*}default") for key in keys), None)
    instances = []
    for graph in graphs:
        edges = []
        for number, edge in enumerate(graph.findall("{*}edge")):
            values = [
                data.text or ""
                for data in edge.findall("{*}data")
                if data.get("key") in [key.get("id") for key in keys]
            ]
            written = values[0] if values else default
            weight = None if written is None else Table([], False).number(f"edge {number}", written.strip())
            edges.append(Edge(f"edge {number}", edge.get("source"), edge.get("target"), weight))
        own_notes = notes + ["Directions were ignored."] * (graph.get("edgedefault") == "directed")
        instances.append(
            instance_of(edges, [node.get("id") for node in graph.findall("{*}node")], "GraphML", options, own_notes)
        )
    return instances
