"""The float sweep behind one interface, with Numba or JAX behind it. All else here uses Numba."""

import functools
import importlib
from typing import Any, Protocol, cast

import numpy as np

from wickgraph.kernel.estimate import DualSweep, Pivots, Sweep, combine, sector_inputs, without_edges
from wickgraph.kernel.minors import Minors
from wickgraph.kernel.network import Lift, Network
from wickgraph.kernel.places import uses_jax
from wickgraph.kernel.probes import Probed, bounded
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, DType, Ints


class Backend(Protocol):
    def chunking(self, network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
        """For `count` rows: how many should go in one chunk, and how many chunks may run at once."""

    def sweep_chunk(self, network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
        """Each row with its twin. The gradients are [row itself or twin, row, atom], with no atoms unless asked."""

    def probe_chunking(self, network: Network, gradient: bool, count: int) -> tuple[int, int]:
        """As `chunking` for real rows without twins, or zeros if those would save nothing."""

    def probe_chunk(self, network: Network, inputs: Array, gradient: bool) -> Probed:
        """Each row with its probes."""


def sweep_seconds(edge_count: int, genus: int) -> float:
    """The time of one float64 row of a batch on two cores, on the low side."""
    return float((3e-8 * edge_count + 5e-10 * edge_count**1.5) * 4 ** min(genus, 100))


@functools.cache
def _module(is_jax: bool) -> Backend:
    return cast(Backend, importlib.import_module(f"wickgraph.kernel.{'xla' if is_jax else 'cpu'}.sweep"))


def chunking(network: Network, gradient: bool, dtype: DType, count: int) -> tuple[int, int]:
    """For `count` rows of atoms: how many should go in one chunk, and how many chunks may run at once."""
    if network.edge_count == 0 or count == 1:
        return max(count, 1), 1
    sectors = len(network.constants)
    size, at_once = _module(uses_jax()).chunking(network, gradient, dtype, count * sectors)
    return max(size // sectors, 1), at_once


def _sweep_sectors(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Pivots, Array]:
    backend = _module(uses_jax())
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
    if network.edge_count == 0 or (count == 1 and not uses_jax()):
        return 0, 0
    sectors = len(network.constants)
    size, at_once = _module(uses_jax()).probe_chunking(network, gradient, count * sectors)
    return size // sectors, at_once


@np.errstate(all="ignore")
def probed_sweep(network: Network, atoms: Array, gradient: bool = False) -> Sweep:
    """One chunk of real rows without twins. The `spread` of each bounds its error."""
    inputs = sector_inputs(np, network, atoms)
    return bounded(np, network, _module(uses_jax()).probe_chunk(network, inputs, gradient))


@np.errstate(all="ignore")
def twins_alone(network: Network, atoms: Array, gradient: bool) -> Sweep:
    """Sweep one twin of each real row, at half the cost of `sweep`. Both of its gradients are the twin's."""
    from wickgraph.kernel.cpu.sweep import sweep_twins_alone

    pivots, gradients = sweep_twins_alone(network, sector_inputs(np, network, atoms), gradient)
    return combine(np, network, pivots, np.broadcast_to(gradients, (2, *gradients.shape)))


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
    from wickgraph.kernel import chain_loops, minor_loops, moment_loops, tensor_loops, wide_tensor_loops
    from wickgraph.kernel.cpu import functions, table_loops

    modules = chain_loops, minor_loops, moment_loops, table_loops, tensor_loops, wide_tensor_loops
    return [*functions.all_sources(), *(source for each in modules for source in each.LOOPS.sources)]


def long_chunking(network: Network, gradient: bool, parts: int, is_dual: bool, count: int) -> tuple[int, int]:
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.chunking(network, gradient, parts, is_dual, count)


def long_sweep(network: Network, atoms: Array, gradient: bool, seed: int, lift: Lift | None = None) -> Sweep:
    """As `sweep`, for atoms [row, atom, part] that are sums of 2, 4 or 8 doubles, and a network that has an edge."""
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.sweep_rows(network, atoms, gradient, seed, lift)


def dual_sweep(network: Network, atoms: Array, seed: int) -> DualSweep:
    """Sweep forward and back in dual numbers, for atoms [row, atom, value or tangent, part] and at least one edge."""
    from wickgraph.kernel.cpu import long_sweep

    return long_sweep.sweep_duals(network, atoms, seed)


def minors_of_inverse(network: Network, atoms: Array, minors: Minors, seed: int) -> Array:
    """[row itself or twin, node] values for real atoms [atom, part], or NaN. The twin's difference is magnified."""
    from wickgraph.kernel.cpu import inverse

    return inverse.minors_of_inverse(network, atoms, minors, seed)


def slopes_of_minors(network: Network, atoms: Array, minors: Minors, factors: Array, edges: Ints, seed: int) -> Array:
    """[row itself or twin, edge]: the slopes of the sum of the nodes' values times `factors`, by these edges' bonds.

    It serves the nodes of `Minors.negating`, for real atoms [atom] in the plane and bonds of 1.
    """
    from wickgraph.kernel.cpu import minor_slopes

    return minor_slopes.slopes_of_minors(network, atoms, minors, factors, edges, seed)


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
