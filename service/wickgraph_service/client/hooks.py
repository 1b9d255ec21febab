"""The library's own models, with the service in the ladder's place. Their JAX and PyTorch functions then follow."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.hosting import WICK_ESTIMATE, Array, ByEvaluate, Lowest, Question, RowFunction, Rows
from wickgraph_service.operations import derivatives
from wickgraph_service.wire.json_text import Content


def _once_if_alike(values: Array) -> Any:
    """Complex numbers travel as text."""
    values = values[:1] if (values == values[0]).all() else values
    return values.astype(str).tolist() if np.iscomplexobj(values) else values


class _RemoteFunction(RowFunction):
    """`local` makes the library's function, whose JAX sweep gives the derivatives that are never checked."""

    def __init__(
        self, remote: Any, question: Question, products: Array | None, local: Callable[[], RowFunction]
    ) -> None:
        self._remote = remote
        self._question = question
        self._products = products
        self._local = functools.cache(local)
        self._plain = ByEvaluate(functools.partial(remote.evaluate, method=question.method))

    def _is_plain(self, rows: Rows) -> bool:
        """Then `evaluate` has all that is needed, and its tensors are quicker than JSON."""
        if self._question.method == WICK_ESTIMATE:
            return False
        return self._products is None and not self._question.field_spins and bool((rows.betas == 1).all())

    def _derivatives(self, rows: Rows, **options: Any) -> Content:
        content = {"weights": _once_if_alike(rows.weights.floats), "field_vertices": self._question.field_spins}
        content["beta"] = rows.betas[:, 0].astype(str).tolist() if rows.is_complex else rows.betas[:, 0]
        if self._question.has_evidence:
            content["given"] = _once_if_alike(rows.cases[:, int(self._products is not None) :])
        if self._products is not None:
            apex, products = self._remote.graph.vertex_count, self._products[rows.cases[:, 0].astype(int)].tolist()
            content["spins"] = [[spin for spin in product if spin != apex] for product in products]
        reply, caller = self._remote._post("/v1/derivatives", content | options | {"method": self._question.method})
        return dict(derivatives.OPERATION.result(reply, caller))

    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        if self._is_plain(rows):
            return self._plain.settle(rows, gradient)
        reply = self._derivatives(rows, grad=gradient)
        return reply["value"], reply["grad"] if gradient else np.zeros((len(rows), 0))

    def hessian_times(self, rows: Rows) -> Array:
        if self._is_plain(rows):
            return self._plain.hessian_times(rows)
        return np.asarray(self._derivatives(rows, vectors=rows.directions)["hvp"])

    def unchecked(self, point: Any, cases: Any) -> tuple[Any, Any]:
        return self._local().unchecked(point, cases)


class _OnService:
    """Overrides all the places where a model's functions call the host."""

    remote: Any
    graph: wg.Graph

    def _new_host(self, question: Question) -> RowFunction:
        inherited: Any = super()
        function = _RemoteFunction(self.remote, question, None, lambda: inherited._new_host(question))
        function.has_hessian = not isinstance(self, wg.Tables) and question.method != WICK_ESTIMATE
        return function

    def _product_host(self, question: Question, products: Array) -> RowFunction:
        inherited: Any = super()
        return _RemoteFunction(self.remote, question, products, lambda: inherited._product_host(question, products))

    @property
    def _in_logarithms(self) -> Any:
        return self.remote._in_logarithms._local

    def _batch(self, question: Question, rows: Rows) -> Content:
        weights, fields = np.split(rows.weights.floats, [self.graph.edge_count], axis=1)
        content: Content = {self.remote._weights_name: weights, "method": question.method, "batched": True}
        if question.field_spins:
            content["fields"] = np.zeros((len(fields), self.graph.vertex_count))
            content["fields"][:, question.field_spins] = fields
        return content | ({"given": rows.cases} if question.has_evidence else {})

    def _draw(self, question: Question, rows: Rows, count: int, seeds: Sequence[int | None], batched: bool) -> Array:
        content = self._batch(question, rows) | {"count": count, "seed": seeds}
        content |= {} if rows.beta is None else {"beta": rows.beta[:, 0]}
        return np.array(self.remote._post("/v1/sample", content)[0]["samples"], np.int8)

    def _lowest(self, question: Question, rows: Rows, twisted: bool) -> Lowest:
        content = self._batch(
            question, Rows(Rows.of(rows.weights.floats * np.sign(rows.betas)).weights, cases=rows.cases)
        )
        reply = self.remote._post("/v1/ground-state", content)[0]
        return Lowest(
            np.array(reply["state"], np.int8)[:, None], np.array(reply["energy"])[:, None], np.array(reply["error"])
        )


@functools.cache
def on_service(model: type[wg.Model]) -> Any:
    """An instance needs its `remote`."""
    return type(model.__name__, (_OnService, model), {})
