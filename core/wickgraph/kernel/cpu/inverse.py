"""Laying out `kernel.minors` on the heap, and calling the compiled solves."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from wickgraph.kernel.cpu import layout, long_sweep, sweep
from wickgraph.kernel.cpu.doubles import DOUBLES
from wickgraph.kernel.cpu.draws import edge_orders
from wickgraph.kernel.cpu.functions import inverse_functions, packings
from wickgraph.kernel.cpu.heaps import borrowed_heaps
from wickgraph.kernel.cpu.numbers import REAL
from wickgraph.kernel.cpu.schedule import Schedule, schedule_for
from wickgraph.kernel.estimate import LINEAR_RANGE, Sweep, combine
from wickgraph.kernel.fronts import chain_fronts
from wickgraph.kernel.minors import Minors
from wickgraph.kernel.network import Network
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of
from wickgraph.runtime.cache import cached
from wickgraph.topology.trees import Trees

_BYTES_OF_A_BLOCK = 1 << 27  # each block of trees solves for its columns again
_WORK_OF_A_CALL = 1 << 25
_WHOLE_STRIPS = 12  # items, whatever the packing


@cached
def _places(network: Network) -> tuple[Array, Ints, Ints]:
    """Give the places in the order of the pivots of each end of each front, and of each end of the network.

    The third array has each front's parent and then each pivot's front, in the order of the sweep.
    """
    schedule, plan = schedule_for(network, packings(REAL)[1], True, 1), network.plan
    fronts = layout.Front._make(schedule.tables[1].T.astype(np.int64))
    parent = chain_fronts(plan, lambda _: layout.MOST_EDGES).parent[plan.vertex_count :][schedule.order]
    front, place = enumerate_runs(np.asarray(fronts.size))
    is_own = place < 2 * np.take(fronts.edges, front)
    in_parent = schedule.tables[3][: len(front)].astype(np.int64) // schedule.packing.lanes
    parent = np.append(inverse_permutation(schedule.order), -1)[parent]
    in_parent += np.take(fronts.first_slot, parent)[front]
    of_slots = Trees(np.where(is_own, -1, in_parent)).sum_above(
        is_own * (2 * np.take(fronts.first_pivot, front) + place)
    )
    of_ends = 2 * inverse_permutation(edge_orders(network)[0]).repeat(2) + 1
    of_ends[plan.bond_ends] -= 1
    return of_slots.astype(np.int32), of_ends, np.r_[parent, front[is_own][::2]]


class Block:
    """Whole trees, each with parents before their children. They lie after the sweep's cells, and then the scratch."""

    def __init__(self, network: Network, schedule: Schedule, minors: Minors, depths: Ints) -> None:
        self.schedule = schedule
        self.minors = minors
        self.depths = depths
        self.places, self.places_of_ends, tree = _places(network)
        starts, ends = schedule.cells + starts_of(4 * depths + layout.CELLS_OF_A_ROOT), self.places_of_ends[minors.ends]
        self.own_at = starts[:-1] + 4 * depths
        self.nodes = np.column_stack([minors.parent, depths, ends, starts[:-1]]).astype(np.int32)

        keys = ends @ [len(self.places_of_ends), 1]
        members = np.argsort(keys)
        self.guide = np.r_[np.zeros_like(schedule.order), tree, members].astype(np.int32)
        runs = np.flatnonzero(np.diff(keys[members], prepend=-1, append=-1))
        self.pairs = np.column_stack([ends[members[runs[:-1]]], runs[:-1], runs[1:]]).astype(np.int32)

        self.threads = workers.worker_count()
        rows = len(self.places_of_ends) + layout.Areas._make(schedule.tables[0].tolist()).zeros + 2
        self.scratch_at = int(starts[-1]) + layout.LONGEST_STRIP
        self.scratch_cells = rows * schedule.packing.strip + 4 * int(depths.max()) + 3 * layout.LONGEST_STRIP
        self.cells = self.scratch_at + self.threads * self.scratch_cells

    def _share(
        self,
        function: Callable[..., int],
        heap: Array,
        tables: Sequence[tuple[Array, ...]],
        bounds: Ints,
        work: float,
        scratches: int = 1,
    ) -> None:
        """Each thread gets its last tables, a range between two bounds, and scratch. `work` is that of one item."""
        step = max(1, int(_WORK_OF_A_CALL / work / self.schedule.packing.number.cost) // _WHOLE_STRIPS) * _WHOLE_STRIPS

        def run(thread: int) -> None:
            own = (*self.schedule.tables[:2], self.places, *tables[thread])
            start = heap.ctypes.data, heap.shape[1], *(table.ctypes.data for table in own), len(self.schedule.order)
            for first in range(bounds[thread], stop := int(bounds[thread + 1]), step):
                budget.checkpoint()
                scratch_at = self.scratch_at + thread * scratches * self.scratch_cells
                if not function(*start, first, min(first + step, stop), scratch_at, None, None, None):
                    raise RuntimeError("The compiled sweep failed a bounds check.")

        workers.share_out(run, range(self.threads), self.threads)

    def solve_on_all_threads(
        self, function: Callable[..., int], heap: Array, table: Array, items: Array, scratches: int = 1
    ) -> None:
        tables = [(table, items, self.guide.copy()) for _ in range(self.threads)]
        bounds = np.linspace(0, len(items), self.threads + 1).astype(int)
        self._share(function, heap, tables, bounds, 16 * len(self.places), scratches)

    def values(self, heap: Array, sector: int) -> Array:
        """[row itself or twin, node, part], as multiples of the product on a heap that has been swept."""
        solves, minors = inverse_functions(self.schedule.packing)
        for offset, numbers in ((layout.KEEP, self.minors.keeps), (layout.CHANGE, self.minors.changes[:, sector])):
            heap[0, self.own_at + offset], heap[1:, self.own_at + offset] = numbers[:, None], 0
        self.solve_on_all_threads(solves, heap, self.nodes, self.pairs)
        work, roots = starts_of(4 * self.depths**2 + 20), np.flatnonzero(np.append(self.depths, 0) == 0)
        lines = np.empty((self.threads, self.depths.max() + 32), np.int32)
        bounds = roots[np.searchsorted(work[roots], np.linspace(0, 1, self.threads + 1) * work[-1])]
        self._share(minors, heap, [(self.nodes, self.pairs, line) for line in lines], bounds, np.diff(work).max())
        return heap[:, self.own_at + layout.VALUE].T


def swept_on(heap: Array, network: Network, block: Block, atoms: Array) -> Sweep:
    """Sweep each sector, and give the nodes' values in the place of gradients."""
    schedule, sectors, parts = block.schedule, len(network.constants), atoms.shape[-1]
    swept = long_sweep.Sectors(
        np.empty((sectors, layout.SUMMARY_LENGTH)),
        np.empty((sectors, parts)),
        np.empty((sectors, 2, len(block.nodes), parts)),
    )
    for sector, inputs in enumerate(long_sweep.sector_inputs(network, atoms[None])):
        heap[:, layout.PRODUCT_AT] = heap[:, layout.ONE_AT]
        extra = layout.Stage.MULTIPLY * (sectors > 1 and parts > 1)
        sweep.run(schedule, heap, inputs[None], swept.summaries[sector], np.empty(0), extra)
        swept.products[sector], swept.gradients[sector] = heap[:, layout.PRODUCT_AT, 0], block.values(heap, sector)
    pivots = sweep.pivots_of(swept.summaries, network.edge_count)
    swept.gradients[~(pivots.departure < LINEAR_RANGE) | (pivots.vanished > 0)] = np.nan  # here the last pivot is used
    if parts == 1:
        return combine(np, network, pivots, swept.gradients[..., 0].swapaxes(0, 1))
    return long_sweep.rounded_sweep(network, swept, pivots, parts)


def blocks_of(network: Network, schedule: Schedule, minors: Minors) -> Iterator[tuple[Ints, Block]]:
    """Cut the forest into blocks that fit the memory, and give each with its nodes."""
    trees = Trees(minors.parent)
    order = np.lexsort((trees.depths, trees.sum_above(np.arange(len(minors.parent)) * (minors.parent < 0))))
    depths = trees.depths[order]
    most_cells = min(_BYTES_OF_A_BLOCK, sweep.spare_bytes(network) / 4) * schedule.cells / schedule.footprint
    roots = np.flatnonzero(depths == 0)
    blocks = starts_of(4 * depths + layout.CELLS_OF_A_ROOT)[roots] // max(most_cells, 1)
    for start, stop in pairwise([*roots[np.diff(blocks, prepend=-1) > 0], len(order)]):
        yield order[start:stop], Block(network, schedule, minors.among(order[start:stop])[0], depths[start:stop])


def minors_of_inverse(network: Network, atoms: Array, minors: Minors, seed: int) -> Array:
    """As `backends.minors_of_inverse`."""
    schedule = schedule_for(network, packings(DOUBLES.get(atoms.shape[-1], REAL))[1], True, 1)
    values = np.empty((2, len(minors.parent)))
    for nodes, block in blocks_of(network, schedule, minors):
        footprint = schedule.footprint // schedule.cells * block.cells
        budget.require_memory(footprint + sweep.table_bytes(network), "These entries of the inverse")
        with borrowed_heaps(schedule.packing, block.cells, seed) as (heap,):
            swept = swept_on(heap, network, block, atoms)
        values[:, nodes] = np.where(np.isfinite(swept.spread + swept.log_abs), swept.gradients[:, 0], np.nan)
    return values
