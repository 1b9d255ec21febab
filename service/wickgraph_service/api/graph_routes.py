"""The routes that store graphs and read files."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Path, Query, Request, Response
from pydantic import BaseModel, Field

import wickgraph as wg
from wickgraph.hosting import FORMATS, checkpoint, describe, positions_for, require_memory
from wickgraph_service.api.dispatch import Dispatcher, json_response
from wickgraph_service.api.openapi import json_body
from wickgraph_service.scheduling import admission
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.fields import TRIANGLE, GraphSpec, Label
from wickgraph_service.wire.json_text import Content, describe_instance, validate

GraphId = Annotated[str, Path(openapi_examples={"the triangle": {"value": wg.Graph(TRIANGLE["edges"]).id}})]
_FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {"text/plain": {"schema": {"type": "string"}, "example": "0 1 0.5\n1 2 -1\n"}},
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


def _described(known: Known) -> Content:
    return {
        "id": known.id,
        **describe(known.graph, as_lattice=False),
        "rotation": known.graph.rotation,
        "genus": known.graph.genus,
    }


def _orientation(known: Known) -> Content:
    require_memory(100 * sum(len(around) ** 2 for around in known.graph.rotation), "This graph's triplet signs")
    edge_signs, triplet_signs = known.graph.orientation()
    return {"id": known.id, "edge_signs": edge_signs, "triplet_signs": triplet_signs}


def add_routes(app: FastAPI, dispatcher: Dispatcher) -> None:
    async def answer(http: Request, task: Callable[[bytes], Any]) -> Response:
        return await dispatcher.offload(http, lambda body: json_response(task(body)))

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
        return await answer(http, lambda _: _orientation(dispatcher.store.get(graph_id)))

    @app.get("/v1/graphs/{graph_id}/faces", tags=["graphs"])
    async def get_faces(http: Request, graph_id: GraphId) -> Response:
        """Each face's edge indices, in order round it."""
        return await answer(http, lambda _: {"id": graph_id, "faces": dispatcher.store.get(graph_id).graph.faces})

    @app.get("/v1/graphs/{graph_id}/drawing", tags=["graphs"])
    async def get_drawing(http: Request, graph_id: GraphId) -> Response:
        """Positions at which to show the vertices. Edges may cross."""
        return await answer(
            http, lambda _: {"id": graph_id, "positions": positions_for(dispatcher.store.get(graph_id).graph)}
        )

    @app.delete("/v1/graphs/{graph_id}", status_code=204, tags=["graphs"])
    async def delete_graph(http: Request, graph_id: GraphId) -> None:
        await dispatcher.offload(http, lambda _: dispatcher.store.delete(graph_id))

    @app.post(
        "/v1/files",
        response_model=dict[Literal["graphs"], list[FileGraph]],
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

        def read(body: bytes) -> Content:
            if http.headers.get("content-type", "").startswith("multipart/"):
                raise wg.WickgraphError(
                    "unsupported_encoding", "Send the file itself as the body: curl --data-binary @FILE."
                )
            instances = wg.read(
                body,
                both_directions=both_directions,
                header=header,
                loops_are_fields=loops_are_fields,
                format=format,
                weight_attribute=weight_attribute,
                evidence=None if evidence is None else evidence.encode(),
            )
            for instance in instances:
                checkpoint()
                admission.admit_graph(dispatcher.settings, instance.graph)
            return {"graphs": [describe_instance(instance) for instance in instances]}

        return await answer(http, read)
