"""What automatic differentiation needs of spins. The client's JAX and PyTorch functions are built on it."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import spin_derivatives
from wickgraph_service.operations.models import (
    Atol,
    Given,
    HasTables,
    ModelSettings,
    States,
    Tolerance,
    model_of,
    seconds_of,
)
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import TRIANGLE, AsTensor, GraphRequest, Label, Listed, Reply, Rows, example
from wickgraph_service.wire.json_text import Content

Matrix = list[list[float | None]]


class DerivativesRequest(GraphRequest):
    model_config = example(graph=TRIANGLE, weights=[[1, -1, 2, 0.5]], field_vertices=[0], beta=[0.5], grad=True)

    model: Literal["ising", "potts"] = "ising"
    states: States = None
    tables: HasTables = None
    weights: Rows = Field(description="Each row has the couplings, and then a field for each of field_vertices.")
    field_vertices: Listed[Label] = Field([], description="For Potts none or all, each with a field for every state.")
    beta: Annotated[SkipValidation[float | str | list[float | str]], AsTensor((-1,))] = 1.0
    given: Given = None
    method: Literal["pfaffian", "auto", "mps", "wick_estimate"] | None = Field(
        None, description="wick_estimate is approximate, and has no hvp."
    )
    spins: Annotated[Listed[Listed[Label]] | None, AsTensor((-1, -1))] = Field(
        None, description="For each row, spins whose product's mean takes the place of ln Z."
    )
    pairs: Listed[Listed[Label]] | None = Field(
        None, description="Products of spins, the same for all rows. The reply then has only their correlations."
    )
    factors: Rows = Field(None, description="One for each of pairs. The reply then has only the grad of that sum.")
    grad: bool = False
    vectors: Rows = Field(None, description="With these, the reply has only hvp.")
    tolerance: Tolerance = None
    atol: Atol = None


class DerivativesReply(Reply):
    value: list[float | None] | None = Field(None, description="ln|Z|, or the mean. It is null where Z = 0.")
    grad: Matrix | None = Field(None, description="By beta times the weights, as hvp is.")
    grad_imag: Matrix | None = None
    hvp: Matrix | None = None
    correlations: Matrix | None = None


def _cost(request: DerivativesRequest, graph: wg.Graph) -> Cost:
    rows, width = request.row_count(), graph.edge_count + len(request.field_vertices)
    pairs = len(request.pairs or ())
    sweeps = (1 if request.vectors is None else 5) + min(pairs, 50)
    return Cost(rows, rows * (width + pairs), rows * seconds_of(request, graph) * sweeps)


def _run(request: DerivativesRequest, graph: wg.Graph) -> Content:
    options = request.present("method", "given", "spins", "vectors", "pairs", "factors", "tolerance", "atol")
    weights = [] if request.weights is None else request.weights
    reply = spin_derivatives(
        model_of(ModelSettings(graph="", **request.present("model", "states", "tables")), graph),
        weights,
        beta=request.beta,
        field_vertices=request.field_vertices,
        grad=request.grad,
        **options,
    )
    if np.iscomplexobj(reply.get("grad", 0)):
        reply["grad"], reply["grad_imag"] = reply["grad"].real, reply["grad"].imag
    return reply


def _result(reply: Content, _: Caller) -> Content:
    arrays = {
        name: np.array(reply[name], float)
        for name in DerivativesReply.model_fields.keys() & reply.keys() - {"graph_id"}
    }
    if "value" in arrays:
        arrays["value"] = np.nan_to_num(arrays["value"], nan=-np.inf)
    if "grad_imag" in arrays:
        arrays["grad"] = arrays["grad"] + 1j * arrays.pop("grad_imag")
    return arrays


OPERATION = Operation(
    "derivatives",
    "ln Z or a mean of an Ising or Potts model, with derivatives by couplings and fields",
    DerivativesRequest,
    DerivativesReply,
    _cost,
    _run,
    None,
    _result,
)
