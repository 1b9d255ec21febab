"""The application, put together."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import resources
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from wickgraph import WickgraphError
from wickgraph_service import inference_protocol, metrics, openapi, problems, routes, schemas, work
from wickgraph_service.engine import Engine, LocalEngine
from wickgraph_service.gate import Gate, log
from wickgraph_service.lanes import Ticket
from wickgraph_service.service import Service
from wickgraph_service.settings import Settings


async def _warm_up(service: Service) -> None:
    try:
        await service.engine.warm_up(Ticket(math.inf))
        service.is_ready = True
    except Exception:
        log.exception('{"event": "warm_up_failed"}')


def create_app(settings: Settings | None = None, engine: Engine | None = None) -> FastAPI:
    settings = settings or Settings()
    service = Service(settings, engine or LocalEngine(settings))

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        warming = asyncio.create_task(_warm_up(service))
        yield
        warming.cancel()
        service.engine.close()
        service.intake.close()

    description = "Exact partition functions and their gradients for planar graphical models."
    app: FastAPI = FastAPIOffline(
        title="wickgraph",
        version=version("wickgraph"),
        description=description,
        lifespan=lifespan,
        redoc_url=None,
    )
    app.add_middleware(Gate, settings=settings)
    routes.add_routes(app, service)
    inference_protocol.add_routes(app, service)
    page = (resources.files(__package__) / "static" / "index.html").read_text("utf-8")

    @app.get("/", include_in_schema=False)
    async def explorer() -> HTMLResponse:
        return HTMLResponse(page)

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus_metrics() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        return problems.problem(problems.from_validation(error.errors()))

    @app.exception_handler(HTTPException)
    async def no_route(http: Request, error: HTTPException) -> Response:
        code = "method_not_allowed" if error.status_code == 405 else "not_found"
        return problems.problem(
            WickgraphError(code, f"There is no {http.method} {http.url.path}. See /docs."),
            dict(error.headers or {}),
        )

    bodies: list[type[BaseModel]] = [
        schemas.GraphSpec,
        inference_protocol.InferRequest,
        *(job.request for job in work.JOBS.values()),
    ]
    description_document = openapi.document(app, bodies)
    app.openapi = lambda: description_document  # type: ignore[method-assign]
    return app
