"""GraphML and GEXF. networkx's readers reorder the edges, and drop parallel edges that share a key."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from wickgraph.formats.attributes import Labelled, is_wanted, weighted
from wickgraph.formats.edges import instance_of
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.runtime.errors import brief

_NUMERIC = {"int", "integer", "long", "short", "byte", "float", "double", "bigdecimal", "biginteger"}


class _Key(NamedTuple):
    name: str
    default: str | None


def _numeric_keys(declared: list[Element], name: str, kind: str, options: Options) -> dict[Any, _Key]:
    keys = {key.get("id"): (key.get(name, key.get("id", "")), key) for key in declared}
    return {
        identifier: _Key(title, key.findtext("{*}default"))
        for identifier, (title, key) in keys.items()
        if key.get(kind, "").lower() in _NUMERIC or is_wanted(title, options)
    }


def _edge(number: int, edge: Element, keys: dict[Any, _Key], written: dict[Any, Any]) -> Labelled:
    values = {key.name: key.default for key in keys.values() if key.default is not None}
    values |= {keys[key].name: text or "" for key, text in written.items() if key in keys}
    return Labelled(f"edge {number}", edge.get("source"), edge.get("target"), values)


def _graphml_edges(root: Element, graph: Element, options: Options) -> list[Labelled]:
    declared = [key for key in root.findall("{*}key") if key.get("for", "all") in ("edge", "all")]
    keys = _numeric_keys(declared, "attr.name", "attr.type", options)
    return [
        _edge(number, edge, keys, {data.get("key"): data.text for data in edge.findall("{*}data")})
        for number, edge in enumerate(graph.findall("{*}edge"))
    ]


def _gexf_edges(root: Element, graph: Element, options: Options) -> list[Labelled]:
    keys = _numeric_keys(graph.findall("{*}attributes[@class='edge']/{*}attribute"), "title", "type", options)
    keys = {identifier: key for identifier, key in keys.items() if key.name != "networkx_key"}
    edges = graph.findall("{*}edges/{*}edge")
    if any("weight" in edge.attrib for edge in edges):
        keys[None] = _Key("weight", "1")  # the format's own default
    written = ({value.get("for"): value.get("value") for value in edge.findall(".//{*}attvalue")} for edge in edges)
    return [
        _edge(number, edge, keys, values | {None: edge.get("weight", "1")})
        for number, (edge, values) in enumerate(zip(edges, written, strict=True))
    ]


def read_xml(text: str, options: Options, notes: list[str]) -> list[Instance]:
    if declared := re.search(r"<!ENTITY", text):
        raise bad_file(text.count("\n", 0, declared.start()) + 1, "XML entities are not expanded. Remove the DOCTYPE.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise bad_file(error.position[0], f"invalid XML ({error}). Correct it.") from None
    tag, graphs = root.tag.rpartition("}")[2].lower(), root.findall("{*}graph")
    if tag not in ("graphml", "gexf"):
        raise bad_file("XML", f"its root is {brief(tag)}. Give GraphML or GEXF.")
    name, edges_of = ("GraphML", _graphml_edges) if tag == "graphml" else ("GEXF", _gexf_edges)
    instances = []
    for graph in graphs:
        edges, nodes = edges_of(root, graph, options), graph.findall("{*}node") + graph.findall("{*}nodes/{*}node")
        if len(edges) + len(nodes) < sum(
            len(graph.findall(f".//{{*}}{part}")) for part in ("node", "edge", "hyperedge")
        ):
            raise bad_file(name, "expected plain graphs, without hyperedges or nesting. Flatten the graph.")
        is_directed = "directed" in (graph.get("edgedefault"), graph.get("defaultedgetype"))
        own_notes = notes + ["Directions were ignored."] * is_directed
        vertices = [node.get("id") for node in nodes]
        instances.append(instance_of(weighted(edges, options, own_notes), vertices, name, options, own_notes))
    if not instances:
        raise bad_file(name, "it holds no graph. Add one.")
    return instances
