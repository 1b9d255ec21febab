"""From a request to a model of the library's registry. A model's signatures say which fields it takes."""

import functools
import inspect
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, SkipValidation, StrictBool

import wickgraph as wg
from wickgraph.hosting import MODELS, models_offering, sweep_seconds
from wickgraph_service.wire.fields import AsTensor, Count, GraphRequest, ModelName, Rows

Method = Annotated[
    Literal["pfaffian", "auto", "mps"] | None,
    Field(description="auto: the cheapest exact way, on any graph. mps: any planar model, with a checked error."),
]
Given = Annotated[
    SkipValidation[list[int] | list[list[int]] | dict[str, int]] | None,
    AsTensor((-1, -1), "INT64"),
    Field(description="Evidence. Ising: +-1 by vertex, or 0 if free. Others: values by edge or vertex, or -1."),
]
Tolerance = Annotated[float | None, Field(ge=1e-15, le=1, description="As in the library's function.")]
Atol = Annotated[float | None, Field(ge=0, description="An absolute error that is enough.")]
Batched = Annotated[
    bool | None, Field(description="Whether there are many rows. Each result then has an axis for them.")
]


Matrix = list[list[float | str]]
States = Annotated[Count | None, Field(description="Potts: how many states a vertex has.")]
HasTables = Annotated[StrictBool | None, Field(description="Potts: whether a row has a whole table for each edge.")]
_SWEPT_SECONDS = 1e-4  # for each edge, with the method mps


class ModelSettings(GraphRequest):
    """What the models' classes take beside the graph."""

    model: ModelName
    alphabet: Count | None = Field(None, description="Tables: how many values an edge has. The default is 2.")
    edge_tables: Annotated[SkipValidation[list[Matrix]] | None, AsTensor((-1, 2, 2), by_row=False)] = None
    gauge: Annotated[SkipValidation[list[list[Matrix]]] | None, AsTensor((-1, 2, 2, 2), by_row=False)] = None
    states: States = None
    tables: HasTables = None


class ModelRequest(ModelSettings):
    weights: Rows = None
    log_weights: Rows = Field(None, description="For dimers and tables, in place of weights.")
    fields: Annotated[SkipValidation[list[float | str] | Matrix | list[Matrix]] | None, AsTensor((-1, -1))] = Field(
        None, description="Ising: h for each vertex. Potts: a list for each vertex, with h for each state."
    )
    given: Given = None

    def row_counts(self) -> dict[str, int]:
        counts = super().row_counts()
        if (
            self.model == "potts"
            and counts["fields"]
            and isinstance(self.fields, list | np.ndarray)
            and len(self.fields)
        ):
            first = self.fields[0]
            is_batch = (
                isinstance(first, list | np.ndarray) and len(first) > 0 and isinstance(first[0], list | np.ndarray)
            )
            counts["fields"] = len(self.fields) if is_batch else 1
        return counts


def seconds_of(request: Any, graph: wg.Graph) -> float:
    """Of one row. With evidence or another method, the graph itself need not have a drawing."""
    method = getattr(request, "method", None)
    if method == "mps":
        return _SWEPT_SECONDS * graph.edge_count
    is_free = method == "auto" or request.model == "potts" or getattr(request, "given", None) is not None
    return sweep_seconds(graph, None if is_free else request.model)


def values_of(request: Any) -> int:
    """How many values a vertex or an edge has."""
    return int(getattr(request, "states", None) or getattr(request, "alphabet", None) or 2)


@functools.cache
def settings_of(model: type[wg.Model]) -> frozenset[str]:
    """What its constructor takes beside the graph."""
    return frozenset(inspect.signature(model).parameters) - {"graph"}


def _takes(name: str, field: str) -> bool:
    return field in settings_of(MODELS[name]) or name in models_offering(field.replace("pairs", "correlations"))


def _require_own_fields(request: ModelSettings) -> None:
    for field in request.present(*sorted(request.model_fields_set)):
        owners = [name for name in MODELS if _takes(name, field)]
        if owners and request.model not in owners and field != "twisted":
            reason = MODELS[request.model].__solver__.reason(field)
            message = f"{field} is for the {' or '.join(owners)} model. Leave it out of {request.model}."
            raise wg.WickgraphError("invalid_request", message + f" {reason}." * bool(reason))


def model_of(request: ModelSettings, graph: wg.Graph) -> Any:
    if request.model == "potts" and request.states is None:
        raise wg.WickgraphError("invalid_request", "states: a Potts model needs their number. Give it (--states).")
    _require_own_fields(request)
    settings = request.present(*settings_of(MODELS[request.model]))
    return MODELS[request.model](graph, **settings | ({"log_weights": True} if "log_weights" in settings else {}))


def model_and_weights(request: ModelRequest, graph: wg.Graph) -> tuple[Any, Any]:
    model = model_of(request, graph)
    if request.log_weights is not None and request.weights is not None:
        raise wg.WickgraphError("invalid_request", "Both weights and log_weights are given. Keep one of them.")
    return model, request.weights if request.log_weights is None else request.log_weights
