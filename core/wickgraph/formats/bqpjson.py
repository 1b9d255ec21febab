"""bqpjson's binary quadratic programs, whose energy is scale x (offset + linear terms + quadratic terms)."""

import math
from dataclasses import replace
from typing import Any

from wickgraph.formats.dimod import from_biases
from wickgraph.formats.instance import Instance, bad_file
from wickgraph.formats.python_text import label_of
from wickgraph.runtime.errors import brief
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import EdgeSource

_VARTYPES = {"spin": "SPIN", "boolean": "BINARY"}
_OF_THE_MODEL = {"variable_ids", "variable_domain", "scale", "offset", "linear_terms", "quadratic_terms"}
_DESCRIPTIVE = {"version", "id", "metadata", "description", "solutions"}


def _number(place: str, value: Any, scale: float = 1.0) -> float:
    if type(value) not in (int, float) or not math.isfinite(scale * value):
        raise bad_file(place, f"{brief(value)} is not a number, or not a finite one once it is scaled. Correct it.")
    return float(scale * value)


def read_bqpjson(document: dict[str, Any], notes: list[str]) -> Instance:
    if unknown := document.keys() - _OF_THE_MODEL - _DESCRIPTIVE:
        raise bad_file("JSON", f"{brief(min(unknown))} has no meaning in bqpjson. Remove it, or put it in metadata.")
    if (vartype := _VARTYPES.get(str(document["variable_domain"]).lower())) is None:
        raise bad_file("variable_domain", f"{brief(document['variable_domain'])} is unknown. Use spin or boolean.")
    scale = _number("scale", document.get("scale", 1))
    fields = {label_of("variable_ids", label): 0.0 for label in document["variable_ids"]}

    def variable(place: str, label: Any) -> Any:
        if label_of(place, label) not in fields:
            raise bad_file(place, f"{brief(label)} is not among variable_ids. Add it there, or correct it.")
        return label_of(place, label)

    for number, term in enumerate(document["linear_terms"]):
        place = f"linear_terms[{number}]"
        fields[variable(place, term["id"])] += _number(place, term["coeff"], scale)
    edges, couplings = [], []
    for number, term in enumerate(document["quadratic_terms"]):
        place = f"quadratic_terms[{number}]"
        edges.append((variable(place, term["id_tail"]), variable(place, term["id_head"])))
        couplings.append(_number(place, term["coeff"], scale))
    if document.get("solutions"):
        notes.append("The solutions that it lists were left out.")
    model = Instance(Graph(EdgeSource(edges), list(fields)), "", couplings, list(fields.values()), notes=notes)
    instance = from_biases(model, vartype, _number("offset", document.get("offset", 0), scale), "bqpjson")
    return replace(instance, convention=instance.convention.replace("dimod:", "bqpjson: after its scale,"))
