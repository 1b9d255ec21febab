"""From a request to a model of the library's registry. A model's signatures say which fields it takes."""

import functools
import inspect
from typing import Annotated, Any, Literal

from pydantic import Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import MODELS, sweep_seconds
from wickgraph_service.wire.fields import AsTensor, GraphRequest, ModelName, Rows

Method = Annotated[Literal["pfaffian", "auto"] | None, Field(description="auto: the cheapest exact way, on any graph.")]
Given = Annotated[
    SkipValidation[list[int] | list[list[int]] | dict[str, int]] | None,
    AsTensor((-1, -1), "INT64"),
    Field(description="Evidence. Ising: +-1 by vertex, or 0 if free. Dimers: 0 or 1 by edge index, or -1 if free."),
]
Tolerance = Annotated[float | None, Field(ge=1e-15, le=1, description="As in the library's function.")]
Atol = Annotated[float | None, Field(ge=0, description="An absolute error that is enough.")]
Batched = Annotated[
    bool | None, Field(description="Whether there are many rows. Each result then has an axis for them.")
]


class ModelRequest(GraphRequest):
    model: ModelName
    weights: Rows = None
    log_weights: Rows = Field(None, description="For dimers, in place of weights.")
    fields: Rows = Field(None, description="Ising: h for each vertex.")
    given: Given = None


def seconds_of(request: Any, graph: wg.Graph) -> float:
    """Of one row. With evidence or another method, the graph itself need not have a drawing."""
    is_free = getattr(request, "method", None) == "auto" or getattr(request, "given", None) is not None
    return sweep_seconds(graph, None if is_free else request.model)


@functools.cache
def settings_of(model: type[wg.Model]) -> frozenset[str]:
    """What its constructor takes beside the graph."""
    return frozenset(inspect.signature(model).parameters) - {"graph"}


@functools.cache
def options_of(model: type[wg.Model]) -> frozenset[str]:
    """What its `evaluate` takes, and not every model's does."""
    return frozenset(inspect.signature(model.evaluate).parameters) - set(
        inspect.signature(wg.Model.evaluate).parameters
    )


@functools.cache
def _foreign_fields(model: type[wg.Model]) -> dict[str, str]:
    """The fields that only other models take, and a model that takes each."""
    own, others = settings_of(model) | options_of(model), list(MODELS.items())[::-1]
    return {name: owner for owner, other in others for name in (settings_of(other) | options_of(other)) - own}


def _require_own_fields(request: ModelRequest) -> None:
    foreign = _foreign_fields(MODELS[request.model])
    for name in request.present(*sorted(request.model_fields_set & foreign.keys())):
        raise wg.WickgraphError(
            "invalid_request", f"{name} is for the {foreign[name]} model. Leave it out of {request.model}."
        )


def model_and_weights(request: ModelRequest, graph: wg.Graph) -> tuple[Any, Any]:
    _require_own_fields(request)
    settings, weights = request.present(*settings_of(MODELS[request.model])), request.weights
    if request.log_weights is not None:
        if weights is not None:
            raise wg.WickgraphError("invalid_request", "Both weights and log_weights are given. Keep one of them.")
        settings["log_weights"], weights = True, request.log_weights
    return MODELS[request.model](graph, **settings), weights
