"""A checked function of rows with its derivatives, as JAX and PyTorch need it: a row that fails gives NaN.

The framework multiplies the weights by beta, and differentiates that product, the *point*. The ladder gets the two
factors themselves as `Operands`, so that rounding their product costs no accuracy.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import GivenRows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.runtime.errors import WickgraphError, cause_of, lacks
from wickgraph.runtime.isolation import isolated

_ABOUT_THE_GRAPH = ("not_planar", "fields_not_planar", "genus_limit", "cost_limit", "edges_limit", "degree_limit")
_ABOUT_THE_SERVICE = (
    "unreachable",
    "unauthorized",
    "bad_reply",
    "overloaded",
    "not_ready",
    "invalid_request",
    "not_found",
)

in_a_program = ContextVar("in_a_program", default=False)
"""Whether the host has been called by a compiled program."""


@dataclass(frozen=True, kw_only=True)
class CallRows(GivenRows):
    """The rows with which a framework calls the host. Their evidence has not been checked yet."""

    entry: Ints | None = None  # [row]: for a function with several values, the one that the row is for


class Operands(NamedTuple):
    """Arrays with the same leading axes, which are the batch. One that a function does not take has no columns."""

    weights: Any  # [..., weight]
    beta: Any  # [..., 1]
    given: Any  # [..., vertex, edge or detector]
    entry: Any  # [..., 1] whole numbers

    @classmethod
    def of(cls, weights: Any, beta: Any = None, given: Any = None, entry: Any = None) -> "Operands":
        nothing = weights[..., :0]
        return cls(weights, *(nothing if part is None else part for part in (beta, given, entry)))

    @property
    def point(self) -> Any:
        return self.weights * self.beta if self.beta.shape[-1] else self.weights

    def as_rows(self) -> CallRows:
        count = int(np.prod(self.weights.shape[:-1]))
        weights, beta, given, entry = (np.asarray(part).reshape(count, part.shape[-1]) for part in self)
        wide = np.promote_types(weights.dtype, float)
        return CallRows.of(
            weights.astype(wide, copy=False),
            beta.astype(wide) if beta.shape[1] else None,
            given=given.real if given.shape[1] else None,
            entry=entry[:, 0].astype(np.int64) if entry.shape[1] else None,
        )


class Expansion(NamedTuple):
    """The place at which a framework wants a higher derivative, and its means of taking second ones."""

    xp: Any
    hessian_times: Callable[..., Any]  # of a function, the vectors, the point and the operands
    point: Any
    operands: Operands


class RowFunction(ABC):
    """Its value is real. For complex rows it is the real part of a function whose complex derivative is given."""

    has_hessian = True  # for real rows
    may_mask = False  # whether a weight may be -inf
    tolerance = DEFAULT_TOLERANCE

    @abstractmethod
    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        """Give the values [row] and the gradients [row, weight], the latter with no columns unless asked."""

    def hessian_times(self, rows: CallRows) -> Array:
        """Give [row, weight]: each row's Hessian times its direction."""
        raise lacks("This function", "hvp", ["its value", "grad"], "unsupported_output")

    def third_derivative(self, at: Expansion, one: Any, other: Any) -> Any:
        """Give the third derivative times two vectors, from checked second ones. Most functions have None."""
        return None

    def unchecked(self, point: Any, entry: Any) -> tuple[Any, Any]:
        """Give the value and an estimate of its error in JAX, for the derivatives that have no checked form.

        Where the JAX sweep cannot give it, it is NaN, and so are all its derivatives.
        """
        unknown = (namespace_of(point).exp(point) * np.nan).real.sum(axis=-1)
        return unknown, unknown

    @property
    def on_device(self) -> Reduction | None:
        """The reduction whose first rung gives this function inside a caller's program, if there is one."""
        return None


def _fill(
    work: Callable[[CallRows], Any], rows: CallRows, outputs: list[Array], places: Ints, fatal: tuple[str, ...]
) -> list[str]:
    """Halving the batch finds the rows that fail. Returns their reasons."""
    try:
        for output, values in zip(outputs, work(rows if len(places) == len(rows) else rows[places]), strict=True):
            output[places] = values
        return []
    except WickgraphError as error:
        if error.code in fatal:
            raise
        if len(places) == 1 or error.code in ("time_limit", "cancelled"):
            return [cause_of(error)] * len(places)
    return [reason for half in np.array_split(places, 2) for reason in _fill(work, rows, outputs, half, fatal)]


def or_nan(
    work: Callable[[CallRows], Any], rows: CallRows, likes: list[Array], may_mask: bool, batch_size: int = 0
) -> list[Array]:
    """Each output gets the shape and the type of one of `likes`, whose last axis is all that it has for a row.

    `batch_size` is that of the caller's batch, if a device has answered its other rows.
    """
    outputs = [np.full((len(rows), like.shape[-1]), np.nan, np.promote_types(like.dtype, float)) for like in likes]
    weights = rows.weights.floats
    is_finite = (np.isfinite(weights) | (weights == -np.inf) if may_mask else np.isfinite(weights)).all(axis=1)
    for part in (rows.beta, rows.directions):
        is_finite &= part is None or np.isfinite(part).all(axis=1)
    # A compiled program cannot raise, and only now shows the evidence that decides what graph is left.
    fatal = _ABOUT_THE_SERVICE if in_a_program.get() else _ABOUT_THE_SERVICE + _ABOUT_THE_GRAPH
    reasons = ["Their weights are not finite."] * int(np.sum(~is_finite))
    reasons += _fill(work, rows, outputs, np.flatnonzero(is_finite), fatal) if is_finite.any() else []
    if reasons:
        message = f"{len(reasons)} of {batch_size or len(rows)} rows could not be settled, and give NaN. {reasons[-1]}"
        warnings.warn(message, stacklevel=2)
    with np.errstate(over="ignore"):
        return [
            output.astype(like.dtype, copy=False).reshape(like.shape)
            for output, like in zip(outputs, likes, strict=True)
        ]


@isolated
def value_and_gradient(function: RowFunction, operands: Operands, gradient: bool, batch_size: int = 0) -> list[Array]:
    def work(rows: CallRows) -> tuple[Array, Array]:
        values, gradients = function.settle(rows, gradient)
        return values[:, None], gradients

    weights = operands.weights
    likes = [np.empty((*weights.shape[:-1], 1), weights.real.dtype), weights[..., : None if gradient else 0]]
    values, gradients = or_nan(work, operands.as_rows(), likes, function.may_mask, batch_size)
    return [values[..., 0], gradients]


@isolated
def hessian_product(function: RowFunction, operands: Operands, vectors: Array) -> Array:
    rows = operands.as_rows()
    rows = replace(rows, directions=np.asarray(vectors, float).reshape(rows.weights.floats.shape))
    return or_nan(lambda part: [function.hessian_times(part)], rows, [vectors], function.may_mask)[0]
