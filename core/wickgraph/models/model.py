"""What all models have in common: checked evaluation, and the pure function for JAX."""

from __future__ import annotations

import importlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, DEFAULT_TOLERANCE, Demand, Settled
from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import ByEvaluate, LogZFunction, Operands, RowFunction
from wickgraph.inputs.numbers import Weights, read_numbers, read_rows
from wickgraph.inputs.types import NumbersLike, WeightsLike
from wickgraph.kernel.places import uses_jax
from wickgraph.models.asking import Accuracy, Question, has_gradient, read_outputs
from wickgraph.models.labelled import by_edge
from wickgraph.routes.choice import PFAFFIAN, Family, choose, is_automatic, known_embedding
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import IN_ROW, WickgraphError, row_error
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.graph import Graph, GraphLike, as_graph

if TYPE_CHECKING:  # JAX takes a second to load, so only the functions that need it import it
    import jax

T = TypeVar("T")

_MOST_HOSTS = 64
_FROM_THE_FIRST_RUNG = {"log_z", "sign", "error", "precision", "grad", "grad_z"}


@dataclass(frozen=True)
class Result(Tabular):
    """What `evaluate` returns. Outputs that were not asked for are None.

    Attributes:
        log_z: [row] ln|Z|, which is -inf where Z = 0.
        sign: [row] 1, -1 or 0. For complex weights it is the phase Z / |Z|.
        error: [row] An estimate of the absolute error of `log_z`.
        precision: For each row "float64", "exact", or for instance "256-bit".
        grad: [row, weight] d ln Z / d weights, which is NaN where Z = 0.
        grad_z: [row, weight] dZ / d weights.
        exact: For each row, Z as an integer or a fraction.
        hvp: [row, weight] The Hessian of ln|Z| times `vectors`, which is NaN where Z = 0.
        correlations: [row, pair] or [row, vertex, vertex]: the mean of each product of spins.
        twisted: [row, 4] ln Z with no axis antiperiodic, then the first, the second, and both.
        method: "pfaffian", "handles", "small_cuts" or "contraction".
        marginals: [row, vertex] the mean of each spin, or [row, edge] the probability of each dimer.

    >>> result = wg.Dimer([(0, 1)]).evaluate([-1])
    >>> result.log_z, result.sign, result.grad
    (array([0.]), array([-1]), None)
    """

    log_z: Array
    sign: Array
    error: Array
    precision: list[str]
    grad: Array | None = None
    grad_z: Array | None = None
    exact: list[int | Fraction] | None = None
    hvp: Array | None = None
    correlations: Array | None = None
    twisted: Array | None = None
    method: str = PFAFFIAN
    marginals: Array | None = None


class Estimate(NamedTuple):
    """What `log_z_with_error` returns. It is a pytree, because jitted code cannot raise.

    Attributes:
        log_z: [...] ln|Z|. Do not trust it unless `error` is small.
        sign: [...] The sign of Z, or its phase.
        error: [...] An estimate of the absolute error, which is infinite if the value is useless.

    >>> log_z, sign, error = wg.Dimer([(0, 1)]).log_z_with_error(np.array([-2.0]))
    >>> float(sign), bool(error < 1e-12)
    (-1.0, True)
    """

    log_z: jax.Array
    sign: jax.Array
    error: jax.Array


def _within_range(values: Array, name: str, remedy: str) -> Array:
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise row_error(WickgraphError, "overflow", IN_ROW, row, f"{name} is beyond the range of float64. {remedy}")
    return values


def _gradient_of_z(settled: Settled, gradient: Array) -> Array:
    with np.errstate(all="ignore"):
        sign, log_z = (
            np.where(settled.sign == 0, zero, of)[:, None] for zero, of in ((1, settled.sign), (0, settled.log_z))
        )
        product = sign * np.sign(gradient) * np.exp(np.log(np.abs(gradient)) + log_z)
    return _within_range(product, "grad_z", "Ask for grad, the gradient of ln Z.")


def is_checked(checked: bool, method: str) -> bool:
    if is_automatic(method) and not checked:
        raise WickgraphError("invalid_method", "method: the unchecked sweep is a Pfaffian. Leave out checked=False.")
    return checked


def _loaded_jax() -> Any:
    """JAX, if the program has imported it. Another thread may be doing so, and an import waits for that."""
    return importlib.import_module("jax") if "jax" in sys.modules else None


def _times_beta(derivatives: Array, rows: Rows) -> Array:
    """Turn derivatives by the scaled weights into derivatives by the weights."""
    if derivatives.size == 0 or (rows.betas == 1).all():
        return derivatives
    with np.errstate(over="ignore"):
        return derivatives * rows.betas


@cache
def register_with_jax(kind: type) -> None:
    """A model is then a constant argument of a jitted function."""
    import jax

    with suppress(ValueError):  # its user has done so
        jax.tree_util.register_static(kind)


class Model(ABC):
    """A family of weights on one graph, and the base of all models. Set it up once, and evaluate it many times.

    Args:
        graph: The graph. Its orientation is built on first use and cached.

    >>> model = wg.Ising([(0, 1), (1, 2)])
    >>> isinstance(model, wg.Model), model.graph.edge_count, model.weight_count
    (True, 2, 2)
    """

    _layout: str
    _has_a_weight_for_each_edge = False

    def __init__(self, graph: GraphLike) -> None:
        self.graph: Graph = as_graph(graph)
        if _loaded_jax():
            register_with_jax(type(self))

    @property
    @abstractmethod
    def weight_count(self) -> int:
        """The length of one row of weights."""

    @property
    @abstractmethod
    def _reduction(self) -> Reduction: ...

    @property
    def _family(self) -> Family | None:
        """If the model means something on a graph without a drawing."""
        return None

    @isolated
    def evaluate(
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        vectors: NumbersLike | None = None,
        method: str = PFAFFIAN,
        atol: float = 0.0,
    ) -> Result:
        """Compute checked results for a batch, whatever JAX's precision is set to.

        Args:
            weights: [row, weight], in the layout that the model's class describes. A flat row is a batch of one.
            outputs: The names of the fields of `Result` that are wanted. The first four always come.
            tolerance: Each `error` is at most this times max(1, |log_z|). Rows that need more than float64 get it.
            vectors: [weight] or [row, weight], for the output "hvp".
            method: With "auto", a model that is not a Pfaffian is solved in the cheapest other exact way.
            atol: An absolute error that is enough for "grad", which can save much time.
                By default a gradient is right to 1e-7 of its largest entry.

        Returns:
            The outputs, with one entry for each row.

        >>> square = wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0)])
        >>> result = square.evaluate([[1, 1, 1, 1], [2, 1, 2, 1]], ["exact", "grad"])
        >>> result.exact, result.grad[1]
        ([2, 5], array([0.4, 0.2, 0.4, 0.2]))
        """
        return self._evaluate_plainly(weights, read_outputs(outputs), Accuracy(tolerance, atol), vectors, method)

    def _evaluate_plainly(self, weights: Any, asked: set[str], accuracy: Accuracy, vectors: Any, method: str) -> Result:
        if is_automatic(method) and self._family is not None:
            return self._evaluate_anyhow(self._family, self._read(weights), asked, accuracy, vectors)
        return self._evaluate(self._reduction, Rows(self._read_in_place(weights, asked)), asked, accuracy, vectors)

    def log_z(self, weights: WeightsLike, *, checked: bool = True, method: str = PFAFFIAN) -> jax.Array:
        """Compute ln|Z| as a JAX function, for `jit`, `vmap`, `grad` and `hessian`.

        Args:
            weights: [..., weight].
            checked: If true, it is as accurate as `evaluate`, and a row that fails gives NaN. If false, it is the JAX
                sweep alone, with no callback, and may be wrong without a sign of it.
            method: As in `evaluate`. It needs `checked`.

        Returns:
            [...] ln|Z|.

        >>> square = wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0)])
        >>> print(jax.grad(square.log_z)(np.array([2.0, 1, 2, 1])))
        [0.4 0.2 0.4 0.2]
        """
        from wickgraph.autodiff.jax_framework import JAX

        if is_checked(checked, method):
            function = self._host(Question(method))

            def value(rows: jax.Array) -> jax.Array:
                return JAX.checked(function, Operands(rows, rows[..., :0], rows[..., :0]))[0]  # type: ignore[no-any-return]

            return self._over_rows(value, self._traceable(weights))
        estimate = partial(self._estimate, self._reduction, twins=False)
        return self._over_rows(estimate, self._traceable(weights, warn=True)).log_z

    def log_z_with_error(self, weights: WeightsLike) -> Estimate:
        """Compute the unchecked `log_z` with its sign and an estimate of its error, at about twice the cost.

        Args:
            weights: [..., weight].

        Returns:
            Three arrays [...].

        >>> print(np.exp(wg.Dimer([(0, 1), (0, 1)]).log_z_with_error(np.array([[1.0, 2]])).log_z))
        [3.]
        """
        return self._over_rows(
            partial(self._estimate, self._reduction, twins=True), self._traceable(weights, warn=True)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.graph})"

    def _read(self, weights: Any) -> Weights:
        weights = by_edge(self.graph, weights) if self._has_a_weight_for_each_edge else weights
        return read_rows([] if weights is None and self.weight_count == 0 else weights, self.weight_count, self._layout)

    def _evaluate_anyhow(
        self, family: Family, weights: Weights, asked: set[str], accuracy: Accuracy, vectors: Any
    ) -> Result:
        graph, rows = self.graph, len(weights.floats)
        way = choose(family, graph.vertex_count, graph.edge_indices, known_embedding(graph), rows, has_gradient(asked))
        return replace(self._evaluate(way.route, Rows(weights), asked, accuracy, vectors), method=way.method)

    def _settle(self, route: Route, rows: Rows, demand: Demand) -> Settled:
        return route.settle(rows, demand)

    def _evaluate(self, route: Route, rows: Rows, asked: set[str], accuracy: Accuracy, vectors: Any) -> Result:
        if "exact" in asked and (not route.is_polynomial or rows.is_complex):
            raise WickgraphError(
                "unsupported_output",
                "outputs: exact needs real weights in which Z is a polynomial. Ask for log_z.",
            )
        if ("hvp" in asked) != (vectors is not None):
            raise WickgraphError("invalid_vectors", "vectors and the output hvp go together. Give both or neither.")
        settled = self._settle(route, rows, accuracy.demand(asked, rows, self.weight_count))
        vanishes, gradient = settled.sign == 0, _times_beta(settled.gradient, rows)
        sign = settled.sign if rows.is_complex else np.rint(settled.sign.real).astype(np.int64)
        result = Result(settled.log_z, sign, settled.error, settled.precision.tolist())
        if settled.other_logs.shape[1]:
            result = replace(result, twisted=np.c_[settled.log_z, settled.other_logs])
        if "grad_z" in asked:
            result = replace(result, grad_z=_gradient_of_z(settled, gradient))
        if "grad" in asked:
            gradient[vanishes] = 0
            _within_range(gradient, "grad", "Scale the weights nearer to 1.")[vanishes] = np.nan
            result = replace(result, grad=gradient)
        if "exact" in asked:
            result = replace(result, exact=settled.exact.tolist())
        if "hvp" in asked:
            result = replace(result, hvp=self._hessian_times(route, rows, vectors, ~vanishes))
        return result

    def _read_vectors(self, vectors: Any, rows: Rows) -> Weights:
        directions = read_rows(vectors, self.weight_count, "a row like the weights", "vectors")
        if rows.is_complex or np.iscomplexobj(directions.floats) or len(directions.floats) not in (1, len(rows)):
            raise WickgraphError(
                "invalid_vectors",
                "vectors: hvp needs real weights, and one real vector for each row or one for all.",
            )
        return directions

    def _vectors_at(self, vectors: Any, rows: Rows, places: Any) -> Any:
        """Those of a part of a batch."""
        if vectors is None:
            return None
        directions = self._read_vectors(vectors, rows).originals
        return directions if len(directions) == 1 else directions[places]

    def _hessian_times(self, route: Route, rows: Rows, vectors: Any, is_defined: Array) -> Array:
        directions = self._read_vectors(vectors, rows)
        along_fields = np.zeros((1, rows.weights.floats.shape[1] - self.weight_count))
        places, products = np.flatnonzero(is_defined), np.zeros((len(rows), self.weight_count))
        rows = replace(rows, directions=directions.extended(along_fields).originals)[places]
        with renumbered(places):
            curvature = route.settle(rows, replace(CURVATURE_ALONE, width=self.weight_count)).curvature
        products[places] = _times_beta(_times_beta(curvature, rows), rows)
        _within_range(products, "hvp", "Scale the weights and vectors nearer to 1.")[~is_defined] = np.nan
        return products

    def _function(self, reduction: Reduction) -> RowFunction:
        estimate = partial(self._estimate, reduction, twins=True)
        return LogZFunction(reduction, partial(self._settle, reduction), estimate)

    def _new_host(self, question: Question) -> RowFunction:
        if question.has_evidence or (is_automatic(question.method) and self._family is not None):
            return ByEvaluate(partial(self.evaluate, method=question.method))
        return self._function(self._reduction)

    @cached_property
    def _hosts(self) -> dict[Question, RowFunction]:
        return {}

    def _host(self, question: Question) -> RowFunction:
        """The checked ln|Z| for JAX and PyTorch. It is kept, since compiled programs are known by it."""
        if (function := self._hosts.get(question)) is None:
            if len(self._hosts) >= _MOST_HOSTS:
                self._hosts.clear()
            function = self._hosts[question] = self._new_host(question)
        return function

    def _rows_in(self, framework: Framework, weights: Any) -> Any:
        if self._has_a_weight_for_each_edge and getattr(weights, "ndim", None) == 0:
            weights = framework.xp.broadcast_to(framework.array(weights), (self.weight_count,))
        is_array = hasattr(weights, "__array_namespace__") or hasattr(weights, "requires_grad")
        if self._has_a_weight_for_each_edge and not (is_array or isinstance(weights, list | tuple)):
            weights = self._read(weights).floats[0] if weights is None else by_edge(self.graph, weights)
            weights = read_numbers(weights, "weights").floats
        return framework.rows(weights, self.weight_count, self._layout)

    def _traceable(self, weights: Any, warn: bool = False) -> jax.Array:
        from wickgraph.autodiff import unchecked
        from wickgraph.autodiff.jax_framework import JAX

        register_with_jax(type(self))
        rows: jax.Array = self._rows_in(JAX, weights)
        if warn:
            unchecked.warn_of_float32(rows)
        return rows

    def _over_rows(self, function: Callable[[jax.Array], T], rows: jax.Array) -> T:
        from wickgraph.autodiff.sharding import on_each_device

        return on_each_device(function, rows)  # type: ignore[no-any-return]

    def _read_in_place(self, weights: Any, asked: set[str]) -> Weights:
        """A batch that JAX holds in float64 stays on its device, if the first rung runs there."""
        jax = _loaded_jax()
        is_resident = jax and isinstance(weights, jax.Array) and not isinstance(weights, jax.core.Tracer)
        if is_resident and asked <= _FROM_THE_FIRST_RUNG and self._reduction.signature and uses_jax():
            from wickgraph.accuracy.device import has_subnormals

            is_batch = weights.dtype == np.float64 and weights.shape[1:] == (self.weight_count,) and len(weights) > 1
            if (
                is_batch
                and jax.config.jax_enable_x64
                and jax.numpy.isfinite(weights).all()
                and not has_subnormals(weights).any()
            ):
                return Weights(weights, weights)
        return self._read(weights)

    def _estimate(self, reduction: Reduction, rows: jax.Array, twins: bool) -> Estimate:
        from wickgraph.autodiff import unchecked

        return Estimate(*unchecked.estimate(reduction, rows, twins))
