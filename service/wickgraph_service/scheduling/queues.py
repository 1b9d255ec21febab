"""Bounded queues of threads, so that computation never runs on the event loop."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

import wickgraph as wg
from wickgraph.hosting import changed, checkpoint, on_host
from wickgraph_service import metrics
from wickgraph_service.scheduling.memory import Claim, NoRoom, Pool
from wickgraph_service.scheduling.workers import HAS_WORKERS
from wickgraph_service.settings import Settings

T = TypeVar("T")

SHORT_SECONDS = 0.3  # after which work that was predicted to be short makes way
_SECONDS_ON_A_SIDING = 15
_BYTES_PER_DECLARED_BYTE = 2  # the library declares one allocation at a time, for one thread


@dataclass
class Ticket:
    """One request's claim on the service. `cancel` is set when nobody waits for it any more."""

    deadline: float
    cancel: threading.Event = field(default_factory=threading.Event)
    progress: float | None = None  # once it runs; followed only for jobs
    is_watched: bool = False

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def report(self, fraction: float) -> None:
        self.progress = max(self.progress or 0, min(fraction, 0.99))


class Queue:
    def __init__(self, name: str, threads: int, settings: Settings, memory: Pool) -> None:
        self._name, self._threads, self._settings, self._memory = name, threads, settings, memory
        self._pool = ThreadPoolExecutor(threads, f"wickgraph-{name}")
        self._held, self._depth, self._running = 0, metrics.queue_depth.labels(name), metrics.running.labels(name)

    @property
    def has_free_thread(self) -> bool:
        return self._held < self._threads

    def _hold(self, change: int) -> None:
        self._held += change
        self._depth.inc(change)

    @contextmanager
    def place(self) -> Iterator[None]:
        """Hold a place in the queue. Call it from the event loop."""
        if self._held >= self._settings.max_queue:
            raise wg.WickgraphError(
                "overloaded", f"The {self._name} queue is full. Try again after Retry-After seconds."
            )
        self._hold(1)
        try:
            yield
        finally:
            self._hold(-1)

    def _within_limits(self, ticket: Ticket, work: Callable[[], T], claim: Claim, base: int, seconds: float) -> T:
        def grow(needed: int) -> None:
            if not self._memory.try_to_grow(claim, size := base + _BYTES_PER_DECLARED_BYTE * needed):
                raise NoRoom(size)

        settings, progress = self._settings, ticket.report if ticket.is_watched else None
        limits = {
            "max_bits": settings.max_bits,
            "max_genus": settings.max_genus,
            "memory_bytes": settings.max_memory_bytes,
        }
        deadline = min(ticket.deadline, time.monotonic() + seconds)
        with (
            self._running.track_inprogress(),
            on_host(HAS_WORKERS),  # a worker owns the devices
            changed(deadline=deadline, cancel=ticket.cancel, progress=progress, on_memory=grow, **limits),
        ):
            checkpoint()
            return work()

    def _abandoned(self, claim: Claim) -> None:
        self._memory.release(claim)
        self._hold(-1)

    async def execute(self, ticket: Ticket, work: Callable[[], T], base: int = 0, seconds: float = math.inf) -> T:
        """`base` is the memory that the work needs beside what the library declares."""
        loop, size = asyncio.get_running_loop(), base
        while True:
            claim = await self._memory.claim(size)
            future = self._pool.submit(self._within_limits, ticket, work, claim, base, seconds)
            try:
                return await asyncio.wrap_future(future)
            except NoRoom as growth:
                size = growth.size
            finally:
                if future.done():
                    self._memory.release(claim)
                else:  # its place and its memory stay taken until its thread has really stopped
                    self._hold(1)

                    def when_stopped(_: object, claim: Claim = claim) -> None:
                        with suppress(RuntimeError):  # the loop has closed
                            loop.call_soon_threadsafe(self._abandoned, claim)

                    future.add_done_callback(when_stopped)

    async def run(self, ticket: Ticket, work: Callable[[], T], base: int = 0, seconds: float = math.inf) -> T:
        with self.place():
            return await self.execute(ticket, work, base, seconds)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class LongQueue(Queue):
    """Its work may never end, so work that was predicted to be short gets threads of its own beside it."""

    def __init__(self, name: str, threads: int, settings: Settings, memory: Pool) -> None:
        super().__init__(name, threads, settings, memory)
        self.siding = Queue(f"{name}_siding", 2, settings, memory)

    def close(self) -> None:
        super().close()
        self.siding.close()


def _may_fit_in_more_time(error: wg.LimitError, ticket: Ticket) -> bool:
    """The library also refuses, before it starts, a method that would outlast what is left of a short turn."""
    if error.code == "cost_limit":
        return bool(error.details.get("predicted_seconds", 0) < ticket.seconds_left)
    return error.code == "time_limit" and ticket.seconds_left > 0


async def short_first(short: Queue | None, long: LongQueue, ticket: Ticket, work: Callable[[], T], base: int = 0) -> T:
    """Work that outlasts its prediction starts again among the long work. What it has set up stays cached.

    If it would have to wait there, it first gets a longer try, since the long work itself may have slowed it.
    """
    for queue, seconds in ((short, SHORT_SECONDS), (long.siding, _SECONDS_ON_A_SIDING)) if short else ():
        try:
            return await queue.run(ticket, work, base, seconds)
        except wg.LimitError as error:
            if not _may_fit_in_more_time(error, ticket):
                raise
        ticket.progress = None
        if long.has_free_thread:
            break
    return await long.run(ticket, work, base)
