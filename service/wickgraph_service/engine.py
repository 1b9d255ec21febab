"""Where admitted requests run. Each kind of work has its own threads, so that no kind starves another."""

from typing import Protocol

import numpy as np

import wickgraph as wg
from wickgraph_service import metrics, schemas, work
from wickgraph_service.admission import row_count
from wickgraph_service.batching import Batcher, can_merge
from wickgraph_service.lanes import Lane, Ticket
from wickgraph_service.settings import Settings

_QUICK_SECONDS = 0.05


class Engine(Protocol):
    async def run(
        self, job: str, request: schemas.Request, known: work.Known, ticket: Ticket, seconds: float
    ) -> work.Reply:
        """`seconds` is the predicted time."""

    async def warm_up(self, ticket: Ticket) -> None: ...

    def close(self) -> None: ...


class LocalEngine:
    def __init__(self, settings: Settings) -> None:
        self._merge = settings.batching
        self._lanes = {
            name: Lane(name, threads, settings) for name, threads in (("quick", 8), ("heavy", 6), ("search", 4))
        }
        self._batcher = Batcher(self._lanes["quick"])

    async def run(
        self, job: str, request: schemas.Request, known: work.Known, ticket: Ticket, seconds: float
    ) -> work.Reply:
        if isinstance(request, schemas.EvaluateRequest):
            if (
                seconds < _QUICK_SECONDS
                and can_merge(request)
                and (reply := await self._batcher.submit(request, known, ticket, self._merge))
            ):
                return reply
            metrics.batch_rows.observe(row_count(request))
        lane = self._lanes["search" if work.JOBS[job].has_best_effort else "heavy"]
        return await lane.run(ticket, lambda: work.JOBS[job].run(request, known.graph))

    async def warm_up(self, ticket: Ticket) -> None:
        """Load or compile the steps that nearly every graph uses."""
        model = wg.Ising(wg.Graph.lattice("square", (8, 8)))
        await self._lanes["heavy"].run(ticket, lambda: model.evaluate(np.ones(model.weight_count), ["grad"]))

    def close(self) -> None:
        for lane in self._lanes.values():
            lane.close()
