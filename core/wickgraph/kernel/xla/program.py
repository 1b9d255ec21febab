"""The whole sweep as a JAX function of the atoms. It has no scatter, and no loop of unknown length."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import LINEAR_RANGE, Pivots, Sweep, combine, sector_inputs, vanished_pivot, without_edges
from wickgraph.kernel.network import Lift, Network
from wickgraph.kernel.probes import LARGEST_PIVOT, PROBE_COUNT, Probed, bounded, moved_slope
from wickgraph.kernel.xla.arithmetic import Arithmetic
from wickgraph.kernel.xla.doubts import back_substitute, longest_rows
from wickgraph.kernel.xla.forward import factorise
from wickgraph.kernel.xla.reverse import invert
from wickgraph.kernel.xla.steps import for_all_rows, gather, is_below, or_stand_in
from wickgraph.kernel.xla.tables import Schedule, Tables, layout_of


def _entries(tables: Tables, inputs: jax.Array, twins: int) -> jax.Array:
    """[entry, twin, row], of which the first is 0."""
    signs = for_all_rows(tables.signs, inputs)
    entries = gather(inputs, tables.factors) * signs * gather(inputs, tables.partners)
    return jnp.broadcast_to(entries, (len(entries), twins, entries.shape[2]))


def _summary(tables: Tables, entries: jax.Array, factors: jax.Array) -> Pivots:
    is_real, is_used_later = (mask[:, None] > 0 for mask in (tables.edges.is_real, tables.edges.is_used_later))
    pivots = or_stand_in(gather(factors, tables.edges.pivot_at))
    own, twin = jnp.where(is_real, pivots[:, 0], 1), jnp.where(is_real, pivots[:, -1], 1)
    size, ratio = jnp.abs(own), twin / own
    logs, departure = jnp.log(size), jnp.abs(ratio - 1)
    vanished = own == vanished_pivot(own.dtype)
    sign = (own / size).prod(axis=0) if jnp.iscomplexobj(own) else 1 - 2 * ((own < 0).sum(axis=0) % 2)
    return Pivots(
        logs.sum(axis=0),
        sign.astype(own.dtype),
        4 * float(np.finfo(own.dtype).eps) * jnp.abs(logs).sum(axis=0),
        ratio.prod(axis=0) - 1,
        jnp.where((departure > LINEAR_RANGE) & is_used_later, jnp.inf, departure).sum(axis=0),
        (jnp.abs(gather(entries, tables.edges.bond)[:, 0]) / size).sum(axis=0),
        jnp.where(vanished & is_used_later, jnp.inf, vanished).sum(axis=0),
    )


def _through_entries(tables: Tables, inputs: jax.Array, of_uses: jax.Array, is_a_bound: bool = False) -> jax.Array:
    """Apply the chain rule to [use, atom, twin, row]. Gives [row, twin, atom]."""
    assert tables.uses is not None
    terms = of_uses * (gather(inputs, tables.uses.partner) * for_all_rows(tables.uses.sign, inputs))
    return (jnp.abs(terms) if is_a_bound else terms).sum(axis=0).T


def _slopes(schedule: Schedule, inputs: jax.Array, factors: jax.Array, arithmetic: Arithmetic) -> Any:
    """Give the heap of adjoints, and [row, twin, atom]."""
    tables = schedule.tables
    assert tables.uses is not None
    adjoints = invert(schedule.lookups.adjoint_addresses, schedule.passes[1], factors, arithmetic)
    return adjoints, _through_entries(tables, inputs, gather(adjoints, tables.uses.adjoint_at))


def sweep_sectors(schedule: Schedule, rows: jax.Array, arithmetic: Arithmetic) -> tuple[Pivots, jax.Array]:
    """For [row and sector, input]. The gradients are [row, itself or twin, atom], if the schedule has them."""
    tables, inputs, twins = schedule.tables, rows.T[:, None], 1 if arithmetic.noise is None else 2
    entries = _entries(tables, inputs, twins)
    factors = factorise(schedule.lookups.forward, schedule.passes[0], entries, arithmetic, has_probes=False)
    pivots = _summary(tables, entries, factors)
    if tables.uses is None:
        return pivots, jnp.zeros((len(rows), twins, 0), rows.dtype)
    factors, pivots = lax.optimization_barrier((factors, pivots))
    return pivots, _slopes(schedule, inputs, factors, arithmetic)[1]


def _probes_at(heap: jax.Array, addresses: jax.Array, offsets: range) -> list[jax.Array]:
    """An address of 0 is padding, and gets zeros."""
    return [gather(heap, addresses + offset * is_below(0, addresses)) for offset in offsets]


def _cross_product(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
    return [first[n - 1] * second[n] - first[n] * second[n - 1] for n in range(PROBE_COUNT)]


def _probed_gradients(schedule: Schedule, inputs: jax.Array, factors: jax.Array, arithmetic: Arithmetic) -> jax.Array:
    """[row, slope or moved slope, atom]."""
    tables = schedule.tables
    assert tables.uses is not None
    adjoints, slopes = _slopes(schedule, inputs, factors, arithmetic)
    norms = longest_rows(schedule.passes[2], schedule.lookups.adjoint_addresses, adjoints, arithmetic)
    factors, norms, slopes = lax.optimization_barrier((factors, norms, slopes))  # the probes take the adjoints' room
    heap = back_substitute(schedule.lookups.slot_at, schedule.passes[3], factors, norms, arithmetic)
    first = _probes_at(heap, tables.uses.first_probes_at, range(PROBE_COUNT))
    second = _probes_at(heap, tables.uses.second_probes_at, range(PROBE_COUNT))
    areas = sum(map(jnp.abs, _cross_product(first, second)), jnp.zeros(()))
    moved = moved_slope(slopes, _through_entries(tables, inputs, areas, is_a_bound=True))
    return jnp.concatenate([slopes, moved], axis=1)


def probe_sectors(schedule: Schedule, rows: jax.Array, arithmetic: Arithmetic) -> Probed:
    """For real [row and sector, input], without twins."""
    tables, inputs = schedule.tables, rows.T[:, None]
    entries = _entries(tables, inputs, 1)
    factors = factorise(schedule.lookups.forward, schedule.passes[0], entries, arithmetic, has_probes=True)
    product = _summary(tables, entries, factors)
    x = _probes_at(factors, tables.edges.probes_at, range(0, 2 * PROBE_COUNT, 2))
    y = _probes_at(factors, tables.edges.probes_at, range(1, 2 * PROBE_COUNT, 2))
    corner = jnp.stack([each.sum(axis=(0, 1)) for each in _cross_product(y, x)], axis=1)
    size = sum((each**2 for each in x + y), jnp.zeros(())).sum(axis=(0, 1))
    is_usable = (product.vanished == 0) & (jnp.abs(gather(factors, tables.edges.pivot_at)) <= LARGEST_PIVOT).all((0, 1))
    probed = Probed(*product[:3], corner, jnp.where(is_usable, size, jnp.inf), jnp.zeros((len(rows), 2, 0)))
    if tables.uses is None:
        return probed
    factors, summary = lax.optimization_barrier((factors, probed[:-1]))
    return Probed._make([*summary, _probed_gradients(schedule, inputs, factors, arithmetic)])


def _built_in(network: Network, gradient: bool, has_probes: bool, arithmetic: Arithmetic) -> Schedule:
    """Give a schedule as constants of the program that is being traced."""
    schedule = layout_of(network, gradient, has_probes).tightly(arithmetic.costs)
    return jax.tree.map(jnp.asarray, schedule)  # type: ignore[no-any-return]


def summed(network: Network, outputs: Any, lift: Lift | None = None) -> Sweep:
    """Add up the sectors in what `probe_sectors` or `sweep_sectors` has given, leaving out any padding."""
    if isinstance(outputs, Probed):
        return bounded(jnp, network, outputs._replace(gradients=outputs.gradients[..., : network.atom_count]))
    pivots, by_row = outputs
    gradients = by_row[..., : network.atom_count].swapaxes(0, 1)
    return combine(jnp, network, pivots, lift(jnp, gradients) if lift else gradients)


def probed_sweep(network: Network, atoms: jax.Array, gradient: bool, arithmetic: Arithmetic) -> Sweep:
    """As `backends.probed_sweep`, inside a larger program."""
    schedule = _built_in(network, gradient, True, arithmetic)
    return summed(network, probe_sectors(schedule, sector_inputs(jnp, network, atoms), arithmetic))


def sweep(
    network: Network, atoms: jax.Array, gradient: bool, arithmetic: Arithmetic, lift: Lift | None = None
) -> Sweep:
    """As `backends.sweep`, inside a larger program."""
    inputs = sector_inputs(jnp, network, atoms)
    if network.edge_count == 0:
        pivots, gradients = without_edges(jnp, inputs, network.atom_count * gradient)
        outputs = pivots, gradients.swapaxes(0, 1)
    else:
        outputs = sweep_sectors(_built_in(network, gradient, False, arithmetic), inputs, arithmetic)
    return summed(network, outputs, lift if gradient else None)
