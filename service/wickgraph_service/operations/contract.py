"""Contracting a network of matchgates."""

from typing import Any

import numpy as np
from pydantic import BaseModel, Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import read_numbers
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import Label, Listed, Request, example
from wickgraph_service.wire.json_text import Content

_SECONDS_PER_LEG = 5e-5
_MAY_BE_COMPLEX = ("matrix", "phase", "entries")


class ContractRequest(Request):
    model_config = example(tensors=[[[1, 0], [0, 2]], [[0, 3], [4, 0]]], legs=[["a", "b"], ["b", "c"]], bits=[[1, 0]])

    tensors: SkipValidation[list[Any]] = Field(description="Each is nested, or flat with its first leg slowest.")
    tensors_imag: SkipValidation[list[Any]] | None = None
    legs: SkipValidation[list[list[Label]]] = Field(description="Each tensor's, counter-clockwise.")
    bits: SkipValidation[list[list[int]]] | None = Field(None, description="Of each entry to compute, by open leg.")


class ContractReply(BaseModel):
    legs: Listed[Label] = Field(description="The open ones, in order round the rim.")
    reference: list[int]
    matrix: list[list[float]]
    log_scale: float | None = Field(description="null if every entry is 0.")
    phase: float
    log_error: float | None
    is_whole: bool
    entries: list[float] | None = None
    matrix_imag: list[list[float]] | None = None
    phase_imag: float | None = None
    entries_imag: list[float] | None = None


def _length(values: Any) -> int:
    return len(values) if isinstance(values, list | np.ndarray) else 0


def _cost(request: ContractRequest, _: wg.Graph) -> Cost:
    legs = sum(map(_length, request.legs)) if _length(request.legs) else 0
    return Cost(max(_length(request.bits), 1), 16 * legs, _SECONDS_PER_LEG * (legs + _length(request.bits)))


def _tensors(request: ContractRequest) -> Any:
    if request.tensors_imag is None:
        return request.tensors
    real, imaginary = (
        [
            read_numbers(each, f"{name}[{number}]").floats
            for number, each in enumerate(values if _length(values) else ())
        ]
        for name, values in (("tensors", request.tensors), ("tensors_imag", request.tensors_imag))
    )
    if [each.shape for each in real] != [each.shape for each in imaginary]:
        raise wg.WickgraphError("invalid_request", "tensors_imag: its shapes differ from those of tensors. Match them.")
    return [one + 1j * other for one, other in zip(real, imaginary, strict=True)]


def _run(request: ContractRequest, _: wg.Graph) -> Content:
    result = wg.contract(_tensors(request), request.legs)
    bits: Any = request.bits
    reply = vars(result) | ({"entries": np.atleast_1d(result.entry(bits))} if _length(request.bits) else {})
    for name in reply.keys() & set(_MAY_BE_COMPLEX) if np.iscomplexobj(result.matrix) else ():
        reply[name], reply[f"{name}_imag"] = reply[name].real, reply[name].imag
    return reply


def _result(reply: Content, _: Caller) -> wg.Matchgate:
    for name in ("matrix", "phase") * ("phase_imag" in reply):
        reply[name] = reply[name] + 1j * reply[f"{name}_imag"]
    count, (log_scale, log_error) = (
        len(reply["legs"]),
        (-np.inf if reply[name] is None else reply[name] for name in ("log_scale", "log_error")),
    )
    return wg.Matchgate(
        tuple(reply["legs"]),
        reply["reference"].astype(np.int8),
        reply["matrix"].reshape(count, count),
        log_scale,
        reply["phase"],
        log_error,
        reply.get("is_whole", False),
    )


OPERATION = Operation(
    "contract", "A planar network of matchgates as one", ContractRequest, ContractReply, _cost, _run, None, _result
)
