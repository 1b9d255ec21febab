"""JSON: networkx's node-link or adjacency data, a request to the service, a list of edges, or a quadratic model."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

from wickgraph.formats import dimod
from wickgraph.formats.attributes import weighted
from wickgraph.formats.bqpjson import read_bqpjson
from wickgraph.formats.edges import instance_of, require_count
from wickgraph.formats.expansion import require_vertices
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.python_text import from_sequence, label_of, labelled
from wickgraph.inputs.numbers import read_real_row, read_rows
from wickgraph.runtime.errors import brief
from wickgraph.topology.graph import Graph
from wickgraph.topology.lattices import most_lattice_edges

_OF_A_GRAPH = {"edges", "vertices", "rotation", "positions", "lattice", "cell", "shape", "periodic"}
_NOT_OF_THE_MODEL = {
    "model",
    "outputs",
    "tolerance",
    "time_limit",
    "count",
    "seed",
    "beta",
    "temperatures",
    "id",
    "genus",
}


def _node_link(document: dict[str, Any], options: Options, notes: list[str]) -> Instance:
    links = document["links" if "links" in document else "edges"]
    edges = [
        labelled(f"edge {number}", link.pop("source"), link.pop("target"), link, options)
        for number, link in enumerate(links)
    ]
    vertices = [label_of("nodes", node["id"]) for node in document["nodes"]] if "nodes" in document else None
    notes += ["Directions were ignored."] * bool(document.get("directed"))
    return instance_of(weighted(edges, options, notes), vertices, "node-link JSON", options, notes)


def _adjacency(document: dict[str, Any], options: Options, notes: list[str]) -> Instance:
    """Each node has a list of its neighbours. Without directions, an edge is in the lists of both its ends."""
    require_count("nodes", len(document["nodes"]), len(document["adjacency"]), "nodes with a list in adjacency")
    links: list[dict[str, Any]] = []
    awaited: defaultdict[tuple[Any, Any], list[Any]] = defaultdict(list)
    for node, around in zip(document["nodes"], document["adjacency"], strict=True):
        source = label_of("nodes", node["id"])
        for data in around:
            target = label_of("adjacency", data.pop("id"))
            if data in awaited[source, target]:
                awaited[source, target].remove(data)
                continue
            links.append(data | {"source": source, "target": target})
            if source != target and not document.get("directed"):
                awaited[target, source].append(data)
    for pair in (pair for pair, left in awaited.items() if left):
        raise bad_file("adjacency", f"the edge {brief(pair)} is not listed alike at both its ends. Correct one.")
    return replace(_node_link(document | {"links": links}, options, notes), format="adjacency JSON")


def from_request(document: dict[str, Any], options: Options, notes: list[str]) -> Instance:
    spec = (
        document.pop("graph")
        if "graph" in document
        else {name: document.pop(name) for name in _OF_A_GRAPH & {*document}}
    )
    if unknown := (spec.keys() - _OF_A_GRAPH) | (document.keys() - _NOT_OF_THE_MODEL - {"weights", "fields"}):
        raise bad_file("JSON", f"{brief(min(unknown))} has no meaning in a graph's file. Remove it.")
    if ignored := sorted(document.keys() & _NOT_OF_THE_MODEL):
        notes.append(f"These were left out, as the command's options give them: {', '.join(ignored)}.")
    if spec.keys() & {"lattice", "cell"}:
        cell = spec.pop("lattice" if "lattice" in spec else "cell")
        require_vertices(most_lattice_edges(cell, spec["shape"], False) // 2)
        graph = Graph.lattice(cell, **spec)
    elif spec.keys() == {"edges"} and not {"weights", "fields"} & document.keys():
        edges = [from_sequence(f"edges[{number}]", edge, options) for number, edge in enumerate(spec["edges"])]
        return instance_of(weighted(edges, options, notes), None, "JSON", options, notes)
    else:
        graph = Graph(**spec)
    weights, fields = document.get("weights"), document.get("fields")
    if weights is not None:
        (weights, *more) = read_rows(weights, graph.edge_count, "one weight for each edge").originals.tolist()
        if more:
            raise bad_file("weights", "a file holds one row. Give a batch with --weights.")
    if fields is not None:
        fields = read_real_row(fields, graph.vertex_count, "one for each vertex", "fields").tolist()
    return Instance(graph, "JSON", weights, fields, notes=notes)


def read_json(text: str, options: Options, notes: list[str]) -> list[Instance]:
    try:
        document = {key.lower(): value for key, value in json.loads(text).items()}
        if "variable_labels" in document or "quadratic_biases" in document:
            return dimod.from_serializable(document, notes)
        if "variable_domain" in document:
            return [read_bqpjson(document, notes)]
        if "adjacency" in document:
            return [_adjacency(document, options, notes)]
        is_node_link = "nodes" in document or any(isinstance(edge, dict) for edge in document.get("edges", ()))
        return [(_node_link if is_node_link else from_request)(document, options, notes)]
    except json.JSONDecodeError as error:
        raise bad_file(error.lineno, f"invalid JSON: {error.msg}. Correct it.") from None
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise bad_file(
            "JSON", f"it is not networkx's data, a request or a quadratic model ({error!r}). See docs/formats.md."
        ) from None
