"""The service in the ladder's place. A model's functions for NumPy, JAX and PyTorch then follow."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.hosting import Array, describe
from wickgraph.remote import (
    SAMPLE_TOLERANCE,
    USUAL,
    WICK_ESTIMATE,
    Asking,
    CallRows,
    Drawing,
    Host,
    ListFunction,
    Lowest,
    Part,
    Problem,
    Question,
    RowFunction,
    Solver,
)
from wickgraph_service.client.connection import Connection, content_of
from wickgraph_service.operations import OPERATIONS, derivatives, evaluate
from wickgraph_service.operations.operation import Caller
from wickgraph_service.wire import tensors
from wickgraph_service.wire.json_text import Content


def as_tensor(values: Array) -> Array:
    """Numbers that float64 cannot carry travel as text."""
    return values.astype(str) if values.dtype.kind in "Oc" else values


def as_json(values: Array) -> Any:
    """Whatever JSON has no number for travels as text, and the floats beside it stay as they are."""
    if values.dtype.kind in "biu" or (values.dtype.kind == "f" and np.isfinite(values).all()):
        return values.tolist()
    as_number = np.frompyfunc(lambda each: each if type(each) is float and math.isfinite(each) else str(each), 1, 1)
    return np.asarray(as_number(values)).tolist()


def _once_if_alike(values: Array) -> Array:
    return values[:1] if (values == values[:1]).all() else values


def _as_lists(places: Array, count: int) -> list[list[int]]:
    return [[place for place in own if place != count] for own in places.tolist()]


class RemoteHost(Host):
    def __init__(self, solver: Solver[Part], connection: Connection) -> None:
        super().__init__(solver)
        self.connection = connection
        self.settings = solver.settings
        self.weights_name = "log_weights" if solver.log_weights else "weights"
        self.graph_id: str | None = None

    def of(self, solver: Solver[Part]) -> Host:
        return RemoteHost(solver, self.connection)

    def _with_graph(self, call: Callable[[Any], Content]) -> Content:
        """The graph goes inline, and then by its id for as long as the service remembers it. It is never stored."""
        if self.graph_id is not None:
            try:
                return call(self.graph_id)
            except wg.WickgraphError as error:
                if error.code not in ("unknown_graph", "damaged_graph"):
                    raise
        reply = call(described := describe(self.solver.graph, labelled=False))
        self.graph_id = None if "shape" in described else reply["graph_id"]  # an id does not hold the seams
        return reply

    def settings_as_json(self) -> Content:
        return {name: as_json(np.asarray(value)) for name, value in self.settings.items()}

    def post(self, route: str, content: Content) -> Content:
        """Send content that is ready for JSON, with the model and its graph."""
        takes = OPERATIONS[route.removeprefix("/v1/")].request.model_fields
        settings = {name: value for name, value in self.settings_as_json().items() if name in takes}
        content = settings | content | {"model": self.solver.name}
        return self._with_graph(lambda graph: self.connection.post_json(route, content | {"graph": graph}))

    @property
    def caller(self) -> Caller:
        return Caller(self.solver.graph, self.solver.log_weights)

    def arrays_of(self, problem: Problem) -> dict[str, Array]:
        """Give a problem's weights, fields and evidence by the names of a request's fields."""
        arrays = problem.arguments()
        weights = arrays.pop("weights")
        return arrays if weights.shape == (1, 0) else arrays | {self.weights_name: weights}

    def content_of(self, problem: Problem) -> Content:
        return {name: as_json(values) for name, values in self.arrays_of(problem).items()}

    def _inputs(self, problem: Problem) -> dict[str, Array]:
        rows = problem.rows
        inputs = self.arrays_of(problem) | {name: values for name, values in self.settings.items() if np.ndim(values)}
        if np.iscomplexobj(weights := inputs.get(self.weights_name, 0)):
            inputs |= {self.weights_name: weights.real, "weights_imag": weights.imag}
        if rows.beta is not None and (
            rows.is_complex or (rows.beta != 1).any() or len(rows.weights.floats) != len(rows)
        ):
            inputs["beta"] = (_once_if_alike(rows.beta) if len(rows.weights.floats) == len(rows) else rows.beta)[:, 0]
        if rows.directions is not None:
            inputs["vectors"] = rows.directions[:, : self.solver.weight_count]
        return {name: as_tensor(values) for name, values in inputs.items()}

    def evaluate(self, problem: Problem, asking: Asking) -> wg.Result:
        question = problem.question
        inputs = self._inputs(problem)
        names = {*evaluate.ALWAYS_RETURNED, *asking.outputs, *["twisted_sign"] * ("twisted" in asking.outputs)}
        names |= {f"{name}_imag" for name in names & evaluate.MAY_BE_COMPLEX}
        parameters: Content = {"tolerance": question.accuracy.tolerance, "binary_data_output": True}
        parameters |= {name: value for name, value in self.settings.items() if not np.ndim(value)}
        parameters |= {} if question.method == self.solver.default_method else {"method": question.method}
        parameters |= {"atol": question.accuracy.atol} if question.accuracy.atol else {}
        if (products := asking.products) is not None:
            count = self.states.space.axis.count
            if products.shape[1] == 2 and (products != count).all():
                inputs["pairs"] = products
            else:
                parameters["pairs"] = _as_lists(products, count)
        if asking.monomers is not None:
            parameters["monomers"] = _as_lists(asking.monomers, self.solver.graph.vertex_count)

        def call(graph: Any) -> Content:
            message = {
                "parameters": parameters | {"graph_id" if isinstance(graph, str) else "graph": graph},
                "outputs": [{"name": name} for name in sorted(names)],
            }
            body = tensors.pack(message, "inputs", inputs, set(inputs))
            response = self.connection.post(f"/v2/models/{self.solver.name}/infer", *body)
            header, binary = tensors.split(response.content, response.headers.get(tensors.LENGTH_HEADER))
            reply = content_of(response, header, "outputs", "parameters")
            arrays = tensors.unpack([tensors.Tensor(**tensor) for tensor in reply["outputs"]], binary)
            return {**arrays, "method": question.method, **reply["parameters"]}

        arrays = self._with_graph(call)
        del arrays["graph_id"]
        return evaluate.OPERATION.result(arrays, self.caller)  # type: ignore[no-any-return]

    def _batch(self, problem: Problem) -> Content:
        return self.content_of(problem) | {"method": problem.question.method, "batched": True}

    def draw(self, problem: Problem, drawing: Drawing) -> Array:
        content = self._batch(problem) | {"count": drawing.count, "batched": drawing.batched}
        content["seed"] = drawing.seeds if drawing.batched else drawing.seeds[0]
        content |= {} if problem.rows.beta is None else {"beta": problem.rows.beta[:, 0].tolist()}
        content |= {} if drawing.tolerance == SAMPLE_TOLERANCE else {"tolerance": min(drawing.tolerance, 1)}
        samples = np.array(self.post("/v1/sample", content)["samples"], np.int8)
        return samples.reshape(len(problem.rows), drawing.count, self.states.space.axis.count)

    def lowest(self, problem: Problem, twisted: bool) -> Lowest:
        rows = problem.rows.times(np.sign(problem.rows.betas).astype(int))
        reply = self.post(
            "/v1/ground-state", self._batch(replace(problem, rows=rows)) | ({"twisted": True} if twisted else {})
        )
        if twisted:
            return Lowest(
                np.array(reply["twisted_states"], np.int8), np.array(reply["twisted"]), np.array(reply["error"])
            )
        return Lowest(
            np.array(reply["state"], np.int8)[:, None], np.array(reply["energy"])[:, None], np.array(reply["error"])
        )

    def new_function(self, question: Question, products: Array | None = None) -> RowFunction:
        return _RemoteFunction(self, question, products)


class _RemoteFunction(ListFunction):
    def __init__(self, host: RemoteHost, question: Question, products: Array | None) -> None:
        self._host = host
        self._question = question
        self._products = products
        self.length = 0 if products is None else len(products)
        self.has_hessian = host.solver.has_hessian(question) and question.method != WICK_ESTIMATE
        self.may_mask = host.solver.may_mask

    def _is_plain(self, rows: CallRows) -> bool:
        """Then `evaluate` has all that is needed, and its tensors are quicker than JSON."""
        if self._question.method == WICK_ESTIMATE:
            return False
        return self._products is None and not self._question.field_spins and bool((rows.betas == 1).all())

    def _evaluate(self, rows: CallRows, outputs: list[str]) -> wg.Result:
        return Problem(self._host, self._question, rows).evaluate(Asking(frozenset(outputs)))

    def _derivatives(self, rows: CallRows, **options: Any) -> Content:
        question = self._question
        content = {"weights": as_json(_once_if_alike(rows.weights.floats)), "beta": as_json(rows.betas[:, 0])}
        per_vertex = math.prod(self._host.solver.field_shape[1:])
        content |= {"field_vertices": [each // per_vertex for each in question.field_spins[::per_vertex]]}
        content["method"] = question.method
        content |= {} if question.accuracy == USUAL else vars(question.accuracy)
        if rows.given is not None:
            content["given"] = as_json(_once_if_alike(rows.given))
        if self._products is not None:
            name, products = ("pairs", self._products) if rows.entry is None else ("spins", self._products[rows.entry])
            content[name] = _as_lists(products, self._host.solver.graph.vertex_count)
        reply = self._host.post("/v1/derivatives", content | options)
        return dict(derivatives.OPERATION.result(reply, self._host.caller))

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        nothing = np.zeros((len(rows), 0))
        if not self._is_plain(rows):
            reply = self._derivatives(rows, grad=gradient)
            return reply["value"], reply.get("grad", nothing)
        result = self._evaluate(rows, ["grad"] * gradient)
        slopes = nothing if result.grad is None else result.grad
        return result.log_z, slopes if rows.is_complex else slopes.real

    def hessian_times(self, rows: CallRows) -> Array:
        if self._is_plain(rows):
            return np.asarray(self._evaluate(rows, ["hvp"]).hvp)
        return np.asarray(self._derivatives(rows, vectors=rows.directions)["hvp"])

    def all_values(self, rows: CallRows) -> Array:
        return np.asarray(self._derivatives(rows)["correlations"])

    def gradient_of_sum(self, rows: CallRows, factors: Array) -> Array:
        return np.asarray(self._derivatives(rows, factors=factors)["grad"])

    @cached_property
    def _local(self) -> RowFunction:
        return self._host.solver.function(self._question, self._products)

    def unchecked(self, point: Any, entry: Any) -> tuple[Any, Any]:
        """The derivatives that are never checked come from the JAX sweep here."""
        return self._local.unchecked(point, entry)
