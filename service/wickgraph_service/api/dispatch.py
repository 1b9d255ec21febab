"""The path of a request: read, check, admit, run, and stop if its caller leaves or its time is up."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pydantic_core import from_json
from starlette.requests import Request as Http
from starlette.responses import Response

import wickgraph as wg
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.scheduling import admission
from wickgraph_service.scheduling.engine import Engine
from wickgraph_service.scheduling.queues import Queue, Ticket
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import GraphStore, Known
from wickgraph_service.wire.fields import GraphSpec, Request
from wickgraph_service.wire.json_text import Content, to_json

T = TypeVar("T")

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')
_SHARE_FOR_SEARCH = 0.8  # of the service's own limit; the rest is for finishing


def _depth(body: bytes) -> int:
    opens = np.frombuffer(body.translate(None, _NOT_BRACKETS), np.int8) & 2  # set in [ and {, clear in ] and }
    return int(np.cumsum(opens - 1, dtype=np.int32).max(initial=0))


async def _caller_leaves(http: Http) -> None:
    while (await http.receive())["type"] != "http.disconnect":
        pass


def json_response(reply: Any) -> Response:
    return Response(to_json(reply), media_type="application/json")


class Dispatcher:
    def __init__(self, settings: Settings, engine: Engine) -> None:
        self.settings, self.engine = settings, engine
        self.store = GraphStore(settings.data_dir, settings.max_store_bytes)
        self.intake = Queue("intake", 8, settings)
        self.is_ready = False

    def ticket(self) -> Ticket:
        return Ticket(time.monotonic() + self.settings.max_seconds)

    def parse(self, body: bytes) -> Any:
        if _depth(body) > self.settings.max_nesting:  # brackets inside labels do not count
            admission.require(self.settings, "nesting", _depth(_STRING.sub(b"", body)), "The depth of the JSON")
        try:
            return from_json(body.removeprefix(b"\xef\xbb\xbf"))
        except ValueError as error:
            raise wg.WickgraphError(
                "invalid_json", f"The body is not JSON: {error}. See /docs for an example."
            ) from None

    def build(self, spec: GraphSpec) -> wg.Graph:
        admission.admit_spec(self.settings, spec)
        graph = spec.to_graph()
        admission.admit_graph(self.settings, graph)
        return graph

    async def attended(self, http: Http, ticket: Ticket, task: Awaitable[T]) -> T:
        """The task's result, unless the caller leaves or the deadline passes first. Then the work is told to stop."""
        working, leaving = asyncio.ensure_future(task), asyncio.ensure_future(_caller_leaves(http))
        try:
            await asyncio.wait(
                [working, leaving], timeout=max(0, ticket.seconds_left), return_when=asyncio.FIRST_COMPLETED
            )
            if working.done():
                return working.result()
            if leaving.done():
                raise wg.LimitError("cancelled", "The caller left before the answer was ready.")
            raise wg.LimitError("time_limit", "The time limit passed. Allow more time or ask for less at once.")
        finally:
            if not working.done():
                ticket.cancel.set()
            working.cancel()
            leaving.cancel()

    async def offload(self, http: Http, task: Callable[[bytes], T]) -> T:
        """Do something with the body, off the event loop."""
        with self.intake.place():
            ticket = self.ticket()
            try:
                body = await asyncio.wait_for(http.body(), ticket.seconds_left)
            except TimeoutError:
                raise wg.LimitError("time_limit", "The body did not arrive in time. Send it faster.") from None
            return await self.attended(http, ticket, self.intake.execute(ticket, lambda: task(body)))

    async def compute(self, http: Http, operation: str, read: Callable[[bytes], Request]) -> Content:
        def admit(body: bytes) -> tuple[Request, Known, float]:
            request = read(body)
            known = (
                self.store.get(request.graph)
                if isinstance(request.graph, str)
                else self.store.adopt(self.build(request.graph))
            )
            cost = OPERATIONS[operation].cost(request, known.graph)
            admission.admit_cost(self.settings, cost)
            return request, known, cost.seconds

        ticket = self.ticket()
        request, known, seconds = await self.offload(http, admit)
        if (usual := OPERATIONS[operation].search_seconds) is not None:
            request.time_limit = min(
                usual if request.time_limit is None else request.time_limit,
                _SHARE_FOR_SEARCH * ticket.seconds_left,
            )
        elif request.time_limit is not None:
            ticket = replace(ticket, deadline=min(ticket.deadline, time.monotonic() + request.time_limit))
        return {"graph_id": known.id} | await self.attended(
            http, ticket, self.engine.run(operation, request, known, ticket, seconds)
        )

    async def encode(self, reply: Content, encoder: Callable[[Content], T]) -> T:
        """A small reply costs less to write than to hand to a thread."""
        if sum(getattr(value, "size", 0) for value in reply.values()) < 20_000:
            return encoder(reply)
        return await self.intake.execute(self.ticket(), lambda: encoder(reply))
