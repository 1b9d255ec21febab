"""The routes that store graphs and read files."""

from collections.abc import Callable
from typing import Annotated, Literal

from fastapi import FastAPI, Path, Query, Request, Response
from pydantic import BaseModel, Field

import wickgraph as wg
from wickgraph.hosting import FORMATS, checkpoint, describe, positions_for, require_memory
from wickgraph_service.api.dispatch import Dispatcher
from wickgraph_service.api.openapi import json_body
from wickgraph_service.scheduling import admission
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.fields import TRIANGLE, GraphSpec, Label
from wickgraph_service.wire.json_text import Content, describe_instance, to_json, validate

GraphId = Annotated[str, Path(openapi_examples={"the triangle": {"value": wg.Graph(TRIANGLE["edges"]).id}})]
_FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            "application/octet-stream": {
                "schema": {"type": "string", "format": "binary"},
                "example": "0 1 0.5\n1 2 -1\n",
            }
        },
    }
}


class GraphReply(BaseModel):
    id: str
    vertices: list[Label]
    edges: list[tuple[Label, Label]]
    rotation: list[list[int]]
    genus: int


class OrientationReply(BaseModel):
    id: str
    edge_signs: list[int] = Field(description="sigma_ab for each edge [a, b].")
    triplet_signs: list[list[int]] = Field(description="For each vertex, in the layout of its Wick weights.")


class FileGraph(BaseModel):
    graph: GraphSpec
    format: str
    weights: list[float | str] | None
    fields: list[float] | None
    log_offset: float = Field(description="The file's own ln Z is the service's plus beta times this.")
    convention: str
    notes: list[str]
    model: str | None = Field(None, description="tables, if the weights are for that model and are no couplings.")


class FileReply(BaseModel):
    graphs: list[FileGraph]


def _described(known: Known) -> Content:
    return {
        "id": known.id,
        **describe(known.graph, as_lattice=False),
        "rotation": known.graph.rotation,
        "genus": known.graph.genus,
    }


def _orientation(graph_id: str, graph: wg.Graph) -> bytes:
    require_memory(100 * sum(len(around) ** 2 for around in graph.rotation), "This graph's triplet signs")
    edge_signs, triplet_signs = graph.orientation()
    return to_json({"id": graph_id, "edge_signs": edge_signs, "triplet_signs": triplet_signs})


def _faces(graph_id: str, graph: wg.Graph) -> bytes:
    return to_json({"id": graph_id, "faces": graph.faces})


def _drawing(graph_id: str, graph: wg.Graph) -> bytes:
    return to_json({"id": graph_id, "positions": positions_for(graph)})


def _graphs_in(settings: Settings, body: bytes, options: Content) -> bytes:
    instances = wg.read(body, **options)
    for instance in instances:
        checkpoint()
        admission.admit_graph(settings, instance.graph)
    return to_json({"graphs": [describe_instance(instance) for instance in instances]})


def add_routes(app: FastAPI, dispatcher: Dispatcher) -> None:
    answer = dispatcher.offload

    async def about_a_graph(http: Request, graph_id: str, work: Callable[[str, wg.Graph], bytes]) -> Response:
        return await answer(
            http, lambda _: dispatcher.workers.call(work, graph_id, known=dispatcher.store.get(graph_id))
        )

    @app.post(
        "/v1/graphs",
        response_model=GraphReply,
        openapi_extra=json_body(GraphSpec),
        tags=["graphs"],
    )
    async def register_graph(http: Request) -> Response:
        """Store a graph. Its id is a hash of its content, and survives restarts."""
        return await answer(
            http,
            lambda body: _described(
                dispatcher.store.register(dispatcher.build(validate(GraphSpec, dispatcher.parse(body))))
            ),
        )

    @app.get("/v1/graphs", tags=["graphs"])
    async def list_graphs(http: Request) -> Response:
        return await answer(http, lambda _: {"graphs": dispatcher.store.listing()})

    @app.get("/v1/graphs/{graph_id}", response_model=GraphReply, tags=["graphs"])
    async def get_graph(http: Request, graph_id: GraphId) -> Response:
        return await answer(http, lambda _: _described(dispatcher.store.get(graph_id)))

    @app.get("/v1/graphs/{graph_id}/orientation", response_model=OrientationReply, tags=["graphs"])
    async def get_orientation(http: Request, graph_id: GraphId) -> Response:
        return await about_a_graph(http, graph_id, _orientation)

    @app.get("/v1/graphs/{graph_id}/faces", tags=["graphs"])
    async def get_faces(http: Request, graph_id: GraphId) -> Response:
        """Each face's edge indices, in order round it."""
        return await about_a_graph(http, graph_id, _faces)

    @app.get("/v1/graphs/{graph_id}/drawing", tags=["graphs"])
    async def get_drawing(http: Request, graph_id: GraphId) -> Response:
        """Positions at which to show the vertices. Edges may cross."""
        return await about_a_graph(http, graph_id, _drawing)

    @app.delete("/v1/graphs/{graph_id}", status_code=204, tags=["graphs"])
    async def delete_graph(http: Request, graph_id: GraphId) -> None:
        await dispatcher.offload(http, lambda _: dispatcher.store.delete(graph_id))

    @app.post(
        "/v1/files",
        response_model=FileReply,
        openapi_extra=_FILE_BODY,
        tags=["graphs"],
    )
    async def read_file(
        http: Request,
        both_directions: Annotated[Literal["add", "keep-one"] | None, Query()] = None,
        header: bool | None = None,
        loops_are_fields: bool = True,
        format: Annotated[str | None, Query(json_schema_extra={"enum": list(FORMATS)})] = None,
        weight_attribute: str | None = None,
        evidence: Annotated[str | None, Query(description="For UAI: the text of an evidence file.")] = None,
    ) -> Response:
        """Read a file in any known format, sent as the body, into graphs and weights for the other routes."""
        if http.headers.get("content-type", "").startswith("multipart/"):
            raise wg.WickgraphError(
                "unsupported_encoding", "Send the file itself as the body: curl --data-binary @FILE."
            )
        options = {
            "both_directions": both_directions,
            "header": header,
            "loops_are_fields": loops_are_fields,
            "format": format,
            "weight_attribute": weight_attribute,
            "evidence": None if evidence is None else evidence.encode(),
        }
        return await answer(http, lambda body: dispatcher.workers.call(_graphs_in, dispatcher.settings, body, options))
