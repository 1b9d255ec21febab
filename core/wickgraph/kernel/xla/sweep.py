"""The JAX back end on concrete arrays: chunks sized by a device's memory, and a compiled program for each shape."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.estimate import Pivots
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import Probed
from wickgraph.kernel.xla.program import bytes_per_row, probe_sectors, sweep_sectors, twin_noise
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType
from wickgraph.runtime.cache import Cache, counters

_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from
_FEWEST_ROWS = 16  # shorter batches are padded, where that is cheap, so that they share a program
_FEWEST_ROWS_TO_PROBE = 256  # rows that fail need a second program, so fewer go straight to that
_CHEAP_BYTES = 1 << 28
_SMALL_DEVICE_BYTES = 8 << 30  # for one that does not say, or is not here
_MOST_BYTES = 32 << 30  # larger chunks gain nothing
_programs = Cache(256 * 4096)  # each entry counts about 4096
_turns: dict[Any, threading.Lock] = {}


@contextmanager
def standard_numerics() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _bytes_for_a_chunk(device: Any) -> int:
    """Half of what JAX may take on the device. The rest is for the caller's own arrays and program."""
    if device.platform == "cpu":
        return _CHEAP_BYTES
    return min(int((device.memory_stats() or {}).get("bytes_limit", _SMALL_DEVICE_BYTES)) // 2, _MOST_BYTES)


def usable_bytes(platform: str | None) -> int:
    """For one chunk in a caller's program, which is lowered for the CPU, or with None for any other platform."""
    if platform == "cpu":
        return _CHEAP_BYTES
    others = [device for device in jax.local_devices() if device.platform != "cpu"]
    return min(map(_bytes_for_a_chunk, others), default=_SMALL_DEVICE_BYTES // 2)


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    devices, row = jax.local_devices(), bytes_per_row(network, gradient, dtype)
    threads, room = workers.worker_count(len(devices)), min(map(_bytes_for_a_chunk, devices))
    if devices[0].platform == "cpu":
        room = min(room, budget.current().memory_bytes // threads)
    else:
        threads = min(threads, len(devices))
    sectors = len(network.constants)
    most = 1 << max(room // (row * sectors), 1).bit_length() - 1
    rows_for_a_device = -(-count // (sectors * len(devices)))
    return min(most, max(1 << (rows_for_a_device - 1).bit_length(), _FEWEST_ROWS)) * sectors, threads


def run_chunk(
    key: Hashable, function: Callable[[jax.Array, jax.Array], Any], rows: Any, row_bytes: int, seed: int
) -> Any:
    """`function` of the rows and the twins' noise, on this thread's device. Its results go row by row.

    A caller may be tracing, or may have set any precision. Neither must reach the cached programs.
    """
    devices, count = jax.local_devices(), len(rows)
    device, length = devices[workers.worker_number() % len(devices)], 1 << (count - 1).bit_length()
    length = (
        max(length, _FEWEST_ROWS)
        if _FEWEST_ROWS * row_bytes <= min(_CHEAP_BYTES, budget.current().memory_bytes)
        else length
    )
    if device.platform == "cpu":
        budget.require_memory(length * row_bytes, "One sweep over this graph")

    def compile_program() -> Any:
        counters["compiles"] += 1
        shapes = ((length, *rows.shape[1:]), rows.dtype), (noise.shape, noise.dtype)
        place = jax.sharding.SingleDeviceSharding(device)
        return jax.jit(function).lower(*(jax.ShapeDtypeStruct(*each, sharding=place) for each in shapes)).compile()

    with jax.core.eval_context(), jax.enable_x64(True), standard_numerics(), jax.disable_jit(False):
        noise = twin_noise(seed, rows.dtype)
        program = _programs.get((key, length, rows.shape[1:], rows.dtype, device), compile_program)
        # A chunk may fill its share of the device, so the threads of a server take turns.
        with nullcontext() if device.platform == "cpu" else _turns.setdefault(device, threading.Lock()):
            budget.checkpoint()
            padded = rows if length == count else rows[np.arange(length) % count]
            results = jax.device_get(program(*jax.device_put((padded, noise), device)))
    return jax.tree.map(lambda values: np.array(values[:count]), results)


def _by_row(network: Network, gradient: bool, inputs: jax.Array, noise: jax.Array) -> tuple[Pivots, jax.Array]:
    pivots, gradients = sweep_sectors(network, inputs, gradient, noise)
    return pivots, jnp.swapaxes(gradients, 0, 1)


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    budget.require_memory(_BYTES_PER_ENTRY * len(network.signs), "One sweep over this graph")
    function, row_bytes = functools.partial(_by_row, network, gradient), bytes_per_row(network, gradient, inputs.dtype)
    pivots, gradients = run_chunk((network.digest, gradient), function, inputs, row_bytes, seed)
    return pivots, gradients.swapaxes(0, 1)


def probe_chunking(network: Network, gradient: bool, count: int) -> tuple[int, int]:
    return chunking(network, gradient, np.dtype(float), count) if count >= _FEWEST_ROWS_TO_PROBE else (0, 0)


def probe_chunk(network: Network, inputs: Array, gradient: bool) -> Probed:
    key, row_bytes = (network.digest, "probes", gradient), bytes_per_row(network, gradient, inputs.dtype)
    return Probed(*run_chunk(key, lambda rows, _: probe_sectors(network, rows, gradient), inputs, row_bytes, 0))
