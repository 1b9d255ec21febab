"""dimod's binary quadratic models, as JSON or COO text."""

import json
import math
import re
from collections.abc import Hashable
from typing import Any

from wickgraph.formats.edge_list import read_edge_list
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.quadratic import Exponent
from wickgraph.runtime.errors import brief
from wickgraph.topology.graph import Graph

VARTYPE = re.compile(r"^\s*\"?#.*vartype\s*[=:]\s*(\w+)", re.IGNORECASE | re.MULTILINE)
_CONVENTION = "dimod: the energy is +sum J s s' + sum h s + offset, and the weight exp(-beta energy)"


def _instance(model: Instance, vartype: Any, offset: float, name: str) -> Instance:
    """`model` holds dimod's own biases."""
    if str(vartype).upper() not in ("SPIN", "BINARY"):
        raise bad_file("vartype", f"{brief(vartype)} is unknown. Use SPIN or BINARY.")
    is_binary, exponent = vartype.upper() == "BINARY", Exponent(model.graph.vertices)
    exponent.constants.append(-offset)
    for vertex, bias in zip(model.graph.vertices, model.fields or [], strict=False):
        exponent.field_terms[vertex].append(-bias / (1 + is_binary))
        exponent.constants.append(-bias / 2 * is_binary)
    for (first, second), bias in zip(model.graph.edges, model.weights or [], strict=True):
        exponent.add_coupling(first, second, -bias / 4 if is_binary else -bias)
        if is_binary:  # x = (1 + s) / 2
            for terms in (exponent.field_terms[first], exponent.field_terms[second], exponent.constants):
                terms.append(-bias / 4)
    return exponent.instance(name, _CONVENTION + ", with x = (1 + s) / 2" * is_binary, model.notes)


def read_coo(text: str, options: Options, notes: list[str]) -> list[Instance]:
    (model,) = read_edge_list(text, Options(options.both_directions, header=False), notes)
    if model.weights is None:
        raise bad_file("file", "its lines have no biases. COO lines are 'i j bias'.")
    return [_instance(model, VARTYPE.findall(text)[0], 0.0, "dimod COO")]


def _numbers(document: dict[str, Any], key: str, count: int) -> list[Any]:
    values = document[key]
    if not (isinstance(values, list) and all(type(value) in (int, float) and math.isfinite(value) for value in values)):
        raise bad_file(key, "expected a list of finite numbers. Write the model with to_serializable(use_bytes=False).")
    if len(values) != count:
        raise bad_file(key, f"it has {len(values)} entries, but the model declares {count}. Correct one of them.")
    return values


def read_json(text: str, options: Options, notes: list[str]) -> list[Instance]:
    try:
        document = {key.lower(): value for key, value in json.loads(text).items()}
    except json.JSONDecodeError as error:
        raise bad_file(error.lineno, f"invalid JSON: {error.msg}. Correct it.") from None
    try:
        labels: list[Hashable] = [
            label if type(label) in (int, str) else json.dumps(label) for label in document["variable_labels"]
        ]
        count, vartype = (
            document.get("num_interactions", len(document["quadratic_biases"])),
            document["variable_type"],
        )
        if document.get("num_variables", len(labels)) != len(labels):
            raise bad_file("num_variables", f"there are {len(labels)} labels. Correct one of them.")
        heads, tails, biases = (_numbers(document, f"quadratic_{key}", count) for key in ("head", "tail", "biases"))
        if not all(index in range(len(labels)) for index in heads + tails):
            raise bad_file("quadratic_head", f"an index is outside 0 to {len(labels) - 1}. Correct it.")
        graph = Graph([(labels[int(a)], labels[int(b)]) for a, b in zip(heads, tails, strict=True)], labels)
        model = Instance(graph, "", biases, _numbers(document, "linear_biases", len(labels)), notes=notes)
        return [
            _instance(
                model,
                vartype,
                _numbers({"offset": [document.get("offset", 0)]}, "offset", 1)[0],
                "dimod JSON",
            )
        ]
    except (KeyError, TypeError) as error:
        raise bad_file("JSON", f"this is not a dimod model ({error!r}). Write it with bqm.to_serializable().") from None
