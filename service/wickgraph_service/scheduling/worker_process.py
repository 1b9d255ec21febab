"""The processes that compute: a template that has loaded everything, and the workers that are forked from it.

A worker answers one call at a time over its socket. Meanwhile it tells the server of its progress, of the memory that
it is about to take, and of any compile. All of them end when the server does, however that happens.
"""

import ctypes
import gc
import importlib
import logging
import os
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import wickgraph as wg
from wickgraph.hosting import changed, compile_everything, counters, end_idle_helpers, on_host, return_free_memory
from wickgraph_service.logs import log
from wickgraph_service.scheduling.channel import Channel

FOR_DEVICES, FOR_THE_HOST = b"d", b"h"
_PROGRESS_SECONDS = 0.05
_LEAST_BYTES_TO_DECLARE = 1 << 20
_SECONDS_WORTH_TIDYING = 0.02
_LOADED_LATE = ("networkx", "pymatching", "scipy.optimize", "scipy.sparse.linalg")  # so that workers share them
_PR_SET_CHILD_SUBREAPER = 36


class Order(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    limits: dict[str, Any]
    wants_progress: bool
    graph_key: int | None  # if there is one, that graph is the last argument
    graph: wg.Graph | None  # unless the worker has it
    keys_to_forget: list[int]


class News(Enum):
    PROGRESS = auto()
    MEMORY = auto()
    COMPILING = auto()
    COUNTS = auto()
    RETURNED = auto()
    RAISED = auto()


class _Worker:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._graphs: dict[int, wg.Graph] = {}
        self._cancel = threading.Event()
        self._reported_at = 0.0
        self._declared = 0
        signal.signal(signal.SIGUSR1, lambda *_: self._cancel.set())

    def _report(self, fraction: float) -> None:
        if time.monotonic() > self._reported_at + _PROGRESS_SECONDS:
            self._reported_at = time.monotonic()
            self._channel.send(News.PROGRESS, fraction)

    def _declare(self, size: int) -> None:
        if size > self._declared:
            self._declared = size
            self._channel.send(News.MEMORY, size)

    def _outcome(self, order: Order) -> tuple[News, Any]:
        self._cancel = threading.Event()
        self._declared = _LEAST_BYTES_TO_DECLARE
        for key in order.keys_to_forget:
            del self._graphs[key]
        graph = () if order.graph_key is None else (self._graphs.setdefault(order.graph_key, order.graph),)  # type: ignore[arg-type]
        try:
            with changed(
                cancel=self._cancel,
                progress=self._report if order.wants_progress else None,
                on_memory=self._declare,
                on_compile=lambda is_on: self._channel.send(News.COMPILING, is_on),
                **order.limits,
            ):
                return News.RETURNED, order.function(*order.arguments, *graph)
        except (wg.WickgraphError, MemoryError) as refusal:
            return News.RAISED, refusal.with_traceback(None)
        except Exception:
            return News.RAISED, RuntimeError(traceback.format_exc())

    def answer(self) -> None:
        (order,) = self._channel.receive()
        counters.clear()
        started, outcome = time.monotonic(), self._outcome(order)
        del order
        end_idle_helpers()
        self._channel.send(News.COUNTS, dict(counters))
        self._channel.send(*outcome)
        del outcome
        if time.monotonic() > started + _SECONDS_WORTH_TIDYING:
            gc.collect()
            return_free_memory()


def _work(link: socket.socket, kind: bytes) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        with suppress(OSError):  # if the machine runs out of memory after all, the server is not the one to go
            Path("/proc/self/oom_score_adj").write_text("1000")
        if kind == FOR_THE_HOST:
            os.environ.update(WICKGRAPH_BACKEND="numba", JAX_PLATFORMS="cpu")
        worker = _Worker(channel := Channel(link))
        channel.send(os.getpid())
        while True:
            worker.answer()
    except (EOFError, ConnectionError):
        pass
    except BaseException as fault:
        log(logging.ERROR, fault, event="worker_failed")
    os._exit(0)


def warm_up(compiles_everything: bool = False) -> None:
    """Load or compile the sweep and the sampler."""
    with on_host():
        with suppress(wg.WickgraphError):  # without a folder to keep it in, each number type compiles when needed
            if compiles_everything:
                compile_everything()
        model = wg.Ising(wg.Graph.lattice("square", (8, 8)))
        model.evaluate(0.3, ["grad"])
        wg.sample(model, 0.3, seed=0)
    end_idle_helpers()


def _prepare(compiles_everything: bool) -> None:
    """A first compile is long, so a thread looks out for the server's end meanwhile."""
    is_prepared = threading.Event()

    def look_out() -> None:
        server = os.getppid()
        while not is_prepared.wait(0.02):
            if os.getppid() != server:
                os.killpg(0, signal.SIGKILL)

    (lookout := threading.Thread(target=look_out)).start()
    try:
        warm_up(compiles_everything)
        for name in _LOADED_LATE:
            importlib.import_module(name)
    except Exception as fault:
        log(logging.ERROR, fault, event="warm_up_failed")
    is_prepared.set()
    lookout.join()


def be_template(link: socket.socket, compiles_everything: bool) -> NoReturn:
    """Fork a worker for each socket that the server sends."""
    os.setsid()
    try:
        for number in (signal.SIGINT, signal.SIGTERM):  # the server decides when work in hand is given up
            signal.signal(number, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # for the helpers of a worker that is killed
        _prepare(compiles_everything)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        gc.freeze()  # collecting would copy every page
        while (message := socket.recv_fds(link, 1, 1))[0]:
            with socket.socket(fileno=message[1][0]) as own, suppress(BlockingIOError):
                own.set_inheritable(False)
                if os.fork() == 0:
                    link.close()
                    _work(own, message[0])
    finally:
        os.killpg(0, signal.SIGKILL)
        os._exit(1)
