"""Bounds on ln Z, and an estimate, for an Ising model on any graph."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

import wickgraph as wg
from wickgraph.hosting import sweep_seconds
from wickgraph_service.operations.models import Given
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import Count, GraphRequest, Label, Reply, Row, example
from wickgraph_service.wire.json_text import Content


class BoundRequest(GraphRequest):
    model_config = example(
        graph={"edges": [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]}, weights=[0.5] * 6, fields=[0.1] * 4
    )

    model: Literal["ising"] = "ising"
    weights: Row
    fields: Row | None = None
    beta: float = 1.0
    count: Count = Field(2000, description="Markov chains.")
    seed: Count = 0
    given: Given = None
    planar_only: bool = Field(False, description="Whether lower is planar_lower.")


class PlanarModel(BaseModel):
    edges: list[tuple[Label, Label]]
    weights: list[float]
    fields: list[float]


class BoundReply(Reply):
    lower: float
    upper: float
    estimate: float
    standard_error: float
    effective_sample_size: float
    reliable: bool
    converged: bool
    planar_model: PlanarModel
    planar_lower: float = Field(description="The bound that planar_model attains.")
    method: str
    marginals: list[float] | None = None


def _cost(request: BoundRequest, graph: wg.Graph) -> Cost:
    return Cost(request.count, request.count * graph.edge_count, 10 * sweep_seconds(graph))


def _run(request: BoundRequest, graph: wg.Graph) -> Content:
    reply = content_of(
        wg.bound(
            graph,
            request.weights,
            **request.present("fields", "beta", "count", "seed", "time_limit", "planar_only", "given"),
        )
    )
    reply["planar_model"] = {name: reply.pop(name) for name in PlanarModel.model_fields}
    return reply


def _result(reply: Content, caller: Caller) -> wg.Bound:
    planar, labels = reply.pop("planar_model"), caller.graph.vertices
    edges = [(labels[a], labels[b]) for a, b in planar["edges"]]
    return wg.Bound(**reply, edges=edges, weights=np.array(planar["weights"]), fields=np.array(planar["fields"]))


OPERATION = Operation(
    "bound",
    "Bounds on ln Z for any Ising model",
    BoundRequest,
    BoundReply,
    _cost,
    _run,
    wg.bound,
    _result,
    search_seconds=60,
)
