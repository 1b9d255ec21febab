"""Stim's files of shots: 01, with a line of digits for each, and b8, with its bits packed into whole bytes."""

import numpy as np

from wickgraph.formats.instance import bad_file
from wickgraph.formats.packing import unpacked
from wickgraph.formats.text import content_lines, decode
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import brief

SHOT_FORMATS = ("01", "b8")
_SEPARATORS = str.maketrans("", "", " \t,;")


def _read_digits(data: bytes, width: int) -> Array:
    lines = [(number, line.translate(_SEPARATORS)) for number, line in content_lines(decode(unpacked(data), []))]
    for number, digits in lines:
        if len(digits) != width or digits.strip("01"):
            raise bad_file(
                number,
                f"expected {width} digits 0 or 1, got the {len(digits)} characters {brief(digits)}. Check that the "
                "shots belong to this model, that no observables are appended, and that the format is 01.",
            )
    characters = np.frombuffer("".join(digits for _, digits in lines).encode(), np.uint8)
    return np.asarray(characters == ord("1")).reshape(-1, width)


def _read_packed(data: bytes, width: int) -> Array:
    size, remedy = -(-width // 8), "Check that the shots belong to this model, and that the format is b8."
    if len(data) % size:
        raise bad_file("file", f"its {len(data)} bytes are no whole number of shots of {size} bytes. {remedy}")
    bits = np.unpackbits(np.frombuffer(data, np.uint8).reshape(-1, size), axis=1, bitorder="little").view(bool)
    for shot in np.flatnonzero(bits[:, width:].any(axis=1))[:1]:
        raise bad_file(f"shot {shot}", f"it has bits beyond the {width} that are expected. {remedy}")
    return bits[:, :width]


def read_shot_file(data: bytes, width: int, format: str) -> Array:
    """[shot, bit] of bool."""
    if width == 0:
        raise bad_file("file", "the model has nothing for it to hold. Give a model with detectors and observables.")
    return _read_packed(data, width) if format == "b8" else _read_digits(data, width)
