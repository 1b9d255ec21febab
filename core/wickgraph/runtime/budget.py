"""Limits on precision, time and memory for the calls made inside a `with limits(...)` block."""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from wickgraph.runtime.errors import LimitError

Advance = Callable[[float], None] | None
"""Is told how much more work is done, if anyone is listening."""


@dataclass(frozen=True)
class Budget:
    max_bits: int = 1 << 17
    max_genus: int = 6
    memory_bytes: int = 12 << 30
    deadline: float = math.inf
    cancel: threading.Event | None = None
    progress: Callable[[float], Any] | None = None
    on_best: Callable[[dict[str, Any]], Any] | None = None  # gets a search's best result so far
    on_memory: Callable[[int], Any] | None = None  # gets the bytes that are about to be taken
    on_compile: Callable[[bool], Any] | None = None  # is told when a compile starts and ends, which no limit stops
    has_helpers: bool = True  # whether long calls go to a helper process. They need not if this one can be ended
    failures: Sequence[BaseException] = ()  # of the threads that share this work; the first one stops the others


_DEFAULT = Budget()
_current: ContextVar[Budget] = ContextVar("wickgraph_budget")


def current() -> Budget:
    return _current.get(_DEFAULT)


@contextmanager
def changed(**fields: Any) -> Iterator[None]:
    token = _current.set(replace(current(), **fields))
    try:
        yield
    finally:
        with suppress(ValueError):  # an interrupt can leave this to the garbage collector, in another context
            _current.reset(token)


@contextmanager
def limits(
    *,
    seconds: float | None = None,
    max_bits: int | None = None,
    max_genus: int | None = None,
    memory_bytes: int | None = None,
    cancel: threading.Event | None = None,
    progress: Callable[[float], Any] | None = None,
) -> Iterator[None]:
    """Bound the work done in a `with` block. Past a limit, a call raises `LimitError`.

    Args:
        seconds: The time for the whole block.
        max_bits: The highest precision of any row.
        max_genus: The highest genus of a surface.
        memory_bytes: The most that one step may take.
        cancel: Once it is set, the work stops.
        progress: It is told what fraction of each call is done, from any of the call's threads.

    Returns:
        A context manager. A limit that is not given stays as it was.

    >>> done = []
    >>> with wg.limits(seconds=60, progress=done.append):
    ...     result = wg.Ising([(0, 1)]).evaluate([1.0])
    >>> float(done[-1])
    1.0
    """
    given = {
        "max_bits": max_bits,
        "max_genus": max_genus,
        "memory_bytes": memory_bytes,
        "cancel": cancel,
        "progress": progress,
    }
    deadline = current().deadline if seconds is None else min(current().deadline, after(seconds))
    with changed(deadline=deadline, **{name: value for name, value in given.items() if value is not None}):
        yield


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Optional work. It ends quietly at the deadline or at a limit of its own, but not at the caller's."""
    with suppress(LimitError), limits(seconds=deadline - time.monotonic()):
        yield
    checkpoint()


@contextmanager
def counting(total: float, completes: bool = True) -> Iterator[Advance]:
    """Give a function that counts work as done, if anyone is listening. The calls inside report nothing.

    If the block `completes` the work, all of it counts as done at its end.
    """
    if (report := current().progress) is None:
        yield None
        return
    done, lock = [0.0], threading.Lock()

    def advance(amount: float) -> None:
        with lock:
            done[0] += max(amount, 0)
            report(min(done[0] / total, 1.0) if total else 1.0)

    with changed(progress=None):
        yield advance
    if completes:
        advance(total)


def keep_best(**result: Any) -> None:
    if listener := current().on_best:
        listener(result)


def checkpoint() -> None:
    """Long loops call this so that they can be stopped."""
    budget = current()
    if budget.failures or (budget.cancel is not None and budget.cancel.is_set()):
        raise LimitError("cancelled", "The work was cancelled before it finished.")
    if time.monotonic() > budget.deadline:
        raise LimitError("time_limit", "The time limit passed. Allow more time or ask for less at once.")


def after(seconds: float) -> float:
    """The deadline that lies so far ahead."""
    return time.monotonic() + seconds


def can_be_stopped() -> bool:
    """Whether the caller has set a deadline or may cancel."""
    return current().cancel is not None or current().deadline < math.inf


def require_memory(needed: int, purpose: str) -> None:
    allowed = current().memory_bytes
    if needed > allowed:
        raise LimitError(
            "memory_limit",
            f"{purpose} needs about {needed / 2**20:,.0f} MiB, and the limit is {allowed / 2**20:,.0f} MiB. "
            "Raise the memory limit or ask for less at once.",
        )
    if listener := current().on_memory:
        listener(needed)


def return_free_memory() -> None:
    """glibc keeps what has been freed, for the process to use again. After large work that is hundreds of MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def unless_memory_is_short() -> Iterator[None]:
    """Leave a block quietly if it would pass the limit on memory."""
    try:
        yield
    except LimitError as error:
        if error.code != "memory_limit":
            raise
