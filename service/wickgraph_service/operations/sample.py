"""Exact independent samples."""

from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.hosting import sweep_seconds
from wickgraph_service.operations.models import ModelRequest, model_and_weights
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import TRIANGLE, Count, Reply, example
from wickgraph_service.wire.json_text import Content


class SampleRequest(ModelRequest):
    model_config = example(model="ising", graph=TRIANGLE, weights=[0.5, 0.5, 0.5], count=4, seed=1)
    only_models = ("ising", "dimer")

    count: Count = 1
    seed: Count | None = None
    beta: float | None = None


class SampleReply(Reply):
    samples: list[list[int]]


def _cost(request: SampleRequest, graph: wg.Graph) -> Cost:
    seconds = 20 * sweep_seconds(graph, request.model) * (1 + request.count)
    return Cost(request.count, request.count * graph.edge_count, seconds)


def _run(request: SampleRequest, graph: wg.Graph) -> Content:
    return {
        "samples": wg.sample(*model_and_weights(request, graph), **request.given("count", "seed", "beta", "fields"))
    }


def _result(reply: Content, _: Caller) -> Any:
    return reply["samples"].astype(np.int8)


OPERATION = Operation(
    "sample", "Exact independent samples", SampleRequest, SampleReply, _cost, _run, wg.sample, _result
)
