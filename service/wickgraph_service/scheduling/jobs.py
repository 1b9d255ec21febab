"""Work that goes on after its request has been answered. Jobs are bounded in number and bytes, and expire."""

import asyncio
import math
import secrets
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import wickgraph as wg
from wickgraph.hosting import brief
from wickgraph_service import metrics
from wickgraph_service.scheduling.queues import Ticket
from wickgraph_service.settings import Settings


class Outcome(NamedTuple):
    """The reply that the request would have had."""

    status: int
    body: bytes
    headers: dict[str, str]


@dataclass
class Job:
    id: str
    ticket: Ticket
    task: "asyncio.Future[Any] | None"
    outcome: Outcome | wg.WickgraphError | None = None
    ended_at: float = math.inf
    was_seen: bool = False  # with its result

    @property
    def state(self) -> str:
        if self.task is not None:
            return "queued" if self.ticket.progress is None else "running"
        if self.outcome is None:
            return "cancelled"
        return "done" if isinstance(self.outcome, Outcome) and self.outcome.status == 200 else "failed"

    @property
    def size(self) -> int:
        return len(self.outcome.body) if isinstance(self.outcome, Outcome) else 0


class Jobs:
    """Call it from the event loop."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._jobs = settings, dict[str, Job]()
        self._most_bytes = min(settings.max_job_bytes, settings.max_memory_bytes // 4)

    def _drop(self, job_id: str) -> None:
        self._jobs.pop(job_id, None)
        metrics.jobs.set(len(self._jobs))

    def make_room(self, count: int, size: int) -> bool:
        """Jobs that have been seen to end go first. The others stay until they expire."""

        def fits() -> bool:
            used = sum(job.size for job in self._jobs.values())
            return len(self._jobs) + count <= self._settings.max_jobs and used + size <= self._most_bytes

        for job in sorted((job for job in self._jobs.values() if job.was_seen), key=lambda job: job.ended_at):
            if fits():
                break
            self._drop(job.id)
        return fits()

    def _end(self, job: Job, task: "asyncio.Future[Outcome]") -> None:
        outcome = None if task.cancelled() else task.result()
        if job.task is not None and outcome is not None:
            message = (
                "The result does not fit among those that are kept. Ask for less, or raise WICKGRAPH_MAX_JOB_BYTES."
            )
            job.outcome = outcome if self.make_room(0, len(outcome.body)) else wg.LimitError("memory_limit", message)
        job.task, job.ended_at = None, time.monotonic()
        asyncio.get_running_loop().call_later(self._settings.job_expiry_seconds, self._drop, job.id)

    def keep(self, ticket: Ticket, task: "asyncio.Future[Outcome]") -> Job:
        job = Job(secrets.token_hex(16), ticket, task)
        self._jobs[job.id] = job
        metrics.jobs.set(len(self._jobs))
        task.add_done_callback(lambda _: self._end(job, task))
        return job

    def get(self, job_id: str) -> Job:
        if job_id not in self._jobs:
            raise wg.WickgraphError(
                "unknown_job", f"No job has the id {brief(job_id)}. It may have expired; send the request again."
            )
        return self._jobs[job_id]

    def cancel(self, job_id: str) -> Job:
        """One that has ended is forgotten."""
        job = self.get(job_id)
        if job.task is None:
            self._drop(job_id)
        else:
            job.task.cancel()
            job.ticket.cancel.set()
            job.task, job.was_seen = None, True
        return job

    def close(self) -> None:
        for job_id in list(self._jobs):
            self.cancel(job_id)
