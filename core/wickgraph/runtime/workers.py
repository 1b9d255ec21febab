"""Spreading the chunks of a batch over cores and devices."""

import contextvars
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from wickgraph.runtime import budget

Item = TypeVar("Item")
Output = TypeVar("Output")

_device: contextvars.ContextVar[Any] = contextvars.ContextVar("wickgraph_device", default=None)


def current_device() -> Any:
    return _device.get() or jax.local_devices()[0]


def worker_count() -> int:
    """How many chunks can run at once from here."""
    if _device.get() is not None:
        return 1
    devices = jax.local_devices()
    return max(len(devices), budget.core_count() if devices[0].platform == "cpu" else 1)


def spread(work: Callable[[Item], Output], items: Sequence[Item], most: int) -> list[Output]:
    """`work` on each item, on at most `most` threads, each of which keeps to one device."""
    outputs: dict[int, Output] = {}
    turns = itertools.count()
    failures: list[BaseException] = []

    def drain(first: int, device: Any) -> None:
        token = _device.set(device)
        try:
            index = first
            while index < len(items) and not failures:
                budget.checkpoint()
                outputs[index] = work(items[index])
                index = count + next(turns)
        except BaseException as failure:
            failures.append(failure)
        finally:
            _device.reset(token)

    count = max(1, min(len(items), most, worker_count()))
    if count == 1:
        drain(0, _device.get())
    else:
        devices = jax.local_devices()
        with ThreadPoolExecutor(count - 1) as pool:
            for worker in range(1, count):
                pool.submit(contextvars.copy_context().run, drain, worker, devices[worker % len(devices)])
            drain(0, devices[0])
    if failures:
        raise failures[0]
    return [outputs[index] for index in range(len(items))]
