"""The JAX back end on concrete arrays. Batches are cut or padded to fixed lengths, so that few programs serve all."""

import functools
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from wickgraph.kernel import places
from wickgraph.kernel.estimate import Pivots
from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import Probed
from wickgraph.kernel.xla import shapes
from wickgraph.kernel.xla.arithmetic import Arithmetic, twin_noise
from wickgraph.kernel.xla.executables import built_once, executable, own_settings, path_for
from wickgraph.kernel.xla.program import probe_sectors, sweep_sectors
from wickgraph.kernel.xla.tables import Schedule, Shape, bytes_per_row, layout_of
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, DType
from wickgraph.runtime.cache import topologies

T = TypeVar("T")

_CPU_ROWS = 64  # enough to hide the fixed cost of XLA's loops
_CPU_ROWS_WITH_TWINS = 16  # these often come a few at a time
_CPU_BYTES = 1 << 28
_MOST_GPU_ROWS = 4096
_GPU_BYTES = 14 << 30
_SHORT_GPU_BYTES = 3 << 30  # a short batch is padded to a whole chunk, so that should not take long
_SHORT_GPU_BYTES_WITH_TWINS = 2 << 30
_THREADS_FOR_A_GPU = 3  # one sends its rows and one files its answers, while a third has the device
_SMALL_DEVICE_BYTES = 12 << 30  # for one that does not say, or is not here
_MOST_BYTES = 32 << 30  # larger chunks gain nothing
_BYTES_TO_PIN = 1 << 18
_turns: dict[Any, threading.Lock] = {}


class Task(NamedTuple):
    """What a program computes."""

    gradient: bool
    has_probes: bool  # or else twins
    dtype: DType

    def bytes_per_row(self, network: Network) -> int:
        """In one sector."""
        return bytes_per_row(network, self.gradient, self.has_probes, 1 if self.has_probes else 2, self.dtype)

    def function(self, is_for_cpu: bool) -> Callable[[Schedule, jax.Array, jax.Array], Any]:
        """Of a schedule, [row and sector, input], and the twins' noise. All its results go row by row."""

        def sweep(schedule: Schedule, inputs: jax.Array, noise: jax.Array) -> Any:
            if self.has_probes:
                return probe_sectors(schedule, inputs, Arithmetic(is_for_cpu))
            return sweep_sectors(schedule, inputs, Arithmetic(is_for_cpu, noise))

        return sweep


@dataclass(frozen=True)
class Kernel:
    """A compiled program, with one network's tables on its device."""

    program: Any
    schedule: Schedule
    shape: Shape
    nbytes: int

    def __call__(self, inputs: Any, noise: Any) -> Any:
        return self.program(self.schedule, inputs, noise)


def _bytes_for_a_chunk(device: Any) -> int:
    """Half of what JAX may take on the device. The rest is for the caller's own arrays and program."""
    return _CPU_BYTES if device.platform == "cpu" else min(_memory_of(device) // 2, _MOST_BYTES)


@functools.cache
def _memory_of(device: Any) -> int:
    """Asking the driver takes over a millisecond."""
    return int((device.memory_stats() or {}).get("bytes_limit", _SMALL_DEVICE_BYTES))


def rows_in_a_program(platform: str | None, row_bytes: int) -> int:
    """For one chunk in a caller's program, which is lowered for the CPU, or with None for any other platform."""
    row_bytes = max(row_bytes, 1)
    if platform == "cpu":
        return max(_CPU_BYTES // row_bytes, 1)
    others = [device for device in jax.local_devices() if device.platform != "cpu"]
    return max(min(map(_bytes_for_a_chunk, others), default=_SMALL_DEVICE_BYTES // 2) // row_bytes, 1)


def _devices() -> list[Any]:
    chosen = places.chosen_device()
    return places.jax_devices() if chosen is None else [chosen]


def current_device() -> Any:
    devices = _devices()
    return devices[workers.worker_number() % len(devices)]


def chunk_lengths(network: Network, task: Task) -> tuple[int, int]:
    """Give the short and the long one, in rows and sectors. They are powers of two, and differ only on a GPU."""
    devices = _devices()
    row_bytes = math.ceil(shapes.MOST_PADDED_MEMORY * task.bytes_per_row(network))
    room = min(_GPU_BYTES, *map(_bytes_for_a_chunk, devices))

    def rows_within(room: int, most: int) -> int:
        return 1 << max(min(most, room // row_bytes), 1).bit_length() - 1

    if devices[0].platform == "cpu":
        room = min(room, budget.current().memory_bytes // workers.core_count())
        length = rows_within(room, _CPU_ROWS if task.has_probes else _CPU_ROWS_WITH_TWINS)
        return length, length
    long = rows_within(room, _MOST_GPU_ROWS)
    short = rows_within(_SHORT_GPU_BYTES if task.has_probes else _SHORT_GPU_BYTES_WITH_TWINS, long)
    return min(max(short, len(network.constants)), long), long


def length_that_holds(network: Network, task: Task, count: int) -> int:
    short, long = chunk_lengths(network, task)
    return short if count <= short else long


def _chunking(network: Network, task: Task, count: int) -> tuple[int, int]:
    devices = _devices()
    threads = workers.worker_count(len(devices))
    if devices[0].platform != "cpu":
        threads = min(threads, _THREADS_FOR_A_GPU * len(devices))
    short, long = chunk_lengths(network, task)
    return short if count <= long // 2 else long, threads


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    return _chunking(network, Task(gradient, False, dtype), count)


def probe_chunking(network: Network, gradient: bool, count: int) -> tuple[int, int]:
    return _chunking(network, Task(gradient, True, np.dtype(float)), count)


def kernel_for(network: Network, task: Task, length: int, device: Any) -> Kernel:
    is_for_cpu = device.platform == "cpu"
    layout = functools.partial(layout_of, network, task.gradient, task.has_probes)

    def build() -> Kernel:
        folder = path_for(device, ("shapes", task, length))
        shape, schedule = shapes.shape_and_schedule(folder, layout(), Arithmetic(is_for_cpu).costs)
        inputs, noise = jax.ShapeDtypeStruct((length, shape.input_count), task.dtype), twin_noise(0, task.dtype)
        program = executable((task, length, shape), device, task.function(is_for_cpu), schedule, inputs, noise)
        shapes.remember(folder, shape)
        nbytes = sum(table.nbytes for table in jax.tree.leaves(schedule))
        return Kernel(program, jax.device_put(schedule, device), shape, nbytes)

    if is_for_cpu:
        budget.require_memory(length * task.bytes_per_row(network), "One sweep over this graph")
    return built_once(topologies, (Kernel, network.digest, network.constants.shape[1], task, length, device), build)


def turn_on(device: Any) -> AbstractContextManager[Any]:
    """A chunk may fill its share of a device, so threads take turns."""
    return nullcontext() if device.platform == "cpu" else _turns.setdefault(device, threading.Lock())


def _fetched(values: jax.Array, count: int) -> Array:
    """A GPU copies twenty times as fast into pinned memory. That is scarce, so the caller gets a copy."""
    (device,) = values.devices()
    if values.nbytes >= _BYTES_TO_PIN and device.platform == "gpu":
        values = jax.device_put(values, values.sharding.with_memory_kind("pinned_host"))
    return np.array(np.asarray(values)[:count])


def run_in_turn(device: Any, program: Callable[[Any, Any], T], rows: Any, seed: int, count: int) -> T:
    """Run a program of rows and the twins' noise, and give the first `count` rows of its results on the host."""
    arguments = jax.block_until_ready(jax.device_put((rows, twin_noise(seed, rows.dtype)), device))
    with turn_on(device):
        budget.checkpoint()
        results = jax.block_until_ready(program(*arguments))
    for values in jax.tree.leaves(results):
        if values.nbytes < _BYTES_TO_PIN:
            values.copy_to_host_async()
    return jax.tree.map(lambda values: _fetched(values, count), results)  # type: ignore[no-any-return]


def _run(network: Network, task: Task, inputs: Array, seed: int) -> Any:
    device, length = current_device(), length_that_holds(network, task, len(inputs))
    with own_settings():
        kernel = kernel_for(network, task, length, device)
        whole_chunk = inputs[np.arange(length) % len(inputs)]
        padded = np.pad(whole_chunk, [(0, 0), (0, kernel.shape.input_count - inputs.shape[1])])
        return run_in_turn(device, kernel, padded, seed, len(inputs))


def sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    pivots, gradients = _run(network, Task(gradient, False, inputs.dtype), inputs, seed)
    return pivots, gradients[..., : network.atom_count].swapaxes(0, 1)


def probe_chunk(network: Network, inputs: Array, gradient: bool) -> Probed:
    probed: Probed = _run(network, Task(gradient, True, inputs.dtype), inputs, 0)
    return probed._replace(gradients=probed.gradients[..., : network.atom_count])
