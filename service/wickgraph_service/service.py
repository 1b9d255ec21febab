"""The path of a request: read, check, admit, run, and stop if its caller leaves or its time is up."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pydantic_core import from_json
from starlette.requests import Request

import wickgraph as wg
from wickgraph_service import admission, schemas, work
from wickgraph_service.engine import Engine
from wickgraph_service.lanes import Lane, Ticket
from wickgraph_service.settings import Settings
from wickgraph_service.store import GraphStore

T = TypeVar("T")

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')
_SHARE_FOR_SEARCH = 0.8  # of the service's own limit; the rest is for finishing


def _depth(body: bytes) -> int:
    opens = np.frombuffer(body.translate(None, _NOT_BRACKETS), np.int8) & 2  # set in [ and {, clear in ] and }
    return int(np.cumsum(opens - 1, dtype=np.int32).max(initial=0))


async def _caller_leaves(http: Request) -> None:
    while (await http.receive())["type"] != "http.disconnect":
        pass


class Service:
    def __init__(self, settings: Settings, engine: Engine) -> None:
        self.settings, self.engine = settings, engine
        self.store = GraphStore(settings.data_dir, settings.max_store_bytes)
        self.intake = Lane("intake", 8, settings)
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

    def build(self, spec: schemas.GraphSpec) -> wg.Graph:
        admission.admit_spec(self.settings, spec)
        graph = work.build_graph(spec)
        admission.admit_graph(self.settings, graph)
        return graph

    async def attended(self, http: Request, ticket: Ticket, task: Awaitable[T]) -> T:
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

    async def offload(self, http: Request, task: Callable[[bytes], T]) -> T:
        """Do something with the body, off the event loop."""
        with self.intake.place():
            ticket = self.ticket()
            try:
                body = await asyncio.wait_for(http.body(), ticket.seconds_left)
            except TimeoutError:
                raise wg.LimitError("time_limit", "The body did not arrive in time. Send it faster.") from None
            return await self.attended(http, ticket, self.intake.execute(ticket, lambda: task(body)))

    async def compute(self, http: Request, job: str, read: Callable[[bytes], schemas.Request]) -> work.Reply:
        def admit(body: bytes) -> tuple[schemas.Request, work.Known, float]:
            request = read(body)
            known = (
                self.store.get(request.graph)
                if isinstance(request.graph, str)
                else self.store.adopt(self.build(request.graph))
            )
            return request, known, admission.admit_request(self.settings, request, known.graph)

        ticket = self.ticket()
        request, known, seconds = await self.offload(http, admit)
        if work.JOBS[job].has_best_effort:
            usual = 60 if job == "bound" else np.inf
            request.time_limit = min(
                usual if request.time_limit is None else request.time_limit,
                _SHARE_FOR_SEARCH * ticket.seconds_left,
            )
        elif request.time_limit is not None:
            ticket = replace(ticket, deadline=min(ticket.deadline, time.monotonic() + request.time_limit))
        return {"graph_id": known.id} | await self.attended(
            http, ticket, self.engine.run(job, request, known, ticket, seconds)
        )

    async def encode(self, reply: work.Reply, encoder: Callable[[work.Reply], T]) -> T:
        """A small reply costs less to write than to hand to a thread."""
        if sum(getattr(value, "size", 0) for value in reply.values()) < 20_000:
            return encoder(reply)
        return await self.intake.execute(self.ticket(), lambda: encoder(reply))
