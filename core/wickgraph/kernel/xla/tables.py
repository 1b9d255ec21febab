"""All that the JAX sweep reads of a network, and the shape that a compiled program gives it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from wickgraph.kernel.network import Network
from wickgraph.kernel.probes import PROBE_COUNT
from wickgraph.kernel.xla.doubts import norm_work, probe_tables
from wickgraph.kernel.xla.forward import ForwardTables, factor_blocks, forward_tables
from wickgraph.kernel.xla.pattern import Blocks, Pattern
from wickgraph.kernel.xla.phases import Costs, Phase, Work, phases_for
from wickgraph.kernel.xla.reverse import inverse_blocks, reverse_tables
from wickgraph.kernel.xla.steps import Pass, narrowed, pass_of
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints, enumerate_runs, inverse_permutation
from wickgraph.runtime.cache import cached
from wickgraph.runtime.errors import LimitError

# For the tables and the arrays that they are made from.
_BYTES_PER_ENTRY = 110  # of the fronts
_BYTES_PER_EDGE = 3500
_MOST_ENTRIES = 1 << 29  # for addresses of 32 bits


class _Edges(NamedTuple):
    is_real: Any  # and not padding
    is_used_later: Any
    pivot_at: Any
    probes_at: Any
    bond: Any  # its entry of H


class _Uses(NamedTuple):
    """[use, atom]: the terms of the chain rule."""

    adjoint_at: Any
    partner: Any
    sign: Any
    first_probes_at: Any
    second_probes_at: Any


class Lookups(NamedTuple):
    """Tables of addresses, whose length costs a row nothing."""

    forward: ForwardTables
    adjoint_addresses: Any = None
    slot_at: Any = None


class Tables(NamedTuple):
    """Each of their lines costs a row some work."""

    factors: Any  # these three are those of the network, after an entry of 0
    partners: Any
    signs: Any
    edges: _Edges
    uses: _Uses | None = None


class Shape(NamedTuple):
    """All that a compiled program knows of a graph."""

    input_count: int
    tables: tuple[tuple[int, ...], ...]
    lookups: tuple[tuple[int, ...], ...]
    cell_counts: tuple[int, ...]  # of each pass
    passes: tuple[tuple[Phase, ...], ...]

    def cost(self, costs: Costs) -> int:
        return sum(phase.cost(costs) for phases in self.passes for phase in phases)


class Schedule(NamedTuple):
    """A layout in some shape. It is a pytree."""

    tables: Tables
    lookups: Lookups
    passes: list[Pass]


def _shapes_of(tables: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(table.shape for table in jax.tree.leaves(tables))


def _padded(tables: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Add zeros at the ends. Give None if a table is too large."""
    leaves, structure = jax.tree.flatten(tables)
    padded = []
    for table, shape in zip(leaves, shapes, strict=True):
        spare = np.subtract(shape, table.shape)
        if spare.min() < 0:
            return None
        padded.append(np.pad(table, [(0, more) for more in spare]))
    return jax.tree.unflatten(structure, padded)


@dataclass(frozen=True, eq=False)
class Layout:
    """A network's tables, and the work of each pass: forward, reverse, the adjoints' norms, and the probes."""

    input_count: int
    tables: Tables
    lookups: Lookups
    works: tuple[Work, ...]

    def least_shape(self, costs: Costs) -> Shape:
        cell_counts = tuple(int(work.starts[-1]) for work in self.works)
        passes = tuple(phases_for(work, costs) for work in self.works)
        return Shape(self.input_count, _shapes_of(self.tables), _shapes_of(self.lookups), cell_counts, passes)

    def in_shape(self, shape: Shape) -> Schedule | None:
        """Give None if it does not fit."""
        tables, lookups = _padded(self.tables, shape.tables), _padded(self.lookups, shape.lookups)
        if shape.input_count < self.input_count or tables is None or lookups is None:
            return None
        passes = []
        for work, phases, cell_count in zip(self.works, shape.passes, shape.cell_counts, strict=True):
            if (loops := pass_of(work, phases, cell_count)) is None:
                return None
            passes.append(loops)
        return Schedule(tables, lookups, passes)

    def tightly(self, costs: Costs) -> Schedule:
        schedule = self.in_shape(self.least_shape(costs))
        assert schedule is not None
        return schedule


def _edges(network: Network, factors: Blocks) -> _Edges:
    order = network.plan.edge_order
    is_used_later = np.ones(network.edge_count, bool)
    is_used_later[inverse_permutation(order)[network.plan.final_edges]] = False
    return _Edges(
        is_real=np.ones(network.edge_count, bool),
        is_used_later=is_used_later,
        pivot_at=factors.pivot_at,
        probes_at=factors.rows_at + 2 * factors.pattern.column_count,
        bond=1 + network.pair_count + order,
    )


def _uses(network: Network, adjoints: Blocks, probes_at: Ints) -> _Uses:
    atom, entry, partner = network.uses()
    counts = np.bincount(atom, minlength=network.atom_count)
    uses = _Uses(adjoints.entry_addresses()[entry], partner, network.signs[entry], *probes_at[:, entry])
    tables = np.zeros((len(uses), counts.max(initial=1), network.atom_count), np.int64)
    tables[:, enumerate_runs(counts)[1], atom] = uses
    return _Uses(*tables)


@cached
def _layout(network: Network, gradient: bool, has_probes: bool) -> Layout:
    works = []

    def add(work: Work) -> None:
        cells, items = jax.tree.map(narrowed, (work.cells, work.items))
        works.append(work._replace(cells=cells, items=items))
        budget.checkpoint()

    pattern = Pattern(network.plan)
    factors = factor_blocks(pattern, PROBE_COUNT * has_probes)
    forward, work = forward_tables(factors, PROBE_COUNT * has_probes)
    add(work)
    uses = addresses = slot_at = None
    if gradient:
        adjoints = inverse_blocks(pattern)
        addresses, work = reverse_tables(adjoints, factors)
        add(work)
        probes_at = np.zeros((2, len(network.signs)), np.int64)
        if has_probes:
            add(norm_work(pattern))
            slot_at, work = probe_tables(factors)
            add(work)
            probes_at = slot_at[1 + pattern.entry_slots()]
        uses = _uses(network, adjoints, probes_at)
    first, second, signs = (np.pad(column, (1, 0)) for column in (*network.factors, network.signs))
    tables = jax.tree.map(narrowed, Tables(first, second, signs, _edges(network, factors), uses))
    lookups = jax.tree.map(narrowed, Lookups(forward, addresses, slot_at))
    return Layout(network.atom_count + network.constants.shape[1], tables, lookups, tuple(works))


def _front_entries(network: Network) -> int:
    plan = network.plan
    return int(((2 * plan.shared + plan.sizes[plan.vertex_count :]) ** 2).sum())


def table_bytes(network: Network) -> int:
    """Estimate the memory that making the tables takes."""
    return _BYTES_PER_ENTRY * _front_entries(network) + _BYTES_PER_EDGE * network.edge_count


def layout_of(network: Network, gradient: bool, has_probes: bool) -> Layout:
    """For a network that has an edge."""
    budget.require_memory(table_bytes(network), "One sweep over this graph")
    if _front_entries(network) > _MOST_ENTRIES:
        raise LimitError("memory_limit", "The graph is too large for the JAX sweep. Set WICKGRAPH_BACKEND=numba.")
    return _layout(network, gradient, has_probes)


def bytes_per_row(network: Network, gradient: bool, has_probes: bool, twins: int, dtype: Any) -> int:
    """Estimate the memory of one row in one sector, without making the tables."""
    edges, rest = network.plan.shared, network.plan.sizes[network.plan.vertex_count :]
    rows = int(edges @ (2 * (rest + edges) - 1))  # x, y and the pivots
    factors = rows + 2 * (1 + has_probes * PROBE_COUNT) * network.edge_count
    probes = has_probes * (PROBE_COUNT * int((2 * edges + rest).sum()) + 2 * network.edge_count)
    heaps = (factors + gradient * max(rows, probes)) * 5 // 4  # with their widest steps
    return twins * (heaps + len(network.signs) + 2 * network.atom_count) * int(np.dtype(dtype).itemsize)
