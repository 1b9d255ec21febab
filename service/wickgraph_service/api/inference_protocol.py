"""The Open Inference Protocol v2: /v1/evaluate with tensors."""

from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Path, Request, Response
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

import wickgraph as wg
from wickgraph.hosting import MODELS, brief
from wickgraph_service.api.dispatch import Call, Codec, Dispatcher
from wickgraph_service.api.job_routes import AS_A_JOB
from wickgraph_service.api.openapi import json_body
from wickgraph_service.operations.evaluate import ALWAYS_RETURNED, EvaluateReply, EvaluateRequest
from wickgraph_service.wire import tensors
from wickgraph_service.wire.fields import AsTensor, GraphSpec, Label, Listed, tensor_fields
from wickgraph_service.wire.json_text import Content, validate

ModelName = Annotated[str, Path(openapi_examples={"Ising": {"value": "ising"}})]

_INPUTS = {"edges": AsTensor((-1, 2), "INT64"), **tensor_fields(EvaluateRequest)}
_OUTPUTS = tensor_fields(EvaluateReply)


class Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid")

    graph_id: str | None = None
    graph: GraphSpec | None = Field(None, description="In place of graph_id, for one that cannot be stored.")
    method: str | None = None
    alphabet: int | None = None
    states: int | None = None
    tables: bool | None = None
    monomers: Listed[Listed[Label]] | None = None
    pairs: Listed[Listed[Label]] | None = Field(None, description="In place of the input, if their lengths differ.")
    beta: float | None = None
    tolerance: float | None = None
    atol: float | None = None
    time_limit: float | None = None
    binary_data_output: bool = False
    timeout: NonNegativeInt = Field(0, description="Triton's form of time_limit, in microseconds.")
    priority: NonNegativeInt = Field(0, description="Accepted and not used: short work goes first anyway.")


class RequestedOutput(BaseModel):
    name: str
    parameters: tensors.TensorParameters = tensors.TensorParameters()


class InferRequest(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={
            "examples": [
                {
                    "inputs": [
                        {"name": "edges", "datatype": "INT64", "shape": [3, 2], "data": [0, 1, 1, 2, 2, 0]},
                        {"name": "weights", "datatype": "FP64", "shape": [1, 3], "data": [0.5, 0.5, 0.5]},
                    ]
                }
            ]
        },
    )

    id: str | None = None
    model_name: str | None = None
    model_version: str | None = None
    parameters: Parameters = Parameters()
    inputs: Listed[tensors.Tensor] = []
    outputs: Listed[RequestedOutput] = []


def _known_model(model: str, http: Request) -> str:
    if model not in MODELS or http.path_params.get("version", "1") != "1":
        raise wg.WickgraphError(
            "unknown_model", f"There is no such model or version. Use version 1 of {', '.join(MODELS)}."
        )
    return model


def _evaluate_request(model: str, message: InferRequest, binary: memoryview) -> EvaluateRequest:
    if message.model_name not in (None, model):
        raise wg.WickgraphError("invalid_request", f"model_name: the path names {model}. Give the same, or none.")
    for output in message.outputs:
        if output.parameters.classification or output.parameters.shared_memory_region:
            raise wg.WickgraphError(
                "invalid_tensor", f"{output.name}: classes and shared memory are not offered. Leave them out."
            )
    inputs: dict[str, Any] = tensors.unpack(message.inputs, binary)
    for names, known in ((inputs, _INPUTS), ([output.name for output in message.outputs], _OUTPUTS)):
        if unknown := set(names).difference(known):
            raise wg.WickgraphError(
                "invalid_tensor", f"There is no tensor {brief(min(unknown))}. Choose from {', '.join(known)}."
            )
    inputs |= {name: inputs[name].tolist() for name in inputs.keys() & {"pairs"}}
    if ("edges" in inputs) + (message.parameters.graph_id is not None) + (message.parameters.graph is not None) != 1:
        raise wg.WickgraphError("invalid_tensor", "Give either the input edges, or the parameter graph_id or graph.")
    if "edges" in inputs and inputs["edges"].dtype.kind not in "iu":
        inputs["edges"] = inputs["edges"].tolist()
    graph = (
        {"edges": inputs.pop("edges")} if "edges" in inputs else message.parameters.graph or message.parameters.graph_id
    )
    outputs = [
        output.name.removesuffix("_imag").removesuffix("_sign")
        for output in message.outputs
        if output.name not in ALWAYS_RETURNED
    ]
    parameters = message.parameters.model_dump(
        include={
            "beta",
            "tolerance",
            "atol",
            "time_limit",
            "method",
            "alphabet",
            "states",
            "tables",
            "pairs",
            "monomers",
        },
        exclude_none=True,
    )
    if timeout := min(message.parameters.timeout, 10**18) / 1e6:
        parameters["time_limit"] = min(timeout, parameters.get("time_limit", timeout))
    return validate(EvaluateRequest, {"model": model, "graph": graph, "outputs": outputs, **parameters, **inputs})


def _response(model: str, message: InferRequest, reply: Content) -> Response:
    wanted = {output.name: output.parameters.binary_data for output in message.outputs} or dict.fromkeys(
        ALWAYS_RETURNED
    )
    as_binary = {
        name for name, binary in wanted.items() if (message.parameters.binary_data_output if binary is None else binary)
    }
    if (missing := wanted.keys() - reply.keys()) and not {"sign", "phase"} <= wanted.keys():
        raise wg.WickgraphError(
            "unsupported_output",
            f"outputs: {'complex' if 'phase' in reply else 'real'} weights have no {min(missing)}. Leave it out, "
            "or ask for both sign and phase to get whichever outputs exist.",
        )
    head = {
        "model_name": model,
        "model_version": "1",
        "parameters": {name: reply[name] for name in ("graph_id", "method") if name in reply},
    }
    arrays = {name: reply[name] for name in wanted if name in reply}
    body, headers = tensors.pack(head | ({"id": message.id} if message.id else {}), "outputs", arrays, as_binary)
    return Response(body, headers=headers)


def add_routes(app: FastAPI, dispatcher: Dispatcher) -> None:
    @app.get("/v2/health/live", tags=["health"])
    async def live() -> dict[str, bool]:
        return {"live": True}

    @app.get("/v2/health/ready", tags=["health"])
    async def ready() -> dict[str, bool]:
        """Ready once the sweep is compiled, and until the service is told to stop."""
        if dispatcher.jobs.is_draining:
            raise wg.WickgraphError(
                "not_ready", "The service is stopping. Ask another, or ask again after its restart."
            )
        if not dispatcher.is_ready:
            raise wg.WickgraphError(
                "not_ready", "The service is loading its kernels. A first compile takes minutes. Ask again."
            )
        return {"ready": True}

    @app.get("/v2", tags=["inference protocol"])
    async def server_metadata() -> dict[str, Any]:
        return {
            "name": "wickgraph",
            "version": version("wickgraph"),
            "extensions": ["binary_tensor_data"],
            **dispatcher.hardware,
        }

    async def model_metadata(http: Request, model: ModelName) -> dict[str, Any]:
        listed = {
            side: [{"name": name, "datatype": mark.datatype, "shape": mark.shape} for name, mark in marks.items()]
            for side, marks in (("inputs", _INPUTS), ("outputs", _OUTPUTS))
        }
        return {"name": _known_model(model, http), "versions": ["1"], "platform": "jax", **listed}

    async def model_ready(http: Request, model: ModelName) -> dict[str, Any]:
        return {"name": _known_model(model, http), **await ready()}

    def codec(model: str, header_length: str | None) -> Codec:
        messages: list[InferRequest] = []

        def read(body: bytes) -> EvaluateRequest:
            header, binary = tensors.split(body, header_length)
            messages.append(validate(InferRequest, dispatcher.parse(header)))
            return _evaluate_request(model, messages[0], binary)

        return Codec("evaluate", read, lambda reply: _response(model, messages[0], reply))

    async def infer(http: Request, model: ModelName) -> Response:
        options = {"model": _known_model(model, http), "header_length": http.headers.get(tensors.LENGTH_HEADER)}
        return await dispatcher.compute(http, Call("tensors", options))

    dispatcher.protocols["tensors"] = codec

    version_in_path = {
        "name": "version",
        "in": "path",
        "required": True,
        "schema": {"type": "string"},
        "examples": {"the only one": {"value": "1"}},
    }
    for prefix, name, extra in (
        ("/v2/models/{model}", "model", {}),
        ("/v2/models/{model}/versions/{version}", "model_version", {"parameters": [version_in_path]}),
    ):
        tags: Any = ["inference protocol"]
        app.get(prefix, name=f"{name}_metadata", tags=tags, openapi_extra=extra)(model_metadata)
        app.get(f"{prefix}/ready", name=f"{name}_ready", tags=tags, openapi_extra=extra)(model_ready)
        body = json_body(InferRequest) | extra
        app.post(f"{prefix}/infer", name=f"{name}_infer", tags=tags, openapi_extra=body, responses=AS_A_JOB)(infer)
