"""Jobs in the SQLite file `jobs.sqlite3`, which all servers on one data folder share.

A job holds its request until it ends, and its reply from then on. Each server keeps a lock on `servers/<name>.lock`.
The system releases that lock however the process ends, which tells the other servers that its jobs were cut off.
"""

import functools
import json
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar, cast

from filelock import FileLock, Timeout

from wickgraph_service.storage.job_file import JobFile, warn_of_memory

P = ParamSpec("P")
T = TypeVar("T")

ACTIVE = ("queued", "running")

_PIECE_BYTES = 1 << 20


class Outcome(NamedTuple):
    """The reply that the request would have had."""

    status: int
    body: bytes
    headers: dict[str, str]


class Job(NamedTuple):
    """A row of the table `jobs`."""

    id: str
    state: str
    progress: float
    owner: str | None  # the server that runs it; None once it has ended or has been handed back
    cuts: int  # how often its server died while it ran
    call: str | None  # how to read its request, if that is kept
    status: int | None  # of the reply
    headers: str | None  # of the reply, as JSON
    size: int  # the bytes that count against the limit
    was_seen: bool  # with its result
    expires_at: float  # in seconds since the epoch

    def at(self, progress: float | None) -> "Job":
        """This job with the progress of its work, which is None while that waits in a queue."""
        return self._replace(state="queued" if progress is None else "running", progress=progress or 0)


def _on_the_file(frees_room: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def decorate(method: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(method)
        def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
            return cast(JobStore, arguments[0]).file.use(lambda: method(*arguments, **keywords), frees_room)

        return guarded

    return decorate


class JobStore:
    """Call it from one thread at a time."""

    def __init__(self, data_dir: Path, most_jobs: int, most_bytes: int, expiry_seconds: float) -> None:
        self._most_jobs, self._most_bytes, self._expiry_seconds = most_jobs, most_bytes, expiry_seconds
        self._servers, self._name = data_dir / "servers", secrets.token_hex(8)
        self._presence = self._lock_of(self._name)
        self._own: dict[str, Job] = {}  # this server's active jobs, which outlive the file
        path: Path | None = data_dir / "jobs.sqlite3"
        try:
            self._show_presence()
            for lock in self._servers.glob("*.lock"):
                self._is_alive(lock.stem)  # which removes the lock of a server that has gone
        except OSError as error:
            warn_of_memory(error)
            path = None
        self.file = JobFile(path, self._enter_own_jobs)

    @property
    def _database(self) -> sqlite3.Connection:
        return self.file.database

    def _show_presence(self) -> None:
        """The lock's file may have been deleted, with the folder or by a server that started at the same time."""
        if not Path(self._presence.lock_file).exists():
            self._servers.mkdir(parents=True, exist_ok=True)
            self._presence.release(force=True)
            self._presence.acquire(timeout=5)

    def _enter(self, job: Job) -> None:
        self._database.execute(f"INSERT OR IGNORE INTO jobs VALUES ({', '.join('?' * len(job))})", job)

    def _enter_own_jobs(self) -> None:
        for job in self._own.values():
            self._enter(job._replace(call=None, size=0))

    def _lock_of(self, server: str) -> FileLock:
        return FileLock(self._servers / f"{server}.lock", timeout=0, thread_local=False)

    def _is_alive(self, server: str | None) -> bool:
        if server is None or server == self._name:
            return server is not None
        try:
            self._leave(self._lock_of(server).acquire().lock)
        except Timeout:
            return True
        return False

    @staticmethod
    def _leave(lock: FileLock) -> None:
        lock.release()
        with suppress(OSError):
            Path(lock.lock_file).unlink()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._database.execute("BEGIN IMMEDIATE")
        with self._database:
            yield

    def _select(self, condition: str, *values: object) -> list[Job]:
        return list(map(Job._make, self._database.execute(f"SELECT * FROM jobs WHERE {condition}", values)))

    def _update(self, job_id: str, **columns: object) -> None:
        assignments = ", ".join(f"{name} = ?" for name in columns)
        self._database.execute(f"UPDATE jobs SET {assignments} WHERE id = ?", (*columns.values(), job_id))

    def _hold(self, job_id: str, data: bytes) -> None:
        starts, view = enumerate(range(0, len(data), _PIECE_BYTES)), memoryview(data)
        self._database.execute("DELETE FROM pieces WHERE job = ?", (job_id,))
        self._database.executemany(
            "INSERT INTO pieces VALUES (?, ?, ?)",
            ((job_id, number, view[at : at + _PIECE_BYTES]) for number, at in starts),
        )

    def _fits(self, count: int, size: int) -> bool:
        held, used = self._database.execute("SELECT COUNT(*), TOTAL(size) FROM jobs").fetchone()
        return bool(held + count <= self._most_jobs or count == 0) and bool(
            used + size <= self._most_bytes or size == 0
        )

    def _make_room(self, count: int, size: int) -> bool:
        """Jobs that have been seen to end go first. The others stay until they expire."""
        self._database.execute("DELETE FROM jobs WHERE expires_at < ?", (time.time(),))
        for job in self._select("was_seen ORDER BY expires_at") if size <= self._most_bytes else ():
            if not self._fits(count, size):
                self._forget(job.id)
        return self._fits(count, size)

    def _end(self, job_id: str, **columns: object) -> None:
        self._update(job_id, owner=None, call=None, expires_at=time.time() + self._expiry_seconds, **columns)

    @_on_the_file()
    def add(self, call: str, request: bytes, seconds: float) -> Job | None:
        """Enter a job of this server's that may run for so long. A request that does not fit is not kept."""
        with self._transaction():
            if not self._make_room(1, 0):
                return None
            kept = request if self._fits(0, len(request)) else b""
            job = Job(
                id=secrets.token_hex(16),
                state="queued",
                progress=0,
                owner=self._name,
                cuts=0,
                call=call if kept else None,
                status=None,
                headers=None,
                size=len(kept),
                was_seen=False,
                expires_at=time.time() + seconds + self._expiry_seconds,
            )
            self._enter(job)
            self._hold(job.id, kept)
        self._own[job.id] = job
        return job

    def finish(self, job_id: str, outcome: Outcome, is_counted: bool = True) -> bool:
        """Keep the reply of a job that has not been cancelled. False if there is no room for it.

        A failure is small and is not counted, and may take the reserve of a full disk.
        """
        size = len(outcome.body) * is_counted
        return self.file.use(lambda: self._finish(job_id, outcome, size), frees_room=not is_counted)

    def _finish(self, job_id: str, outcome: Outcome, size: int) -> bool:
        with self._transaction():
            if not self._select("id = ? AND owner = ?", job_id, self._name):
                return True
            self._update(job_id, size=0, call=None)
            for job in self._select("call IS NOT NULL") if size <= self._most_bytes else ():
                if not self._make_room(0, size):  # a reply matters more than the chance to run a request again
                    self._update(job.id, size=0, call=None)
                    self._hold(job.id, b"")
            if not self._make_room(0, size):
                return False
            self._hold(job_id, outcome.body)
            self._end(
                job_id,
                state="done" if outcome.status == 200 else "failed",
                status=outcome.status,
                headers=json.dumps(outcome.headers),
                size=size,
            )
        return True

    @_on_the_file()
    def get(self, job_id: str) -> Job | None:
        """One whose server has gone is waiting for another."""
        job = self._current(job_id)
        return job.at(None) if job and job.state == "running" and not self._is_alive(job.owner) else job

    def _current(self, job_id: str) -> Job | None:
        return next(iter(self._select("id = ? AND expires_at >= ?", job_id, time.time())), None)

    @_on_the_file()
    def piece(self, job_id: str, number: int) -> bytes:
        """Of the request or the reply that a job holds. It is empty past the end."""
        row = self._database.execute(
            "SELECT data FROM pieces WHERE job = ? AND number = ?", (job_id, number)
        ).fetchone()
        return bytes(row[0]) if row else b""

    @_on_the_file(frees_room=True)
    def mark_seen(self, job_id: str) -> None:
        self._update(job_id, was_seen=True)

    def _forget(self, job_id: str) -> None:
        self._database.execute("DELETE FROM jobs WHERE id = ?", (job_id,))

    @_on_the_file(frees_room=True)
    def cancel(self, job_id: str) -> Job | None:
        """Return the job as it is left. One that has ended is forgotten."""
        with self._transaction():
            if (job := self._current(job_id)) is None or job.state not in ACTIVE:
                self._forget(job_id)
                return job
            self._hold(job_id, b"")
            self._end(job_id, state="cancelled", size=0, was_seen=True)
            return self._current(job_id)

    @_on_the_file()
    def report(self, progress: dict[str, float | None]) -> set[str]:
        """Record how far this server's jobs are, and return those that it is still meant to run."""
        own = self._select("owner = ?", self._name)
        self._own = {job.id: job for job in own}
        with suppress(OSError):
            self._show_presence()
        if moved := [now for job in own if (now := job.at(progress.get(job.id))) != job]:
            with self._transaction():
                for job in moved:
                    if self._select("id = ? AND owner = ?", job.id, self._name):
                        self._update(job.id, state=job.state, progress=job.progress)
        return {job.id for job in own}

    @_on_the_file()
    def adopt(self, seconds: float) -> Job | None:
        """Take over one job whose server has gone, and give it so long to run again."""
        for seen in self._select("state IN (?, ?) AND expires_at >= ?", *ACTIVE, time.time()):
            if not self._is_alive(seen.owner):
                with self._transaction():
                    if self._select("id = ? AND owner IS ? AND state IN (?, ?)", seen.id, seen.owner, *ACTIVE):
                        cuts = seen.cuts + (seen.owner is not None and seen.state == "running")
                        expires_at = time.time() + seconds + self._expiry_seconds
                        self._update(
                            seen.id, owner=self._name, state="queued", progress=0, cuts=cuts, expires_at=expires_at
                        )
                        return self._current(seen.id)
        return None

    @_on_the_file(frees_room=True)
    def count(self) -> int:
        """The number of jobs, after those that have expired are gone."""
        for job in self._select("expires_at < ?", time.time()):
            self._forget(job.id)
        return int(self._database.execute("SELECT COUNT(*) FROM jobs").fetchone()[0])

    def close(self) -> None:
        """Hand this server's jobs back, for another server or a later one to run."""
        with suppress(sqlite3.Error):
            statement = "UPDATE jobs SET owner = NULL, state = 'queued', progress = 0 WHERE owner = ?"
            self.file.use(lambda: self._database.execute(statement, (self._name,)), frees_room=True)
        self._database.close()
        self._leave(self._presence)
