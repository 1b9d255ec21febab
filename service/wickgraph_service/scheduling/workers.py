"""Running a call in a worker process, which is ended if it passes its time or its real memory.

That needs Linux. Elsewhere the call runs in the thread that makes it, and only its own checkpoints stop it.
"""

import copy
import math
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import wickgraph as wg
from wickgraph.hosting import checkpoint, counters, current, may_use_devices
from wickgraph_service import metrics
from wickgraph_service.scheduling.channel import Channel
from wickgraph_service.scheduling.worker_process import FOR_DEVICES, FOR_THE_HOST, News, Order, be_template
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import Known

T = TypeVar("T")

HAS_WORKERS = sys.platform == "linux"
_POLL_SECONDS = 0.005
_GRACE_SECONDS = 0.25  # to reach a checkpoint, which saves the worker and what it has set up
_GRACE_ON_A_DEVICE = 5.0
_MOST_GRAPHS = 64  # in each worker
_MOST_IDLE = 8
_BYTES_OF_A_FORK = 12 << 20  # pages of the template that a worker has copied, which its size does not show
_KEPT_BACK_BYTES = 128 << 20  # and a sixteenth of the limit: for what all processes may take before the next look
_LEAST_ROOM_BYTES = 160 << 20  # what any work loads would leave no room in a smaller limit
_SOCKET_BYTES = 4 << 20
_LIMITS = ("max_bits", "max_genus", "memory_bytes", "deadline")
_START = f"""import socket, sys
sys.path[:] = sys.argv[4:]
from wickgraph.hosting import limit_cache
from wickgraph_service.logs import write_json_lines
from {be_template.__module__} import be_template
link, compiles_everything, cache_bytes = map(int, sys.argv[1:4])
write_json_lines()
limit_cache(cache_bytes)
be_template(socket.socket(fileno=link), bool(compiles_everything))"""


def _own_bytes(pid: int | str) -> int:
    """Give a process's resident memory, without files."""
    with suppress(OSError, ValueError):
        _, resident, of_files, *_ = map(int, Path(f"/proc/{pid}/statm").read_bytes().split())
        return (resident - of_files) * os.sysconf("SC_PAGE_SIZE")
    return 0


def _children(pid: int) -> list[int]:
    with suppress(OSError):
        return [
            int(child) for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
        ]
    return []


def _kill(pid: int, number: int = signal.SIGKILL) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


class _Template:
    """The process from which workers are forked."""

    def __init__(self, settings: Settings, may_fork: bool) -> None:
        self.link, other = socket.socketpair()
        self._process: subprocess.Popen[bytes] | None = None
        with other:
            if not may_fork:
                numbers = other.fileno(), int(settings.compile_ahead), settings.max_memory_bytes // 8
                command = [sys.executable, "-P", "-c", _START, *map(str, numbers), *filter(os.path.isabs, sys.path)]
                self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[other.fileno()])
                self._pid = self._process.pid
            elif (pid := os.fork()) == 0:
                os.closerange(3, other.fileno())
                os.closerange(other.fileno() + 1, max(map(int, os.listdir("/proc/self/fd"))) + 1)
                be_template(other, settings.compile_ahead)
            else:
                self._pid = pid

    def end(self) -> None:
        """Its workers go with it."""
        self.link.close()
        with suppress(ProcessLookupError):
            os.killpg(self._pid, signal.SIGKILL)
        _kill(self._pid)
        with suppress(ChildProcessError):
            self._process.wait() if self._process else os.waitpid(self._pid, 0)


class _Worker:
    def __init__(self, link: socket.socket, owns_devices: bool) -> None:
        self.channel = Channel(link)
        self.owns_devices = owns_devices
        self.graph_keys: OrderedDict[int, None] = OrderedDict()
        self.is_busy = self.is_compiling = False
        self._poll = select.poll()
        self._poll.register(link, select.POLLIN)
        while not self.has_news(0.05):  # the template may still be compiling
            checkpoint()
        (self.pid,) = self.channel.receive()
        self._born_with = _own_bytes(self.pid)

    def has_news(self, seconds: float) -> bool:
        return bool(self._poll.poll(1000 * seconds))

    def held_bytes(self, with_helpers: bool = False) -> int:
        helpers = _children(self.pid) if with_helpers and not self.is_compiling else []
        return max(_own_bytes(self.pid) - self._born_with, 0) + _BYTES_OF_A_FORK + sum(map(_own_bytes, helpers))

    def order(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], known: Known | None, has_helpers: bool
    ) -> None:
        key = None if known is None else known.key
        graph = None if known is None or key in self.graph_keys else copy.copy(known.graph)
        if key is not None:
            self.graph_keys[key] = None
            self.graph_keys.move_to_end(key)
        forgotten = [self.graph_keys.popitem(last=False)[0]] if len(self.graph_keys) > _MOST_GRAPHS else []
        limits = {name: getattr(current(), name) for name in _LIMITS} | {"has_helpers": has_helpers}
        self.is_busy = True
        self.channel.send(Order(function, arguments, limits, bool(current().progress), key, graph, forgotten))

    def end(self) -> None:
        self.channel.link.setblocking(False)
        if not any(events & select.POLLHUP for _, events in self._poll.poll(0)):  # or its pid may be another's by now
            for pid in (*_children(self.pid), self.pid):
                _kill(pid)
            self._poll.modify(self.channel.link, select.POLLHUP)
            self._poll.poll(5000)  # its memory is free once its socket has closed
        self.channel.link.close()


class Workers:
    """With `may_fork`, this process has no other threads yet, and the workers get whatever it has loaded."""

    def __init__(self, settings: Settings, may_fork: bool = False) -> None:
        self._settings = settings
        self._template = _Template(settings, may_fork) if may_fork and HAS_WORKERS else None
        self._all: list[_Worker] = []
        self._idle: list[_Worker] = []  # the most recent last
        self._lacks_owner = self.has_devices = may_use_devices()
        self._is_closed = False
        self._lock = threading.Lock()
        self._own_bytes_at_rest = _own_bytes("self")

    def note_rest(self) -> None:
        """The server is idle and ready. What it takes from now on counts against the limit."""
        self._own_bytes_at_rest = _own_bytes("self")

    def _new_worker(self, owns_devices: bool) -> _Worker:
        for _ in range(2):
            own, other = socket.socketpair()
            for end in (own, other):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
            with self._lock:
                if self._is_closed:
                    break
                template = self._template = self._template or _Template(self._settings, may_fork=False)
            try:
                with other:
                    socket.send_fds(template.link, [FOR_DEVICES if owns_devices else FOR_THE_HOST], [other.fileno()])
                return _Worker(own, owns_devices)
            except (OSError, EOFError):
                with self._lock:
                    if self._template is template:
                        self._template = None
                        template.end()
        raise wg.WickgraphError("overloaded", "No worker could start. Try again after Retry-After seconds.")

    def _take(self, known: Known | None, wants_devices: bool) -> _Worker:
        """Prefer the worker that owns the devices if they are wanted, and then one that has the graph set up."""
        with self._lock:
            for dead in [worker for worker in self._idle if worker.has_news(0)]:
                self._drop(dead)
            owns_devices = wants_devices and self._lacks_owner
            self._lacks_owner &= not owns_devices
            idle = [each for each in reversed(self._idle) if not owns_devices and each.owns_devices <= wants_devices]
            if idle:
                worker = max(
                    idle, key=lambda each: (each.owns_devices, known is not None and known.key in each.graph_keys)
                )
                self._idle.remove(worker)
                return worker
        try:
            worker = self._new_worker(owns_devices)
        except BaseException:
            self._lacks_owner |= owns_devices
            raise
        with self._lock:
            self._all.append(worker)
            metrics.workers.set(len(self._all))
        return worker

    def _drop(self, worker: _Worker) -> None:
        """Call it under the lock."""
        worker.end()
        self._lacks_owner |= worker.owns_devices
        self._all.remove(worker)
        with suppress(ValueError):
            self._idle.remove(worker)
        metrics.workers.set(len(self._all))

    def _trim(self, spared: _Worker | None, most_bytes: int) -> None:
        """End idle workers, the oldest first, until their caches fit. Call it under the lock."""
        others = [worker for worker in self._idle if not worker.owns_devices and worker is not spared]
        sizes = [worker.held_bytes() for worker in others]
        while others and (sum(sizes) > most_bytes or len(others) >= _MOST_IDLE):
            self._drop(others.pop(0))
            sizes.pop(0)

    def _give_back(self, worker: _Worker) -> None:
        with self._lock:
            if worker.is_busy:
                metrics.workers_ended.inc()
                self._drop(worker)
            else:
                self._idle.append(worker)
                self._trim(worker, self._settings.max_memory_bytes // 8)

    def _room_for(self, worker: _Worker, held: int) -> int:
        """Give what is left of the limit beside the server and the other workers. Idle ones make way."""
        limit = self._settings.max_memory_bytes
        if held <= limit // 4:
            return limit // 4

        usable = max(limit - min(limit // 4, _KEPT_BACK_BYTES + limit // 16), _LEAST_ROOM_BYTES)

        def room() -> int:
            others = sum(each.held_bytes() for each in self._all if each is not worker and not each.owns_devices)
            return usable - others - max(_own_bytes("self") - self._own_bytes_at_rest, 0)

        with self._lock:
            if held > room():
                self._trim(None, 0)
            return max(room(), limit // 4)

    def _watch(self, worker: _Worker, has_helpers: bool) -> Any:
        """Pass on the worker's news until it answers, and raise if it has to be ended."""
        budget, before, given_up_at = current(), worker.held_bytes(), math.inf
        declare = budget.on_memory or (lambda _: None)
        while True:
            if worker.has_news(_POLL_SECONDS):
                kind, content = worker.channel.receive()
                worker.is_busy = kind not in (News.RETURNED, News.RAISED)
                if kind is News.RETURNED:
                    return content
                if kind is News.RAISED:
                    if given_up_at < math.inf:
                        checkpoint()
                    raise content
                listeners: dict[News, Any] = {
                    News.PROGRESS: budget.progress,
                    News.MEMORY: declare,
                    News.COUNTS: counters.update,
                }
                if kind is News.COMPILING:
                    worker.is_compiling = content
                else:
                    listeners[kind](content)
                continue
            if worker.is_compiling:
                continue
            held = worker.held_bytes(has_helpers)
            counted = held - before if worker.owns_devices else held  # a device's driver comes on top
            if counted > self._room_for(worker, counted):
                raise wg.LimitError(
                    "memory_limit",
                    f"This work took {counted / 2**20:,.0f} MiB, which is all that was left of the limit of "
                    f"{self._settings.max_memory_bytes / 2**20:,.0f} MiB. Ask for less at once, or raise "
                    "WICKGRAPH_MAX_MEMORY_BYTES.",
                )
            declare(held - before)
            try:
                checkpoint()
            except wg.LimitError:
                if time.monotonic() > given_up_at:
                    raise
                if given_up_at == math.inf:
                    given_up_at = time.monotonic() + (_GRACE_ON_A_DEVICE if worker.owns_devices else _GRACE_SECONDS)
                    if time.monotonic() < budget.deadline:  # the worker knows its deadline itself
                        _kill(worker.pid, signal.SIGUSR1)

    def call(
        self,
        function: Callable[..., T],
        *arguments: Any,
        known: Known | None = None,
        wants_devices: bool = False,
        has_helpers: bool = False,
    ) -> T:
        """Call a function that a module exports, within the limits of this thread. It gets the known graph last.

        A search `has_helpers`, so that it can give up one long step and still answer.
        """
        if not HAS_WORKERS:
            return function(*arguments, *([] if known is None else [known.graph]))
        worker = self._take(known, wants_devices and self.has_devices)
        try:
            worker.order(function, arguments, known, has_helpers)
            return self._watch(worker, has_helpers)  # type: ignore[no-any-return]
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            failure: Exception = MemoryError("A worker died, probably for want of memory.")
        except wg.LimitError as error:
            if not (worker.owns_devices and worker.is_busy and error.code == "memory_limit"):
                raise
            failure = error
        finally:
            self._give_back(worker)
        if worker.owns_devices:  # the fault may be the device's, or its compiler's
            return self.call(function, *arguments, known=known, has_helpers=has_helpers)
        raise failure

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._template is not None:
                self._template.end()
