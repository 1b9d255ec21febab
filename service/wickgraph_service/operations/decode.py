"""Maximum-likelihood decoding of shots under a detector error model."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, Field, SkipValidation

import wickgraph as wg
from wickgraph.hosting import detection_likelihood
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import Request, example
from wickgraph_service.wire.json_text import Content

_SECONDS_PER_DETECTOR = 2e-7  # of one shot
_SWEEPS_TO_FIT = 30
_SWEEPS_TO_PASS = 5

Output = Literal["predictions", "log_probabilities", "error_marginals", "likeliest_errors", "log_likelihood", "grad"]


class DecodeRequest(Request):
    model_config = example(dem="error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.2) D1", shots=[[0, 0], [1, 0], [1, 1]])

    dem: str = Field(description="A detector error model, as stim writes it.")
    shots: SkipValidation[list[list[int]]] = Field(description="A 0 or 1 for each detector, in each shot.")
    outputs: list[Output] = Field(["predictions", "log_probabilities"])
    fit: bool = Field(False, description="First learn the error probabilities from these shots.")
    method: Literal["pfaffian", "auto", "passing"] = Field("pfaffian", description="Only passing is approximate.")
    probabilities: SkipValidation[list[float] | list[list[float]]] | None = Field(
        None, description="One for each error, for all shots or for each, in place of the model's own."
    )


class FitReport(BaseModel):
    log_likelihood: float
    converged: bool
    standard_errors: list[float | None] | None = Field(description="null where the shots do not determine one.")
    indistinguishable: list[list[int]]


class DecodeReply(BaseModel):
    predictions: list[list[int]] | None = Field(None, description="Whether each observable more likely flipped.")
    log_probabilities: list[list[float | None]] | None = Field(
        None,
        description="ln P of the detections with each set of flips, or null for 0. Observable 0 is the lowest bit.",
    )
    error_marginals: list[list[float]] | None = None
    likeliest_errors: list[list[int]] | None = None
    log_likelihood: list[float | None] | None = Field(None, description="ln P of the detections, or null for 0.")
    grad: list[list[float | None]] | None = Field(None, description="Of log_likelihood, by the probabilities.")
    is_exact: bool | None = Field(None, description="Unless the method is pfaffian.")
    probabilities: list[float] | None = Field(None, description="After a fit: one for each error.")
    dem: str | None = Field(None, description="After a fit: the model with those.")
    fit_report: FitReport | None = None


def _cost(request: DecodeRequest, _: wg.Graph) -> Cost:
    shots = request.shots if isinstance(request.shots, list | np.ndarray) else []
    cells = len(shots) * (len(shots[0]) if len(shots) and isinstance(shots[0], list | np.ndarray) else 1)
    sweeps = (1 + _SWEEPS_TO_FIT * request.fit) * (1 if request.method == "pfaffian" else _SWEEPS_TO_PASS)
    by_error = len({"error_marginals", "likeliest_errors", "grad"}.intersection(request.outputs))
    numbers = 4 * len(shots) + cells // 16 + by_error * max(3 * cells, len(shots) * request.dem.count("error"))
    return Cost(len(shots), numbers, _SECONDS_PER_DETECTOR * (cells * sweeps + len(request.dem)))


def _run(request: DecodeRequest, _: wg.Graph) -> Content:
    decoder = wg.Decoder(request.dem + "\n", request.method)  # never a path on this machine
    reply: Content = {} if request.method == "pfaffian" else {"is_exact": decoder.is_exact}
    if request.fit:
        decoder = decoder.fit(request.shots)
        reply |= {"probabilities": decoder.probabilities, "dem": decoder.dem, "fit_report": vars(decoder.fit_report)}
    for name in {"predictions", "log_probabilities", "error_marginals", "likeliest_errors"}.intersection(
        request.outputs
    ):
        reply[name] = getattr(decoder, "decode_batch" if name == "predictions" else name)(
            request.shots, request.probabilities
        )
    if {"log_likelihood", "grad"}.intersection(request.outputs):
        found = detection_likelihood(decoder, request.shots, request.probabilities, "grad" in request.outputs)
        reply |= {
            name: each for name, each in zip(("log_likelihood", "grad"), found, strict=True) if name in request.outputs
        }
    return reply


def _result(reply: Content, _: Caller) -> Content:
    return reply


OPERATION = Operation("decode", "Maximum-likelihood decoding", DecodeRequest, DecodeReply, _cost, _run, None, _result)
