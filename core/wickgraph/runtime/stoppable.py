"""Long calls into other people's compiled code, which holds the GIL and has no checkpoints.

They run in a helper process, which can be ended. A helper that has answered waits a while for the next call.
"""

import atexit
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from wickgraph.runtime import budget, workers
from wickgraph.runtime.cache import topologies

T = TypeVar("T")

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"
_IDLE_SECONDS = 120
_POLL_SECONDS = 0.05
_CACHE_BYTES = 16 << 20
_ACCEPTED, _NEEDS_MEMORY, _RETURNED, _RAISED = range(4)

_idle: list["_Helper"] = []
_is_helper = False


def _send(pipe: IO[bytes], *message: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _answer(replies: IO[bytes], call: bytes) -> None:
    _send(replies, _ACCEPTED, None)
    try:
        function, arguments, limits = pickle.loads(call)
        with budget.changed(on_memory=lambda size: _send(replies, _NEEDS_MEMORY, size), **limits):
            _send(replies, _RETURNED, function(*arguments))
    except Exception as error:
        _send(replies, _RAISED, error)


def _serve() -> None:
    """The helper's own loop. It ends when its parent has gone, or has had no use for it."""
    global _is_helper
    _is_helper, topologies.capacity_bytes = True, _CACHE_BYTES
    replies, calls = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)  # whatever a function prints
    os.chdir(Path(__file__).parent)  # Numba would read a .numba_config.yaml in the caller's working directory

    def listen() -> None:
        try:
            while True:
                calls.put(*pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    workers.start_thread(listen)
    gc.freeze()
    with suppress(queue.Empty, BrokenPipeError):
        _send(replies)
        while True:
            _answer(replies, calls.get(timeout=_IDLE_SECONDS))
            gc.collect()
            budget.return_free_memory()
    os._exit(0)


def _search_path() -> list[str]:
    """The parent's, with the working directory last, so that no file there takes the place of a module."""
    folders = [folder for folder in sys.path if os.path.isabs(folder)]
    with suppress(OSError):
        folders.sort(key=os.getcwd().__eq__)
    return [*folders, str(Path(__file__).parents[2])]


def _wait_for(running: threading.Lock) -> None:
    while not running.acquire(timeout=_POLL_SECONDS):
        budget.checkpoint()


class _Helper:
    def __init__(self) -> None:
        # Numba's settings are for the caller's own code, and must not reach the machine code that is kept on disk.
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "PYTHONPATH"))
        }
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *_search_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | {"WICKGRAPH_BACKEND": "numba"},
            start_new_session=True,
        )
        self.has_started = self.has_accepted = self.is_busy = False
        self._starting = workers.start_thread(self._await_start)

    def _await_start(self) -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            pickle.load(self.process.stdout)
            self.has_started = True

    def exchange(self, call: bytes) -> tuple[int, Any] | None:
        """How the call ended, and its value or error. None if the process died."""
        if not self.has_started:
            _wait_for(self._starting)
        outcomes: list[tuple[int, Any]] = []
        listener = budget.current().on_memory

        def converse() -> None:
            try:
                _send(self.process.stdin, call)
                while (message := pickle.load(self.process.stdout))[0] in (_ACCEPTED, _NEEDS_MEMORY):
                    self.has_accepted = True
                    if listener and message[0] == _NEEDS_MEMORY:
                        listener(message[1])
                outcomes.append(message)
                self.is_busy = False
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                pass
            except BaseException as refusal:
                outcomes.append((_RAISED, refusal))

        self.is_busy, self.has_accepted = True, False
        _wait_for(workers.start_thread(converse))
        return outcomes[0] if outcomes else None

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


def _idle_or_new_helper() -> _Helper:
    with suppress(IndexError):
        return _idle.pop()
    return _Helper()


def stoppable(function: Callable[..., T], *arguments: Any, is_long: bool = True, keeps_helper: bool = True) -> T:
    """Call a function that a module exports, in a helper process unless it is not `is_long`.

    Starting a helper takes about half a second. After that a call costs only the copies of its arguments and value.
    """
    if _is_helper or not is_long or (keeps_helper and not budget.current().has_helpers):
        return function(*arguments)
    budget.checkpoint()
    limits = {name: getattr(budget.current(), name) for name in ("max_bits", "max_genus", "memory_bytes")}
    call, outcome = pickle.dumps((function, arguments, limits), pickle.HIGHEST_PROTOCOL), None
    while outcome is None:
        helper = _idle_or_new_helper() if keeps_helper else _Helper()
        try:
            outcome = helper.exchange(call)
        finally:
            if keeps_helper and not helper.is_busy and len(_idle) < workers.core_count():
                _idle.append(helper)
            else:
                helper.end()
        if outcome is None and not helper.has_started:
            raise RuntimeError(f"A helper process could not start. Check that {sys.executable} can import wickgraph.")
        if outcome is None and helper.has_accepted:  # otherwise it had left after waiting too long
            raise MemoryError("A helper process died, probably for want of memory.")
    if outcome[0] == _RAISED:
        raise outcome[1]
    return outcome[1]  # type: ignore[no-any-return]


@atexit.register
def end_idle_helpers() -> None:
    while _idle:
        _idle.pop().end()


def _forget_parents_helpers() -> None:
    """Closing a pipe here could wait for ever on a lock that one of the parent's threads held."""
    _inherited.extend(_idle)
    _idle.clear()


_inherited: list[_Helper] = []
workers.after_fork(_forget_parents_helpers)
