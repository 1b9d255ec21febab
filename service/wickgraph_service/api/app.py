"""The application, put together."""

import asyncio
import gc
import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import resources
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from wickgraph import WickgraphError
from wickgraph_service import metrics
from wickgraph_service.api import graph_routes, inference_protocol, job_routes, openapi, operation_routes, problems
from wickgraph_service.api.dispatch import Dispatcher
from wickgraph_service.api.middleware import DOCS_ASSETS, RequestGuard
from wickgraph_service.logs import log
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.scheduling.engine import Engine, hardware_of
from wickgraph_service.scheduling.queues import Ticket
from wickgraph_service.scheduling.workers import Workers
from wickgraph_service.settings import Settings
from wickgraph_service.tracing import Tracing
from wickgraph_service.wire.fields import GraphSpec
from wickgraph_service.wire.json_text import from_validation


async def _warm_up(dispatcher: Dispatcher) -> None:
    try:
        await dispatcher.engine.warm_up(Ticket(math.inf))
        gc.freeze()  # collecting after a large request then takes no time
        dispatcher.workers.note_rest()
        dispatcher.is_ready = True
    except Exception as fault:
        log(logging.ERROR, fault, event="warm_up_failed")


def create_app(
    settings: Settings | None = None, engine: Engine | None = None, workers: Workers | None = None
) -> FastAPI:
    settings = settings or Settings()
    dispatcher, tracing = Dispatcher(settings, engine, workers), Tracing()
    dispatcher.hardware = hardware_of(dispatcher.workers)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        warming = asyncio.create_task(_warm_up(dispatcher))
        attending = asyncio.create_task(dispatcher.jobs.attend(lambda: dispatcher.is_ready))
        yield
        warming.cancel()
        attending.cancel()
        await dispatcher.close()
        tracing.close()

    description = "Exact partition functions and their gradients for planar graphical models."
    app: FastAPI = FastAPIOffline(
        title="wickgraph",
        version=version("wickgraph"),
        description=description,
        lifespan=lifespan,
        redoc_url=None,
        static_url=DOCS_ASSETS,
        generate_unique_id_function=lambda route: route.name.replace("-", "_"),
    )
    app.state.jobs = dispatcher.jobs
    app.state.hardware = dispatcher.hardware
    app.add_middleware(RequestGuard, settings=settings, tracing=tracing)
    for routes in (operation_routes, graph_routes, inference_protocol):
        routes.add_routes(app, dispatcher)
    job_routes.add_routes(app, dispatcher.jobs)
    app.mount("/page", StaticFiles(packages=[("wickgraph_service", "page")]))
    page = (resources.files("wickgraph_service") / "page" / "index.html").read_text("utf-8")

    @app.get("/", include_in_schema=False)
    async def explorer() -> HTMLResponse:
        return HTMLResponse(page)

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus_metrics() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        return problems.problem(from_validation(error.errors()))

    @app.exception_handler(HTTPException)
    async def no_route(http: Request, error: HTTPException) -> Response:
        code = "method_not_allowed" if error.status_code == 405 else "not_found"
        return problems.problem(
            WickgraphError(code, f"There is no {http.method} {http.url.path}. See /docs."),
            dict(error.headers or {}),
        )

    bodies: list[type[BaseModel]] = [
        GraphSpec,
        inference_protocol.InferRequest,
        *(operation.request for operation in OPERATIONS.values()),
    ]
    description_document = openapi.document(app, bodies)
    app.openapi = lambda: description_document  # type: ignore[method-assign]
    return app
