"""Bounded queues of threads, so that computation never runs on the event loop."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import wickgraph as wg
from wickgraph.hosting import checkpoint
from wickgraph_service import metrics
from wickgraph_service.settings import Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Ticket:
    """One request's claim on the service. `cancel` is set when its caller leaves."""

    deadline: float
    cancel: threading.Event = field(default_factory=threading.Event)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()


class Queue:
    def __init__(self, name: str, threads: int, settings: Settings) -> None:
        self._name, self._settings = name, settings
        self._pool = ThreadPoolExecutor(threads, f"wickgraph-{name}")
        self._held = 0

    @contextmanager
    def place(self) -> Iterator[None]:
        """Hold a place in the queue. Call it from the event loop."""
        if self._held >= self._settings.max_queue:
            raise wg.WickgraphError(
                "overloaded", f"The {self._name} queue is full. Try again after Retry-After seconds."
            )
        self._held += 1
        try:
            with metrics.queue_depth.labels(self._name).track_inprogress():
                yield
        finally:
            self._held -= 1

    async def execute(self, ticket: Ticket, work: Callable[[], T]) -> T:
        settings = self._settings

        def within_limits() -> T:
            with wg.limits(
                seconds=ticket.seconds_left,
                cancel=ticket.cancel,
                max_bits=settings.max_bits,
                max_genus=settings.max_genus,
                memory_bytes=settings.max_memory_bytes,
            ):
                checkpoint()
                return work()

        return await asyncio.get_running_loop().run_in_executor(self._pool, within_limits)

    async def run(self, ticket: Ticket, work: Callable[[], T]) -> T:
        with self.place():
            return await self.execute(ticket, work)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
