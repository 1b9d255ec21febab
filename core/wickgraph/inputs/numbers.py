"""Reading a caller's weights without losing a digit, or saying what is wrong with them."""

import math
import numbers
import re
import sys
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.budget import checkpoint, require_memory
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.workers import all_finite

_RATIO = re.compile(r"\s*\+?(-?[0-9]+)\s*(?:/\s*(0*+[1-9][0-9]*)\s*)?")
_DECIMAL = re.compile(r"\s*[-+]?([0-9]{1,999}+\.?[0-9]{0,999}+|\.[0-9]{1,999})([eE][-+]?[0-9]{1,4})?\s*")
_EXPONENT = re.compile(r"[eE][-+]?([0-9]{1,4})")
_MAY_BE_TRACED = ("weights", "beta", "fields", "given")
_BYTES_PER_NUMBER = 200
_NUMBERS_AT_ONCE = 1024
MASKED_TYPES = frozenset([np.ma.MaskedArray, type(np.ma.masked)])


class Weights(NamedTuple):
    floats: Array  # [row, weight], float64 or complex128; for `evaluate` it may be a JAX array on its device
    originals: Array  # the same, or objects where float64 would round them

    def take(self, rows: Any) -> "Weights":
        return Weights(np.asarray(self.floats)[rows], np.asarray(self.originals)[rows])

    def extended(self, columns: "Weights") -> "Weights":
        """Give these rows with further columns. Either side may be a single row for all."""
        if columns.floats.shape[1] == 0:
            return self
        count = len(columns.floats) if len(self.floats) == 1 else len(self.floats)

        def joined(*parts: Array) -> Array:
            return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])

        floats = joined(self.floats, columns.floats)
        is_exact = object in (self.originals.dtype, columns.originals.dtype) and not np.iscomplexobj(floats)
        return Weights(floats, joined(self.originals, columns.originals) if is_exact else floats)


def _number(value: Any, name: str, index: Any) -> Any:
    if isinstance(value, str):
        # FLINT reads integers of any length, which Python refuses to do.
        if ratio := _RATIO.fullmatch(value):
            return Fraction(int(flint.fmpz(ratio[1])), int(flint.fmpz(ratio[2] or "1")))
        if _DECIMAL.fullmatch(value):
            return Fraction(value)
        if value.strip().lower() in ("-inf", "-infinity"):
            return -np.inf
        if value.rstrip(") ").endswith("j"):
            with suppress(ValueError):
                return complex(value)
    elif isinstance(value, Decimal):
        return Fraction(value) if value.is_finite() else float("nan")
    elif isinstance(value, numbers.Complex):
        return value.item() if isinstance(value, np.generic) else value
    raise _refusal("invalid_weights", name, index, f': {brief(value)} is not a number. Write 2, 0.5 or "1/3".')


def _bytes_when_read(value: Any) -> int:
    """A few characters such as 1e9999 stand for a long integer."""
    if not isinstance(value, str):
        return _BYTES_PER_NUMBER
    exponent = _EXPONENT.search(value[-16:])
    return _BYTES_PER_NUMBER + len(value) + (int(exponent[1]) // 2 if exponent else 0)


def _rounded(value: Any) -> Any:
    try:
        return value if isinstance(value, complex) else float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def as_floats(values: Array) -> Array:
    """Round numbers that are held as objects. One beyond the range of float64 becomes infinite."""
    return np.array(list(map(_rounded, values.flat))).reshape(values.shape) if values.dtype == object else values


def place_in(name: str, index: Any) -> str:
    return name + "".join(f"[{part}]" for part in index)


def _refusal(code: str, name: str, index: Any, fault: str) -> WickgraphError:
    """About the number at this index of an argument."""
    details = {"row": int(index[0])} if name == "weights" and len(index) == 2 else {}
    return WickgraphError(code, place_in(name, index) + fault, **details)


def from_torch(tensor: Any) -> Array:
    """NumPy has no bfloat16, and no lazy conjugate or negative."""
    tensor = tensor.detach().resolve_conj().resolve_neg().cpu()
    return np.asarray((tensor.double() if tensor.is_floating_point() else tensor).numpy())


def require_unmasked(values: Any, name: str) -> None:
    """NumPy's conversions drop a mask, and would use the values that it hides."""
    if type(values) in (float, int, np.ndarray):
        return
    rows = values if isinstance(values, list | tuple) and MASKED_TYPES & set(map(type, values)) else None
    mask = np.ma.getmask(values) if rows is None else np.array([np.ma.is_masked(row) for row in rows])
    if np.any(mask):
        raise WickgraphError(
            "masked_values",
            f"{place_in(name, np.argwhere(mask)[0])} is masked, and missing values are not read. Fill it in, or leave "
            "out its row.",
        )


def as_untraced_array(values: Any, name: str) -> Array:
    try:
        return as_array(values)
    except TypeError as error:
        if "jax" not in sys.modules or not isinstance(error, sys.modules["jax"].errors.TracerArrayConversionError):
            raise
        raise WickgraphError(
            "traced_weights",
            f"{name}: JAX is tracing them, so they have no values yet. Give values from outside jit, vmap and grad."
            + " Or use log_z, which takes traced ones." * (name in _MAY_BE_TRACED),
        ) from None


def read_numbers(values: Any, name: str, may_mask: bool = False) -> Weights:
    """Read an array of any shape. With `may_mask` it holds logarithms, and -inf is that of a weight of 0."""
    require_unmasked(values, name)
    values = from_torch(values) if hasattr(values, "detach") else values
    array = as_untraced_array(values, name)
    holds_long_integers = array.dtype.kind in "iu" or not isinstance(values, np.ndarray | float)
    if array.dtype.kind in "biufc" and not (holds_long_integers and (np.abs(array) >= 2**53).any()):
        floats = originals = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        if all_finite(floats):
            return Weights(floats, originals)
        finite = np.isfinite(floats)
    else:
        originals = np.array(values, object)
        require_memory(sum(map(_bytes_when_read, originals.flat)), f"{name}: reading these numbers exactly")
        for count, (index, value) in enumerate(np.ndenumerate(originals)):
            if count % _NUMBERS_AT_ONCE == 0:
                checkpoint()
            originals[index] = _number(value, name, index)
        floats = as_floats(originals)
        is_rational = [isinstance(value, numbers.Rational) for value in originals.flat]
        finite = np.isfinite(floats) | np.array(is_rational, bool).reshape(floats.shape)
    if may_mask:
        finite |= floats == -np.inf
    if not finite.all():
        index = tuple(np.argwhere(~finite)[0])
        raise _refusal("not_finite", name, index, f" is {floats[index]}. Give finite numbers.")
    return Weights(floats, originals)


def require_floats(numbers: Weights, name: str) -> Weights:
    """For numbers that have to be used as floats."""
    if not (finite := np.isfinite(numbers.floats)).all():
        index = np.argwhere(~finite)[0]
        raise _refusal("overflow", name, index, " is beyond the range of float64. Scale it down.")
    return numbers


def _wrong_count(place: str, count: int, got: int, layout: str) -> WickgraphError:
    message = f"{place}: expected {count} numbers, got {got}. Give {layout}."
    return WickgraphError("wrong_weight_count", message, expected=count, got=got)


def require_row_lengths(values: Any, count: int, layout: str, name: str) -> None:
    """NumPy would only say that a list of rows is ragged, and not which row is at fault."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        for number, row in enumerate(values):
            if (length := len(row) if hasattr(row, "__len__") else 1) != count:
                raise _wrong_count(f"{name}[{number}]", count, length, layout)


def read_rows(values: Any, count: int, layout: str, name: str = "weights", may_mask: bool = False) -> Weights:
    """Read a batch of rows of `count` numbers. A flat list is a batch of one."""
    if values is None:
        raise _wrong_count(name, count, 0, layout)
    require_row_lengths(values, count, layout, name)
    floats, originals = read_numbers(values, name, may_mask)
    if floats.ndim not in (1, 2):
        raise WickgraphError(
            "invalid_weights",
            f"{name}: got the shape {floats.shape}. Give one row of {count} numbers, or a list of rows.",
        )
    if floats.shape[-1] != count:
        raise _wrong_count(name, count, floats.shape[-1], layout)
    return Weights(np.atleast_2d(floats), np.atleast_2d(originals))


def common_length(**parts: Any) -> int:
    """Give the length of a batch whose parts each have one row for all, or one for each."""
    lengths = {name: len(part) for name, part in parts.items() if part is not None}
    count = next((length for length in lengths.values() if length != 1), 1)
    for name, length in lengths.items():
        if length not in (1, count):
            message = f"{name}: expected 1 or {count} rows, got {length}. Give one for all or one for each."
            raise WickgraphError("invalid_weights", message)
    return count


def read_real_row(values: Any, count: int, layout: str, name: str = "weights") -> Array:
    rows = read_rows(values, count, layout, name).floats
    if len(rows) != 1 or np.iscomplexobj(rows) or not np.isfinite(rows).all():
        raise WickgraphError("invalid_weights", f"{name}: give a single row of real numbers within float64's range.")
    row: Array = rows[0]
    return row


def require_count(name: str, value: Any) -> None:
    if not isinstance(value, int | np.integer) or value < 0:
        raise WickgraphError("invalid_count", f"{name}: got {brief(value)}. Give a whole number of 0 or more.")


def as_rationals(row: Array) -> Array:
    """A float of up to 15 digits stands for the decimal that was typed, and a longer one for itself."""

    def rational(value: Any) -> Fraction:
        is_short = isinstance(value, float) and float(f"{value:.15g}") == value
        return Fraction(f"{value:.15g}" if is_short else value)

    return np.array([rational(value) for value in row.tolist()], object)


def _logarithm(weight: Any) -> float:
    """Take that of a number of any size."""
    numerator, denominator = weight.as_integer_ratio()
    return math.log(numerator) - math.log(denominator) if numerator else -math.inf


@np.errstate(divide="ignore")
def logarithms(weights: Weights) -> Array:
    """Give those of weights that are 0 or more, also beyond the range of float64."""
    floats, originals = weights
    logs: Array = np.log(floats)
    if originals.dtype == object:
        is_far = ~(np.abs(logs) < 700)
        logs[is_far] = list(map(_logarithm, originals[is_far]))
    return logs
