"""Exact independent samples."""

from typing import Annotated, Any

import numpy as np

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
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import TRIANGLE, AsTensor, Count, Listed, Reply, example
from wickgraph_service.wire.json_text import Content


class SampleRequest(ModelRequest):
    model_config = example(model="ising", graph=TRIANGLE, weights=[0.5, 0.5, 0.5], count=4, seed=1)
    only_models = models_offering("sample")

    count: Count = 1
    seed: Count | Listed[Count] | None = None
    beta: Annotated[float | Listed[float] | None, AsTensor((-1,))] = None
    method: Method = None
    batched: Batched = None
    tolerance: Tolerance = None
    atol: Atol = None


class SampleReply(Reply):
    samples: list[list[int]] | list[list[list[int]]]


def _cost(request: SampleRequest, graph: wg.Graph) -> Cost:
    rows = request.row_count()
    seconds = 20 * seconds_of(request, graph) * (1 + request.count * rows)
    return Cost(max(request.count, 1) * rows, request.count * rows * graph.edge_count, seconds)


def _run(request: SampleRequest, graph: wg.Graph) -> Content:
    options = request.present("count", "seed", "beta", "fields", "method", "batched", "given", "tolerance", "atol")
    return {"samples": wg.sample(*model_and_weights(request, graph), **options)}


def _result(reply: Content, _: Caller) -> Any:
    return reply["samples"].astype(np.int8)


OPERATION = Operation(
    "sample", "Exact independent samples", SampleRequest, SampleReply, _cost, _run, wg.sample, _result
)
