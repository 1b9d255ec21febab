"""A client with the library's call shapes: where a program says `wg.`, it can say `client.`."""

import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import wickgraph as wg
from wickgraph.hosting import (
    MODELS,
    NumbersLike,
    WeightsLike,
    as_cell,
    as_graph,
    describe,
    describe_cell,
    named_fault,
    number_legs,
    read_numbers,
    sample_type,
    weights_for_each,
)
from wickgraph_service.client.connection import Connection, error_of
from wickgraph_service.client.remote_decoder import RemoteDecoder
from wickgraph_service.client.remote_model import RemoteModel, in_order, plain
from wickgraph_service.operations import OPERATIONS, evaluate
from wickgraph_service.operations.operation import Caller, Operation
from wickgraph_service.wire.json_text import Content

__all__ = ["Client", "RemoteModel"]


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
        self.Decoder: type[wg.Decoder] = type("Decoder", (RemoteDecoder,), {"connection": self._connection})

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
        requests = [model._as_one_of_many(row, outputs=names, tolerance=tolerance) for model, row in rows]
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

    def method(*positional: Any, **keywords: Any) -> Any:
        arguments = signature.bind(*positional, **keywords).arguments
        client, options = arguments.pop("self"), arguments.pop("options", {})
        return call(client._connection, arguments | options)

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


def _add_operation(operation: Operation) -> None:
    def call(connection: Connection, arguments: Content) -> Any:
        route, model = f"/v1/{operation.name}", None if "cell" in arguments else arguments.pop("model", None)
        if isinstance(arguments.get("graph"), RemoteModel):
            model = arguments.pop("graph")
            arguments |= (
                {"weights": arguments.pop("tables")} if {"tables", "weights"} & arguments.keys() == {"tables"} else {}
            )
        if model is not None and "dtype" in arguments:  # of samples, which travel as whole numbers
            dtype = sample_type(arguments.pop("dtype"), has_spins=model._name == "ising")
            return call(connection, arguments | {"model": model}).astype(dtype)
        if "cell" in arguments:
            caller, cell = Caller(wg.Graph([])), describe_cell(as_cell(arguments.pop("cell")))
            reply = connection.post_json(route, plain(arguments) | {"cell": cell})
        elif model is None:
            caller = Caller(as_graph(arguments.pop("graph")))
            reply = connection.post_json(
                route,
                plain(in_order(caller.graph, "ising", arguments)) | {"graph": describe(caller.graph, labelled=False)},
            )
        else:
            own = model._constants if "edge_tables" in operation.request.model_fields else {}
            reply, caller = model._post(route, model._request(own | arguments))
        return _result(operation, reply, caller)

    if operation.function is not None:
        _add_method(operation.function, call, open_ended=True)


for _name, _model in MODELS.items():
    _add_model(_name, _model)
for _operation in OPERATIONS.values():
    _add_operation(_operation)
