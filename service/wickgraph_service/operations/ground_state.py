"""A most probable state."""

import wickgraph as wg
from wickgraph.hosting import sweep_seconds
from wickgraph_service.operations.models import ModelRequest, model_and_weights
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, Reply, example
from wickgraph_service.wire.json_text import Content


class GroundStateRequest(ModelRequest):
    model_config = example(model="ising", graph=TRIANGLE, weights=[1, -1, 2])
    only_models = ("ising", "dimer")


class GroundStateReply(Reply):
    state: list[int]
    energy: float
    error: float


def _cost(request: GroundStateRequest, graph: wg.Graph) -> Cost:
    return Cost(1, graph.edge_count, 10 * sweep_seconds(graph, request.model))


def _run(request: GroundStateRequest, graph: wg.Graph) -> Content:
    return content_of(wg.ground_state(*model_and_weights(request, graph), fields=request.fields))


def _result(reply: Content, _: Caller) -> wg.GroundState:
    return wg.GroundState(**reply)


OPERATION = Operation(
    "ground-state", "A most probable state", GroundStateRequest, GroundStateReply, _cost, _run, wg.ground_state, _result
)
