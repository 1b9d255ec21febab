"""Sorting a plan's merges into groups of one size class, and finding room on the heap for their results."""

from dataclasses import dataclass

import numpy as np

from wickgraph.arrays import Ints
from wickgraph.cache import cached
from wickgraph.kernel.steps import SizeClass
from wickgraph.topology.plan import Plan

# Few sizes mean few compiled steps and little waiting on a new graph; many mean little padding.
_LARGE = [step << power for power in range(5, 20) for step in (4, 5, 6, 7)]
_SHARED_SIZES = np.array([1, 2, 4, 8, 16, 24, 32, 48, 64, 96, *_LARGE])
_REST_SIZES = np.array([3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, *_LARGE])


@dataclass(frozen=True, eq=False)
class Groups:
    """The merges of one group have one size class and do not depend on each other."""

    sizes: list[SizeClass]
    counts: Ints
    group_of: Ints  # for each merge
    place: Ints  # for each merge, within its group


def _size_classes(plan: Plan) -> tuple[list[SizeClass], Ints]:
    longest_rest = plan.sizes[plan.children].max(axis=1) - plan.shared
    shared = _SHARED_SIZES[np.searchsorted(_SHARED_SIZES, plan.shared)]
    rest = _REST_SIZES[np.searchsorted(_REST_SIZES, np.maximum(longest_rest, np.minimum(shared, 32)))]
    rest[(longest_rest == 0) & (shared > 8)] = 1
    keys, class_of = np.unique(shared << 32 | rest, return_inverse=True)
    return [SizeClass(key >> 32, key & 0xFFFFFFFF) for key in keys.tolist()], class_of


@cached
def group_merges(plan: Plan) -> Groups:
    classes, class_of = _size_classes(plan)
    parent = plan.parent[plan.vertex_count :]
    waiting_for = (plan.children >= plan.vertex_count).sum(axis=1)
    remaining = np.bincount(class_of, minlength=len(classes))
    ready = np.flatnonzero(waiting_for == 0)
    group_of, place = np.zeros((2, len(parent)), np.int64)
    sizes: list[SizeClass] = []
    while len(ready):
        # Running the class that is nearest to complete keeps the groups few and their tiles full.
        chosen = int(np.argmax(np.bincount(class_of[ready], minlength=len(classes)) / np.maximum(remaining, 1)))
        members, ready = np.sort(ready[class_of[ready] == chosen]), ready[class_of[ready] != chosen]
        group_of[members], place[members] = len(sizes), np.arange(len(members))
        sizes.append(classes[chosen])
        remaining[chosen] -= len(members)
        parents, finished = np.unique(parent[members][parent[members] >= 0], return_counts=True)
        waiting_for[parents] -= finished
        ready = np.concatenate([ready, parents[waiting_for[parents] == 0]])
    return Groups(sizes, np.bincount(group_of, minlength=len(sizes)), group_of, place)


def first_fit(lengths: Ints, last_use: Ints) -> tuple[Ints, int]:
    """Addresses for blocks that are written in turn and kept until turn `last_use`, and the room they need."""
    addresses = np.zeros(len(lengths), np.int64)
    live: list[tuple[int, int, int]] = []
    for turn, (length, until) in enumerate(zip(lengths.tolist(), last_use.tolist(), strict=True)):
        live = sorted(block for block in live if block[2] >= turn)
        address = 0
        for start, end, _ in live:
            if address + length <= start:
                break
            address = end
        addresses[turn] = address
        live.append((address, address + length, until))
    return addresses, int((addresses + lengths).max(initial=0))
