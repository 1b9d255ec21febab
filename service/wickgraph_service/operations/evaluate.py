"""ln Z and its derivatives for a batch of rows."""

from typing import Annotated, Any, Literal

import flint
import numpy as np
from pydantic import Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import read_numbers, read_rows
from wickgraph_service.operations.models import Matrix, Method, ModelRequest, model_and_weights, seconds_of, values_of
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import TRIANGLE, AsTensor, Label, Listed, Reply, Rows, example
from wickgraph_service.wire.json_text import Content

Output = Literal[
    "log_z",
    "sign",
    "error",
    "precision",
    "grad",
    "grad_z",
    "exact",
    "hvp",
    "correlations",
    "twisted",
    "marginals",
    "monomers",
    "grad_edge_tables",
]
Numbers = list[list[float | None]]
_SET_UP_SECONDS = 3e-5  # for each edge of a graph that evidence or monomers leave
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
        None, description="One, or one for each row."
    )
    weights_imag: Rows = Field(None, description='Imaginary parts. Strings such as "1+2j" work too.')
    vectors: Rows = Field(None, description="For hvp.")
    pairs: Annotated[Listed[Listed[Label]] | Literal["all"] | None, AsTensor((-1, 2), "INT64", by_row=False)] = Field(
        None, description='Any vertices, or edges, for each correlation. With "all", a row has a matrix.'
    )
    method: Method = None
    monomers: Listed[Listed[Label]] | None = Field(None, description="Dimers: the vertices that each entry leaves out.")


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
    correlations: Annotated[Numbers | list[Matrix] | None, _ROW_EACH] = None
    twisted: Annotated[list[list[float | None]] | None, AsTensor((-1, 4))] = None
    marginals: Annotated[list[list[float] | list[list[float]] | None] | None, _ROW_EACH] = None
    method: str | None = Field(None, description="Unless a Pfaffian was asked for: the way that was taken.")
    marginals_imag: Annotated[list[list[float] | list[list[float]] | None] | None, _ROW_EACH] = None
    correlations_imag: Annotated[Numbers | list[Numbers] | None, _ROW_EACH] = None
    twisted_sign: Annotated[Numbers | None, AsTensor((-1, 4))] = Field(None, description="It comes with twisted.")
    twisted_sign_imag: Annotated[Numbers | None, AsTensor((-1, 4))] = None
    monomers: Annotated[Numbers | None, _ROW_EACH] = None
    monomers_imag: Annotated[Numbers | None, _ROW_EACH] = None
    grad_edge_tables: Annotated[list[list[Numbers]] | None, AsTensor((-1, -1, -1, -1))] = None
    grad_edge_tables_imag: Annotated[list[list[Numbers]] | None, AsTensor((-1, -1, -1, -1))] = None
    rotation: list[list[int]] | None = Field(None, description="For wick, unless the request gave it.")


MAY_BE_COMPLEX = frozenset(
    ["grad", "grad_z", "marginals", "correlations", "twisted_sign", "monomers", "grad_edge_tables"]
)
ALWAYS_RETURNED = ("log_z", "sign", "phase", "error", "precision")


def _cost(request: EvaluateRequest, graph: wg.Graph) -> Cost:
    on_edges = request.model not in ("ising", "potts")
    rows, places = request.row_count(), graph.edge_count if on_edges else graph.vertex_count
    pairs = (places**2 if request.pairs == "all" else len(request.pairs or ())) + len(request.monomers or ())
    is_auto = request.method == "auto" or request.model == "potts"  # which refuses by its own prediction
    seconds = seconds_of(request, graph) * rows * (1 + pairs / 2 + 5 * ("marginals" in request.outputs))
    seconds += _SET_UP_SECONDS * graph.edge_count * min(pairs, places) * (request.model != "ising")
    seconds *= _BALLS_OVER_FLOATS if request.tolerance < 2e-15 else 1
    return Cost(
        rows,
        rows * (max(graph.edge_count, graph.vertex_count) * (values_of(request) - 1) ** 2 + pairs),
        seconds + 1e-4 * graph.edge_count * is_auto,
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
    if request.method in (None, "pfaffian") and result.method == "pfaffian" and request.model != "potts":
        del reply["method"]
    if request.model == "wick" and getattr(request.graph, "rotation", None) is None:
        reply["rotation"] = graph.rotation
    if np.iscomplexobj(result.sign):
        reply["phase"] = np.where(reply.pop("sign") == 0, np.nan, np.angle(result.sign))
        for name in reply.keys() & MAY_BE_COMPLEX:
            reply[name], reply[f"{name}_imag"] = reply[name].real, reply[name].imag
    if result.exact is not None:  # FLINT prints integers of any length, which Python refuses to do
        reply["exact"] = [str(flint.fmpq(z.numerator, z.denominator)) for z in result.exact]
    return reply


def _run(request: EvaluateRequest, graph: wg.Graph) -> Content:
    model, weights = model_and_weights(request, graph)
    if request.weights_imag is not None:
        weights = _with_imaginary_parts(weights, request.weights_imag, model.weight_count)
    options = request.present("tolerance", "atol", "vectors", "method", "beta", "fields", "given", "pairs", "monomers")
    return reply_of(request, graph, model.evaluate(weights, request.outputs, **options))


def _result(arrays: Content, _: Caller) -> wg.Result:
    if "phase" in arrays:
        phase = arrays.pop("phase")
        arrays["sign"] = np.where(np.isnan(phase), 0, np.exp(1j * np.nan_to_num(phase)))
    for name in arrays.keys() & {f"{each}_imag" for each in MAY_BE_COMPLEX}:
        arrays[name.removesuffix("_imag")] = arrays[name.removesuffix("_imag")] + 1j * arrays.pop(name)
    if "exact" in arrays:
        arrays["exact"] = [
            int(z) if z.denominator == 1 else z for z in read_numbers(arrays["exact"], "exact").originals
        ]
    return wg.Result(**arrays | {"precision": arrays["precision"].tolist()})


def result_of_json(reply: Content, graph: wg.Graph) -> wg.Result:
    """JSON has null for the ln Z of a Z that is 0, and for its whole row of derivatives."""
    arrays = {name: values for name, values in reply.items() if name not in ("graph_id", "rotation", "method")}
    for name in arrays.keys() & {"grad", "grad_imag", "marginals", "marginals_imag"}:
        shape = next((np.shape(row) for row in arrays[name] if row is not None), graph.edge_count)
        arrays[name] = [np.full(shape, np.nan) if row is None else row for row in arrays[name]]
    arrays = {
        name: np.array(values, None if name in ("sign", "precision", "exact") else float)
        for name, values in arrays.items()
    }
    logs = {name: np.nan_to_num(arrays[name], nan=-np.inf) for name in arrays.keys() & {"log_z", "twisted"}}
    return _result(arrays | logs | {"method": reply.get("method", "pfaffian")}, Caller(graph))


OPERATION = Operation(
    "evaluate", "ln Z and its derivatives for a batch", EvaluateRequest, EvaluateReply, _cost, _run, None, _result
)
