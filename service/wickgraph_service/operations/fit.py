"""Maximum-likelihood weights from samples or moments."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field, SkipValidation, StrictBool

import wickgraph as wg
from wickgraph.hosting import models_offering
from wickgraph_service.operations.models import Atol, Given, Method, ModelSettings, Tolerance, model_of, seconds_of
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, Label, Listed, Reply, example, rows_in
from wickgraph_service.wire.json_text import Content

if TYPE_CHECKING:
    ModelToFit = str
else:
    ModelToFit = Literal[models_offering("fit")]

RowOrRows = SkipValidation[list[float] | list[list[float]]] | None
Errors = list[float | None] | list[list[float | None]] | None


class FitRequest(ModelSettings):
    model_config = example(model="ising", graph=TRIANGLE, moments=[0.5, 0.4, 0.3])

    model: ModelToFit
    samples: SkipValidation[list[list[int | None]]] | None = Field(None, description="A missing value is null.")
    sample_weights: RowOrRows = Field(None, description="How often each sample was seen.")
    moments: RowOrRows = None
    start: RowOrRows = Field(None, description="First weights, which the fields that are fitted may follow.")
    batched: StrictBool = Field(False, description="Those three may then have a row for each of several fits.")
    l2: float = 0.0
    fields: StrictBool | Listed[Label] | None = Field(None, description="Fit a field for all spins, or for these.")
    given: Given = None
    method: Method = None
    standard_errors: bool | None = Field(None, description="By default, for up to 1,000 weights.")
    tolerance: Tolerance = None
    atol: Atol = None


class FitReply(Reply):
    weights: list[float] | list[list[float]]
    log_likelihood: float | list[float]
    converged: bool | list[bool]
    fields: list[float] | list[list[float]] | list[list[list[float]]] | None = None
    standard_errors: Errors = Field(None, description="null where the data do not determine one.")
    field_standard_errors: Errors | list[list[list[float | None]]] = None


def _cost(request: FitRequest, graph: wg.Graph) -> Cost:
    batches = request.present("sample_weights", "moments", "start").values()
    rows = max((rows_in(each, 1) for each in batches), default=1)
    return Cost(rows, rows * graph.edge_count, 10 * rows * seconds_of(request, graph))


def _run(request: FitRequest, graph: wg.Graph) -> Content:
    model = model_of(request.model_copy(update={"fields": None}), graph)
    options = request.present(
        "moments", "l2", "time_limit", "fields", "method", "standard_errors", "given", "tolerance", "atol"
    )
    return content_of(wg.fit(model, **request.present("samples", "sample_weights", "start", "batched"), **options))


@np.errstate(divide="ignore")
def _result(reply: Content, caller: Caller) -> wg.Fit:
    for name in reply.keys() & {"standard_errors", "field_standard_errors"}:
        reply[name] = np.nan_to_num(reply[name].astype(float), nan=np.inf)
    if caller.log_weights and "standard_errors" in reply:
        reply["standard_errors"] /= reply["weights"]
    return wg.Fit(**reply | ({"weights": np.log(reply["weights"])} if caller.log_weights else {}))


OPERATION = Operation(
    "fit", "Maximum-likelihood weights", FitRequest, FitReply, _cost, _run, wg.fit, _result, search_seconds=math.inf
)
