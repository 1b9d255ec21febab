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


def _require_own_fields(request: ModelRequest) -> None:
    own = settings_of(MODELS[request.model]) | options_of(MODELS[request.model])
    for owner, model in MODELS.items():
        for name in request.given(*sorted((settings_of(model) | options_of(model)) - own)):
            raise wg.WickgraphError(
                "invalid_request", f"{name} is for the {owner} model. Leave it out of {request.model}."
            )


def model_and_weights(request: ModelRequest, graph: wg.Graph) -> tuple[Any, Any]:
    _require_own_fields(request)
    settings, weights = request.given(*settings_of(MODELS[request.model])), request.weights
    if request.log_weights is not None:
        if weights is not None:
            raise wg.WickgraphError("invalid_request", "Both weights and log_weights are given. Keep one of them.")
        settings["log_weights"], weights = True, request.log_weights
    return MODELS[request.model](graph, **settings), weights
