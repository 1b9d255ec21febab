"""The slopes of a weighted sum of `kernel.minors` by the bonds, for a real network in the plane.

A node's value is the product of the pivots on its line. So the sum changes by S d pivot / pivot for each node, where
S is the part of the sum that lies at or below it. `minor_loops` turns that into a matrix W of slopes by the inverse G.
Since dG = -G dH G, the slope by the entry (x, y) of H is -(G W G)_xy, which takes two solves for column y.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wickgraph.kernel.cpu import layout, sweep
from wickgraph.kernel.cpu.functions import packings, sandwich_function
from wickgraph.kernel.cpu.heaps import borrowed_heaps
from wickgraph.kernel.cpu.inverse import Block, blocks_of, swept_on
from wickgraph.kernel.cpu.numbers import REAL
from wickgraph.kernel.cpu.schedule import schedule_for
from wickgraph.kernel.estimate import noise_factors, noise_size
from wickgraph.kernel.minor_loops import LOOPS, NOISE_PERIOD, Lines, pass_back_through_minors
from wickgraph.kernel.minors import Minors
from wickgraph.kernel.network import Network
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, digest_of, inverse_permutation, stable_order, starts_of
from wickgraph.runtime.cache import topologies
from wickgraph.topology.trees import Trees

_WORK_OF_A_CALL = 1 << 24  # in squared depths
_CORNERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # the rows and the columns within a block
_BYTES_OF_A_LINE_BLOCK = 600  # while the pattern is made, and in W


@dataclass(frozen=True)
class _Pattern:
    """Of W, which has a block for each pair of edges that share a line."""

    first_block: Ints  # these two are as in `Lines`
    targets: Ints
    sources: Ints  # for each entry of W by rows, its place among the blocks' entries and then their negatives
    columns: Ints
    row_starts: Ints


def _pattern_of(block: Block) -> _Pattern:
    parent, depths, first_ends = block.minors.parent, block.depths, block.nodes[:, 2].astype(np.int64)
    first_block, end_count = starts_of(depths + 1), len(block.places_of_ends)
    node_of, ancestor_of = np.arange(len(parent)).repeat(depths + 1), np.empty(first_block[-1], np.int64)
    nodes = ancestors = np.arange(len(parent))
    while len(nodes):
        ancestor_of[first_block[nodes] + depths[ancestors]] = ancestors
        nodes, ancestors = nodes[parent[ancestors] >= 0], parent[ancestors][parent[ancestors] >= 0]

    earlier, later = first_ends[ancestor_of], first_ends[node_of]
    keys, target = np.unique(np.minimum(earlier, later) * end_count + np.maximum(earlier, later), return_inverse=True)
    rows, columns = (each[:, None] ^ bits for each, bits in zip(np.divmod(keys, end_count), _CORNERS, strict=True))
    rows, columns = np.r_[rows.ravel(), columns.ravel()], np.r_[columns.ravel(), rows.ravel()]
    sources = stable_order(rows)
    row_starts = starts_of(np.bincount(rows, minlength=end_count))
    return _Pattern(first_block, 2 * target + (earlier > later), sources, columns[sources], row_starts)


def _slopes_by_the_inverse(block: Block, pattern: _Pattern, heap: Array, weights: Array, seed: int) -> Array:
    """Give [entry of a block, row itself or twin] of W. The twin has noise for the rounding of each entry's sum."""
    work = starts_of((block.depths + 1) ** 2)
    threads = workers.worker_count() if LOOPS.is_compiled_for(work[-1]) else 1
    tables = block.minors.parent, block.depths, pattern.first_block, block.nodes[:, -1].astype(np.int64)

    room = 2 * block.depths.max() + 2
    noise = noise_size("float64") * noise_factors(NOISE_PERIOD + 2 * room, seed).ravel()

    def sum_up(part: int) -> Array:
        sums = np.zeros((2, len(pattern.sources)))
        scratch = np.zeros(room, np.int64), np.zeros(room), np.zeros(room)
        lines = Lines(0, 0, *tables, pattern.targets, heap.ravel(), weights.ravel(), sums[0], sums[1], noise, *scratch)
        low, high = (work[-1] * each // threads for each in (part, part + 1))
        for start, stop in pairwise(np.searchsorted(work, [*range(low, high, _WORK_OF_A_CALL), high]).tolist()):
            budget.checkpoint()
            LOOPS.run(pass_back_through_minors, lines._replace(start=start, stop=stop), work[-1])
        return sums

    sums, sizes = np.sum(workers.share_out(sum_up, range(threads), threads), axis=0).reshape(2, -1, 2)
    sums += noise_size("float64") * np.sqrt(sizes) * noise_factors(len(sums), seed)
    return np.asarray(sums)


def _sandwiched(block: Block, pattern: _Pattern, heap: Array, entries: Array, ends: Ints) -> Array:
    """Give [pair, row itself or twin] the entries of G W G, for [pair, 2] ends."""
    places = block.places_of_ends[ends]
    order = np.argsort(places[:, 1])  # neighbours share their fronts
    entries_at = block.cells + block.threads * block.scratch_cells
    results_at = entries_at + len(pattern.sources)
    heap[0, entries_at:results_at] = np.take(np.concatenate([entries, -entries]), pattern.sources, axis=0)
    pairs = np.c_[places[order], results_at + np.arange(len(ends))].astype(np.int32)
    matrix = np.r_[entries_at, pattern.row_starts, pattern.columns].astype(np.int32)
    block.solve_on_all_threads(sandwich_function(block.schedule.packing), heap, matrix, pairs, scratches=2)
    return np.asarray(heap[0, results_at + inverse_permutation(order)])


def _of_a_block(network: Network, block: Block, atoms: Array, factors: Array, edges: Ints, seed: int) -> Array:
    budget.require_memory(_BYTES_OF_A_LINE_BLOCK * int(block.depths.sum()), "The slopes of these correlations")
    minors, first = block.minors, network.plan.bond_ends
    pattern = topologies.get(
        (_Pattern, network.digest, digest_of(minors.parent, minors.ends)), lambda: _pattern_of(block)
    )
    cells = block.cells + block.threads * block.scratch_cells + len(pattern.sources) + len(edges)
    budget.require_memory(16 * cells + sweep.table_bytes(network), "The slopes of these correlations")
    with borrowed_heaps(block.schedule.packing, cells, seed) as (heap,):
        swept = swept_on(heap, network, block, atoms[:, None])
        if not np.isfinite(swept.spread + swept.log_abs).all():
            return np.full((2, len(edges)), np.nan)
        values, trees = swept.gradients[:, 0], Trees(minors.parent)
        below = np.stack([trees.sum_below(factors * each) for each in values], axis=1)
        weights = below * heap[0, block.own_at + layout.CHANGE]
        entries = _slopes_by_the_inverse(block, pattern, heap, weights, seed)
        through = _sandwiched(block, pattern, heap, entries, np.stack([first[edges], first[edges] ^ 1], axis=1))
    # A node's value is the product of its line's changes, times a Pfaffian of G plus keep / change at their own ends.
    own_edges, own_blocks = minors.ends[:, 0] >> 1, pattern.targets[pattern.first_block[1:] - 1] >> 1
    direct = np.stack([np.bincount(own_edges, each, network.edge_count) for each in below.T], axis=1)
    direct[own_edges] += minors.keeps[:, None] / minors.changes * entries[4 * own_blocks + 1]  # once for each edge
    return np.asarray((direct[edges] - through).T)


def slopes_of_minors(network: Network, atoms: Array, minors: Minors, factors: Array, edges: Ints, seed: int) -> Array:
    """As `backends.slopes_of_minors`."""
    schedule, total = schedule_for(network, packings(REAL)[1], True, 1), np.zeros((2, len(edges)))
    exponent = np.frexp(np.abs(factors).max())[1]  # so that no square leaves the range
    for nodes, block in blocks_of(network, schedule, minors):
        total += _of_a_block(network, block, atoms, np.ldexp(factors[nodes], -exponent), edges, seed)
    return np.asarray(np.ldexp(total, exponent))
