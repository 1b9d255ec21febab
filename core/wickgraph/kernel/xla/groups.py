"""A plan's fronts, padded and sorted into groups of one size class."""

from dataclasses import dataclass

import numpy as np

from wickgraph.kernel.fronts import Fronts, chain_fronts
from wickgraph.kernel.xla.sizes import SizeClass, most_edges, size_classes
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.cache import cached
from wickgraph.topology.plan import Plan


@dataclass(frozen=True, eq=False)
class GroupedFronts(Fronts):
    """The fronts of one group have one size class and do not depend on each other. Positions count the padding."""

    classes: list[SizeClass]  # for each group
    group_of: Ints  # for each front
    place: Ints  # for each front, within its group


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


@cached
def grouped_fronts(plan: Plan) -> GroupedFronts:
    fronts, count = chain_fronts(plan, most_edges), plan.vertex_count
    classes, class_of = size_classes(fronts.edges, fronts.sizes[count:])
    padding = 2 * (np.array([size.edges for size in classes], np.int64)[class_of] - fronts.edges)
    front = np.repeat(fronts.parent, fronts.sizes)
    position = fronts.position + padding[front] * (fronts.position >= 2 * fronts.edges[front])
    group_classes, group_of, place = _group(class_of, fronts.parent[count:])
    sizes = [classes[number] for number in group_classes]
    return GroupedFronts(fronts.edges, fronts.sizes, fronts.parent, fronts.side, position, sizes, group_of, place)
