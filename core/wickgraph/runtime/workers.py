"""Spreading work over the cores that this process may use. No thread outlives its call, so forking is safe."""

import _thread
import contextlib
import contextvars
import ctypes
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, Protocol, TypeVar

import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

Item = TypeVar("Item")
Output = TypeVar("Output")


class _Sliceable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Any: ...


Chunk = TypeVar("Chunk", bound=_Sliceable)

_NUMBERS_FOR_A_THREAD = 1 << 20
_worker: contextvars.ContextVar[int | None] = contextvars.ContextVar("wickgraph_worker", default=None)


def after_fork(reset: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


class ForkSafeLock:
    """A reentrant lock for a module's own state. A child starts with it free, since the thread that held it is gone.

    `with` gets the built-in lock's own methods. Ctrl-C could strike inside one written in Python, and leave it held.
    """

    def __init__(self) -> None:
        self._renew()
        after_fork(self._renew)

    def _renew(self) -> None:
        self.built_in = threading.RLock()

    @property
    def __enter__(self) -> Callable[[], bool]:
        return self.built_in.__enter__

    @property
    def __exit__(self) -> Callable[..., None]:
        return self.built_in.__exit__


def start_thread(work: Callable[[], object]) -> threading.Lock:
    """Returns a lock that is released when `work` has ended. Ctrl-C can corrupt the state of a `threading.Thread`."""
    running = threading.Lock()
    running.acquire()

    def run() -> None:
        try:
            work()
        finally:
            running.release()

    _thread.start_new_thread(run, ())
    return running


def _quotas(root: Path) -> Iterator[float]:
    """Of this process's control groups and all above them, in version 2 or 1."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for level in (own := PurePosixPath(group.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            with contextlib.suppress(OSError, ValueError):  # no file, or the quota "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 < period:
                    yield quota / period


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time the container allows."""
    try:
        return min(_quotas(root), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def core_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, cpu_quota()))


def worker_number() -> int:
    """Which of the threads of a `share_out` this is."""
    return _worker.get() or 0


def worker_count(devices: int = 1) -> int:
    """How many threads may work at once from here. Work that is already shared out is not shared out again."""
    return max(devices, core_count()) if _worker.get() is None else 1


@functools.cache
def _core_reader() -> Callable[[], int] | None:
    return getattr(ctypes.PyDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None


def _leave_core(core: int) -> None:
    """Linux often starts a thread on its parent's core, and leaves it there for longer than a batch takes."""
    with contextlib.suppress(OSError):
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, allowed - {core})
        os.sched_setaffinity(0, allowed)


def share_out(work: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Call `work` on each item, on at most so many threads.

    After a failure or an interrupt it waits for the others to reach a checkpoint. A second interrupt ends that wait,
    so `work` must hold a reference to any memory that it uses.
    """
    count = min(len(items), threads) if _worker.get() is None else 1
    outputs: dict[int, Output] = {}
    if count <= 1:
        for number, item in enumerate(items):
            budget.checkpoint()
            outputs[number] = work(item)
        return list(outputs.values())
    failures: list[BaseException] = []
    turns, read_core = itertools.count(count), _core_reader()
    callers_core = read_core and read_core()
    busy = [threading.Lock() for _ in range(count)]

    def drain(number: int) -> None:
        try:
            if number and callers_core is not None:
                _leave_core(callers_core)
            _worker.set(number)
            with busy[number], budget.changed(failures=failures):
                while number < len(items):
                    budget.checkpoint()
                    outputs[number] = work(items[number])
                    number = next(turns)
        except BaseException as failure:
            failures.append(failure)

    try:
        helpers = [start_thread(functools.partial(contextvars.copy_context().run, drain, n)) for n in range(1, count)]
        contextvars.copy_context().run(drain, 0)
        for running in helpers:
            running.acquire()
    except BaseException as interrupt:
        failures.append(interrupt)
        for lock in busy:
            lock.acquire()
            lock.release()
    if failures:
        raise next((failure for failure in failures if not isinstance(failure, Exception)), failures[0])
    return [outputs[index] for index in range(len(items))]


def map_chunks(
    work: Callable[[Chunk], Output],
    chunks: Sequence[Chunk],
    threads: int = 1,
    done_by: Callable[[Output], float] | None = None,
) -> list[Output]:
    """Call `work` on each chunk of a job's items, within the caller's limits and telling it of the progress.

    All of a chunk's items then count as done, unless `done_by` says from its output how many are.
    """
    with budget.counting(sum(map(len, chunks)), completes=done_by is None) as advance:

        def counted(chunk: Chunk) -> Output:
            output = work(chunk)
            if advance:
                advance(len(chunk) if done_by is None else done_by(output))
            return output

        return share_out(counted, chunks, threads)


def chunks_of(items: Chunk, size: int) -> list[Chunk]:
    """Cut an array, a list or a range into pieces of this length. The last may be shorter."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def all_finite(values: Array) -> bool:
    """Say whether no number is infinite or NaN. On one core, this pass would be a fifth of a GPU's whole batch."""
    if values.size < 2 * _NUMBERS_FOR_A_THREAD:
        return bool(np.isfinite(values).all())
    threads = min(worker_count(), len(values), values.size // _NUMBERS_FOR_A_THREAD)
    return all(share_out(lambda part: np.isfinite(part).all(), np.array_split(values, threads), threads))
