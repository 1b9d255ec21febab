"""The JAX back end on concrete arrays: chunks sized by a device's memory, and a compiled program for each shape."""

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wickgraph.kernel.estimate import Pivots
from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.traced import bytes_per_row, sweep_sectors, twin_noise
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType
from wickgraph.runtime.cache import Cache, counters

_BYTES_PER_ENTRY = 200  # of tables and of the arrays that they are made from
_FEWEST_ROWS = 16  # shorter batches are padded, where that is cheap, so that they share a program
_CHEAP_BYTES = 1 << 28
_programs = Cache(64 * 4096)  # each entry counts 4096


@contextmanager
def standard_numerics() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def usable_bytes(platform: str | None) -> int:
    """For one chunk, whatever the device has."""
    return _CHEAP_BYTES if platform == "cpu" else 32 << 30


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    devices, row = jax.local_devices(), bytes_per_row(network, gradient, dtype)
    threads = workers.worker_count(len(devices))
    if devices[0].platform == "cpu":
        room = min(_CHEAP_BYTES, budget.current().memory_bytes // threads)
    else:
        threads, room = (
            min(threads, len(devices)),
            (devices[0].memory_stats() or {}).get("bytes_limit", 1 << 33) * 3 // 4,
        )
    sectors, room = len(network.constants), min(room, usable_bytes(devices[0].platform))
    most = 1 << max(room // (row * sectors), 1).bit_length() - 1
    return min(
        most, max(1 << (-(-count // (sectors * len(devices))) - 1).bit_length(), _FEWEST_ROWS)
    ) * sectors, threads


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

    def counted(rows: jax.Array, noise: jax.Array) -> Any:
        counters["compiles"] += 1
        return function(rows, noise)

    def run() -> Any:
        with jax.enable_x64(True), standard_numerics(), jax.disable_jit(False):
            padded = rows if length == count else rows[np.arange(length) % count]
            arguments = jax.device_put((padded, twin_noise(seed, rows.dtype)), device)
            return jax.device_get(_programs.get(key, lambda: jax.jit(counted))(*arguments))

    with jax.core.eval_context():
        return jax.tree.map(lambda values: np.array(values[:count]), run())


def _by_row(network: Network, gradient: bool, inputs: jax.Array, noise: jax.Array) -> tuple[Pivots, jax.Array]:
    pivots, gradients = sweep_sectors(network, inputs, gradient, noise)
    return pivots, jnp.swapaxes(gradients, 0, 1)


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    budget.require_memory(_BYTES_PER_ENTRY * len(network.signs), "One sweep over this graph")
    function, row_bytes = functools.partial(_by_row, network, gradient), bytes_per_row(network, gradient, inputs.dtype)
    pivots, gradients = run_chunk((network.digest, gradient), function, inputs, row_bytes, seed)
    return pivots, gradients.swapaxes(0, 1)
