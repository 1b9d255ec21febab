"""Parsing a JSON body. Long arrays are taken piece by piece, so that other threads run and numbers stay compact."""

import re
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic_core import from_json

from wickgraph.hosting import Array, checkpoint, require_memory

_PIECE = 1 << 20
_BYTES_FOR_AN_OBJECT = 60
_ARRAY_FIELDS = re.compile(
    rb'"(edges|weights|weights_imag|log_weights|fields|vectors|beta|moments|samples|shots)"\s*:\s*(?=\[)'
)
_MOST_STRINGS = 1000  # that are passed in the search for long arrays
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')


def _pieces(body: bytes) -> Iterator[bytes]:
    return (body[start : start + _PIECE] for start in range(0, len(body), _PIECE))


def depth_of(body: bytes, most: int) -> int:
    """Brackets inside labels do not count, but are looked for only if the depth is beyond `most`."""

    def depth(text: bytes) -> int:
        deepest = level = 0
        for piece in _pieces(text):
            opens = np.frombuffer(piece.translate(None, _NOT_BRACKETS), np.int8) & 2  # set in [ and {, clear in ] and }
            levels = np.cumsum(np.append(level, opens - 1))
            deepest, level = max(deepest, int(levels.max())), levels[-1]
        return deepest

    return found if (found := depth(body)) <= most else depth(_STRING.sub(b"", body))


def _long_arrays(body: bytes) -> Iterator[tuple[int, int]]:
    """Where those of the known fields lie that hold no strings."""
    at = 0
    for _ in range(_MOST_STRINGS):
        if (start := body.find(b'"', at)) < 0 or not (string := _STRING.match(body, start)):
            return
        at = string.end()
        if field := _ARRAY_FIELDS.match(body, start):
            limit = body.find(b'"', at)
            stop = body.rfind(b"]", at, len(body) if limit < 0 else limit) + 1
            if stop - field.end() > _PIECE:
                yield field.end(), stop


def _as_array(body: bytes, start: int, stop: int) -> Array | None:
    """None unless it is a list of plain numbers, or of rows of them that are equally long."""
    is_nested, at, blocks = body[start + 1 : start + 100].lstrip().startswith(b"["), start + 1, list[Any]()
    if is_nested and body.find(b"]", at) - at > 8 * _PIECE:  # a row is itself long
        while (opening := body.find(b"[", at, stop)) >= 0 and body[at:opening].strip() == (b"," if blocks else b""):
            at = body.find(b"]", opening) + 1
            blocks.append(_as_array(body, opening, at))
        is_regular = not body[at : stop - 1].strip() and all(
            row is not None and row.shape == np.shape(blocks[0]) for row in blocks
        )
        return np.array(blocks) if is_regular else None
    while at < stop:
        checkpoint()
        end = body.find(b",", body.find(b"]", at + _PIECE, stop) if is_nested else at + _PIECE, stop)
        end = stop - 1 if end < 0 else end
        block = np.array(from_json(b"[" + body[at:end] + b"]"))
        if (
            block.dtype.kind not in "if"
            or block.ndim != 1 + is_nested
            or block.size == 0
            or (np.abs(block) >= 2**53).any()
        ):
            return None
        blocks.append(block)
        at = end + 1
    return np.concatenate(blocks)


def _restored(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, dict):
        return {key: _restored(each, arrays) for key, each in value.items()}
    return arrays.get(value, value) if isinstance(value, str) else value


def require_room(body: bytes) -> None:
    require_memory(len(body) + 16 * sum(piece.count(b",") for piece in _pieces(body)), "Reading this body")


def parse(body: bytes) -> Any:
    """Raises ValueError."""
    body = body.removeprefix(b"\xef\xbb\xbf")
    if len(body) < 2 * _PIECE:
        return from_json(body)
    require_room(body)
    rest, arrays, at = [], {}, 0
    for start, stop in _long_arrays(body):
        try:
            array = _as_array(body, start, stop)
        except ValueError:  # parsing it whole gives the place of the fault
            continue
        if array is not None:
            arrays[mark := secrets.token_hex(16)] = array
            rest += [body[at:start], b'"%s"' % mark.encode()]
            at = stop
    text = b"".join([*rest, body[at:]]) if rest else body
    require_memory(
        _BYTES_FOR_AN_OBJECT * sum(piece.count(b",") + 2 * piece.count(b"[") for piece in _pieces(text)),
        "Reading this body",
    )
    return _restored(from_json(text), arrays)
