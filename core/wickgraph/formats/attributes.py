"""Choosing which attribute of the edges is their weight."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from wickgraph.formats.edges import Edge
from wickgraph.formats.instance import Options, bad_file, two_readings
from wickgraph.formats.text import PLAIN, Table
from wickgraph.runtime.errors import brief

_IDENTIFIERS = {"", "id", "key", "index", "label", "edge", "edge_id", "edge id", "unnamed: 0"}


class Labelled(NamedTuple):
    """An edge with those of its attributes that the file gives as numbers, or that are named weight."""

    place: int | str
    first: Hashable
    second: Hashable
    attributes: Mapping[str, Any]


def is_wanted(name: str, options: Options) -> bool:
    """Whether an attribute has to be a number, whatever type the file gives it."""
    return name.lower() == (options.weight_attribute or "weight").lower()


def _chosen(edges: list[Labelled], options: Options, notes: list[str]) -> str | None:
    names = list(dict.fromkeys(name for edge in edges for name in edge.attributes))
    if named := [name for name in names if is_wanted(name, options)]:
        return options.weight_attribute if options.weight_attribute in named else named[0]
    if options.weight_attribute == "none" or not edges:
        return None
    if options.weight_attribute is not None:
        raise bad_file(
            "--weight-attribute",
            f"no edge has {brief(options.weight_attribute)}. Choose from {', '.join([*names, 'none'])}.",
        )
    names = [name for name in names if name.lower() not in _IDENTIFIERS]
    if len(names) > 1 or (names and not all(names[0] in edge.attributes for edge in edges)):
        doubt = f"the edges' weight may be {' or '.join(map(brief, names))}, or there may be none"
        raise two_readings(edges[0].place, doubt, "--weight-attribute NAME or --weight-attribute none")
    notes += [f"The edges' only numeric attribute, {brief(name)}, was read as their weight." for name in names]
    return names[0] if names else None


def weighted(edges: list[Labelled], options: Options, notes: list[str], table: Table = PLAIN) -> list[Edge]:
    name = _chosen(edges, options, notes) or ""
    written = (edge.attributes.get(name) if name else None for edge in edges)
    return [
        Edge(*edge[:3], None if value is None else table.number(edge.place, str(value).strip()))
        for edge, value in zip(edges, written, strict=True)
    ]
