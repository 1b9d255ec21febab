"""From a request to library calls, and from their results to a reply. The command line uses it too."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import flint
import numpy as np
import orjson

import wickgraph as wg
from wickgraph.runtime.weights import read_numbers, read_rows
from wickgraph.topology.graph import describe
from wickgraph_service import schemas

MODELS: dict[str, type[wg.Model]] = {
    "wick": wg.Wick,
    "ising": wg.Ising,
    "dimer": wg.Dimer,
    "ice": wg.Ice,
    "x_matching": wg.XMatching,
    "tables": wg.Tables,
}
_ONLY_FOR = {
    "beta": "ising",
    "fields": "ising",
    "pairs": "ising",
    "log_weights": "dimer",
    "edge_tables": "tables",
    "gauge": "tables",
}
_NULL_WHERE_Z_VANISHES = ("grad", "grad_imag", "hvp")

Reply = dict[str, Any]


@dataclass(frozen=True)
class Known:
    """A graph under its id. A stored graph keeps the id that it had before its rotation was chosen."""

    id: str
    graph: wg.Graph


def build_graph(spec: schemas.GraphSpec) -> wg.Graph:
    if spec.lattice is not None and spec.shape is not None:
        return wg.Graph.lattice(spec.lattice, spec.shape, spec.periodic)
    return wg.Graph(spec.edges, spec.vertices, spec.rotation, spec.positions)


def _given(request: schemas.Request, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(request, name, None)) is not None}


def model_and_weights(request: schemas.ModelRequest, graph: wg.Graph) -> tuple[Any, Any]:
    for name in _given(request, *_ONLY_FOR):
        if request.model != _ONLY_FOR[name]:
            raise wg.WickgraphError(
                "invalid_request",
                f"{name} is for the {_ONLY_FOR[name]} model. Leave it out of {request.model}.",
            )
    if request.log_weights is None:
        return MODELS[request.model](graph, **_given(request, "edge_tables", "gauge")), request.weights
    if request.weights is not None:
        raise wg.WickgraphError("invalid_request", "Both weights and log_weights are given. Keep one of them.")
    return wg.Dimer(graph, log_weights=True), request.log_weights


def _entries(result: Any) -> Reply:
    return {field.name: value for field in fields(result) if (value := getattr(result, field.name)) is not None}


def reply_of(result: wg.Result) -> Reply:
    reply = _entries(result)
    if np.iscomplexobj(result.sign):
        reply["phase"] = np.where(reply.pop("sign") == 0, np.nan, np.angle(result.sign))
        for name in reply.keys() & {"grad", "grad_z"}:
            reply[name], reply[f"{name}_imag"] = reply[name].real, reply[name].imag
    if result.exact is not None:  # FLINT prints integers of any length, which Python refuses to do
        reply["exact"] = [str(flint.fmpq(z.numerator, z.denominator)) for z in result.exact]
    return reply


def evaluate(request: schemas.EvaluateRequest, graph: wg.Graph) -> Reply:
    model, weights = model_and_weights(request, graph)
    if request.weights_imag is not None:
        real = read_rows(weights, model.weight_count, "the real parts").floats
        imaginary = read_numbers(request.weights_imag, "weights_imag").floats
        if np.atleast_2d(imaginary).shape != real.shape:
            raise wg.WickgraphError(
                "wrong_weight_count",
                f"weights_imag: expected the shape {real.shape}, got {imaginary.shape}. Match weights.",
            )
        weights = real + 1j * imaginary
    options = _given(request, "beta", "fields", "pairs", "vectors")
    reply = reply_of(model.evaluate(weights, request.outputs, tolerance=request.tolerance, **options))
    if request.model == "wick" and getattr(request.graph, "rotation", None) is None:
        reply["rotation"] = graph.rotation
    return reply


def _sample(request: schemas.SampleRequest, graph: wg.Graph) -> Reply:
    return {
        "samples": wg.sample(
            *model_and_weights(request, graph), request.count, **_given(request, "seed", "beta", "fields")
        )
    }


def _ground_state(request: schemas.GroundStateRequest, graph: wg.Graph) -> Reply:
    return _entries(wg.ground_state(*model_and_weights(request, graph), fields=request.fields))


def _thermodynamics(request: schemas.ThermodynamicsRequest, graph: wg.Graph) -> Reply:
    return _entries(
        wg.thermodynamics(wg.Ising(graph), request.weights, **_given(request, "beta", "temperatures", "fields"))
    )


def _fit(request: schemas.FitRequest, graph: wg.Graph) -> Reply:
    model = wg.Ising(graph) if request.model == "ising" else wg.Dimer(graph)
    return _entries(wg.fit(model, request.samples, **_given(request, "moments", "l2", "time_limit")))


def _bound(request: schemas.BoundRequest, graph: wg.Graph) -> Reply:
    reply = _entries(
        wg.bound(graph, request.weights, **_given(request, "fields", "beta", "count", "seed", "time_limit"))
    )
    reply["planar_model"] = {name: reply.pop(name) for name in ("edges", "weights", "fields")}
    return reply


@dataclass(frozen=True)
class Job:
    request: type[schemas.Request]
    reply: type[schemas.Reply]
    run: Callable[[Any, wg.Graph], Reply]
    summary: str
    has_best_effort: bool = False  # its time limit ends the search, and is no failure


JOBS = {
    "evaluate": Job(schemas.EvaluateRequest, schemas.EvaluateReply, evaluate, "ln Z and its derivatives for a batch"),
    "sample": Job(schemas.SampleRequest, schemas.SampleReply, _sample, "Exact independent samples"),
    "ground-state": Job(schemas.GroundStateRequest, schemas.GroundStateReply, _ground_state, "A most probable state"),
    "thermodynamics": Job(
        schemas.ThermodynamicsRequest,
        schemas.ThermodynamicsReply,
        _thermodynamics,
        "Energy, entropy, specific heat",
    ),
    "fit": Job(schemas.FitRequest, schemas.FitReply, _fit, "Maximum-likelihood weights", True),
    "bound": Job(schemas.BoundRequest, schemas.BoundReply, _bound, "Bounds on ln Z for any Ising model", True),
}


def plain_numbers(values: list[Any] | None) -> list[Any] | None:
    """For JSON: fractions, long integers and complex numbers become strings."""
    return values and [v if isinstance(v, float) or (isinstance(v, int) and abs(v) < 2**53) else str(v) for v in values]


def describe_instance(instance: wg.Instance) -> Reply:
    return {**vars(instance), "graph": describe(instance.graph), "weights": plain_numbers(instance.weights)}


def to_json(reply: Any) -> bytes:
    """NaN and infinity become null, and so does a whole row of derivatives where Z = 0."""
    if isinstance(reply, dict):
        for name in reply.keys() & set(_NULL_WHERE_Z_VANISHES):
            if (vanishes := reply["log_z"] == -np.inf).any():
                reply = reply | {name: [None if gone else row for gone, row in zip(vanishes, reply[name], strict=True)]}
    return orjson.dumps(reply, np.ascontiguousarray, orjson.OPT_SERIALIZE_NUMPY)
