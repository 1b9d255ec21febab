"""Work that goes on after its request has been answered. Jobs are bounded in number and bytes, and expire."""

import asyncio
import itertools
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import wickgraph as wg
from wickgraph.hosting import brief
from wickgraph_service import metrics
from wickgraph_service.logs import log
from wickgraph_service.scheduling.queues import Ticket
from wickgraph_service.settings import Settings
from wickgraph_service.storage.jobs import ACTIVE, Job, JobStore, Outcome

T = TypeVar("T")

_TICK_SECONDS = 0.2
_FOLLOWED_SECONDS = 2  # after the last question about a job, its caller is taken to have stopped waiting
_MOST_CUTS = 1  # a job that is cut off again may be what ends its servers
_TOO_LARGE = "The result does not fit among those that are kept. Ask for less, or raise WICKGRAPH_MAX_JOB_BYTES."
_CUT_OFF = "The server that ran this job was stopped, and the job cannot run again. Send the request again."

Resume = Callable[[str, Callable[[], Awaitable[bytes]], int, Ticket], Awaitable[Outcome]]
"""Runs a job again from its call, a function that fetches its request, and that request's size."""


class _Running(NamedTuple):
    ticket: Ticket
    task: "asyncio.Future[Outcome]"

    def stop(self) -> None:
        self.task.cancel()
        self.ticket.cancel.set()


class Jobs:
    """This server's part in the jobs of its data folder. Call it from the event loop."""

    def __init__(self, settings: Settings, resume: Resume, as_outcome: Callable[[Exception], Outcome]) -> None:
        most_bytes = min(settings.max_job_bytes, settings.max_memory_bytes // 4)
        self._store = JobStore(settings.data_dir, settings.max_jobs, most_bytes, settings.job_expiry_seconds)
        self._seconds, self._resume, self._as_outcome = settings.max_seconds, resume, as_outcome
        self._thread = ThreadPoolExecutor(1, "wickgraph-jobs")
        self._running: dict[str, _Running] = {}
        self._followed: dict[str, float] = {}  # when a caller last asked about a job that ran here
        self._keepers: set[asyncio.Task[None]] = set()
        self.is_draining = False

    async def _stored(self, method: Callable[..., T], *arguments: Any) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, method, *arguments)
        except (sqlite3.Error, OSError) as error:
            message = f"The jobs cannot be read or changed: {error}. Free space or fix WICKGRAPH_DATA_DIR."
            raise wg.WickgraphError("storage_failed", message) from None

    async def _keep_outcome(self, job_id: str, task: "asyncio.Future[Outcome]") -> None:
        await asyncio.wait([task])
        failure: Exception | None = None
        if not task.cancelled():
            try:
                if not await self._stored(self._store.finish, job_id, task.result()):
                    failure = wg.LimitError("memory_limit", _TOO_LARGE)
            except Exception as error:
                failure = error
        outcome = failure and self._as_outcome(failure)
        while outcome:  # a full disk may have room later
            with suppress(wg.WickgraphError):
                await self._stored(self._store.finish, job_id, outcome, False)
                break
            await asyncio.sleep(1)
        self._running.pop(job_id, None)

    def _follow(self, job_id: str, ticket: Ticket, task: "asyncio.Future[Outcome]") -> None:
        self._running[job_id] = _Running(ticket, task)
        self._keepers.add(keeper := asyncio.create_task(self._keep_outcome(job_id, task)))
        keeper.add_done_callback(self._keepers.discard)

    def _as_now(self, job: Job) -> Job:
        """The store hears of progress only now and then."""
        own = self._running.get(job.id)
        if own is None or job.state not in ACTIVE:
            return job
        return job.at(own.ticket.progress)

    async def keep(
        self, call: str, request: bytes, ticket: Ticket, outcome: Callable[[], Awaitable[Outcome]]
    ) -> Job | None:
        """Turn running work into a job, unless there are too many."""
        if (job := await self._stored(self._store.add, call, request, ticket.seconds_left)) is None:
            return None
        self._follow(job.id, ticket, asyncio.ensure_future(outcome()))
        self._followed[job.id] = time.monotonic()
        metrics.jobs.inc()
        return self._as_now(job)

    async def _found(self, method: Callable[[str], Job | None], job_id: str) -> Job:
        if (job := await self._stored(method, job_id)) is None:
            message = f"No job has the id {brief(job_id)}. It may have expired; send the request again."
            raise wg.WickgraphError("unknown_job", message)
        return job

    async def get(self, job_id: str) -> Job:
        if job_id in self._running or job_id in self._followed:
            self._followed[job_id] = time.monotonic()
        job = await self._found(self._store.get, job_id)
        if (now := self._as_now(job)).state != job.state:  # what a caller has been told must outlive a kill
            with suppress(wg.WickgraphError):
                await self._report()
        return now

    async def _pieces(self, job: Job) -> AsyncIterator[bytes]:
        for number in itertools.count():
            if not (piece := await self._stored(self._store.piece, job.id, number)):
                return
            yield piece

    async def reply_of(self, job: Job) -> AsyncIterator[bytes]:
        """The body of an ended job's reply, in pieces."""
        self._followed.pop(job.id, None)
        size = 0
        async for piece in self._pieces(job):
            if (size := size + len(piece)) >= job.size:  # now, since a caller may close once it has the last byte
                with suppress(wg.WickgraphError):
                    await self._stored(self._store.mark_seen, job.id)
            yield piece
        if size < job.size:
            raise ConnectionAbortedError("The job was forgotten while its reply was being sent.")

    async def cancel(self, job_id: str) -> Job:
        """One that has ended is forgotten. Another server stops its own at its next tick."""
        job = await self._found(self._store.cancel, job_id)
        self._followed.pop(job_id, None)
        if job_id in self._running:
            self._running[job_id].stop()
        return job

    async def _run_again(self, job: Job, ticket: Ticket) -> Outcome:
        async def request() -> bytes:
            body = await asyncio.to_thread(b"".join, [piece async for piece in self._pieces(job)])
            if len(body) < job.size:  # it has made way for a reply meanwhile
                raise wg.WickgraphError("job_interrupted", _CUT_OFF)
            return body

        if job.call is None or job.cuts > _MOST_CUTS:
            raise wg.WickgraphError("job_interrupted", _CUT_OFF)
        return await self._resume(job.call, request, job.size, ticket)

    async def _report(self) -> None:
        """Tell the store how far this server's jobs are, and stop those that have been cancelled."""
        progress = {job_id: own.ticket.progress for job_id, own in self._running.items()}
        for job_id in (progress.keys() - await self._stored(self._store.report, progress)) & self._running.keys():
            self._running[job_id].stop()

    async def _tick(self, may_adopt: bool) -> None:
        metrics.jobs.set(await self._stored(self._store.count))  # first, as that frees a full disk
        await self._report()
        while may_adopt and not self.is_draining and (job := await self._stored(self._store.adopt, self._seconds)):
            ticket = Ticket(time.monotonic() + self._seconds, is_watched=True)
            self._follow(job.id, ticket, asyncio.ensure_future(self._run_again(job, ticket)))
        self._followed = {
            job_id: at for job_id, at in self._followed.items() if time.monotonic() < at + _FOLLOWED_SECONDS
        }

    async def attend(self, is_ready: Callable[[], bool]) -> None:
        """For as long as the server runs: share progress, obey cancellations, and take over jobs that were cut off."""
        while True:
            try:
                await self._tick(is_ready())
            except wg.WickgraphError as error:
                log(logging.ERROR, event="jobs_unavailable", detail=str(error))
                await asyncio.sleep(5)
            await asyncio.sleep(_TICK_SECONDS)

    @property
    def has_followers(self) -> bool:
        """Whether a caller is waiting here for a job that this server has run."""
        return any(time.monotonic() < at + _FOLLOWED_SECONDS for at in self._followed.values())

    async def close(self) -> None:
        """Replies that are ready are kept, and unfinished jobs are handed back."""
        for own in self._running.values():
            own.stop()
        if self._keepers:
            await asyncio.wait(self._keepers, timeout=30)
        await self._stored(self._store.close)
        self._thread.shutdown()
