"""A most probable state."""

from pydantic import Field

import wickgraph as wg
from wickgraph.hosting import models_offering
from wickgraph_service.operations.models import (
    Atol,
    Batched,
    Method,
    ModelRequest,
    Tolerance,
    model_and_weights,
    seconds_of,
)
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, Reply, example
from wickgraph_service.wire.json_text import Content


class GroundStateRequest(ModelRequest):
    model_config = example(model="ising", graph=TRIANGLE, weights=[1, -1, 2])
    only_models = models_offering("ground_state")

    twisted: bool | None = Field(None, description="Ising on a periodic lattice: all four boundary conditions.")
    method: Method = None
    batched: Batched = None
    tolerance: Tolerance = None
    atol: Atol = None


class GroundStateReply(Reply):
    state: list[int] | list[list[int]]
    energy: float | list[float]
    error: float | list[float]
    twisted: list[float] | list[list[float]] | None = None
    twisted_states: list[list[int]] | list[list[list[int]]] | None = None


def _cost(request: GroundStateRequest, graph: wg.Graph) -> Cost:
    rows = request.row_count()
    return Cost(rows, rows * graph.edge_count, rows * (100 if request.twisted else 10) * seconds_of(request, graph))


def _run(request: GroundStateRequest, graph: wg.Graph) -> Content:
    options = request.present("fields", "twisted", "method", "batched", "given", "tolerance", "atol")
    return content_of(wg.ground_state(*model_and_weights(request, graph), **options))


def _result(reply: Content, _: Caller) -> wg.GroundState:
    return wg.GroundState(**reply)


OPERATION = Operation(
    "ground-state", "A most probable state", GroundStateRequest, GroundStateReply, _cost, _run, wg.ground_state, _result
)
