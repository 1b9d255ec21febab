"""A client with the library's call shapes: where a program says `wg.`, it can say `client.`."""

from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import orjson

import wickgraph as wg
from wickgraph.runtime.weights import read_numbers
from wickgraph.topology.graph import as_graph, describe, vertex_numbers
from wickgraph_service import tensors
from wickgraph_service.connection import Connection

__all__ = ["Client", "RemoteModel"]

T = TypeVar("T")


def _tensor(values: Any, name: str) -> Any:
    """Numbers that float64 cannot carry travel as text."""
    floats, originals = read_numbers(values, name)
    return originals.astype(str) if originals.dtype == object or np.iscomplexobj(floats) else floats


def _plain(**values: Any) -> dict[str, Any]:
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    return {name: (array.astype(float) if array.dtype == object else array).tolist() for name, array in arrays.items()}


def _result(arrays: dict[str, Any]) -> wg.Result:
    if "phase" in arrays:
        phase = arrays.pop("phase")
        arrays["sign"] = np.where(np.isnan(phase), 0, np.exp(1j * np.nan_to_num(phase)))
    for name in arrays.keys() & {"grad_imag", "grad_z_imag"}:
        arrays[name.removesuffix("_imag")] = arrays[name.removesuffix("_imag")] + 1j * arrays.pop(name)
    if "exact" in arrays:
        arrays["exact"] = [
            int(z) if z.denominator == 1 else z for z in read_numbers(arrays["exact"], "exact").originals
        ]
    return wg.Result(**arrays | {"precision": arrays["precision"].tolist()})


class RemoteModel:
    """A model on the service. Make one with `client.Ising(graph)` and the like."""

    def __init__(
        self, connection: Connection, name: str, graph: Any, weights_name: str = "weights", **constants: Any
    ) -> None:
        self.graph: wg.Graph = as_graph(graph)
        self._connection, self._name, self._weights_name, self._constants = (
            connection,
            name,
            weights_name,
            constants,
        )
        self._graph_id: str | None = None

    def _with_graph(self, call: Callable[[str], T]) -> T:
        """Registers the graph first, and again if the service has lost it."""
        if self._graph_id is not None:
            try:
                return call(self._graph_id)
            except wg.WickgraphError as error:
                if error.code not in ("unknown_graph", "damaged_graph"):
                    raise
        self._graph_id = str(self._connection.post_json("/v1/graphs", describe(self.graph, labelled=False))["id"])
        return call(self._graph_id)

    def _post(self, route: str, weights: Any = None, **values: Any) -> dict[str, Any]:
        content = {"model": self._name, **_plain(**{self._weights_name: weights}, **values)}
        reply = self._with_graph(lambda graph_id: self._connection.post_json(route, content | {"graph": graph_id}))
        return {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in reply.items()
            if name != "graph_id"
        }

    def evaluate(
        self,
        weights: Any = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = 1e-10,
        vectors: Any = None,
        beta: Any = None,
        fields: Any = None,
        pairs: Any = None,
    ) -> wg.Result:
        given = {
            self._weights_name: weights,
            "vectors": vectors,
            "beta": beta,
            "fields": fields,
            **self._constants,
        }
        if weights is None and self._weights_name == "log_weights":
            given["log_weights"] = np.zeros(self.graph.edge_count)
        inputs = {}
        for name, values in given.items():
            if name == self._weights_name and isinstance(values, np.ndarray | jax.Array) and np.iscomplexobj(values):
                inputs[name], inputs["weights_imag"] = _tensor(values.real, name), _tensor(values.imag, name)
            elif values is not None:
                inputs[name] = _tensor(values, name)
        if pairs is not None:
            inputs["pairs"] = vertex_numbers(self.graph, [label for pair in pairs for label in pair], "pairs").reshape(
                -1, 2
            )
        names = {
            "log_z",
            "sign",
            "phase",
            "error",
            "precision",
            *([outputs] if isinstance(outputs, str) else outputs),
        }
        names |= {f"{name}_imag" for name in names & {"grad", "grad_z"}}

        def call(graph_id: str) -> wg.Result:
            parameters = {"graph_id": graph_id, "tolerance": tolerance, "binary_data_output": True}
            message = {"parameters": parameters, "outputs": [{"name": name} for name in sorted(names)]}
            response = self._connection.post(
                f"/v2/models/{self._name}/infer", *tensors.pack(message, "inputs", inputs, set(inputs))
            )
            header, binary = tensors.split(response.content, response.headers.get(tensors.LENGTH_HEADER))
            return _result(
                tensors.unpack([tensors.Tensor(**tensor) for tensor in orjson.loads(header)["outputs"]], binary)
            )

        return self._with_graph(call)

    def log_z(self, weights: Any, **options: Any) -> jax.Array:
        """Checked ln|Z| of [..., weight], under `jit`, `vmap`, `grad` and `jvp`. `beta` and `fields` are constants."""

        def fetch(rows: jax.Array, gradient: bool) -> tuple[jax.Array, ...]:
            dtypes = [jnp.finfo(rows.dtype).dtype, rows.dtype][: 1 + gradient]

            def call(rows: Any) -> tuple[Any, ...]:
                result = self.evaluate(np.reshape(rows, (-1, rows.shape[-1])), ["grad"] * gradient, **options)
                values = [
                    result.log_z.reshape(rows.shape[:-1]),
                    *([np.reshape(np.asarray(result.grad), rows.shape)] if gradient else []),
                ]
                return tuple(value.astype(dtype) for value, dtype in zip(values, dtypes, strict=True))

            if not isinstance(rows, jax.core.Tracer):  # a refusal then reaches the caller as it is
                return tuple(map(jnp.asarray, call(np.asarray(rows))))
            shapes = tuple(map(jax.ShapeDtypeStruct, [rows.shape[:-1], rows.shape], dtypes))
            return tuple(jax.pure_callback(call, shapes, rows, vmap_method="expand_dims"))

        @jax.custom_jvp
        def remote(rows: jax.Array) -> jax.Array:
            return fetch(rows, False)[0]

        @remote.defjvp
        def with_gradient(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            value, gradient = fetch(primals[0], True)
            return value, (gradient * tangents[0]).sum(axis=-1).real

        return remote(jnp.asarray(weights) * 1.0)


class Client:
    """`api_key` defaults to WICKGRAPH_API_KEY. An overloaded service is asked again up to `retries` times."""

    def __init__(self, url: str = "http://127.0.0.1:8000", api_key: str | None = None, retries: int = 8) -> None:
        self._connection = Connection(url, api_key, retries)

    def Wick(self, graph: Any) -> RemoteModel:
        return RemoteModel(self._connection, "wick", graph)

    def Ising(self, graph: Any) -> RemoteModel:
        return RemoteModel(self._connection, "ising", graph)

    def Dimer(self, graph: Any, log_weights: bool = False) -> RemoteModel:
        return RemoteModel(self._connection, "dimer", graph, "log_weights" if log_weights else "weights")

    def Ice(self, graph: Any) -> RemoteModel:
        return RemoteModel(self._connection, "ice", graph)

    def XMatching(self, graph: Any) -> RemoteModel:
        return RemoteModel(self._connection, "x_matching", graph)

    def Tables(self, graph: Any, edge_tables: Any = None, gauge: Any = None) -> RemoteModel:
        return RemoteModel(self._connection, "tables", graph, edge_tables=edge_tables, gauge=gauge)

    def sample(self, model: RemoteModel, weights: Any = None, count: int = 1, **options: Any) -> Any:
        return model._post("/v1/sample", weights, count=count, **options)["samples"].astype(np.int8)

    def ground_state(self, model: RemoteModel, weights: Any = None, **options: Any) -> wg.GroundState:
        return wg.GroundState(**model._post("/v1/ground-state", weights, **options))

    def thermodynamics(self, model: RemoteModel, weights: Any, **options: Any) -> wg.Thermodynamics:
        return wg.Thermodynamics(**model._post("/v1/thermodynamics", weights, **options))

    def fit(self, model: RemoteModel, samples: Any = None, **options: Any) -> wg.Fit:
        reply = model._post("/v1/fit", samples=samples, **options)
        return wg.Fit(**reply | ({"weights": np.log(reply["weights"])} if model._weights_name == "log_weights" else {}))

    def bound(self, graph: Any, weights: Any, fields: Any = None, **options: Any) -> wg.Bound:
        graph = as_graph(graph)
        reply = self._connection.post_json(
            "/v1/bound",
            {"graph": describe(graph, labelled=False), **_plain(weights=weights, fields=fields, **options)},
        )
        del reply["graph_id"]
        planar, labels = reply.pop("planar_model"), graph.vertices
        edges = [(labels[a], labels[b]) for a, b in planar["edges"]]
        return wg.Bound(**reply, edges=edges, weights=np.array(planar["weights"]), fields=np.array(planar["fields"]))

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
