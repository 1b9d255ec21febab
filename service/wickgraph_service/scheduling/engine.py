"""Where admitted requests run. Each kind of work has its own threads, so that no kind starves another."""

from functools import partial
from typing import Protocol

import numpy as np

import wickgraph as wg
from wickgraph_service import metrics
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.operations.evaluate import EvaluateRequest
from wickgraph_service.scheduling.batching import Batcher, can_merge
from wickgraph_service.scheduling.queues import Queue, Ticket
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.fields import Request
from wickgraph_service.wire.json_text import Content

_QUICK_SECONDS = 0.05


class Engine(Protocol):
    async def run(self, operation: str, request: Request, known: Known, ticket: Ticket, seconds: float) -> Content:
        """`seconds` is the predicted time."""

    async def warm_up(self, ticket: Ticket) -> None: ...

    def close(self) -> None: ...


class LocalEngine:
    def __init__(self, settings: Settings) -> None:
        self._merge = settings.batching
        self._queues = {
            name: Queue(name, threads, settings) for name, threads in (("quick", 8), ("heavy", 6), ("search", 4))
        }
        self._batcher = Batcher(self._queues["quick"])

    async def run(self, operation: str, request: Request, known: Known, ticket: Ticket, seconds: float) -> Content:
        if isinstance(request, EvaluateRequest):
            if (
                seconds < _QUICK_SECONDS
                and can_merge(request)
                and (reply := await self._batcher.submit(request, known, ticket, self._merge))
            ):
                return reply
            metrics.batch_rows.observe(request.row_count())
        queue = self._queues["heavy" if OPERATIONS[operation].search_seconds is None else "search"]
        return await queue.run(ticket, partial(OPERATIONS[operation].run, request, known.graph))

    async def warm_up(self, ticket: Ticket) -> None:
        """Load or compile the sweep."""
        model = wg.Ising(wg.Graph.lattice("square", (8, 8)))
        await self._queues["heavy"].run(ticket, lambda: model.evaluate(np.ones(model.weight_count), ["grad"]))

    def close(self) -> None:
        for queue in self._queues.values():
            queue.close()
