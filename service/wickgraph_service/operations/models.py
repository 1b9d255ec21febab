"""From a request to a model of the library's registry. A model's signatures say which fields it takes."""

import functools
import inspect
from typing import Any

from pydantic import Field

import wickgraph as wg
from wickgraph.hosting import MODELS
from wickgraph_service.wire.fields import GraphRequest, ModelName, Rows


class ModelRequest(GraphRequest):
    model: ModelName
    weights: Rows = None
    log_weights: Rows = Field(None, description="For dimers, in place of weights.")
    fields: Rows = Field(None, description="Ising: h for each vertex.")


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
    for name in request.given(*sorted(request.model_fields_set & foreign.keys())):
        raise wg.WickgraphError(
            "invalid_request", f"{name} is for the {foreign[name]} model. Leave it out of {request.model}."
        )


def model_and_weights(request: ModelRequest, graph: wg.Graph) -> tuple[Any, Any]:
    _require_own_fields(request)
    settings, weights = request.given(*settings_of(MODELS[request.model])), request.weights
    if request.log_weights is not None:
        if weights is not None:
            raise wg.WickgraphError("invalid_request", "Both weights and log_weights are given. Keep one of them.")
        settings["log_weights"], weights = True, request.log_weights
    return MODELS[request.model](graph, **settings), weights
