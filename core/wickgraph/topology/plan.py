"""The dissection plan: the tree, with the edge ends that leave each of its regions.

Each region lists its ends in the order in which their edges will be contracted. The ends that its next merge
contracts therefore come first, and only the upper triangle of any skew matrix is ever read.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, pairs_within_runs, stable_order, starts_of
from wickgraph.runtime.cache import cached, counters
from wickgraph.topology.dissection import dissect
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.walks import LOOPS, Boundaries, merge_boundaries


@dataclass(frozen=True, eq=False)
class Plan:
    """Regions are numbered vertices first, then merges. A slot is one end on one region's boundary."""

    digest: str
    vertex_count: int
    children: Ints  # [merge, 2]
    parent: Ints  # for each region, the merge that takes it in, or -1
    side: Ints  # for each region, which child of that merge it is
    shared: Ints  # for each merge, how many edges it contracts
    edge_order: Ints  # the edges, merge by merge
    starts: Ints  # each region's first slot
    slot_end: Array  # int32, as these two are most of a large plan
    next_slot: Array  # the same end on the parent's boundary, or -1 if the parent contracts it

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def edge_starts(self) -> Ints:
        """Where each merge's run begins in `edge_order`."""
        return starts_of(self.shared)

    @cached_property
    def bond_ends(self) -> Ints:
        """For each edge, its end in the first child of the merge that contracts it."""
        ends = self.slot_end[(self.next_slot < 0) & np.repeat(self.side == 0, self.sizes)]
        return np.sort(ends)

    @cached_property
    def final_edges(self) -> Ints:
        """The last edge that is contracted in each component."""
        roots = np.flatnonzero(self.parent[self.vertex_count :] < 0)
        return self.edge_order[self.edge_starts[roots + 1] - 1]

    def pair_slots(self) -> tuple[Ints, Ints]:
        """The upper triangles of the vertices' matrices, row by row."""
        return pairs_within_runs(self.sizes[: self.vertex_count])

    def boundary(self, region: int) -> Ints:
        return self.slot_end[self.starts[region] : self.starts[region + 1]]


@cached
def plan_for(embedding: Embedding) -> Plan:
    counters["plans"] += 1
    count = embedding.vertex_count
    children, merge_of_edge, sizes = dissect(embedding)
    parent, side = np.full(count + len(children), -1), np.zeros(count + len(children), np.int64)
    parent[children], side[children[:, 1]] = np.arange(len(children))[:, None], 1
    edge_order = stable_order(merge_of_edge)
    shared, starts = np.bincount(merge_of_edge, minlength=len(children)), starts_of(sizes)
    end_of_rank = (2 * edge_order[:, None] + [0, 1]).ravel().astype(np.int32)
    rank, next_slot = np.zeros(starts[-1], np.int32), np.full(starts[-1], -1, np.int32)
    keys = embedding.vertex_of_end[end_of_rank] * len(end_of_rank) + np.arange(len(end_of_rank))
    rank[: len(keys)] = np.sort(keys) % max(len(keys), 1)
    boundaries = Boundaries(count, len(children), children.ravel(), shared, starts, rank, next_slot)
    LOOPS.run(merge_boundaries, boundaries, len(rank) // 4)
    return Plan(
        embedding.digest, count, children, parent, side, shared, edge_order, starts, end_of_rank[rank], next_slot
    )
