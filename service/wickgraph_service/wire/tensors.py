"""The Open Inference Protocol's tensors, as JSON or in its binary extension. The client uses this too."""

import math
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt

from wickgraph import WickgraphError
from wickgraph.hosting import Array, as_array
from wickgraph_service.wire.json_text import to_json

LENGTH_HEADER = "Inference-Header-Content-Length"
_DTYPES = {"BOOL": "?", "FP16": "<f2", "FP32": "<f4", "FP64": "<f8"}
_DTYPES |= {f"{u}INT{8 * size}": f"<{u.lower() or 'i'}{size}" for u in ("", "U") for size in (1, 2, 4, 8)}
_MOST_EMPTY_ROWS = 1 << 20  # they take no room in a body, but do once they are read
_INFINITIES = {math.inf: "Infinity", -math.inf: "-Infinity"}  # as protobuf writes them, since JSON has no such numbers


class TensorParameters(BaseModel):
    binary_data_size: NonNegativeInt | None = None
    binary_data: bool | None = None
    classification: int = 0
    shared_memory_region: str | None = None


class Tensor(BaseModel):
    name: str
    shape: list[NonNegativeInt] = Field(max_length=4)
    datatype: Literal[
        "BOOL",
        "UINT8",
        "UINT16",
        "UINT32",
        "UINT64",
        "INT8",
        "INT16",
        "INT32",
        "INT64",
        "FP16",
        "FP32",
        "FP64",
        "BYTES",
    ]
    parameters: TensorParameters = TensorParameters()
    data: list[Any] | None = None


def _strings(data: memoryview) -> Array:
    strings = []
    while len(data):
        end = 4 + int.from_bytes(data[:4], "little")
        strings.append(bytes(data[4:end]).decode())
        data = data[end:]
    return np.array(strings, object)


def _from_json(tensor: Tensor) -> Array:
    if tensor.data is None:
        raise ValueError("it has no data, and shared memory is not read")
    if tensor.datatype == "BYTES":
        return np.array(tensor.data, object)
    values, dtype = as_array(tensor.data), np.dtype(_DTYPES[tensor.datatype])
    if values.size and values.dtype.kind not in {"b": "bi", "f": "iuf"}.get(dtype.kind, "iu"):
        raise ValueError(f"its data are not all {tensor.datatype}")
    with np.errstate(over="ignore"):
        converted = values.astype(dtype)
    if dtype.kind != "f" and (converted != values).any():
        raise ValueError(f"its data are outside the range of {tensor.datatype}")
    return converted


def unpack(tensors: list[Tensor], binary: memoryview) -> dict[str, Array]:
    arrays = {}
    for tensor in tensors:
        try:
            if (size := tensor.parameters.binary_data_size) is None:
                values = _from_json(tensor)
            else:
                data, binary = binary[:size], binary[size:]
                values = _strings(data) if tensor.datatype == "BYTES" else np.frombuffer(data, _DTYPES[tensor.datatype])
            if (
                values.size != math.prod(tensor.shape)
                or tensor.name in arrays
                or math.prod(max(length, 1) for length in tensor.shape) > max(values.size, _MOST_EMPTY_ROWS)
            ):
                raise ValueError(f"it is repeated, or has {values.size} values for the shape {tensor.shape}")
            arrays[tensor.name] = values.reshape(tensor.shape)
        except ValueError as error:
            raise WickgraphError(
                "invalid_tensor", f"Tensor {tensor.name!r}: {error}. Match data, datatype and shape."
            ) from None
    if len(binary):
        raise WickgraphError(
            "invalid_tensor", f"{len(binary)} bytes follow the last tensor. Check each binary_data_size."
        )
    return arrays


def _with_infinities(values: Array) -> Any:
    return [_INFINITIES.get(value, value) for value in values.tolist()] if np.isinf(values).any() else values


def pack(
    message: dict[str, Any], key: str, arrays: dict[str, Any], as_binary: set[str]
) -> tuple[bytes, dict[str, str]]:
    """The body and headers of `message` with the arrays under `key`."""
    tensors, chunks = list[dict[str, Any]](), []
    for name, values in arrays.items():
        array = np.asarray(values)
        datatype = {"f": "FP64", "i": "INT64", "b": "INT64"}.get(array.dtype.kind, "BYTES")
        flat: Any = (
            [str(v) for v in array.flat]
            if datatype == "BYTES"
            else np.ascontiguousarray(array, _DTYPES[datatype]).ravel()
        )
        tensors.append({"name": name, "datatype": datatype, "shape": array.shape})
        if name in as_binary:
            encoded = (len(data).to_bytes(4, "little") + data for data in map(str.encode, flat))
            chunks.append(b"".join(encoded) if datatype == "BYTES" else flat.view(np.uint8).data)
            tensors[-1]["parameters"] = {"binary_data_size": len(chunks[-1])}
        else:
            tensors[-1]["data"] = _with_infinities(flat) if datatype == "FP64" else flat
    header = to_json(message | {key: b"[%s]" % b",".join(map(to_json, tensors))})
    if not chunks:
        return header, {"Content-Type": "application/json"}
    header += b" " * (-len(header) % 8)  # so that the first tensor is aligned and can be used in place
    return b"".join([header, *chunks]), {
        "Content-Type": "application/octet-stream",
        LENGTH_HEADER: str(len(header)),
    }


def split(body: bytes, header_length: str | None) -> tuple[bytes, memoryview]:
    """The JSON and the binary part of a body."""
    if header_length is not None and not (
        header_length.isdecimal() and len(header_length) < 19 and int(header_length) <= len(body)
    ):
        raise WickgraphError(
            "invalid_tensor", f"{LENGTH_HEADER} must be the length of the JSON at the start of the body."
        )
    length = len(body) if header_length is None else int(header_length)
    return body[:length], memoryview(body)[length:]
