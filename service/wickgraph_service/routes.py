"""The /v1 routes."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Path, Query, Request, Response

import wickgraph as wg
from wickgraph.runtime.budget import require_memory
from wickgraph_service import admission, schemas, work
from wickgraph_service.drawing import positions_for
from wickgraph_service.openapi import json_body
from wickgraph_service.problems import validate
from wickgraph_service.service import Service

GraphId = Annotated[str, Path(openapi_examples={"the triangle": {"value": wg.Graph(schemas.TRIANGLE["edges"]).id}})]
_FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {"text/plain": {"schema": {"type": "string"}, "example": "0 1 0.5\n1 2 -1\n"}},
    }
}


def json_response(reply: Any) -> Response:
    return Response(work.to_json(reply), media_type="application/json")


def _described(known: work.Known) -> work.Reply:
    graph = known.graph
    return {
        "id": known.id,
        "vertices": graph.vertices,
        "edges": graph.edges,
        "rotation": graph.rotation,
        "genus": graph.genus,
    }


def _orientation(known: work.Known) -> work.Reply:
    require_memory(100 * sum(len(around) ** 2 for around in known.graph.rotation), "This graph's triplet signs")
    edge_signs, triplet_signs = known.graph.orientation()
    return {"id": known.id, "edge_signs": edge_signs, "triplet_signs": triplet_signs}


def _add_job(app: FastAPI, service: Service, name: str, job: work.Job) -> None:
    @app.post(
        f"/v1/{name}",
        name=name,
        summary=job.summary,
        response_model=job.reply,
        openapi_extra=json_body(job.request),
        tags=["compute"],
    )
    async def compute(http: Request) -> Response:
        reply = await service.compute(http, name, lambda body: validate(job.request, service.parse(body)))
        return await service.encode(reply, json_response)


def add_routes(app: FastAPI, service: Service) -> None:
    for name, job in work.JOBS.items():
        _add_job(app, service, name, job)

    async def answer(http: Request, task: Callable[[bytes], Any]) -> Response:
        return await service.offload(http, lambda body: json_response(task(body)))

    @app.post(
        "/v1/graphs",
        response_model=schemas.GraphReply,
        openapi_extra=json_body(schemas.GraphSpec),
        tags=["graphs"],
    )
    async def register_graph(http: Request) -> Response:
        """Store a graph. Its id is a hash of its content, and survives restarts."""
        return await answer(
            http,
            lambda body: _described(
                service.store.register(service.build(validate(schemas.GraphSpec, service.parse(body))))
            ),
        )

    @app.get("/v1/graphs", tags=["graphs"])
    async def list_graphs(http: Request) -> Response:
        return await answer(http, lambda _: {"graphs": service.store.listing()})

    @app.get("/v1/graphs/{graph_id}", response_model=schemas.GraphReply, tags=["graphs"])
    async def get_graph(http: Request, graph_id: GraphId) -> Response:
        return await answer(http, lambda _: _described(service.store.get(graph_id)))

    @app.get("/v1/graphs/{graph_id}/orientation", response_model=schemas.OrientationReply, tags=["graphs"])
    async def get_orientation(http: Request, graph_id: GraphId) -> Response:
        return await answer(http, lambda _: _orientation(service.store.get(graph_id)))

    @app.get("/v1/graphs/{graph_id}/drawing", tags=["graphs"])
    async def get_drawing(http: Request, graph_id: GraphId) -> Response:
        """Positions at which to show the vertices. Edges may cross."""
        return await answer(
            http, lambda _: {"id": graph_id, "positions": positions_for(service.store.get(graph_id).graph)}
        )

    @app.delete("/v1/graphs/{graph_id}", status_code=204, tags=["graphs"])
    async def delete_graph(http: Request, graph_id: GraphId) -> None:
        await service.offload(http, lambda _: service.store.delete(graph_id))

    @app.post(
        "/v1/files",
        response_model=dict[Literal["graphs"], list[schemas.FileGraph]],
        openapi_extra=_FILE_BODY,
        tags=["graphs"],
    )
    async def read_file(
        http: Request,
        both_directions: Annotated[Literal["add", "keep-one"] | None, Query()] = None,
        header: bool | None = None,
        loops_are_fields: bool = True,
    ) -> Response:
        """Read a file in any known format, sent as the body, into graphs and weights for the other routes."""

        def read(body: bytes) -> work.Reply:
            if http.headers.get("content-type", "").startswith("multipart/"):
                raise wg.WickgraphError(
                    "unsupported_encoding", "Send the file itself as the body: curl --data-binary @FILE."
                )
            instances = wg.read(body, both_directions=both_directions, header=header, loops_are_fields=loops_are_fields)
            for instance in instances:
                admission.admit_graph(service.settings, instance.graph)
            return {"graphs": [work.describe_instance(instance) for instance in instances]}

        return await answer(http, read)
