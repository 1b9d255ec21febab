"""A model on the service, with the call shapes of the library's."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

import wickgraph as wg
from wickgraph.hosting import (
    DIMERS,
    MODELS,
    SPINS,
    FieldsLike,
    GivenLike,
    NumbersLike,
    PairsLike,
    WeightsLike,
    as_graph,
    by_edge,
    by_vertex,
    describe,
    read_given,
    read_numbers,
    read_products,
    read_samples,
    register_with_jax,
    require_unmasked,
    vertex_numbers,
    warn_of_unused_weights,
)
from wickgraph_service.client.connection import Connection
from wickgraph_service.client.hooks import on_service
from wickgraph_service.operations import evaluate
from wickgraph_service.operations.operation import Caller
from wickgraph_service.wire import tensors
from wickgraph_service.wire.json_text import Content

if TYPE_CHECKING:
    import jax


def _tensor(values: Any, name: str) -> Any:
    """Numbers that float64 cannot carry travel as text."""
    floats, originals = read_numbers(values, name)
    return originals.astype(str) if originals.dtype == object or np.iscomplexobj(floats) else floats


def in_order(graph: wg.Graph, model: str, content: Content) -> Content:
    """The service gets numbered vertices, so whatever goes by label or by attribute is put in order here."""
    if model not in ("ising", "dimer"):
        return content
    if model == "dimer" and not {"samples", "moments"} & content.keys() and content.get("weights") is None:
        warn_of_unused_weights(graph)
    coding, is_fit = SPINS if model == "ising" else DIMERS, bool({"samples", "moments"} & content.keys())

    def samples(graph: wg.Graph, values: Any) -> Any:
        states = read_samples(graph, coding, values)
        return np.where(states == coding.free, np.array(None), states) if (states == coding.free).any() else states

    def fitted(graph: wg.Graph, spins: Any) -> Any:
        return vertex_numbers(graph, list(spins), "fields") if isinstance(spins, Iterable) else spins

    readers = {
        "weights": by_edge,
        "moments": by_edge,
        "fields": fitted if is_fit else by_vertex,
        "given": lambda graph, given: read_given(graph, given, coding),
        "samples": samples,
    }
    return content | {
        name: read(graph, content[name]) for name, read in readers.items() if content.get(name) is not None
    }


def plain(values: Content) -> Content:
    for name, value in values.items():
        require_unmasked(value, name)
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    numbers = {"weights", "tables"} if {"samples", "moments"} & arrays.keys() else {"weights", "fields", "tables"}
    arrays |= {name: _tensor(values[name], name) for name in arrays.keys() & numbers}
    return {
        name: (array.astype(float) if array.dtype == object and name != "samples" else array).tolist()
        for name, array in arrays.items()
    }


class RemoteModel:
    """A model on the service. Make one with `client.Ising(graph)` and the like."""

    def __init__(
        self, connection: Connection, name: str, graph: Any, weights_name: str = "weights", **constants: Any
    ) -> None:
        self.graph: wg.Graph = as_graph(graph)
        self._connection, self._name, self._constants = connection, name, constants
        self._weights_name = weights_name
        self._settings = {"alphabet": constants.pop("alphabet")} if "alphabet" in constants else {}
        self._graph_id: str | None = None
        if "jax" in sys.modules:
            register_with_jax(RemoteModel)

    @cached_property
    def _local(self) -> Any:
        """The library's model, for what is done here: reading arguments, and JAX."""
        settings = {"log_weights": True} if self._weights_name == "log_weights" else self._constants | self._settings
        model = on_service(MODELS[self._name])(self.graph, **settings)
        model.remote = self
        return model

    @cached_property
    def _in_logarithms(self) -> RemoteModel:
        return RemoteModel(self._connection, self._name, self.graph, "log_weights")

    @property
    def weight_count(self) -> int:
        """The length of one row of weights."""
        return int(self._local.weight_count)

    def _with_graph(self, call: Callable[[Any], Content]) -> Content:
        """The graph goes inline, and then by its id for as long as the service remembers it. It is never stored."""
        if self._graph_id is not None:
            try:
                return call(self._graph_id)
            except wg.WickgraphError as error:
                if error.code not in ("unknown_graph", "damaged_graph"):
                    raise
        reply = call(described := describe(self.graph, labelled=False))
        self._graph_id = None if "shape" in described else reply["graph_id"]  # an id does not hold the seams
        return reply

    def _request(self, content: Content) -> Content:
        content = plain(in_order(self.graph, self._name, content))
        return {self._weights_name if name == "weights" else name: value for name, value in content.items()} | {
            "model": self._name
        }

    def _as_one_of_many(self, weights: Any, **options: Any) -> Content:
        if weights is None and self._weights_name == "log_weights":
            weights = 0
        constants = {name: value for name, value in (self._constants | self._settings).items() if value is not None}
        return self._request({"weights": weights, **constants, **options}) | {
            "graph": describe(self.graph, labelled=False)
        }

    def _post(self, route: str, content: Content) -> tuple[Content, Caller]:
        """For content that is ready to be sent."""
        content = content | {"model": self._name}
        reply = self._with_graph(lambda graph: self._connection.post_json(route, content | {"graph": graph}))
        return reply, Caller(self.graph, self._weights_name == "log_weights")

    def _inputs(self, weights: Any, given: Any, **others: Any) -> Content:
        inputs = {name: _tensor(values, name) for name, values in others.items() if values is not None}
        if weights is None and self._weights_name == "log_weights":
            weights = np.zeros(self.graph.edge_count)
        if hasattr(weights, "dtype") and np.iscomplexobj(weights):
            weights, inputs["weights_imag"] = weights.real, _tensor(weights.imag, self._weights_name)
        if weights is not None:
            inputs[self._weights_name] = _tensor(weights, self._weights_name)
        return inputs | ({} if given is None else {"given": np.atleast_2d(given)})

    def evaluate(
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = 1e-10,
        vectors: NumbersLike | None = None,
        beta: NumbersLike | None = None,
        fields: FieldsLike | None = None,
        pairs: PairsLike | None = None,
        method: str = "pfaffian",
        atol: float = 0.0,
        given: GivenLike | None = None,
    ) -> wg.Result:
        """Compute checked results on the service.

        Args:
            weights, outputs, tolerance, vectors, method, atol: As in `Model.evaluate`.
            beta, fields, pairs, given: As in `Ising.evaluate`.

        Returns:
            The outputs, with one entry for each row.

        >>> Client(url).Dimer([(0, 1), (0, 1)]).evaluate([2, 3], ["exact"]).exact
        [5]
        """
        if isinstance(pairs, str) and pairs == "all":
            pairs = list(itertools.product(self.graph.vertices, repeat=2))
            flat = self.evaluate(
                weights,
                outputs,
                tolerance=tolerance,
                vectors=vectors,
                beta=beta,
                fields=fields,
                pairs=pairs,
                method=method,
                atol=atol,
                given=given,
            )
            return replace(flat, correlations=np.asarray(flat.correlations).reshape(-1, *[self.graph.vertex_count] * 2))
        ordered = in_order(self.graph, self._name, {"weights": weights, "fields": fields, "given": given})
        inputs = self._inputs(vectors=vectors, beta=beta, **ordered, **self._constants)
        names = {*evaluate.ALWAYS_RETURNED, *([outputs] if isinstance(outputs, str) else outputs)}
        names |= {f"{name}_imag" for name in names & {"grad", "grad_z", "marginals"}}
        ragged: Content = {}
        if pairs is not None:
            products, apex = read_products(self.graph, pairs), self.graph.vertex_count
            if products.shape[1] == 2 and (products != apex).all():
                inputs["pairs"] = products
            else:
                ragged["pairs"] = [[spin for spin in product if spin != apex] for product in products.tolist()]

        def call(graph: Any) -> Content:
            parameters = {
                "graph_id" if isinstance(graph, str) else "graph": graph,
                "tolerance": tolerance,
                "binary_data_output": True,
            }
            parameters |= ({} if method == "pfaffian" else {"method": method}) | self._settings | ragged
            parameters |= {"atol": atol} if atol else {}
            message = {"parameters": parameters, "outputs": [{"name": name} for name in sorted(names)]}
            response = self._connection.post(
                f"/v2/models/{self._name}/infer", *tensors.pack(message, "inputs", inputs, set(inputs))
            )
            header, binary = tensors.split(response.content, response.headers.get(tensors.LENGTH_HEADER))
            reply = orjson.loads(header)
            arrays = tensors.unpack([tensors.Tensor(**tensor) for tensor in reply["outputs"]], binary)
            return {**arrays, "method": method, **reply["parameters"]}

        arrays = self._with_graph(call)
        del arrays["graph_id"]
        result: wg.Result = evaluate.OPERATION.result(arrays, Caller(self.graph))
        return result

    def log_z(self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike) -> jax.Array:
        """Compute the checked ln|Z| on the service, as a JAX function that can do all that the library's can.

        Args:
            weights: [..., weight].
            arguments, options: The others of the library's `log_z` for this model.

        Returns:
            [...] ln|Z|, which is NaN for a row that cannot be settled.

        >>> print(jax.hessian(Client(url).Ising([(0, 1)]).log_z)(np.array([0.5])))
        [[0.7864]]
        """
        return self._local.log_z(weights, *arguments, **options)  # type: ignore[no-any-return]

    def log_z_with_error(self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike) -> wg.Estimate:
        """Run the unchecked JAX sweep. It has no callback, so it runs here and not on the service.

        Args:
            weights, arguments, options: As in the library's `log_z_with_error` for this model.

        Returns:
            Three arrays [...].

        >>> print(Client(url).Dimer([(0, 1)]).log_z_with_error(np.array([-1.0])).sign)
        -1.0
        """
        return self._local.log_z_with_error(weights, *arguments, **options)  # type: ignore[no-any-return]

    def _method(self, name: str) -> Any:
        if not hasattr(MODELS[self._name], name):
            raise wg.WickgraphError("unsupported_model", f"The {self._name} model has no {name}. Use an Ising model.")
        return getattr(self._local, name)

    def approximate_log_z(
        self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> jax.Array:
        """Estimate ln Z with any fields on the service, as a JAX function.

        Args:
            weights, arguments, options: As in `Ising.approximate_log_z`.

        Returns:
            [...].

        >>> print(f"{Client(url).Ising([(0, 1)]).approximate_log_z(np.ones(1), 1.0, [0.5, 0.5]):.4f}")
        2.2110
        """
        return self._method("approximate_log_z")(weights, *arguments, **options)  # type: ignore[no-any-return]

    def correlations(
        self, weights: WeightsLike, pairs: PairsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> jax.Array:
        """Compute the means of products of spins on the service, as a JAX function.

        Args:
            weights, pairs, arguments, options: As in `Ising.correlations`.

        Returns:
            [..., pair].

        >>> print(Client(url).Ising([(0, 1), (1, 2)]).correlations(np.ones(2), [(0, 2)]))
        [0.58]
        """
        return self._method("correlations")(weights, pairs, *arguments, **options)  # type: ignore[no-any-return]

    def distribution(
        self, weights: WeightsLike | None = None, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> wg.Distribution:
        """Make a distribution whose methods ask the service.

        Args:
            weights, arguments, options: As in `Ising.distribution` or `Dimer.distribution`.

        Returns:
            One distribution for each row.

        >>> print(Client(url).Dimer([(0, 1), (0, 1)]).distribution(np.array([1.0, 3])).mean())
        [0.25 0.75]
        """
        return self._method("distribution")(weights, *arguments, **options)  # type: ignore[no-any-return]
