"""The path of a request: read, check, admit, run, and stop if its caller leaves or its time is up."""

import asyncio
import math
import re
import secrets
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakSet

import orjson
from starlette.requests import ClientDisconnect
from starlette.requests import Request as Http
from starlette.responses import Response

import wickgraph as wg
from wickgraph.hosting import describe
from wickgraph_service.api.exchange import Exchange
from wickgraph_service.api.job_routes import accepted, outcome_of, outcome_of_error
from wickgraph_service.api.uploads import Uploads
from wickgraph_service.logs import note
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.operations.evaluate import EvaluateRequest
from wickgraph_service.operations.evaluate_many import ManyRequest
from wickgraph_service.operations.operation import Cost
from wickgraph_service.scheduling import admission
from wickgraph_service.scheduling.batching import can_merge
from wickgraph_service.scheduling.engine import Engine, LocalEngine, work_pool
from wickgraph_service.scheduling.jobs import Jobs
from wickgraph_service.scheduling.memory import Pool
from wickgraph_service.scheduling.queues import LongQueue, Queue, Ticket, short_first
from wickgraph_service.scheduling.workers import Workers
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import GraphStore, Known
from wickgraph_service.storage.jobs import Outcome
from wickgraph_service.wire import large_json
from wickgraph_service.wire.fields import GraphRequest, GraphSpec, Request
from wickgraph_service.wire.json_text import Content, to_json, validate

T = TypeVar("T")

_SHARE_FOR_SEARCH = 0.8  # of the service's own limit; the rest is for finishing
_SECONDS_TO_FINISH = 1.5  # for a search, after its own limit
_SHORT_BODY = 1 << 20
_TRIFLING_BODY = 1 << 14
_LONG_TEXT = 4 << 20


class Call(NamedTuple):
    """What a route knows beside the body. Stored jobs hold it, so released names must keep their meaning."""

    protocol: str
    options: dict[str, Any]
    graph_bytes: int = 0  # in a job's request, before the body: the inline graphs that the body names by their ids


class Codec(NamedTuple):
    """How one request's body is read, and its reply written."""

    operation: str
    read: Callable[[bytes], Request]
    write: Callable[[Content], Response]


def json_response(reply: Any) -> Response:
    return Response(reply if isinstance(reply, bytes) else to_json(reply), media_type="application/json")


def _late() -> wg.LimitError:
    return wg.LimitError("time_limit", "The time limit passed. Allow more time or ask for less at once.")


async def _caller_leaves(http: Http) -> None:
    while (await http.receive())["type"] != "http.disconnect":
        pass


async def _in_time(ticket: Ticket, work: Coroutine[Any, Any, T]) -> T:
    """The work is told to stop once nobody waits for it. Reading the request may bring its deadline forward."""
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=min(max(ticket.seconds_left, 0), 0.25)))[0]:
            if ticket.seconds_left <= 0:
                raise _late()
        return task.result()
    finally:
        if task.cancel():
            ticket.cancel.set()


def _patience(http: Http) -> float | None:
    """How long the caller would wait before taking a job (RFC 7240). None if it wants the job at once."""
    preferences = ",".join(http.headers.getlist("prefer")).lower()
    if "respond-async" not in preferences:
        return math.inf
    wait = re.search(r'\bwait\s*=\s*"?([0-9]{1,6})', preferences)
    return float(wait[1]) if wait else None


def _parsed(settings: Settings, body: bytes) -> Any:
    admission.require(settings, "nesting", large_json.depth_of(body, settings.max_nesting), "The depth of the JSON")
    try:
        return large_json.parse(body)
    except wg.WickgraphError:
        raise
    except ValueError as error:
        raise wg.WickgraphError("invalid_json", f"The body is not JSON: {error}. See /docs for an example.") from None


class Dispatcher:
    def __init__(self, settings: Settings, engine: Engine | None, workers: Workers | None) -> None:
        memory = work_pool(settings)
        self.settings = settings
        self.workers = workers or Workers(settings)
        self.engine = engine or LocalEngine(settings, memory, self.workers)
        self.jobs = Jobs(settings, self._resume, outcome_of_error)
        self.protocols: dict[str, Callable[..., Codec]] = {}  # each takes a call's options
        self.store = GraphStore(settings.data_dir, settings.max_store_bytes, settings.max_memory_bytes // 16)
        self.hardware: Content = {}
        self.is_ready = False
        self._uploads = Uploads(settings, lambda: self.jobs.is_draining)
        self._replies = Pool("replies", settings.max_memory_bytes // 4)
        self._intake = Queue("intake", 8, settings, memory)
        self._build = LongQueue("build", 4, settings, memory)
        self._drawn: WeakSet[wg.Graph] = WeakSet()  # these know their embeddings

    async def close(self) -> None:
        await self.jobs.close()
        for part in (self.engine, self._intake, self._build, self.workers):
            part.close()

    def parse(self, body: bytes) -> Any:
        """The parser holds the GIL, so a long text goes to a worker."""
        if len(body) < _LONG_TEXT:
            return _parsed(self.settings, body)
        large_json.require_room(body)
        return self.workers.call(_parsed, self.settings, body)

    def build(self, spec: GraphSpec) -> wg.Graph:
        admission.admit_spec(self.settings, spec)
        graph = spec.to_graph()
        admission.admit_graph(self.settings, graph)
        return graph

    def _until_sent(self, http: Http, response: Response) -> Response:
        """Count a reply for as long as its caller takes to read it."""
        exchange: Exchange = http.state.exchange
        if (claim := self._replies.take(len(response.body))).size:
            exchange.held.callback(self._replies.release, claim)
            exchange.is_in_the_way = lambda: self._replies.is_wanted
        return response

    async def _start(
        self, http: Http, ticket: Ticket, work: Callable[[bytes], Coroutine[Any, Any, T]]
    ) -> "asyncio.Future[T]":
        body, claim = await self._uploads.read(http, ticket)
        task = asyncio.ensure_future(_in_time(ticket, work(body)))
        task.add_done_callback(lambda _: self._uploads.release(claim))
        return task

    async def _wait(
        self, http: Http, task: "asyncio.Future[Any]", seconds: float, *others: "asyncio.Future[Any]"
    ) -> None:
        leaving = asyncio.ensure_future(_caller_leaves(http))
        try:
            timeout = None if seconds == math.inf else seconds
            await asyncio.wait([task, leaving, *others], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            if leaving.done() and not task.done():
                raise ClientDisconnect
        except BaseException:
            task.cancel()
            raise
        finally:
            leaving.cancel()

    async def _read(self, ticket: Ticket, body: bytes, work: Callable[[bytes], T]) -> T:
        short = self._intake if len(body) <= _SHORT_BODY else None
        return await short_first(short, self._build, ticket, lambda: work(body))

    async def offload(self, http: Http, work: Callable[[bytes], Any]) -> Response:
        """Make a reply from the body, off the event loop. `work` gives its content, or JSON."""
        ticket = Ticket(time.monotonic() + self.settings.max_seconds)

        async def answer(body: bytes) -> Response:
            response = await self._read(ticket, body, lambda body: json_response(work(body)))
            self._replies.release(await self._replies.claim(len(response.body)))  # those that are not read make way
            return response

        task = await self._start(http, ticket, answer)
        await self._wait(http, task, math.inf)
        return self._until_sent(http, task.result())

    def _graph_of(self, request: Request) -> Known:
        if not isinstance(request, GraphRequest):
            return Known(secrets.token_hex(16), wg.Graph([]))  # by which any replica may take it
        graph = request.graph
        return self.store.get(graph) if isinstance(graph, str) else self.store.adopt(self.build(graph))

    def _admit_parts(self, request: ManyRequest) -> None:
        """All its graphs are held at once, so together they count as one."""
        admission.require(self.settings, "batch", request.row_count(), "The number of requests")
        edges = 0

        def admit(part: GraphRequest) -> wg.Graph:
            nonlocal edges
            graph = self._graph_of(part).graph
            total = edges + max(graph.edge_count, graph.vertex_count)
            admission.admit_size(self.settings, total, "requests: so far")
            edges = total
            return graph

        request.resolve(admit)

    def _admit(self, operation: str, request: Request, ticket: Ticket, arrival: float) -> tuple[Request, Known, Cost]:
        seconds, usual = (
            math.inf if request.time_limit is None else request.time_limit,
            OPERATIONS[operation].search_seconds,
        )
        if usual is not None:
            seconds = min(
                usual if request.time_limit is None else seconds, _SHARE_FOR_SEARCH * self.settings.max_seconds
            )
            request.time_limit = seconds
        ticket.deadline = min(ticket.deadline, arrival + seconds + _SECONDS_TO_FINISH * (usual is not None))
        with wg.limits(seconds=ticket.seconds_left):
            known = self._graph_of(request)
            if isinstance(request, ManyRequest):
                self._admit_parts(request)
            cost = OPERATIONS[operation].cost(request, known.graph)
        admission.admit_cost(self.settings, cost)
        return request, known, cost

    async def _take_in(
        self, call: Call, operation: str, read: Callable[[bytes], Request], body: bytes, ticket: Ticket, arrival: float
    ) -> tuple[Request, Known, Cost]:
        """Handing over to a thread takes longer than admitting a few rows for a small graph that has been drawn."""
        if call.protocol != "json" or operation != "evaluate" or len(body) > _TRIFLING_BODY:
            return await self._read(ticket, body, lambda body: self._admit(operation, read(body), ticket, arrival))
        request = read(body)
        admit = partial(self._admit, operation, request, ticket, arrival)
        if not (isinstance(request, EvaluateRequest) and can_merge(request) and isinstance(request.graph, str)):
            return await self._read(ticket, body, lambda _: admit())
        if (known := self.store.recent(request.graph)) and known.graph in self._drawn:
            with wg.limits(memory_bytes=self.settings.max_memory_bytes, max_genus=self.settings.max_genus):
                return admit()
        admitted = await self._read(ticket, body, lambda _: admit())
        if admitted[1].graph.edge_count <= _TRIFLING_BODY:
            self._drawn.add(admitted[1].graph)
        return admitted

    async def _answer(
        self, call: Call, body: bytes, ticket: Ticket, arrival: float, admitted: "asyncio.Future[None] | None" = None
    ) -> Response:
        operation, read, write = self.protocols[call.protocol](**call.options)
        request, known, cost = await self._take_in(call, operation, read, body, ticket, arrival)
        del body
        note(model=getattr(request, "model", None), rows=cost.rows)
        note(graph_id=known.id if isinstance(request, GraphRequest) else None)
        if admitted is not None:
            admitted.set_result(None)
        claim = await self._replies.claim(admission.bytes_of_reply(cost))
        try:
            if OPERATIONS[operation].search_seconds is not None:
                request.time_limit = max(0, arrival + (request.time_limit or 0) - time.monotonic())
            reply = {"graph_id": known.id} if isinstance(request, GraphRequest) else {}
            reply |= await self.engine.run(operation, request, known, ticket, cost)
            if cost.numbers < 20_000:  # it costs less to write than to hand to a thread
                return write(reply)
            return await self._intake.execute(ticket, lambda: write(reply))
        finally:
            self._replies.release(claim)

    def _for_a_job(self, call: Call, body: bytes) -> tuple[str, bytes]:
        """Only this server knows the graphs that came inline, so a job that names one keeps it too."""
        graphs = [describe(known.graph) for known in self.store.inline_graphs_named_in(body)]
        text = to_json(graphs) if graphs else b""
        fields = {"protocol": call.protocol, "options": call.options} | ({"graph_bytes": len(text)} if text else {})
        return orjson.dumps(fields).decode(), text + body

    def _restored(self, graph_bytes: int, request: bytes) -> bytes:
        for spec in orjson.loads(request[:graph_bytes]):
            self.store.adopt(self.build(validate(GraphSpec, spec)))
        return request[graph_bytes:]

    async def _resume(self, stored: str, request: Callable[[], Awaitable[bytes]], size: int, ticket: Ticket) -> Outcome:
        call, claim = Call(**orjson.loads(stored)), await self._uploads.claim(size)
        try:
            body = await request()
            if call.graph_bytes:
                body = await self._build.execute(ticket, partial(self._restored, call.graph_bytes, body))
            return outcome_of(await _in_time(ticket, self._answer(call, body, ticket, time.monotonic())))
        finally:
            self._uploads.release(claim)

    async def compute(self, http: Http, call: Call) -> Response:
        """Give the reply, or a job for it."""
        return self._until_sent(http, await self._reply_or_job(http, call))

    async def _reply_or_job(self, http: Http, call: Call) -> Response:
        if self.jobs.is_draining:
            raise wg.WickgraphError("not_ready", "The service is stopping. Try again after Retry-After seconds.")
        arrival, patience, admitted = time.monotonic(), _patience(http), asyncio.get_running_loop().create_future()
        ticket, bodies = Ticket(arrival + self.settings.max_seconds, is_watched=patience != math.inf), list[bytes]()

        def answer(body: bytes) -> Coroutine[Any, Any, Response]:
            bodies.extend([body] * ticket.is_watched)  # a job keeps it, to run again
            return self._answer(call, body, ticket, arrival, admitted)

        async def outcome() -> Outcome:
            return outcome_of(await task)

        task = await self._start(http, ticket, answer)
        await (self._wait(http, task, 1, admitted) if patience is None else self._wait(http, task, patience))
        if task.done() and (patience is not None or not admitted.done()):
            return task.result()
        refusal = wg.WickgraphError("overloaded", "There are too many jobs. Try again after Retry-After seconds.")
        if patience is None or not self.jobs.is_draining:  # a caller that would wait is answered before the end
            try:
                kept = await asyncio.to_thread(self._for_a_job, call, bodies.pop())
                if job := await self.jobs.keep(*kept, ticket, outcome):
                    return accepted(job)
            except wg.WickgraphError as error:
                refusal = error
        if patience is None:
            task.cancel()
            raise refusal
        await self._wait(http, task, math.inf)
        return task.result()
