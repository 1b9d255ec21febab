"""Maximum-likelihood weights from samples or moments."""

import math
from typing import Literal

import numpy as np
from pydantic import SkipValidation

import wickgraph as wg
from wickgraph.hosting import sweep_seconds
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, GraphRequest, Reply, Row, example
from wickgraph_service.wire.json_text import Content


class FitRequest(GraphRequest):
    model_config = example(model="ising", graph=TRIANGLE, moments=[0.5, 0.4, 0.3])

    model: Literal["ising", "dimer"]
    samples: SkipValidation[list[list[int]]] | None = None
    moments: Row | None = None
    l2: float = 0.0


class FitReply(Reply):
    weights: list[float]
    log_likelihood: float
    converged: bool


def _cost(request: FitRequest, graph: wg.Graph) -> Cost:
    return Cost(1, graph.edge_count, 10 * sweep_seconds(graph, request.model))


def _run(request: FitRequest, graph: wg.Graph) -> Content:
    model = wg.Ising(graph) if request.model == "ising" else wg.Dimer(graph)
    return content_of(wg.fit(model, request.samples, **request.given("moments", "l2", "time_limit")))


def _result(reply: Content, caller: Caller) -> wg.Fit:
    return wg.Fit(**reply | ({"weights": np.log(reply["weights"])} if caller.log_weights else {}))


OPERATION = Operation(
    "fit", "Maximum-likelihood weights", FitRequest, FitReply, _cost, _run, wg.fit, _result, search_seconds=math.inf
)
