"""Reading and writing JSON bodies."""

import io
import math
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import orjson
from pydantic import BaseModel, ValidationError

import wickgraph as wg
from wickgraph import WickgraphError
from wickgraph.hosting import describe

Schema = TypeVar("Schema", bound=BaseModel)
Content: TypeAlias = dict[str, Any]
"""A message's fields, with NumPy arrays in place of long lists."""

_MOST_FAULTS = 1000
_NUMBERS_AT_ONCE = 1 << 18
_NULL_WHERE_Z_VANISHES = ("grad", "grad_imag", "hvp", "marginals", "marginals_imag")


def from_validation(errors: Sequence[Any]) -> WickgraphError:
    """A misspelt field also leaves one missing, and the misspelling is the better thing to report."""
    error = min(errors, key=lambda error: (error["type"] != "extra_forbidden", -len(error["loc"])))
    steps = [step for step in error["loc"] if step not in ("body", "by id", "inline", "int", "str", "constrained-int")]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(".") or "body"
    if error["type"] == "extra_forbidden":
        return WickgraphError("unknown_field", f"{place}: there is no such field. Check its spelling against /docs.")
    return WickgraphError(
        "invalid_request", f"{place}: {error['msg'].removeprefix('Value error, ')}. See /docs for an example."
    )


def validate(schema: type[Schema], content: Any) -> Schema:
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        if error.error_count() > _MOST_FAULTS:  # listing them would take a thousand times the body's size
            message = f"body: it has {error.error_count():,} unknown or invalid fields. See /docs for an example."
            raise WickgraphError("invalid_request", message) from None
        raise from_validation(error.errors(include_input=False, include_url=False)) from None


def _plain_number(value: Any) -> Any:
    if isinstance(value, list):
        return plain_numbers(value)
    is_plain = math.isfinite(value) if isinstance(value, float) else isinstance(value, int) and abs(value) < 2**53
    return value if is_plain else str(value)


def plain_numbers(values: list[Any] | None) -> list[Any] | None:
    """For JSON: fractions, long integers, infinities and complex numbers become strings."""
    return values and list(map(_plain_number, values))


def describe_instance(instance: wg.Instance) -> Content:
    numbers = {name: plain_numbers(getattr(instance, name)) for name in ("weights", "fields")}
    return vars(instance) | numbers | {"graph": describe(instance.graph)}


def _plain(value: Any) -> Any:
    """Bytes are JSON already."""
    return orjson.Fragment(value) if isinstance(value, bytes) else np.ascontiguousarray(value)


def _row_size(rows: Any) -> int:
    return max(1, getattr(rows[0], "size", 1))


def _is_long(value: Any) -> bool:
    has_rows = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return has_rows and len(value) > 1 and len(value) * _row_size(value) > _NUMBERS_AT_ONCE


def _write(value: Any, text: io.BytesIO) -> None:
    """orjson holds the GIL, so a long array is written a piece at a time."""
    if isinstance(value, dict) and any(map(_is_long, value.values())):
        for number, (name, member) in enumerate(value.items()):
            text.write((b"," if number else b"{") + orjson.dumps(name) + b":")
            _write(member, text)
        text.write(b"}")
    elif _is_long(value):
        step = max(1, _NUMBERS_AT_ONCE // _row_size(value))
        for start in range(0, len(value), step):
            text.write(b"," if start else b"[")
            text.write(memoryview(orjson.dumps(value[start : start + step], _plain, orjson.OPT_SERIALIZE_NUMPY))[1:-1])
        text.write(b"]")
    else:
        text.write(orjson.dumps(value, _plain, orjson.OPT_SERIALIZE_NUMPY))


def to_json(reply: Any) -> bytes:
    """NaN and infinity become null, and so does a whole row of derivatives where Z = 0."""
    if isinstance(reply, dict) and "precision" in reply:
        for name in reply.keys() & set(_NULL_WHERE_Z_VANISHES):
            if (vanishes := reply["log_z"] == -np.inf).any():
                reply = reply | {name: [None if gone else row for gone, row in zip(vanishes, reply[name], strict=True)]}
    _write(reply, text := io.BytesIO())
    return text.getvalue()
