"""Spreading work over the cores that this process may use. No thread outlives its call, so forking is safe."""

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
from typing import TypeVar

from wickgraph.runtime import budget

Item = TypeVar("Item")
Output = TypeVar("Output")

_worker: contextvars.ContextVar[int | None] = contextvars.ContextVar("wickgraph_worker", default=None)


def after_fork(reset: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


class ForkSafeLock:
    """For a module's own state. A child starts with it free, since the thread that held it is gone."""

    def __init__(self) -> None:
        self._renew()
        after_fork(self._renew)

    def _renew(self) -> None:
        self._lock = threading.Lock()

    def acquire(self) -> None:
        self._lock.acquire()

    def release(self, *_: object) -> None:
        self._lock.release()

    __enter__, __exit__ = acquire, release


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
    """`work` on each item, on at most so many threads."""
    if len(items) == 1:
        budget.checkpoint()
        return [work(items[0])]
    outputs: dict[int, Output] = {}
    failures: list[BaseException] = []
    count = max(1, min(len(items), threads)) if _worker.get() is None else 1
    turns, read_core = itertools.count(count), _core_reader()
    callers_core = read_core and read_core()

    def drain(number: int) -> None:
        try:
            if number and callers_core is not None:
                _leave_core(callers_core)
            if count > 1:
                _worker.set(number)
            while number < len(items) and not failures:
                budget.checkpoint()
                outputs[number] = work(items[number])
                number = next(turns)
        except BaseException as failure:
            failures.append(failure)

    helpers = [threading.Thread(target=contextvars.copy_context().run, args=(drain, n)) for n in range(1, count)]
    for helper in helpers:
        helper.start()
    contextvars.copy_context().run(drain, 0)
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
    return [outputs[index] for index in range(len(items))]
