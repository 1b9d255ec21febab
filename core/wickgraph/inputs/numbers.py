"""Reading a caller's weights without losing a digit, or saying what is wrong with them."""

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

_RATIO = re.compile(r"\s*\+?(-?[0-9]+)\s*(?:/\s*(0*+[1-9][0-9]*)\s*)?")
_DECIMAL = re.compile(r"\s*[-+]?([0-9]{1,999}+\.?[0-9]{0,999}+|\.[0-9]{1,999})([eE][-+]?[0-9]{1,4})?\s*")
_EXPONENT = re.compile(r"[eE][-+]?([0-9]{1,4})")
_BYTES_PER_NUMBER = 200
_NUMBERS_AT_ONCE = 1024


class Weights(NamedTuple):
    floats: Array  # [row, weight], float64 or complex128; for `evaluate` it may be a JAX array on its device
    originals: Array  # the same, or objects where float64 would round them

    def take(self, rows: Any) -> "Weights":
        return Weights(np.asarray(self.floats)[rows], np.asarray(self.originals)[rows])

    def extended(self, columns: Array) -> "Weights":
        """These rows with further columns of floats. Either side may be a single row for all."""
        if columns.shape[1] == 0:
            return self
        count = len(columns) if len(self.floats) == 1 else len(self.floats)
        floats, originals = (
            np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in (np.asarray(own), columns)])
            for own in self
        )
        return Weights(floats, originals if originals.dtype == object and not np.iscomplexobj(floats) else floats)


def _number(value: Any, name: str, index: Any) -> Any:
    if isinstance(value, str):
        # FLINT reads integers of any length, which Python refuses to do.
        if ratio := _RATIO.fullmatch(value):
            return Fraction(int(flint.fmpz(ratio[1])), int(flint.fmpz(ratio[2] or "1")))
        if _DECIMAL.fullmatch(value):
            return Fraction(value)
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


def _place(name: str, index: Any) -> str:
    return name + "".join(f"[{part}]" for part in index)


def _refusal(code: str, name: str, index: Any, fault: str) -> WickgraphError:
    """About the number at this index of an argument."""
    details = {"row": int(index[0])} if name == "weights" and len(index) == 2 else {}
    return WickgraphError(code, _place(name, index) + fault, **details)


def _from_torch(tensor: Any) -> Array:
    """NumPy has no bfloat16, and no lazy conjugate or negative."""
    tensor = tensor.detach().resolve_conj().resolve_neg().cpu()
    return np.asarray((tensor.double() if tensor.is_floating_point() else tensor).numpy())


def require_unmasked(values: Any, name: str) -> None:
    """NumPy's conversions drop a mask, and would use the values that it hides."""
    if type(values) in (float, int, np.ndarray):
        return
    rows = values if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)) else None
    mask = np.ma.getmask(values) if rows is None else np.array([np.ma.is_masked(row) for row in rows])
    if np.any(mask):
        raise WickgraphError(
            "masked_values",
            f"{_place(name, np.argwhere(mask)[0])} is masked, and missing values are not read. Fill it in, or leave "
            "out its row.",
        )


def read_numbers(values: Any, name: str) -> Weights:
    """An array of any shape."""
    require_unmasked(values, name)
    values = _from_torch(values) if hasattr(values, "detach") else values
    try:
        array = as_array(values)
    except TypeError as error:
        if "jax" not in sys.modules or not isinstance(error, sys.modules["jax"].errors.TracerArrayConversionError):
            raise
        raise WickgraphError(
            "traced_weights",
            f"{name}: JAX is tracing them, so they have no values yet. Under jit, vmap or grad, use log_z.",
        ) from None
    holds_long_integers = array.dtype.kind in "iu" or not isinstance(values, np.ndarray | float)
    if array.dtype.kind in "biufc" and not (holds_long_integers and (np.abs(array) >= 2**53).any()):
        floats = originals = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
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


def read_rows(values: Any, count: int, layout: str, name: str = "weights") -> Weights:
    """A batch of rows of `count` numbers. A flat list is a batch of one."""

    def wrong_count(place: str, got: object) -> WickgraphError:
        message = f"{place}: expected {count} numbers, got {got}. Give {layout}."
        return WickgraphError("wrong_weight_count", message, expected=count, got=got)

    if values is None:
        raise wrong_count(name, 0)
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        for number, row in enumerate(values):
            if (length := len(row) if hasattr(row, "__len__") else 1) != count:
                raise wrong_count(f"{name}[{number}]", length)
    floats, originals = read_numbers(values, name)
    if floats.ndim not in (1, 2):
        raise WickgraphError(
            "invalid_weights",
            f"{name}: got the shape {floats.shape}. Give one row of {count} numbers, or a list of rows.",
        )
    if floats.shape[-1] != count:
        raise wrong_count(name, floats.shape[-1])
    return Weights(np.atleast_2d(floats), np.atleast_2d(originals))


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
