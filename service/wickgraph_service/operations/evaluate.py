"""ln Z and its derivatives for a batch of rows."""

from typing import Annotated, Any, Literal

import flint
import numpy as np
from pydantic import Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import MODELS, read_numbers, read_rows
from wickgraph_service.operations.models import Method, ModelRequest, model_and_weights, options_of, seconds_of
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, AsTensor, Count, Label, Listed, Reply, Rows, example
from wickgraph_service.wire.json_text import Content

Output = Literal[
    "log_z", "sign", "error", "precision", "grad", "grad_z", "exact", "hvp", "correlations", "twisted", "marginals"
]
Matrix = list[list[float | str]]
_BALLS_OVER_FLOATS = 100  # in time, at least; only balls meet the tightest tolerances
_ONE_EACH, _ROW_EACH = AsTensor((-1,)), AsTensor((-1, -1))


class EvaluateRequest(ModelRequest):
    model_config = example(
        model="ising", graph=TRIANGLE, weights=[[0.5, 0.5, 0.5], [1, -1, 2]], outputs=["log_z", "grad"]
    )

    outputs: Listed[Output] = Field(["log_z"])
    tolerance: float = Field(1e-10, ge=1e-15, le=1)
    atol: float | None = Field(None, ge=0, description="An absolute error that is enough for grad and the means.")
    beta: Annotated[SkipValidation[float | str | list[float | str]] | None, _ONE_EACH] = Field(
        None, description="Ising: one, or one for each row."
    )
    weights_imag: Rows = Field(None, description='Imaginary parts. Strings such as "1+2j" work too.')
    vectors: Rows = Field(None, description="For hvp.")
    pairs: Annotated[Listed[Listed[Label]] | Literal["all"] | None, AsTensor((-1, 2), "INT64", by_row=False)] = Field(
        None, description='Any spins for each correlation. With "all", those are [row, vertex, vertex].'
    )
    method: Method = None
    alphabet: Count | None = Field(None, description="Tables: how many values an edge has. The default is 2.")
    edge_tables: Annotated[SkipValidation[list[Matrix]] | None, AsTensor((-1, 2, 2), by_row=False)] = None
    gauge: Annotated[SkipValidation[list[list[Matrix]]] | None, AsTensor((-1, 2, 2, 2), by_row=False)] = None


class EvaluateReply(Reply):
    log_z: Annotated[list[float | None], _ONE_EACH]
    sign: Annotated[list[int] | None, AsTensor((-1,), "INT64")] = Field(None, description="For real weights.")
    phase: Annotated[list[float | None] | None, _ONE_EACH] = Field(
        None, description="For complex weights: arg Z in radians."
    )
    error: Annotated[list[float], _ONE_EACH]
    precision: Annotated[list[str], AsTensor((-1,), "BYTES")]
    exact: Annotated[list[str] | None, AsTensor((-1,), "BYTES")] = None
    grad: Annotated[list[list[float] | None] | None, _ROW_EACH] = None
    grad_imag: Annotated[list[list[float] | None] | None, _ROW_EACH] = None
    grad_z: Annotated[list[list[float]] | None, _ROW_EACH] = None
    grad_z_imag: Annotated[list[list[float]] | None, _ROW_EACH] = None
    hvp: Annotated[list[list[float] | None] | None, _ROW_EACH] = None
    correlations: Annotated[list[list[float]] | list[Matrix] | None, _ROW_EACH] = None
    twisted: Annotated[list[list[float | None]] | None, AsTensor((-1, 4))] = None
    marginals: Annotated[list[list[float] | None] | None, _ROW_EACH] = None
    method: str | None = Field(None, description="If it was auto: pfaffian, handles, small_cuts or contraction.")
    marginals_imag: Annotated[list[list[float] | None] | None, _ROW_EACH] = None
    rotation: list[list[int]] | None = Field(None, description="For wick, unless the request gave it.")


MAY_BE_COMPLEX = frozenset(["grad", "grad_z", "marginals"])
ALWAYS_RETURNED = ("log_z", "sign", "phase", "error", "precision")


def _cost(request: EvaluateRequest, graph: wg.Graph) -> Cost:
    rows, pairs = request.row_count(), graph.vertex_count**2 if request.pairs == "all" else len(request.pairs or ())
    is_auto = request.method == "auto"  # which refuses by its own prediction, once it has searched
    seconds = seconds_of(request, graph) * rows * (1 + pairs / 2 + 5 * ("marginals" in request.outputs))
    seconds *= _BALLS_OVER_FLOATS if request.tolerance < 2e-15 else 1
    return Cost(
        rows, rows * (max(graph.edge_count, graph.vertex_count) + pairs), seconds + 1e-4 * graph.edge_count * is_auto
    )


def _with_imaginary_parts(weights: Any, imaginary_parts: Any, count: int) -> Any:
    real, imaginary = (
        read_rows(weights, count, "the real parts").floats,
        read_numbers(imaginary_parts, "weights_imag").floats,
    )
    if np.atleast_2d(imaginary).shape != real.shape:
        raise wg.WickgraphError(
            "wrong_weight_count",
            f"weights_imag: expected the shape {real.shape}, got {imaginary.shape}. Match weights.",
        )
    return real + 1j * imaginary


def reply_of(request: EvaluateRequest, graph: wg.Graph, result: wg.Result) -> Content:
    reply = content_of(result)
    if request.method != "auto":
        del reply["method"]
    if request.model == "wick" and getattr(request.graph, "rotation", None) is None:
        reply["rotation"] = graph.rotation
    if np.iscomplexobj(result.sign):
        reply["phase"] = np.where(reply.pop("sign") == 0, np.nan, np.angle(result.sign))
        for name in reply.keys() & {"grad", "grad_z", "marginals"}:
            reply[name], reply[f"{name}_imag"] = reply[name].real, reply[name].imag
    if result.exact is not None:  # FLINT prints integers of any length, which Python refuses to do
        reply["exact"] = [str(flint.fmpq(z.numerator, z.denominator)) for z in result.exact]
    return reply


def _run(request: EvaluateRequest, graph: wg.Graph) -> Content:
    model, weights = model_and_weights(request, graph)
    if request.weights_imag is not None:
        weights = _with_imaginary_parts(weights, request.weights_imag, model.weight_count)
    options = request.present("tolerance", "atol", "vectors", "method", *options_of(MODELS[request.model]))
    return reply_of(request, graph, model.evaluate(weights, request.outputs, **options))


def _result(arrays: Content, _: Caller) -> wg.Result:
    if "phase" in arrays:
        phase = arrays.pop("phase")
        arrays["sign"] = np.where(np.isnan(phase), 0, np.exp(1j * np.nan_to_num(phase)))
    for name in arrays.keys() & {"grad_imag", "grad_z_imag", "marginals_imag"}:
        arrays[name.removesuffix("_imag")] = arrays[name.removesuffix("_imag")] + 1j * arrays.pop(name)
    if "exact" in arrays:
        arrays["exact"] = [
            int(z) if z.denominator == 1 else z for z in read_numbers(arrays["exact"], "exact").originals
        ]
    return wg.Result(**arrays | {"precision": arrays["precision"].tolist()})


def result_of_json(reply: Content, graph: wg.Graph) -> wg.Result:
    """JSON has null for the ln Z of a Z that is 0, and for its whole row of derivatives."""
    arrays = {name: values for name, values in reply.items() if name not in ("graph_id", "rotation")}
    for name in arrays.keys() & {"grad", "grad_imag", "marginals", "marginals_imag"}:
        width = next((len(row) for row in arrays[name] if row is not None), graph.edge_count)
        arrays[name] = [[np.nan] * width if row is None else row for row in arrays[name]]
    arrays = {
        name: np.array(values, None if name in ("sign", "precision", "exact") else float)
        for name, values in arrays.items()
    }
    return _result(arrays | {"log_z": np.nan_to_num(arrays["log_z"], nan=-np.inf)}, Caller(graph))


OPERATION = Operation(
    "evaluate", "ln Z and its derivatives for a batch", EvaluateRequest, EvaluateReply, _cost, _run, None, _result
)
