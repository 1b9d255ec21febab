"""A client with the library's call shapes: where a program says `wg.`, it can say `client.`."""

import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import wickgraph as wg
from wickgraph.hosting import MODELS, describe, read_numbers
from wickgraph.remote import (
    NumbersLike,
    WeightsLike,
    as_cell,
    by_number,
    describe_cell,
    fitted_spins,
    named_fault,
    number_legs,
    pose,
    read_moments,
    read_samples,
    require_unmasked,
    sample_type,
    weights_for_each,
)
from wickgraph_service.client.connection import Connection, error_of
from wickgraph_service.client.remote_decoder import decoder_class
from wickgraph_service.client.remote_host import RemoteHost, as_json
from wickgraph_service.client.remote_model import RemoteModel
from wickgraph_service.operations import OPERATIONS, evaluate
from wickgraph_service.operations.operation import Caller, Operation
from wickgraph_service.wire.json_text import Content

__all__ = ["Client", "RemoteModel"]


def _settings(host: RemoteHost) -> Content:
    return {name: as_json(np.asarray(value)) for name, value in host.settings.items()}


def _one_of_many(host: RemoteHost, weights: Any) -> Content:
    graph = describe(host.solver.graph, labelled=False)
    return host.content_of(pose(host, weights)) | _settings(host) | {"model": host.solver.name, "graph": graph}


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
    ) -> list[wg.Result]:
        """Evaluate many of this client's models in one request.

        Args:
            models, weights, outputs, tolerance: As in `wickgraph.evaluate_many`.

        Returns:
            A result for each model. If one fails, the error names its place.

        >>> client = Client(url)
        >>> [each.exact for each in client.evaluate_many([client.Dimer([(0, 1)] * n) for n in (2, 3)], None, ["exact"])]
        [[2], [3]]
        """
        models, names = list(models), [outputs] if isinstance(outputs, str) else list(outputs)
        rows = zip(models, weights_for_each(len(models), weights), strict=True)
        requests = []
        for number, (model, row) in enumerate(rows):
            try:
                requests.append(_one_of_many(model.__host__, row) | {"outputs": names, "tolerance": tolerance})
            except wg.WickgraphError as error:
                raise named_fault(error, number) from None
        replies = self._connection.post_json("/v1/evaluate-many", {"requests": requests})["replies"]
        for number, reply in enumerate(replies):
            if "code" in reply:
                raise named_fault(error_of(reply.pop("code"), reply.pop("detail"), reply), number)
        return [evaluate.result_of_json(reply, model.graph) for model, reply in zip(models, replies, strict=True)]

    def contract(
        self, tensors: Iterable[NumbersLike], legs: Iterable[Iterable[Hashable]], *, time_limit: float | None = None
    ) -> wg.Matchgate:
        """Contract a network of matchgates on the service. Its entries are then computed here.

        Args:
            tensors, legs: As in `wickgraph.contract`.
            time_limit: In seconds.

        Returns:
            The tensor over the open legs.

        >>> print(Client(url).contract([[[1, 0], [0, 2]]], ["ab"]).entry([[0, 0], [1, 1]]))
        [1. 2.]
        """
        arrays = [read_numbers(each, f"tensors[{number}]").floats for number, each in enumerate(tensors)]
        names, numbered = number_legs(legs, len(arrays))
        content = {"tensors": [each.real.tolist() for each in arrays], "legs": numbered, "time_limit": time_limit}
        content |= (
            {"tensors_imag": [each.imag.tolist() for each in arrays]} if any(map(np.iscomplexobj, arrays)) else {}
        )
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
    content = host.content_of(pose(host, 0, given=arguments.pop("given", None)))
    content.pop(host.weights_name, None)
    if (spins := fitted_spins(graph, arguments.pop("fields", None))) is not None:
        content["fields"] = sorted(set(spins.tolist()))
    if (samples := arguments.pop("samples", None)) is not None:
        states = read_samples(space, samples)
        content["samples"] = np.where(states == space.free, np.array(None), states).tolist()
    if (moments := arguments.pop("moments", None)) is not None:
        content["moments"] = read_moments(graph, moments, space.values[0], tuple(content.get("fields", ()))).tolist()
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
    if "edge_tables" in operation.request.model_fields:
        content |= {name: value for name, value in _settings(host).items() if name != "alphabet"}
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
