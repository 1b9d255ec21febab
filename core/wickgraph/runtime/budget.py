"""Limits on precision, time and memory for the calls made inside a `with limits(...)` block."""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from wickgraph.runtime.errors import LimitError


@dataclass(frozen=True)
class Budget:
    max_bits: int = 1 << 17
    max_genus: int = 6
    memory_bytes: int = 12 << 30
    deadline: float = math.inf
    cancel: threading.Event | None = None


_DEFAULT = Budget()
_current: ContextVar[Budget] = ContextVar("wickgraph_budget")


def current() -> Budget:
    return _current.get(_DEFAULT)


@contextmanager
def limits(
    *,
    seconds: float | None = None,
    max_bits: int | None = None,
    max_genus: int | None = None,
    memory_bytes: int | None = None,
    cancel: threading.Event | None = None,
) -> Iterator[None]:
    """Bound the work done in this block. Past a limit, or once `cancel` is set, it raises `LimitError`."""
    outer = current()
    token = _current.set(
        replace(
            outer,
            max_bits=outer.max_bits if max_bits is None else max_bits,
            max_genus=outer.max_genus if max_genus is None else max_genus,
            memory_bytes=outer.memory_bytes if memory_bytes is None else memory_bytes,
            deadline=outer.deadline if seconds is None else min(outer.deadline, time.monotonic() + seconds),
            cancel=cancel or outer.cancel,
        )
    )
    try:
        yield
    finally:
        _current.reset(token)


def checkpoint() -> None:
    """Long loops call this so that they can be stopped."""
    budget = current()
    if budget.cancel is not None and budget.cancel.is_set():
        raise LimitError("cancelled", "The work was cancelled before it finished.")
    if time.monotonic() > budget.deadline:
        raise LimitError("time_limit", "The time limit passed. Allow more time or ask for less at once.")


def require_memory(needed: int, purpose: str) -> None:
    allowed = current().memory_bytes
    if needed > allowed:
        raise LimitError(
            "memory_limit",
            f"{purpose} needs about {needed / 2**20:,.0f} MiB, and the limit is {allowed / 2**20:,.0f} MiB. "
            "Raise the memory limit or ask for less at once.",
        )


def return_free_memory() -> None:
    """glibc keeps what has been freed, for the process to use again. After large work that is hundreds of MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
