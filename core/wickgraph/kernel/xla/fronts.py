"""A plan's merges as chains of fronts that contract a few edges each, sorted into groups of one size class."""

from dataclasses import dataclass

import numpy as np

from wickgraph.kernel.xla.sizes import LONGEST_BY_LANES, Menu, SizeClass, size_classes
from wickgraph.runtime.arrays import Ints, enumerate_runs, starts_of
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan


@dataclass(frozen=True, eq=False)
class Fronts:
    """Regions are the vertices, and then what each front leaves. A slot is one end of one region.

    The fronts of one group have one size class and do not depend on each other.
    """

    edges: Ints  # for each front, how many it contracts, in the plan's order
    sizes: Ints  # for each region, how many ends it has
    parent: Ints  # for each region, the front that takes it in, or -1
    side: Ints  # for each region, which child of that front it is
    position: Ints  # for each slot, where it is in that front, with the padding
    classes: list[SizeClass]  # for each group
    group_of: Ints  # for each front
    place: Ints  # for each front, within its group


def _chains(plan: Plan, menu: Menu) -> tuple[Ints, Ints, Ints]:
    """For each front, merge by merge: its merge, the edges that it contracts, and the ends that it leaves."""
    merge, left, ends = np.arange(len(plan.shared)), plan.shared, plan.sizes[plan.vertex_count :] + 2 * plan.shared
    links = [(merge[:0], left[:0], ends[:0])]
    while len(merge):
        few, many = (np.minimum(left, most_edges) for most_edges, _ in menu[-2:])
        edges = np.where(ends - 2 * few > LONGEST_BY_LANES, many, few)
        links.append((merge, edges, ends - 2 * edges))
        merge, left, ends = (column[left > edges] for column in (merge, left - edges, ends - 2 * edges))
    merge, edges, ends = (np.concatenate(column) for column in zip(*links, strict=True))
    order = np.argsort(merge, kind="stable")
    return merge[order], edges[order], ends[order]


def _group(class_of: Ints, parent: Ints) -> tuple[list[int], Ints, Ints]:
    waiting_for = np.bincount(parent[parent >= 0], minlength=len(parent))
    remaining = np.bincount(class_of)
    ready = np.flatnonzero(waiting_for == 0)
    group_of, place = np.zeros((2, len(parent)), np.int64)
    classes: list[int] = []
    while len(ready):
        # Running the class that is nearest to complete keeps the groups few.
        chosen = int(np.argmax(np.bincount(class_of[ready], minlength=len(remaining)) / np.maximum(remaining, 1)))
        is_chosen = class_of[ready] == chosen
        members, ready = np.sort(ready[is_chosen]), ready[~is_chosen]
        group_of[members], place[members] = len(classes), np.arange(len(members))
        classes.append(chosen)
        remaining[chosen] -= len(members)
        parents = parent[members]
        parents = parents[parents >= 0]
        np.subtract.at(waiting_for, parents, 1)
        ready = np.concatenate([ready, np.unique(parents[waiting_for[parents] == 0])])
    return classes, group_of, place


def _positions_in_merges(plan: Plan) -> Ints:
    """For each slot of the plan: the two ends of each shared edge come first, and the rest in their next order."""
    region, place = enumerate_runs(plan.sizes)
    merge = plan.parent[region]
    beyond = 2 * plan.shared[merge] + plan.next_slot - plan.starts[plan.vertex_count + merge]
    return np.where(plan.next_slot < 0, 2 * place + plan.side[region], beyond)


@cached
def fronts_for(plan: Plan, menu: Menu) -> Fronts:
    count = plan.vertex_count
    merge, edges, rest = _chains(plan, menu)
    first_front = starts_of(np.bincount(merge, minlength=len(plan.shared)))
    is_planned = np.r_[np.ones(count, bool), np.diff(merge, append=-1) != 0]
    parent, side = np.arange(len(is_planned)) - count + 1, np.zeros(len(is_planned), np.int64)
    parent[is_planned], side[is_planned] = np.where(plan.parent < 0, -1, first_front[plan.parent]), plan.side
    sizes = np.r_[plan.sizes[:count], rest]
    region, position = enumerate_runs(sizes)
    position[is_planned[region]] = _positions_in_merges(plan)

    classes, class_of = size_classes(menu, edges, rest)
    padding = 2 * (np.array([size.edges for size in classes], np.int64)[class_of] - edges)
    position += padding[parent[region]] * (position >= 2 * edges[parent[region]])
    group_classes, group_of, place = _group(class_of, parent[count:])
    return Fronts(edges, sizes, parent, side, position, [classes[number] for number in group_classes], group_of, place)
