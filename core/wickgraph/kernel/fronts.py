"""A plan's merges as chains of fronts, and the equations by which the float sweeps contract a front's edges.

This is multifrontal elimination. A front is a skew matrix F over edge ends. Its first two ends are those of the edge
to contract, with the rows x and y. Integrating them out multiplies Z by the pivot and leaves the Schur complement S:

    pivot = F_01 + bond        M = [y, -x] / pivot        S = F + M^T [x, y]

Doing so edge by edge is far more accurate than inverting the block of all the edges' ends.

The adjoint A' is the skew matrix with d ln Z = sum over i < j of A'_ij dA_ij. Differentiating the above gives

    [x', y'] = M S'        pivot' = 1 / pivot + (M S' M^T)_01

which is selected inversion.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, stable_order, starts_of
from wickgraph.topology.plan import Plan


@dataclass(frozen=True, eq=False)
class Fronts:
    """Regions are the vertices, and then what each front leaves. A slot is one end of one region."""

    edges: Ints  # for each front, how many it contracts, in the plan's order
    sizes: Ints  # for each region, how many ends it has
    parent: Ints  # for each region, the front that takes it in, or -1
    side: Ints  # for each region, which child of that front it is
    position: Array  # int32: for each slot, where it is in that front


def _chains(plan: Plan, most_edges: Callable[[Ints], Ints | int]) -> tuple[Ints, Ints, Ints]:
    """For each front, merge by merge: its merge, the edges that it contracts, and the ends that it leaves."""
    merge, left, ends = np.arange(len(plan.shared)), plan.shared, plan.sizes[plan.vertex_count :] + 2 * plan.shared
    links = [(merge[:0], left[:0], ends[:0])]
    while len(merge):
        edges = np.minimum(left, most_edges(ends))
        links.append((merge, edges, ends - 2 * edges))
        merge, left, ends = (column[left > edges] for column in (merge, left - edges, ends - 2 * edges))
    merge, edges, ends = (np.concatenate(column) for column in zip(*links, strict=True))
    order = stable_order(merge)
    return merge[order], edges[order], ends[order]


def positions_in_merges(plan: Plan) -> Array:
    """For each slot of the plan: the two ends of each shared edge come first, and the rest in their next order."""
    shift = np.append(2 * plan.shared - plan.starts[plan.vertex_count : -1], 0)[plan.parent]
    positions = plan.next_slot + np.repeat(shift.astype(np.int32), plan.sizes)
    region, place = enumerate_runs(np.append(plan.shared, 0)[plan.parent])
    positions[plan.starts[region] + place] = 2 * place + plan.side[region]
    return np.asarray(positions)


def chain_fronts(plan: Plan, most_edges: Callable[[Ints], Ints | int]) -> Fronts:
    """`most_edges` says how many edges a front of so many ends may contract."""
    count = plan.vertex_count
    merge, edges, rest = _chains(plan, most_edges)
    if len(merge) == len(plan.shared):
        return Fronts(edges, plan.sizes, plan.parent, plan.side, positions_in_merges(plan))
    first_front = starts_of(np.bincount(merge, minlength=len(plan.shared)))
    is_planned = np.r_[np.ones(count, bool), np.diff(merge, append=-1) != 0]
    parent, side = np.arange(len(is_planned)) - count + 1, np.zeros(len(is_planned), np.int64)
    parent[is_planned], side[is_planned] = np.where(plan.parent < 0, -1, first_front[plan.parent]), plan.side
    sizes = np.r_[plan.sizes[:count], rest]
    slot_is_planned, position = np.repeat(is_planned, sizes), np.empty(sizes.sum(), np.int32)
    position[slot_is_planned], position[~slot_is_planned] = (
        positions_in_merges(plan),
        enumerate_runs(sizes[~is_planned])[1],
    )
    return Fronts(edges, sizes, parent, side, position)
