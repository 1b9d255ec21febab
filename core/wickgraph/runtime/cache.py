"""One cache, bounded in bytes, for everything that is built once per topology."""

import functools
import os
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import Any, ParamSpec, TypeVar, cast

from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.workers import ForkSafeLock

P = ParamSpec("P")
T = TypeVar("T")

counters: Counter[str] = Counter()
"""How often each costly thing has happened in this process."""

_ENTRY_OVERHEAD = 4096


def _size_of(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return int(value.nbytes) + 128
    if is_dataclass(value):
        return sum(_size_of(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, list):  # its items are alike
        return len(value) * _size_of(value[0]) if value else 0
    if isinstance(value, tuple):
        return sum(map(_size_of, value))
    return 32


class Cache:
    """Least recently used entries leave first. The newest always stays, whatever its size."""

    def __init__(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = ForkSafeLock()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key in self._entries:
                counters["cache_hits"] += 1
                self._entries.move_to_end(key)
                return cast(T, self._entries[key][0])
            counters["cache_misses"] += 1
        value = isolated(build)()
        size = _size_of(value) + _ENTRY_OVERHEAD
        with self._lock:
            if key not in self._entries:
                self._entries[key] = (value, size)
                self.used_bytes += size
            while self.used_bytes > self.capacity_bytes and len(self._entries) > 1:
                self.used_bytes -= self._entries.popitem(last=False)[1][1]
        return value


topologies = Cache(int(os.environ.get("WICKGRAPH_CACHE_BYTES", 1 << 30)))


def cached(build: Callable[P, T]) -> Callable[P, T]:
    """Cache by content: an argument stands for its `digest` if it has one."""

    @functools.wraps(build)
    def lookup(*args: P.args, **kwargs: P.kwargs) -> T:
        parts = (getattr(argument, "digest", argument) for argument in (*args, *kwargs.values()))
        return topologies.get((build, *parts, *kwargs), lambda: build(*args, **kwargs))

    return lookup
