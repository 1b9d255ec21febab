"""Where admitted requests run. Each kind of work has its own queue, so that no kind starves another.

Only small evaluations in float64 are known to be short, and run in the server itself. All else goes to a worker.
"""

import time
from typing import Any, Protocol

import wickgraph as wg
from wickgraph.hosting import backend_name, device_names, limit_cache
from wickgraph_service import metrics
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.operations.evaluate import EvaluateRequest
from wickgraph_service.operations.operation import Cost
from wickgraph_service.scheduling.admission import bytes_for
from wickgraph_service.scheduling.batching import Batcher, can_merge
from wickgraph_service.scheduling.memory import Pool
from wickgraph_service.scheduling.queues import LongQueue, Queue, Ticket, short_first
from wickgraph_service.scheduling.worker_process import warm_up
from wickgraph_service.scheduling.workers import HAS_WORKERS, Workers
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.fields import GraphRequest, GraphSpec, Request
from wickgraph_service.wire.json_text import Content

_QUICK_SECONDS = 0.05
_MOST_EDGES_IN_THE_SERVER = 20_000


class Engine(Protocol):
    async def run(self, operation: str, request: Request, known: Known, ticket: Ticket, cost: Cost) -> Content: ...

    async def warm_up(self, ticket: Ticket) -> None: ...

    def close(self) -> None: ...


def work_pool(settings: Settings) -> Pool:
    limit_cache(settings.max_memory_bytes // 8)
    return Pool("work", settings.max_memory_bytes // 2)


def without_its_graph(request: Request, known: Known) -> Request:
    """The graph travels beside a request. All that an operation asks of the request is whether it gave a rotation."""
    if not isinstance(request, GraphRequest) or isinstance(request.graph, str):
        return request
    graph = known.id if request.graph.rotation is None else GraphSpec.model_construct(rotation=[])
    return request.model_copy(update={"graph": graph})


def _operate(operation: str, request: Request, graph: wg.Graph) -> Content:
    return OPERATIONS[operation].run(request, graph)


def _hardware() -> dict[str, Any]:
    return {"backend": backend_name(), "devices": device_names()}


def hardware_of(workers: Workers) -> dict[str, Any]:
    """Say what large batches run on. It fails if a GPU was asked for and is missing."""
    return workers.call(_hardware, wants_devices=True) if workers.has_devices else _hardware()


class LocalEngine:
    def __init__(self, settings: Settings, memory: Pool, workers: Workers) -> None:
        self._merge = settings.batching
        self._compiles_ahead = settings.compile_ahead
        self._workers = workers
        self._quick = Queue("quick", 8, settings, memory)
        self._heavy = LongQueue("heavy", 6, settings, memory)
        self._search = LongQueue("search", 4, settings, memory)
        self._batcher = Batcher(self._quick)

    async def run(self, operation: str, request: Request, known: Known, ticket: Ticket, cost: Cost) -> Content:
        is_short, is_search = cost.seconds < _QUICK_SECONDS, OPERATIONS[operation].search_seconds is not None
        if isinstance(request, EvaluateRequest):
            is_merged = is_short and can_merge(request) and known.graph.edge_count <= _MOST_EDGES_IN_THE_SERVER
            if is_merged and (reply := await self._batcher.submit(request, known, ticket, self._merge)):
                return reply
            metrics.batch_rows.observe(request.row_count())
        search_until = time.monotonic() + (request.time_limit or 0)
        request = without_its_graph(request, known)

        def work() -> Content:
            ticket.report(0)
            if is_search:  # the time that it has waited counts
                request.time_limit = max(0, search_until - time.monotonic())
            wants_devices = not (is_short or is_search)
            return self._workers.call(
                _operate, operation, request, known=known, wants_devices=wants_devices, has_helpers=is_search
            )

        short, long = self._quick if is_short else None, self._search if is_search else self._heavy
        return await short_first(short, long, ticket, work, bytes_for(known.graph))

    async def warm_up(self, ticket: Ticket) -> None:
        def work() -> None:
            self._workers.call(int)  # their template compiles, and the server then finds that code on the disk
            warm_up(self._compiles_ahead and not HAS_WORKERS)

        await self._heavy.run(ticket, work)

    def close(self) -> None:
        for queue in (self._quick, self._heavy, self._search):
            queue.close()
