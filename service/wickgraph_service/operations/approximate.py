"""The Bethe estimate, the nearest Wick model and its corrections, for spins in fields or any tables."""

from typing import Literal

import numpy as np
from pydantic import Field, SkipValidation

import wickgraph as wg
from wickgraph_service.operations.models import Given
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, GraphRequest, Reply, Row, example
from wickgraph_service.wire.json_text import Content

Matrix = list[list[float]]


class ApproximateRequest(GraphRequest):
    model_config = example(graph=TRIANGLE, tables=[1, 2, 3, 4, 2, 1, 1, 3, 1, 1, 2, 5])

    model: Literal["tables", "ising"] = "tables"
    tables: Row | None = None
    weights: Row | None = Field(None, description="Ising: the couplings.")
    fields: Row | None = None
    beta: float | None = None
    given: Given = None
    edge_tables: SkipValidation[list[Matrix]] | None = None
    gauge: SkipValidation[list[list[Matrix]]] | None = None
    corrections: bool = True


class ApproximateReply(Reply):
    log_z: float | None
    bethe: float | None
    wick: float | None = Field(description="ln Z without the corrections.")
    last_correction: float = Field(description="A guide to the error, and no bound.")
    converged: bool
    is_exact: bool
    corrected: bool = Field(description="Whether log_z comes from a matrix product state.")
    marginals: list[float] | None = Field(None, description="Ising: each spin's mean.")
    weights: list[float]
    gauge: list[list[Matrix]]
    weights_imag: list[float] | None = Field(None, description="If the gauge of an exact answer is complex.")
    gauge_imag: list[list[Matrix]] | None = None
    rotation: list[list[int]] = Field(description="For which the Wick weights hold.")


def _cost(request: ApproximateRequest, graph: wg.Graph) -> Cost:
    return Cost(1, 12 * graph.edge_count, 5e-4 * graph.edge_count)


def _run(request: ApproximateRequest, graph: wg.Graph) -> Content:
    options = request.present("tables", "weights", "corrections", "fields", "beta", "given")
    of_tables = request.present("edge_tables", "gauge")
    if request.model == "ising" and of_tables:
        raise wg.WickgraphError("invalid_request", f"{min(of_tables)} is for tables. Leave it out for spins.")
    model = wg.Ising(graph) if request.model == "ising" else wg.Tables(graph, **of_tables)
    reply = content_of(wg.approximate(model, **options))
    for name in ("weights", "gauge") * np.iscomplexobj(reply["gauge"]):
        reply[name], reply[f"{name}_imag"] = reply[name].real, reply[name].imag
    return reply | {"rotation": graph.rotation}


def _result(reply: Content, _: Caller) -> wg.Approximation:
    for name in ("weights", "gauge") * ("gauge_imag" in reply):
        reply[name] = reply[name] + 1j * reply.pop(f"{name}_imag")
    logs: Content = {name: -np.inf for name in ("log_z", "bethe", "wick") if reply[name] is None}
    return wg.Approximation(**reply | logs)


OPERATION = Operation(
    "approximate",
    "The nearest Wick model to spins in fields or any tables, with corrections",
    ApproximateRequest,
    ApproximateReply,
    _cost,
    _run,
    wg.approximate,
    _result,
)
