"""Energy, entropy and specific heat at a list of temperatures."""

from typing import Any

from pydantic import field_validator

import wickgraph as wg
from wickgraph.hosting import models_offering
from wickgraph_service.operations.models import Batched, Method, ModelRequest, Tolerance, model_and_weights, seconds_of
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, Listed, ModelName, Reply, example
from wickgraph_service.wire.json_text import Content


class ThermodynamicsRequest(ModelRequest):
    model_config = example(graph=TRIANGLE, weights=[1, -1, 2], temperatures=[0.5, 1, 2])
    only_models = models_offering("thermodynamics")

    model: ModelName = "ising"
    method: Method = None
    batched: Batched = None
    tolerance: Tolerance = None
    beta: Listed[float] | None = None
    temperatures: Listed[float] | None = None

    @field_validator("beta", mode="before")
    @classmethod
    def _listed(cls, values: Any) -> Any:
        return values.tolist() if hasattr(values, "tolist") else values


class ThermodynamicsReply(Reply):
    beta: list[float] | list[list[float]]
    log_z: list[float] | list[list[float]]
    energy: list[float] | list[list[float]]
    entropy: list[float] | list[list[float]]
    specific_heat: list[float] | list[list[float]]


def _cost(request: ThermodynamicsRequest, graph: wg.Graph) -> Cost:
    rows = max(len(request.beta or ()), len(request.temperatures or ()), 1) * request.row_count()
    return Cost(rows, rows * graph.edge_count, 10 * rows * seconds_of(request, graph))


def _run(request: ThermodynamicsRequest, graph: wg.Graph) -> Content:
    options = request.present("beta", "temperatures", "fields", "method", "batched", "given", "tolerance")
    return content_of(wg.thermodynamics(*model_and_weights(request, graph), **options))


def _result(reply: Content, _: Caller) -> wg.Thermodynamics:
    return wg.Thermodynamics(**reply)


OPERATION = Operation(
    "thermodynamics",
    "Energy, entropy, specific heat",
    ThermodynamicsRequest,
    ThermodynamicsReply,
    _cost,
    _run,
    wg.thermodynamics,
    _result,
)
