"""Choosing a planar graph, for samples or from a graph's edges."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, SkipValidation, StrictBool

import wickgraph as wg
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import GraphRequest, Reply, Request, Row, Whole, example
from wickgraph_service.wire.json_text import Content

_COMPLETE = {"edges": [[a, b] for a in range(5) for b in range(a)]}


class LearnRequest(Request):
    model_config = example(
        samples=[[1, 1, -1], [-1, -1, -1], [1, 1, 1], [-1, -1, 1], [1, -1, 1]], sample_weights=[9] * 5
    )

    samples: SkipValidation[list[list[int | None]]] = Field(description="Spins. A missing value is null.")
    sample_weights: Row | None = None
    fields: StrictBool = False
    most_edges: Annotated[Whole, Field(ge=0)] | None = None
    l2: float | None = Field(None, description="By default, 1 over the number of samples.")


class LearnReply(BaseModel):
    vertex_count: int
    edges: list[tuple[int, int]] = Field(description="A vertex is the number of its column.")
    weights: list[float]
    log_likelihood: float
    converged: bool
    fields: list[float] | None = None
    standard_errors: list[float | None] | None = None
    field_standard_errors: list[float | None] | None = None


class SubgraphRequest(GraphRequest):
    model_config = example(graph=_COMPLETE, weights=list(range(10)))

    model: Literal["ising"] = "ising"
    weights: Row = Field(description="One for each edge. Their signs do not count.")


class SubgraphReply(Reply):
    edges: list[int] = Field(description="The indices of those that are kept, from the heaviest.")


def _cost_of_learning(request: LearnRequest, _: wg.Graph) -> Cost:
    """It tests most pairs for planarity."""
    is_table = isinstance(request.samples, list | np.ndarray) and len(request.samples) > 0
    spins = len(request.samples[0]) if is_table and isinstance(request.samples[0], list | np.ndarray) else 0
    return Cost(1, 12 * spins, 0.05 * spins + 1e-7 * spins**3)


def _learn(request: LearnRequest, _: wg.Graph) -> Content:
    samples: Any = request.samples  # unvalidated, and even None is the library's to refuse
    learned = wg.learn_graph(samples, **request.present("sample_weights", "fields", "most_edges", "l2"))
    graph = learned.model.graph
    return {"vertex_count": graph.vertex_count, "edges": graph.edge_indices} | content_of(learned.fit)


def _as_it_is(reply: Content, _: Caller) -> Content:
    return reply


LEARN = Operation(
    "learn-graph",
    "A planar Ising model for samples",
    LearnRequest,
    LearnReply,
    _cost_of_learning,
    _learn,
    None,
    _as_it_is,
)
SUBGRAPH = Operation(
    "planar-subgraph",
    "A planar subset of a graph's edges, heavy ones first",
    SubgraphRequest,
    SubgraphReply,
    lambda _, graph: Cost(1, graph.edge_count, 1e-5 * graph.edge_count),
    lambda request, graph: {"edges": wg.planar_subgraph(graph, request.weights)},
    None,
    _as_it_is,
)
