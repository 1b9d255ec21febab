"""Contracting a network of matchgates."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, SkipValidation, StrictBool

import wickgraph as wg
from wickgraph.hosting import read_numbers
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import Count, Label, Listed, Request, example
from wickgraph_service.wire.json_text import Content, validate

_SECONDS_PER_LEG = 5e-5
_MAY_BE_COMPLEX = ("matrix", "phase", "entries")


class ContractRequest(Request):
    model_config = example(tensors=[[[1, 0], [0, 2]], [[0, 3], [4, 0]]], legs=[["a", "b"], ["b", "c"]], bits=[[1, 0]])

    tensors: SkipValidation[list[Any]] = Field(
        description="Each is nested, or flat with its first leg slowest, or the reply to an earlier contraction."
    )
    tensors_imag: SkipValidation[list[Any]] | None = Field(None, description="null in the place of an earlier reply.")
    legs: SkipValidation[list[list[Label]]] = Field(description="Each tensor's, counter-clockwise.")
    bits: SkipValidation[list[list[int]]] | None = Field(None, description="Of each entry to compute, by open leg.")
    marginals: StrictBool = Field(False, description="Also the state's log_norm, and each leg's probability of a 1.")
    count: Count | None = Field(None, description="How many samples to draw by Born's rule.")
    seed: Count | None = None
    runs: Listed[Listed[Label]] | None = Field(None, description="The legs of each entanglement entropy to compute.")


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
    log_norm: float | None = None
    marginals: list[float] | None = None
    samples: list[list[int]] | None = None
    entropies: list[float] | None = None


class _EarlierReply(BaseModel):
    """The part of a reply that makes its matchgate."""

    reference: SkipValidation[list[int]]
    matrix: SkipValidation[list[list[float]]]
    matrix_imag: SkipValidation[list[list[float]]] | None = None
    log_scale: float | None
    phase: float
    phase_imag: float | None = None
    log_error: float | None
    is_whole: bool = False


def _length(values: Any) -> int:
    return len(values) if isinstance(values, list | np.ndarray) else 0


def _cost(request: ContractRequest, _: wg.Graph) -> Cost:
    legs = sum(map(_length, request.legs)) if _length(request.legs) else 0
    count, asked = request.count or 0, _length(request.bits) + len(request.runs or ())
    seconds = _SECONDS_PER_LEG * (legs + asked + count)
    return Cost(max(asked, count, 1), 16 * legs + count, seconds)


def _with_imaginary_part(real: Any, imaginary: Any, names: tuple[str, str]) -> Any:
    first, second = (read_numbers(each, name).floats for each, name in zip((real, imaginary), names, strict=True))
    if first.shape != second.shape:
        raise wg.WickgraphError(
            "invalid_request", f"{names[1]}: its shape differs from that of {names[0]}. Match them."
        )
    return first + 1j * second


def _matchgate_of(content: Content, name: str) -> wg.Matchgate:
    try:
        gate = validate(_EarlierReply, content)
    except wg.WickgraphError as error:
        raise wg.WickgraphError(error.code, f"{name}.{error}") from None
    matrix: Any = gate.matrix
    if gate.matrix_imag is not None:
        matrix = _with_imaginary_part(matrix, gate.matrix_imag, (f"{name}.matrix", f"{name}.matrix_imag"))
    reference: Any = gate.reference
    phase = gate.phase if gate.phase_imag is None else complex(gate.phase, gate.phase_imag)
    log_scale, log_error = (-np.inf if each is None else each for each in (gate.log_scale, gate.log_error))
    return wg.Matchgate((), reference, matrix, log_scale, phase, log_error, gate.is_whole)


def _tensors(request: ContractRequest) -> Any:
    if not isinstance(request.tensors, list | np.ndarray):
        return request.tensors
    if request.tensors_imag is not None and _length(request.tensors_imag) != len(request.tensors):
        raise wg.WickgraphError("invalid_request", "tensors_imag: its length differs from that of tensors. Match them.")
    tensors: list[Any] = []
    for number, tensor in enumerate(request.tensors):
        names = f"tensors[{number}]", f"tensors_imag[{number}]"
        imaginary = None if request.tensors_imag is None else request.tensors_imag[number]
        if isinstance(tensor, dict) and imaginary is None:
            tensors.append(_matchgate_of(tensor, names[0]))
        else:
            tensors.append(tensor if imaginary is None else _with_imaginary_part(tensor, imaginary, names))
    return tensors


def content_of_matchgate(gate: wg.Matchgate, **more: Any) -> Content:
    content = content_of(gate) | more
    for name in content.keys() & set(_MAY_BE_COMPLEX) if np.iscomplexobj(gate.matrix) else ():
        content[name], content[f"{name}_imag"] = content[name].real, content[name].imag
    return content


def _run(request: ContractRequest, _: wg.Graph) -> Content:
    state = wg.contract(_tensors(request), request.legs)
    bits: Any = request.bits
    asked: Content = {"entries": np.atleast_1d(state.entry(bits))} if _length(bits) else {}
    if request.marginals:
        asked |= {"log_norm": state.log_norm, "marginals": state.marginals}
    if request.count is not None:
        asked["samples"] = state.sample(request.count, seed=request.seed)
    if request.runs is not None:
        asked["entropies"] = list(map(state.entropy, request.runs))
    return content_of_matchgate(state, **asked)


def _result(reply: Content, _: Caller) -> wg.Matchgate:
    gate, count = _matchgate_of(reply, "reply"), len(reply["legs"])
    matrix = gate.matrix.reshape(count, count)
    return replace(gate, legs=tuple(reply["legs"]), reference=gate.reference.astype(np.int8), matrix=matrix)


OPERATION = Operation(
    "contract", "A planar network of matchgates as one", ContractRequest, ContractReply, _cost, _run, None, _result
)
