"""dimod's binary quadratic models, as JSON, COO text or its own binary files."""

import json
import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from wickgraph.formats.edge_list import read_edge_table
from wickgraph.formats.expansion import require_edges
from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.quadratic import OF_BITS, Exponent
from wickgraph.formats.text import content_lines, read_table
from wickgraph.runtime.errors import brief
from wickgraph.topology.graph import Graph

VARTYPE = re.compile(r"^[ \t]*+\"?#.*vartype\s*+[=:]\s*(\w+)", re.IGNORECASE | re.MULTILINE)
MAGIC = b"DIMODBQM"
_BYTES_OF_A_BIAS = 8  # with its index, at the least
_CONVENTION = "dimod: the energy is +sum J s s' + sum h s + offset, and the weight exp(-beta energy)"


def from_biases(model: Instance, vartype: Any, offset: float, name: str) -> Instance:
    """`model` holds dimod's own biases."""
    if str(vartype).upper() not in ("SPIN", "BINARY"):
        raise bad_file("vartype", f"{brief(vartype)} is unknown. Use SPIN or BINARY.")
    if model.weights is None and model.graph.edge_count:
        raise bad_file("file", "its lines have no biases. Give 'i j bias' on each.")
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
    return exponent.instance(name, _CONVENTION + OF_BITS * is_binary, model.notes)


def read_coo(text: str, options: Options, notes: list[str]) -> list[Instance]:
    model = read_edge_table(read_table(content_lines(text)), Options(options.both_directions, header=False), notes)
    declared = VARTYPE.search(text)
    if declared is None and options.format != "coo-binary":
        notes.append("The file does not give its vartype, and was read as SPIN; --format coo-binary says otherwise.")
    vartype = declared[1] if declared else "BINARY" if options.format == "coo-binary" else "SPIN"
    return [from_biases(model, vartype, 0.0, "dimod COO")]


def _labels(listed: Any) -> list[Hashable]:
    return [label if type(label) in (int, str) else json.dumps(label) for label in listed]


def _numbers(document: dict[str, Any], key: str, count: int) -> list[Any]:
    values = document[key]
    if not (isinstance(values, list) and all(type(value) in (int, float) and math.isfinite(value) for value in values)):
        raise bad_file(key, "expected a list of finite numbers. Write the model with to_serializable(use_bytes=False).")
    if len(values) != count:
        raise bad_file(key, f"it has {len(values)} entries, but the model declares {count}. Correct one of them.")
    return values


def from_serializable(document: dict[str, Any], notes: list[str], name: str = "dimod JSON") -> list[Instance]:
    try:
        labels = _labels(document["variable_labels"])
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
            from_biases(
                model,
                vartype,
                _numbers({"offset": [document.get("offset", 0)]}, "offset", 1)[0],
                name,
            )
        ]
    except (KeyError, TypeError) as error:
        raise bad_file("JSON", f"this is not a dimod model ({error!r}). Write it with bqm.to_serializable().") from None


def _binary_document(data: bytes) -> dict[str, Any]:
    """A header in JSON; the offset; each variable's first entry and bias; each one's neighbours and biases; labels."""
    start = 14 + int.from_bytes(data[10:14], "little")
    header = json.loads(data[14:start])
    (count, interactions), real = header["shape"], np.dtype(header["dtype"])
    if data[8] not in (1, 2) or min(count, interactions) < 0:
        raise ValueError(f"its version is {data[8]}, or its shape is wrong")
    parts = []
    for kind, length in (
        (real, 1),
        (f"{header['ntype']},{real}", count),
        (f"{header['itype']},{real}", 2 * interactions),
    ):
        parts.append(np.frombuffer(data, kind, length, start))
        start += parts[-1].nbytes
    offset, linear, quadratic = parts
    labels = header["variables"]
    if not isinstance(labels, list):
        labels = json.loads(data[start + 8 :]) if labels else range(count)
    owner = np.searchsorted(linear["f0"], np.arange(len(quadratic)), "right") - 1
    is_first = owner < quadratic["f0"]
    columns = {"head": owner, "tail": quadratic["f0"], "biases": quadratic["f1"]}
    return {
        **{"variable_labels": labels, "variable_type": header["vartype"], "num_interactions": interactions},
        **{"offset": float(offset[0]), "linear_biases": linear["f1"].tolist()},
        **{f"quadratic_{name}": column[is_first].tolist() for name, column in columns.items()},
    }


def read_binary(data: bytes, options: Options, notes: list[str]) -> list[Instance]:
    """dimod's own reader hands a file's indices to compiled code, which a service cannot risk."""
    require_edges(len(data) // _BYTES_OF_A_BIAS)
    try:
        document = _binary_document(data)
    except (ValueError, KeyError, TypeError, SyntaxError) as error:
        raise bad_file("file", f"this dimod model is damaged ({error}). Write it again with bqm.to_file().") from None
    return from_serializable(document, notes, "dimod binary")
