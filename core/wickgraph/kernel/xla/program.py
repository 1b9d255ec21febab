"""The whole sweep as a JAX function of the atoms. It has no scatter, and no loop of unknown length."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import Pivots, Sweep, combine, noise_factors, sector_inputs, without_edges
from wickgraph.kernel.network import Lift, Network
from wickgraph.kernel.probes import LARGEST_PIVOT, PROBE_COUNT, Probed, bounded, weight_of_a_front
from wickgraph.kernel.xla.elimination import NOISE_PERIOD, Factors, Noise, adjoints, contract
from wickgraph.kernel.xla.levels import ENTRIES_AT, ONE_CELL, Level, levels_of
from wickgraph.kernel.xla.pivots import summarise
from wickgraph.kernel.xla.probe_steps import Kept, carry_probes, solve_probes
from wickgraph.runtime.arrays import Array, enumerate_runs


def twin_noise(seed: int, dtype: Any) -> Array:
    return np.asarray(noise_factors(2 * NOISE_PERIOD, seed)[..., None], np.finfo(dtype).dtype)


def bytes_per_row(network: Network, gradient: bool, dtype: Any) -> int:
    """With its twin, in one sector, on the high side."""
    levels = levels_of(network)
    cells = levels.forward_cells + 3 * levels.largest_cells + gradient * (levels.kept_cells + levels.reverse_cells)
    return 2 * (cells + 4 * network.atom_count) * int(np.dtype(dtype).itemsize)


def _gather(cells: jax.Array, addresses: Any) -> jax.Array:
    return cells.at[addresses].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _written(heap: jax.Array, matrices: jax.Array, at: int) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(heap, lax.collapse(matrices, 0, 3), at, 0) if matrices.size else heap


def _forward(heap: jax.Array, level: Level, noise: Noise, gradient: bool) -> tuple[jax.Array, Factors]:
    (rows, columns, child), ends = jnp.asarray(level.ends), 2 * level.bonds.shape[1]
    is_upper = np.triu(np.ones((rows.shape[1],) * 2, bool), 1)
    addresses = jnp.where((child[:, :, None] == child[:, None]) & is_upper, rows[:, :, None] + columns[:, None], 0)
    top, rest = _gather(heap, addresses[:, :ends]), _gather(heap, addresses[:, ends:, ends:])
    remainders, factors = contract(top, rest, _gather(heap, level.bonds), noise, gradient)
    return _written(heap, remainders, level.remainders_at), factors


def _reverse(heap: jax.Array, level: Level, factors: Factors, noise: Noise) -> tuple[jax.Array, jax.Array]:
    """Returns the adjoints of the level's entries too."""
    rows, columns = jnp.asarray(level.in_parent)
    addresses = jnp.where((rows[:, :, None] > 0) & (rows[:, None] > 0), rows[:, :, None] + columns[:, None], 0)
    heap = _written(heap, adjoints(factors, _gather(heap, addresses), noise), level.adjoints_at)
    return lax.optimization_barrier((heap, _gather(heap, level.adjoints_at + level.entry_cells)))  # type: ignore[no-any-return]


def _by_atom(network: Network, inputs: jax.Array, entry_adjoints: jax.Array) -> jax.Array:
    """[atom, use, twin, row]: the terms of the chain rule."""
    atom, entry, partner = network.uses()
    uses = np.bincount(atom, minlength=network.atom_count)
    tables = np.zeros((3, network.atom_count, uses.max(initial=0)), np.int32)
    tables[:, atom, enumerate_runs(uses)[1]] = levels_of(network).adjoint_of_entry[entry], partner, network.signs[entry]
    terms = _gather(entry_adjoints, tables[0]) * _gather(inputs, tables[1])
    return jnp.where(tables[2, ..., None, None] == 0, 0, terms * tables[2, ..., None, None].astype(terms.dtype))


def _loaded_heap(network: Network, inputs: jax.Array, lanes: tuple[int, int]) -> jax.Array:
    entries = _gather(inputs, network.factors[0]) * _gather(inputs, network.factors[1])
    first_cells = jnp.broadcast_to(np.arange(ENTRIES_AT, dtype=inputs.dtype)[:, None, None], (ENTRIES_AT, 1, lanes[1]))
    entries = jnp.concatenate([first_cells, entries * network.signs.astype(inputs.dtype)[:, None, None]])
    padding = [(0, levels_of(network).forward_cells - len(entries)), (0, 0), (0, 0)]
    return jnp.pad(jnp.broadcast_to(entries, (len(entries), *lanes)), padding)


def _pivots_by_edge(network: Network, by_level: list[jax.Array]) -> jax.Array:
    """[row itself or twin, row, edge]."""
    pivots = jnp.concatenate([lax.collapse(each, 0, 2) for each in by_level])
    return _gather(pivots, levels_of(network).pivot_of_edge).transpose(1, 2, 0)


def _probed_gradients(network: Network, inputs: jax.Array, kept: list[tuple[Factors, Kept]]) -> jax.Array:
    """[row, slope or area, atom]."""
    levels, rng, by_level = levels_of(network), np.random.default_rng(1), []
    heap = jnp.zeros((levels.reverse_cells, *inputs.shape[1:]))
    probes = jnp.zeros((levels.solved_cells, PROBE_COUNT, *inputs.shape[1:]))
    for level, (factors, own) in zip(levels.levels[::-1], kept[::-1], strict=True):
        (count, size), cells = level.probe_sources.shape, level.entry_cells
        heap, entry_adjoints = _reverse(heap, level, factors, None)
        adjoint = heap[level.adjoints_at :][: count * size**2].reshape(count, size, size, *heap.shape[1:])
        weight = weight_of_a_front(network.plan, size, level.bonds.shape[1])
        noise = weight * rng.standard_normal((count, size, PROBE_COUNT))
        solved = lax.collapse(solve_probes(factors, own, adjoint, _gather(probes, level.solved_sources), noise), 0, 2)
        probes = lax.dynamic_update_slice_in_dim(probes, solved, level.solved_at, 0)
        x, y = _gather(solved, cells // size), _gather(solved, cells // size**2 * size + cells % size)
        doubts = jnp.abs(jnp.roll(x, 1, 1) * y - x * jnp.roll(y, 1, 1)).sum(axis=1)
        heap, probes, doubts = lax.optimization_barrier((heap, probes, doubts))
        by_level.append((entry_adjoints, doubts))
    entry_adjoints, doubts = (jnp.concatenate(each) for each in zip(*by_level[::-1], strict=True))
    slopes, doubts = _by_atom(network, inputs, entry_adjoints), jnp.abs(_by_atom(network, inputs, doubts))
    return jnp.concatenate([slopes.sum(axis=1), doubts.sum(axis=1)], axis=1).transpose(2, 1, 0)


def probe_sectors(network: Network, rows: jax.Array, gradient: bool) -> Probed:
    """For real [row and sector, input], without twins."""
    levels, rng, by_level, kept = levels_of(network), np.random.default_rng(0), [], []
    heap = _loaded_heap(network, inputs := rows.T[:, None], (1, len(rows)))
    probes, summary = (jnp.zeros((*cells, PROBE_COUNT + 1, 1, len(rows))) for cells in ([levels.probe_cells], []))
    for level in levels.levels:
        heap, factors = _forward(heap, level, None, True)
        is_edge = (level.bonds != ONE_CELL).repeat(2, axis=1)[..., None]  # and not padding
        normals = rng.standard_normal((*is_edge.shape[:2], PROBE_COUNT)) * is_edge
        remaining, added, own = carry_probes(factors, _gather(probes, level.probe_sources), normals)
        if remaining.size:
            probes = lax.dynamic_update_slice_in_dim(probes, lax.collapse(remaining, 0, 2), level.probes_at, 0)
        later = factors.pivots, [(factors._replace(panel=None), own)] * gradient
        heap, probes, summary, later = lax.optimization_barrier((heap, probes, summary + added, later))
        by_level.append(later[0])
        kept += later[1]
    pivots = _pivots_by_edge(network, by_level)
    product = summarise(jnp, network, rows, pivots)
    is_usable = (product.vanished == 0) & (jnp.abs(pivots[0]) <= LARGEST_PIVOT).all(axis=1)
    gradients = _probed_gradients(network, inputs, kept) if gradient else jnp.zeros((len(rows), 2, 0))
    return Probed(*product[:3], summary[:-1, 0].T, jnp.where(is_usable, summary[-1, 0], jnp.inf), gradients)


def probed_sweep(network: Network, atoms: jax.Array, gradient: bool) -> Sweep:
    """As `backends.probed_sweep`."""
    return bounded(jnp, network, probe_sectors(network, sector_inputs(jnp, network, atoms), gradient))


def sweep_sectors(network: Network, rows: jax.Array, gradient: bool, noise: Noise) -> tuple[Pivots, jax.Array]:
    """For [row and sector, input]. The gradients are [row itself or twin, row, atom]."""
    levels, inputs = levels_of(network), rows.T[:, None]
    lanes = (1 if noise is None else 2, len(rows))
    heap = _loaded_heap(network, inputs, lanes)
    kept = []
    for level in levels.levels:
        heap, factors = _forward(heap, level, noise, gradient)
        heap, factors = lax.optimization_barrier((heap, factors._replace(panel=None)))
        kept.append(factors)
    pivots = _pivots_by_edge(network, [each.pivots for each in kept])
    gradients = jnp.zeros((0, *lanes), rows.dtype)
    if gradient:
        heap, by_level = jnp.zeros((levels.reverse_cells, *lanes), rows.dtype), []
        for level, factors in zip(levels.levels[::-1], kept[::-1], strict=True):
            heap, entry_adjoints = _reverse(heap, level, factors, noise)
            by_level.append(entry_adjoints)
        gradients = _by_atom(network, inputs, jnp.concatenate(by_level[::-1])).sum(axis=1)
    return summarise(jnp, network, rows, pivots), gradients.transpose(1, 2, 0)


def sweep(network: Network, atoms: jax.Array, gradient: bool, noise: Noise, lift: Lift | None = None) -> Sweep:
    """As `backends.sweep`."""
    inputs = sector_inputs(jnp, network, atoms)
    if network.edge_count == 0:
        pivots, gradients = without_edges(jnp, inputs, network.atom_count * gradient)
    else:
        pivots, gradients = sweep_sectors(network, inputs, gradient, noise)
    return combine(jnp, network, pivots, lift(jnp, gradients) if lift and gradient else gradients)
