"""A checked function of rows with its derivatives, as JAX and PyTorch need it: a row that fails gives NaN.

The framework multiplies the weights by beta, and differentiates that product, the *point*. The ladder gets the two
factors themselves as `Operands`, so that rounding their product costs no accuracy.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand, Settled
from wickgraph.runtime.arrays import Array, Ints, namespace_of
from wickgraph.runtime.errors import WickgraphError, cause_of
from wickgraph.runtime.isolation import isolated

_ABOUT_ALL_ROWS = (
    *("not_planar", "fields_not_planar", "genus_limit", "cost_limit", "edges_limit", "degree_limit"),
    *("unreachable", "unauthorized", "bad_reply", "overloaded", "not_ready", "invalid_request", "not_found"),
)


class Operands(NamedTuple):
    """Arrays with the same leading axes, which are the batch."""

    weights: Any  # [..., weight]
    beta: Any  # [..., 1], or [..., 0] for a model without a temperature
    cases: Any  # [..., any number] of whole numbers, as in `Rows`

    def as_rows(self) -> Rows:
        count = int(np.prod(self.weights.shape[:-1]))
        weights, beta, cases = (np.asarray(part).reshape(count, part.shape[-1]) for part in self)
        wide = np.promote_types(weights.dtype, float)
        rows = Rows.of(weights.astype(wide, copy=False), beta.astype(wide) if beta.shape[1] else None)
        return replace(rows, cases=cases.real if cases.shape[1] else None)


class RowFunction(ABC):
    """Its value is real. For complex rows it is the real part of a function whose complex derivative is given."""

    has_hessian = True  # for real rows

    @abstractmethod
    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        """[row] and [row, weight], the latter with no columns unless asked."""

    @abstractmethod
    def hessian_times(self, rows: Rows) -> Array:
        """[row, weight]: each row's Hessian times its direction."""

    def unchecked(self, point: Any, cases: Any) -> tuple[Any, Any]:
        """The value and an estimate of its error in JAX, for the derivatives that have no checked form.

        Where the JAX sweep cannot give it, it is NaN, and so are all its derivatives.
        """
        unknown = (namespace_of(point).exp(point) * np.nan).real.sum(axis=-1)
        return unknown, unknown

    @property
    def on_device(self) -> Reduction | None:
        """The reduction whose first rung gives this function inside a caller's program, if there is one."""
        return None


class LogZFunction(RowFunction):
    def __init__(
        self, reduction: Reduction, settle: Callable[[Rows, Demand], Settled], estimate: Callable[[Any], Any]
    ) -> None:
        self._reduction = reduction
        self._settle = settle
        self._estimate = estimate
        self.has_hessian = reduction.lift is None

    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        settled = self._settle(rows, Demand(gradient=gradient))
        settled.derivatives[settled.sign == 0] = np.nan
        return settled.log_z, settled.gradient

    def hessian_times(self, rows: Rows) -> Array:
        settled = self._settle(rows, CURVATURE_ALONE)
        return np.where(settled.sign[:, None] == 0, np.nan, settled.curvature)

    def unchecked(self, point: Any, cases: Any) -> tuple[Any, Any]:
        estimate = self._estimate(point)
        return estimate.log_z, estimate.error

    @property
    def on_device(self) -> Reduction | None:
        return self._reduction if self._reduction.signature and self._reduction.network.edge_count else None


class ByEvaluate(RowFunction):
    """ln|Z| from a function like a model's `evaluate`, which takes a row's case as `given`. It must need no beta."""

    def __init__(self, evaluate: Callable[..., Any]) -> None:
        self._evaluate = evaluate

    def _result(self, rows: Rows, outputs: list[str], **options: Any) -> Any:
        evidence = {} if rows.cases is None else {"given": rows.cases}
        return self._evaluate(rows.weights.floats, outputs, **evidence, **options)

    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        result = self._result(rows, ["grad"] * gradient)
        slopes = result.grad if gradient else np.zeros((len(rows), 0))
        return result.log_z, slopes if rows.is_complex else slopes.real

    def hessian_times(self, rows: Rows) -> Array:
        return np.asarray(self._result(rows, ["hvp"], vectors=rows.directions).hvp)


def _fill(work: Callable[[Rows], Any], rows: Rows, outputs: list[Array], places: Ints) -> list[str]:
    """Halving the batch finds the rows that fail. Returns their reasons."""
    try:
        for output, values in zip(outputs, work(rows if len(places) == len(rows) else rows[places]), strict=True):
            output[places] = values
        return []
    except WickgraphError as error:
        if error.code in _ABOUT_ALL_ROWS:
            raise
        if len(places) == 1 or error.code in ("time_limit", "cancelled"):
            return [cause_of(error)] * len(places)
    return [reason for half in np.array_split(places, 2) for reason in _fill(work, rows, outputs, half)]


def or_nan(work: Callable[[Rows], Any], rows: Rows, likes: list[Array]) -> list[Array]:
    """Each output gets the shape and the type of one of `likes`, whose last axis is all that it has for a row."""
    outputs = [np.full((len(rows), like.shape[-1]), np.nan, np.promote_types(like.dtype, float)) for like in likes]
    is_finite = np.ones(len(rows), bool)
    for part in (rows.weights.floats, rows.beta, rows.directions):
        is_finite &= part is None or np.isfinite(part).all(axis=1)
    reasons = ["Their weights are not finite."] * int(np.sum(~is_finite))
    reasons += _fill(work, rows, outputs, np.flatnonzero(is_finite)) if is_finite.any() else []
    if reasons:
        message = f"{len(reasons)} of {len(rows)} rows could not be settled, and give NaN. {reasons[-1]}"
        warnings.warn(message, stacklevel=2)
    with np.errstate(over="ignore"):
        return [
            output.astype(like.dtype, copy=False).reshape(like.shape)
            for output, like in zip(outputs, likes, strict=True)
        ]


@isolated
def value_and_gradient(function: RowFunction, operands: Operands, gradient: bool) -> list[Array]:
    def work(rows: Rows) -> tuple[Array, Array]:
        values, gradients = function.settle(rows, gradient)
        return values[:, None], gradients

    weights = operands.weights
    likes = [np.empty((*weights.shape[:-1], 1), weights.real.dtype), weights[..., : None if gradient else 0]]
    values, gradients = or_nan(work, operands.as_rows(), likes)
    return [values[..., 0], gradients]


@isolated
def hessian_product(function: RowFunction, operands: Operands, vectors: Array) -> Array:
    rows = operands.as_rows()
    rows = replace(rows, directions=np.asarray(vectors, float).reshape(rows.weights.floats.shape))
    return or_nan(lambda part: [function.hessian_times(part)], rows, [vectors])[0]
