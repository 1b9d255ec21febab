"""The sequential steps of an embedding, an orientation and a plan, as `runtime.loops`."""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Words


class Cycles(NamedTuple):
    length: int
    successor: Cells  # a permutation
    cycle: Cells  # of each item, which must be -1 at first; cycles are numbered by their lowest items
    walks: Cells  # the items, cycle by cycle


def walk_cycles(cycles: Cycles) -> int:
    """Returns how many there are."""
    found, walked = 0, 0
    for item in range(cycles.length):
        if cycles.cycle[item] < 0:
            at = item
            while cycles.cycle[at] < 0:
                cycles.cycle[at], cycles.walks[walked] = found, at
                at, walked = cycles.successor[at], walked + 1
            found += 1
    return found


class Parities(NamedTuple):
    length: int
    sources: Cells
    targets: Cells
    values: Cells


def pass_parities(parities: Parities) -> int:
    """In turn, take the exclusive or of each source's value into its target's."""
    for turn in range(parities.length):
        parities.values[parities.targets[turn]] ^= parities.values[parities.sources[turn]]
    return 0


class Boundaries(NamedTuple):
    """As in `Plan`. The vertices' slots hold their ends' ranks in the order of contraction."""

    vertex_count: int
    merge_count: int
    children: Cells
    shared: Cells
    starts: Cells
    rank: Words
    next_slot: Words


def merge_boundaries(plan: Boundaries) -> int:
    """A region's ends are those of its children that it does not contract, still in order."""
    starts, rank = plan.starts, plan.rank
    for merge in range(plan.merge_count):
        first, second = plan.children[2 * merge], plan.children[2 * merge + 1]
        left, right = starts[first] + plan.shared[merge], starts[second] + plan.shared[merge]
        for slot in range(starts[plan.vertex_count + merge], starts[plan.vertex_count + merge + 1]):
            if right == starts[second + 1] or (left < starts[first + 1] and rank[left] < rank[right]):
                rank[slot], plan.next_slot[left], left = rank[left], slot, left + 1
            else:
                rank[slot], plan.next_slot[right], right = rank[right], slot, right + 1
    return 0


LOOPS = Loops(walk_cycles, pass_parities, merge_boundaries)
