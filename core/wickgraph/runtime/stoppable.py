"""Long calls into other people's compiled code, which has no checkpoints. A process of their own can be ended."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from wickgraph.runtime.budget import checkpoint

T = TypeVar("T")

_CHILD = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from %s import _serve; _serve()"


def _serve() -> None:
    function, arguments = pickle.load(sys.stdin.buffer)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the function prints
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()  # the parent has gone
    outcome: tuple[Any, Exception | None]
    try:
        outcome = function(*arguments), None
    except Exception as error:
        outcome = None, error
    pickle.dump(outcome, results)
    results.close()
    os._exit(0)


def stoppable(function: Callable[..., T], *arguments: Any) -> T:
    """It costs half a second. The function must be one that a module exports."""
    command, pipe = [sys.executable, "-c", _CHILD % __name__], subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as child,
        ThreadPoolExecutor(1) as helper,
    ):

        def exchange(source: Any = child.stdin, sink: Any = child.stdout) -> bytes:
            for message in (sys.path, (function, arguments)):
                pickle.dump(message, source)
            source.flush()
            return bytes(sink.read())

        try:
            answer = helper.submit(exchange)
            while not wait([answer], 0.05).done:
                checkpoint()
        finally:
            child.kill()
    if not answer.result():
        raise MemoryError("A helper process died, probably for want of memory.")
    result, error = pickle.loads(answer.result())
    if error is not None:
        raise error
    return result  # type: ignore[no-any-return]
