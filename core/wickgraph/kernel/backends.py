"""The float sweep behind one interface, with Numba or JAX behind it. All else here uses Numba."""

import functools
import importlib
import os
import sys
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from wickgraph.kernel.estimate import DualSweep, Pivots, Sweep, combine, sector_inputs, without_edges
from wickgraph.kernel.minors import Minors
from wickgraph.kernel.network import Lift, Network
from wickgraph.kernel.probes import Probed, bounded
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, DType
from wickgraph.runtime.errors import WickgraphError, brief

_MODULES = {"numba": "wickgraph.kernel.cpu.sweep", "jax": "wickgraph.kernel.xla.sweep"}
_COMPILE_SECONDS = 10  # of the JAX sweep for a GPU, on the low side
_MOST_PROGRAMS = 10_000
_is_on_host = ContextVar("wickgraph_on_host", default=False)


class Backend(Protocol):
    def chunking(self, network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
        """For `count` rows: how many should go in one chunk, and how many chunks may run at once."""

    def sweep_chunk(self, network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
        """Each row with its twin. The gradients are [row itself or twin, row, atom], with no atoms unless asked."""

    def probe_chunking(self, network: Network, gradient: bool, count: int) -> tuple[int, int]:
        """As `chunking` for real rows without twins, or zeros if those would save nothing."""

    def probe_chunk(self, network: Network, inputs: Array, gradient: bool) -> Probed:
        """Each row with its probes."""


class _Process:
    cannot_run_jax = False  # JAX's threads do not survive a fork
    cpu_seconds: ClassVar[dict[Hashable, float]] = {}  # predicted, for each program that a GPU would have to compile


def _after_fork() -> None:
    """JAX has no public way to tell whether it has started its threads, so having loaded it counts."""
    _Process.cannot_run_jax = "jax" in sys.modules


workers.after_fork(_after_fork)


def _jax_devices() -> list[Any]:
    if "jax" not in sys.modules:  # the program has no JAX of its own, so other processes may want the device too
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    asked = os.environ.get("JAX_PLATFORMS", "")
    try:
        devices, cause = list(jax.local_devices()), "only the CPU was found"
    except (RuntimeError, AssertionError) as error:
        devices, cause = [], str(error)
    # With "cuda,cpu" and no GPU, JAX goes on with the CPU in silence.
    if not devices or (devices[0].platform == "cpu" and asked.split(",")[0] not in ("", "cpu")):
        raise WickgraphError(
            "missing_device",
            f"JAX has no device of the platform {asked} ({cause}). Check the driver and the cuda extra, or unset "
            "JAX_PLATFORMS and WICKGRAPH_BACKEND to run on the CPU.",
        )
    return devices


@functools.cache
def _has_gpu() -> bool:
    """JAX takes a second to load, and without a plugin it has only the CPU."""
    platforms = os.environ.get("JAX_PLATFORMS")
    if platforms == "cpu" or not (platforms or find_spec("jax_plugins") or entry_points(group="jax_plugins")):
        return False
    return bool(_jax_devices()[0].platform == "gpu")


@contextmanager
def on_host(is_wanted: bool = True) -> Iterator[None]:
    """Sweep with Numba: for a few rows or a network that is used once, and inside a callback from JAX."""
    token = _is_on_host.set(is_wanted or _is_on_host.get())
    try:
        yield
    finally:
        with suppress(ValueError):  # an interrupt can leave this to the garbage collector, in another context
            _is_on_host.reset(token)


def _asked_backend() -> str:
    asked = os.environ.get("WICKGRAPH_BACKEND") or "auto"
    if asked not in ("auto", *_MODULES):
        raise WickgraphError("invalid_setting", f"WICKGRAPH_BACKEND: got {brief(asked)}. Use auto, numba or jax.")
    return asked


def is_quicker_on_host(network: Network, gradient: bool, count: int) -> bool:
    """With `auto`: whether the CPU finishes these rows, and all earlier ones, before a GPU's sweep is compiled.

    Counting the earlier ones lets a long run of short batches move to the GPU, at no more than twice the best cost.
    """
    if _is_on_host.get() or _asked_backend() != "auto":
        return False
    spent, program = _Process.cpu_seconds, (network.plan.digest, gradient)
    if len(spent) > _MOST_PROGRAMS:
        spent.clear()
    seconds = sweep_seconds(network.edge_count, 0) * len(network.constants) * count * (3 if gradient else 1)
    total = spent[program] = spent.get(program, 0) + seconds * 2 / workers.core_count()
    return total < _COMPILE_SECONDS


def sweep_seconds(edge_count: int, genus: int) -> float:
    """The time of one float64 row of a batch on two cores, on the low side."""
    return float((3e-8 * edge_count + 5e-10 * edge_count**1.5) * 4 ** min(genus, 100))


def backend_name() -> str:
    """The back end that runs a large batch: "numba" or "jax"."""
    if _is_on_host.get() or (asked := _asked_backend()) == "numba":
        return "numba"
    if _Process.cannot_run_jax:
        if asked == "jax":
            warnings.warn("JAX cannot run in a forked process, so this one sweeps with Numba. Use spawn.", stacklevel=1)
        return "numba"
    return "jax" if asked == "jax" or _has_gpu() else "numba"


def device_names() -> list[str]:
    """What the back end runs on."""
    if backend_name() == "numba":
        return [f"{workers.core_count()} CPU threads"]
    return [device.device_kind for device in _jax_devices()]


@functools.cache
def _module(name: str) -> Backend:
    return cast(Backend, importlib.import_module(_MODULES[name]))


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    """For `count` rows of atoms: how many should go in one chunk, and how many chunks may run at once."""
    if network.edge_count == 0 or count == 1:
        return max(count, 1), 1
    sectors = len(network.constants)
    size, at_once = _module(backend_name()).chunking(network, gradient, dtype, count * sectors)
    return max(size // sectors, 1), at_once


def _sweep_sectors(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    backend = _module(backend_name())
    if len(inputs) == 1:
        return backend.sweep_chunk(network, inputs, gradient, seed)
    size, at_once = backend.chunking(network, gradient, inputs.dtype, len(inputs))
    parts = workers.share_out(
        lambda start: backend.sweep_chunk(network, inputs[start : start + size], gradient, seed),
        range(0, len(inputs), size),
        at_once,
    )
    if len(parts) == 1:
        return parts[0]
    pivots, gradients = zip(*parts, strict=True)
    return Pivots(*map(np.concatenate, zip(*pivots, strict=True))), np.concatenate(gradients, axis=1)


@np.errstate(all="ignore")
def sweep(network: Network, atoms: Array, gradient: bool, seed: int = 0, lift: Lift | None = None) -> Sweep:
    """Each row of `atoms` with its twin. Another `seed` gives two other twins in their place."""
    inputs = sector_inputs(np, network, atoms)
    if network.edge_count == 0:
        pivots, gradients = without_edges(np, inputs, network.atom_count * gradient)
    else:
        pivots, gradients = _sweep_sectors(network, inputs, gradient, seed)
    return combine(np, network, pivots, lift(np, gradients) if lift and gradient else gradients)


def probe_chunking(network: Network, gradient: bool, count: int) -> tuple[int, int]:
    """As `chunking` for `probed_sweep`, or zeros if that would save nothing."""
    if network.edge_count == 0:
        return 0, 0
    sectors = len(network.constants)
    size, at_once = _module(backend_name()).probe_chunking(network, gradient, count * sectors)
    return size // sectors, at_once


@np.errstate(all="ignore")
def probed_sweep(network: Network, atoms: Array, gradient: bool = False) -> Sweep:
    """One chunk of real rows without twins. The `spread` of each bounds its error."""
    inputs = sector_inputs(np, network, atoms)
    return bounded(np, network, _module(backend_name()).probe_chunk(network, inputs, gradient))


@np.errstate(all="ignore")
def sweep_groups(network: Network, atoms: Array, gradient: bool, seed: int, group_of_edge: Array) -> Sweep:
    """As `sweep` for real atoms [atom] in the plane, with an answer for each group of whole components.

    The gradients are [row itself or twin, atom]. `group_of_edge` includes the edges that the network has added.
    """
    from wickgraph.kernel.cpu.components import sweep_components

    parts, edges, gradients = sweep_components(network, sector_inputs(np, network, atoms[None]), gradient, seed)
    group = group_of_edge[edges]
    sums = Pivots(*(np.bincount(group, values) for values in parts))
    signs = np.where(np.bincount(group, parts.sign < 0) % 2, -1.0, 1.0)
    rounding = sums.rounding + 2.0**-53 * np.bincount(group) * np.bincount(group, np.abs(parts.log_abs))
    pivots = sums._replace(sign=signs, rounding=rounding)
    return combine(np, network, pivots, gradients)


def compiled_sources() -> list[Any]:
    """All the machine code that the CPU's sweeps can need."""
    from wickgraph.kernel.cpu import functions, table_loops

    return [*functions.all_sources(), *table_loops.LOOPS.sources]


def long_chunking(network: Network, gradient: bool, parts: int, is_dual: bool, count: int) -> tuple[int, int]:
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.chunking(network, gradient, parts, is_dual, count)


def long_sweep(network: Network, atoms: Array, gradient: bool, seed: int) -> Sweep:
    """As `sweep`, for atoms [row, atom, part] that are sums of 2, 4 or 8 doubles, and a network that has an edge."""
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.sweep_rows(network, atoms, gradient, seed)


def dual_sweep(network: Network, atoms: Array, seed: int) -> DualSweep:
    """Sweep forward and back in dual numbers, for atoms [row, atom, value or tangent, part] and at least one edge."""
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.sweep_duals(network, atoms, seed)


def minors_of_inverse(network: Network, atoms: Array, minors: Minors, seed: int) -> Array:
    """[row itself or twin, node] values for real atoms [atom, part], or NaN. The twin's difference is magnified."""
    from wickgraph.kernel.cpu import inverse

    return inverse.minors_of_inverse(network, atoms, minors, seed)


def draw(network: Network, atoms: Array, uniforms: Array) -> tuple[Array, Array]:
    """For uniforms [sample, edge]: which edges are present, and which samples are in doubt.

    `atoms` is [1, atom, part], or in float64 also [sample, atom, 1].
    """
    from wickgraph.kernel.cpu import draws

    return draws.draw(network, atoms, uniforms)


def order_of_decisions(network: Network) -> Array:
    """The order of the edges in which any arithmetic gets the same samples from the same uniforms."""
    from wickgraph.kernel.cpu import draws

    return draws.edge_orders(network)[1]


def residues(network: Network, atoms: Array, primes: Array, most_vanished: float = np.inf) -> Array | None:
    """Z of integer atoms [row, atom], modulo each row's prime. None if more pivots vanish, as each costs a sweep."""
    from wickgraph.kernel.cpu import residue_sweep

    return residue_sweep.residues(network, atoms, primes, most_vanished)
