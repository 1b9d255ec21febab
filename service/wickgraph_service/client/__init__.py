"""A client with the library's call shapes: where a program says `wg.`, it can say `client.`."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import wickgraph as wg
from wickgraph.hosting import MODELS, Array, describe, read_numbers
from wickgraph.remote import (
    USUAL_METHOD,
    FieldsLike,
    GivenLike,
    GraphLike,
    ManyGraphs,
    NumbersLike,
    WeightsLike,
    arguments_for_each,
    as_cell,
    by_number,
    describe_cell,
    fitted_spins,
    log_z_in_jax,
    named_fault,
    number_legs,
    pose,
    read_moments,
    read_shares,
    read_start,
    read_weighted_samples,
    require_unmasked,
    rows_of_moments,
    sample_type,
    samples_and_spins,
)
from wickgraph_service.client.connection import Connection, error_of
from wickgraph_service.client.remote_decoder import decoder_class
from wickgraph_service.client.remote_host import RemoteHost, as_json
from wickgraph_service.client.remote_model import RemoteModel
from wickgraph_service.operations import OPERATIONS, evaluate
from wickgraph_service.operations.contract import content_of_matchgate
from wickgraph_service.operations.operation import Caller, Operation
from wickgraph_service.wire.json_text import Content

if TYPE_CHECKING:
    import jax

__all__ = ["Client", "RemoteModel"]


def _one_of_many(host: RemoteHost, arguments: Content) -> Content:
    problem = pose(host, arguments.pop("weights", None), **arguments)
    content = host.content_of(problem) | host.settings_as_json()
    content |= {"beta": as_json(problem.rows.betas[:, 0])} if "beta" in arguments else {}
    return content | {"model": host.solver.name, "graph": describe(host.solver.graph, labelled=False)}


def _with_nulls(states: Any, free: int) -> Any:
    return np.where(states == free, np.array(None), states).tolist()


class Client:
    """A connection to a service, with a method for each of the library's models and operations.

    Those take the library's arguments, and the operations also a `time_limit`.

    Args:
        url: Where the service listens.
        api_key: By default that in WICKGRAPH_API_KEY.
        retries: How many times an overloaded service is asked again.

    >>> with Client(url) as client:
    ...     print(client.ground_state(client.Ising([(0, 1)]), [2.0]).energy)
    -2.0
    """

    def __init__(self, url: str = "http://127.0.0.1:8000", api_key: str | None = None, retries: int = 8) -> None:
        self._connection = Connection(url, api_key, retries)
        self.Decoder: type[wg.Decoder] = decoder_class(self._connection)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._connection.__reduce__()[1]

    def evaluate_many(
        self,
        models: Iterable[RemoteModel],
        weights: Iterable[WeightsLike | None] | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = 1e-10,
        fields: Iterable[FieldsLike | None] | None = None,
        beta: Iterable[NumbersLike | None] | None = None,
        given: Iterable[GivenLike | None] | None = None,
        method: str = USUAL_METHOD,
    ) -> list[wg.Result]:
        """Evaluate many of this client's models in one request.

        Args:
            models, weights, outputs, tolerance, fields, beta, given, method: As in `wickgraph.evaluate_many`.

        Returns:
            A result for each model. If one fails, the error names its place.

        >>> client = Client(url)
        >>> [each.exact for each in client.evaluate_many([client.Dimer([(0, 1)] * n) for n in (2, 3)], None, ["exact"])]
        [[2], [3]]
        """
        models, names = list(models), [outputs] if isinstance(outputs, str) else list(outputs)
        arguments = arguments_for_each(len(models), weights=weights, fields=fields, beta=beta, given=given)
        shared = {"outputs": names, "tolerance": tolerance} | ({} if method is USUAL_METHOD else {"method": method})
        requests = []
        for number, (model, own) in enumerate(zip(models, arguments, strict=True)):
            try:
                requests.append(_one_of_many(model.__host__, own) | shared)
            except wg.WickgraphError as error:
                raise named_fault(error, number) from None
        replies = self._connection.post_json("/v1/evaluate-many", {"requests": requests})["replies"]
        for number, reply in enumerate(replies):
            if "code" in reply:
                raise named_fault(error_of(reply.pop("code"), reply.pop("detail"), reply), number)
        return [evaluate.result_of_json(reply, model.graph) for model, reply in zip(models, replies, strict=True)]

    def log_z_many(
        self,
        edges: NumbersLike,
        weights: NumbersLike,
        fields: NumbersLike | None = None,
        *,
        vertex_counts: NumbersLike,
        method: str = "pfaffian",
    ) -> "jax.Array":
        """Compute ln Z of Ising models on many graphs, as a JAX function that calls the service.

        Args:
            edges, weights, fields, vertex_counts, method: As in `wickgraph.log_z_many`.

        Returns:
            [graph] ln Z.

        >>> print(np.exp(Client(url).log_z_many([[[0, 1]], [[-1, -1]]], np.zeros((2, 1)), vertex_counts=[2, 1])))
        [4. 2.]
        """
        return log_z_in_jax(ManyGraphs(method, self.Ising, self.evaluate_many), edges, weights, fields, vertex_counts)

    def learn_graph(
        self,
        samples: NumbersLike,
        *,
        fields: bool = False,
        most_edges: int | None = None,
        sample_weights: NumbersLike | None = None,
        l2: float | None = None,
        time_limit: float | None = None,
    ) -> wg.LearnedGraph:
        """Learn a planar Ising model from samples on the service.

        Args:
            samples, fields, most_edges, sample_weights, l2: As in `wickgraph.learn_graph`.
            time_limit: In seconds.

        Returns:
            One of this client's models, and its fit.

        >>> Client(url).learn_graph([[1, 1, -1], [-1, -1, -1], [1, 1, 1], [-1, -1, 1]] * 9).model.graph.edges
        [(0, 1)]
        """
        states, weights, labels = samples_and_spins(samples, sample_weights)
        options = _plain({"fields": fields, "most_edges": most_edges, "l2": l2, "time_limit": time_limit})
        content = {"samples": _with_nulls(states, 0), "sample_weights": weights.tolist()} | options
        reply = dict(self._connection.post_json("/v1/learn-graph", content))
        del reply["vertex_count"]
        graph = wg.Graph([(labels[a], labels[b]) for a, b in reply.pop("edges")], labels)
        return wg.LearnedGraph(self.Ising(graph), _result(OPERATIONS["fit"], reply, Caller(graph)))

    def planar_subgraph(self, edges: GraphLike, weights: WeightsLike, *, time_limit: float | None = None) -> Array:
        """Choose a planar subset of a graph's edges on the service.

        Args:
            edges, weights: As in `wickgraph.planar_subgraph`.
            time_limit: In seconds.

        Returns:
            The indices of the edges that are kept, from the heaviest.

        >>> Client(url).planar_subgraph([(0, 1), (1, 2)], [1, -2])
        array([1, 0])
        """
        host = self.Ising(edges).__host__
        content = host.content_of(pose(host, weights)) | {"time_limit": time_limit}
        return np.array(host.post("/v1/planar-subgraph", {"weights": []} | content)["edges"], np.int64)

    def contract(
        self,
        tensors: Iterable[NumbersLike | wg.Matchgate],
        legs: Iterable[Iterable[Hashable]],
        *,
        time_limit: float | None = None,
    ) -> wg.Matchgate:
        """Contract a network of matchgates on the service. Its entries, marginals and samples are then computed here.

        Args:
            tensors, legs: As in `wickgraph.contract`.
            time_limit: In seconds.

        Returns:
            The tensor over the open legs.

        >>> print(Client(url).contract([[[1, 0], [0, 2]]], ["ab"]).entry([[0, 0], [1, 1]]))
        [1. 2.]
        """
        real: list[Any] = []
        imaginary: list[Any] = []
        for number, tensor in enumerate(tensors):
            if isinstance(tensor, wg.Matchgate):
                real.append(content_of_matchgate(tensor, legs=[]))
                imaginary.append(None)
                continue
            array = read_numbers(tensor, f"tensors[{number}]").floats
            real.append(array.real.tolist())
            imaginary.append(array.imag.tolist() if np.iscomplexobj(array) else None)
        names, numbered = number_legs(legs, len(real))
        content = {"tensors": real, "legs": numbered, "time_limit": time_limit}
        content |= {"tensors_imag": imaginary} if any(each is not None for each in imaginary) else {}
        found = _result(
            OPERATIONS["contract"], self._connection.post_json("/v1/contract", content), Caller(wg.Graph([]))
        )
        return replace(found, legs=tuple(names[leg] for leg in found.legs))  # type: ignore[no-any-return]

    def close(self) -> None:
        """Close the connections, as the end of a `with` block does."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., Any]: ...


def _add_method(original: Callable[..., Any], call: Callable[[Connection, Content], Any], open_ended: bool) -> None:
    """A method with the original's name and arguments. If `open_ended`, it passes further keywords on."""
    parameters = [inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    parameters += inspect.signature(original).parameters.values()
    signature = inspect.Signature(
        parameters + [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * open_ended
    )

    def method(self: Client, *positional: Any, **keywords: Any) -> Any:
        arguments = signature.bind(self, *positional, **keywords).arguments
        del arguments["self"]
        options = arguments.pop("options", {})
        return call(self._connection, arguments | options)

    method.__name__, method.__doc__ = original.__name__, original.__doc__
    method.__signature__ = signature  # type: ignore[attr-defined]
    setattr(Client, original.__name__, method)


def _add_model(name: str, model: type[wg.Model]) -> None:
    def call(connection: Connection, arguments: Content) -> RemoteModel:
        weights_name = "log_weights" if arguments.pop("log_weights", False) else "weights"
        return RemoteModel(connection, name, weights_name=weights_name, **arguments)

    _add_method(model, call, open_ended=False)


def _result(operation: Operation, reply: Content, caller: Caller) -> Any:
    own = {name: value for name, value in reply.items() if name not in ("graph_id", "rotation")}
    return operation.result(
        own | {name: np.array(value) for name, value in own.items() if isinstance(value, list)}, caller
    )


def _plain(values: Content) -> Content:
    """Give the arguments that have no labels as JSON takes them."""
    for name, value in values.items():
        require_unmasked(value, name)
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    return {name: (array.astype(float) if array.dtype == object else array).tolist() for name, array in arrays.items()}


def _data_to_fit(host: RemoteHost, arguments: Content) -> Content:
    """Take the arguments of a fit that may have labels, and give them in the graph's order."""
    graph, space = host.solver.graph, host.states.space
    content = host.content_of(pose(host, np.zeros(host.solver.weight_count), given=arguments.pop("given", None)))
    content.pop(host.weights_name, None)
    if (spins := fitted_spins(graph, arguments.pop("fields", None))) is not None:
        content["fields"] = sorted(set(spins.tolist()))
    field_spins, batched = tuple(content.get("fields", ())), bool(arguments.get("batched"))
    if len(host.solver.field_shape) > 1:
        field_spins = tuple(range(math.prod(host.solver.field_shape) * bool(field_spins)))
    if (samples := arguments.pop("samples", None)) is not None:
        states, weights = read_weighted_samples(space, samples, arguments.pop("sample_weights", None), batched)
        content["samples"] = _with_nulls(states, space.free)
        content |= {} if weights is None else {"sample_weights": weights.tolist()}
    if (moments := arguments.pop("moments", None)) is not None:
        rows = rows_of_moments(moments) if batched else [moments]
        if host.solver.name in ("potts", "tables", "wick"):
            means = [read_shares(row, host.states.natural.weight_count + len(field_spins)).tolist() for row in rows]
        else:
            means = [read_moments(graph, row, space.values[0], field_spins).tolist() for row in rows]
        content["moments"] = means if batched else means[0]
    if (start := arguments.pop("start", None)) is not None:
        first = read_start(host.states, start, field_spins)
        content["start"] = as_json(np.exp(first) if host.solver.log_weights else first)
    return content


def _model_of(connection: Connection, operation: Operation, arguments: Content) -> RemoteModel:
    """Take the model from the arguments. A bare graph stands for the model that the operation's request assumes."""
    model = arguments.pop("model" if "model" in arguments else "graph")
    if isinstance(model, RemoteModel):
        if arguments.get("edge_tables") is not None:
            raise wg.WickgraphError(
                "invalid_request", "edge_tables go with a bare graph. Leave them out beside a model."
            )
        return model
    name = operation.request.model_fields["model"].default
    if isinstance(model, wg.Model) or name not in MODELS:
        raise wg.WickgraphError("unsupported_model", "model: give one of this client's, such as client.Ising(graph).")
    constants = {"edge_tables": arguments.pop("edge_tables")} if "edge_tables" in arguments else {}
    return RemoteModel(connection, name, model, **constants)


def _on_a_model(connection: Connection, operation: Operation, arguments: Content) -> Any:
    """The service gets numbered vertices, so whatever goes by label is read here, as the library reads it."""
    model = _model_of(connection, operation, arguments)
    host, work = model.__host__, operation.name.replace("-", "_")
    host.solver.require(work)
    dtype = sample_type(arguments.pop("dtype"), host.states.space.has_spins) if "dtype" in arguments else None
    if work == "fit":
        content = _data_to_fit(host, arguments)
    else:
        name = "tables" if arguments.get("weights") is None and "tables" in arguments else "weights"
        options = {each: arguments.pop(each, None) for each in ("fields", "given")}
        content = host.content_of(pose(host, arguments.pop(name, None), **options))
    result = _result(operation, host.post(f"/v1/{operation.name}", content | _plain(arguments)), host.caller)
    return result if dtype is None else result.astype(dtype)


def _add_operation(operation: Operation) -> None:
    def call(connection: Connection, arguments: Content) -> Any:
        if "cell" not in arguments:
            return _on_a_model(connection, operation, arguments)
        cell = as_cell(arguments.pop("cell"))
        for name in arguments.keys() & {"weights", "couplings"}:
            arguments[name] = by_number("bond", len(cell.bonds), arguments[name], name)
        reply = connection.post_json(f"/v1/{operation.name}", _plain(arguments) | {"cell": describe_cell(cell)})
        return _result(operation, reply, Caller(wg.Graph([])))

    if operation.function is not None:
        _add_method(operation.function, call, open_ended=True)


for _name, _model in MODELS.items():
    _add_model(_name, _model)
for _operation in OPERATIONS.values():
    _add_operation(_operation)
