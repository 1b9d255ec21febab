"""The order in which a network's matchgates merge."""

import heapq

import numpy as np

from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import Advance

STRAY = np.iinfo(np.int64).max
"""An extra leg of a twin. Its value 1 stands for the entries of the wrong parity, which no matchgate has."""


def _with_one_stray_at_most(gate: Gaussian) -> Gaussian:
    """Put the stray leg last. Two are first replaced by one that holds the parity of their sum."""
    places = np.flatnonzero(gate.legs == STRAY).tolist()
    for place in reversed(places):
        gate.move_to_end(place)
    if len(places) < 2:
        return gate
    count = len(gate.legs)
    ones = np.triu(np.ones((3, 3), np.int64), 1)
    gate = gate.joined(Gaussian(np.full(3, STRAY), np.zeros(3, bool), ones - ones.T))
    gate.trace(count - 1, count)
    gate.trace(count - 2, count + 1)
    gate.compact()
    return gate


def _with_neighbours_closed(gate: Gaussian) -> Gaussian:
    """Trace each leg whose two ends have become neighbours."""
    gate = _with_one_stray_at_most(gate)
    legs = gate.legs[gate.legs != STRAY].tolist()
    waiting: list[int] = []
    for place, leg in enumerate(legs):
        if waiting and legs[waiting[-1]] == leg:
            budget.checkpoint()
            gate.trace(waiting.pop(), place)
        else:
            waiting.append(place)
    if len(waiting) > 1 and legs[waiting[0]] == legs[waiting[-1]]:  # they meet round the back
        gate.compact(waiting[len(waiting) // 2])
        return _with_neighbours_closed(gate)
    gate.compact()
    gate.balance()
    return gate


def merged(gates: list[Gaussian], holders: Ints, advance: Advance = None) -> list[Gaussian]:
    """Give one matchgate for each connected part of the network, in the order of their first tensors.

    The smallest two neighbours merge first, which keeps the rims short. The gates are used up.
    """
    parts = dict(enumerate(gates))
    owner = list(range(len(gates)))
    for tensor in set(holders[holders[:, 0] == holders[:, 1], 0].tolist()):
        parts[tensor] = _with_neighbours_closed(gates[tensor])

    def part_of(tensor: int) -> int:
        while owner[tensor] != tensor:
            owner[tensor] = owner[owner[tensor]]
            tensor = owner[tensor]
        return tensor

    ends = holders.tolist()
    waiting = [(0, leg) for leg, (_, second) in enumerate(ends) if second >= 0]
    while waiting:
        size, leg = heapq.heappop(waiting)
        first, second = sorted(map(part_of, ends[leg]))
        if first == second:
            continue
        if (now := len(parts[first].legs) + len(parts[second].legs)) > size:
            heapq.heappush(waiting, (now, leg))
            continue
        one, other = parts[first], parts.pop(second)
        budget.require_memory((1024 if one.matrix.dtype == object else 64) * now**2, "This contraction")
        one.compact((int((one.legs == leg).argmax()) + 1) % len(one.legs))
        other.compact(int((other.legs == leg).argmax()))
        parts[first] = _with_neighbours_closed(one.joined(other))
        owner[second] = first
        if advance:
            advance((now - len(parts[first].legs)) // 2)
    for part in parts.values():
        part.compact(int(part.legs.argmin()) if len(part.legs) else 0)
    return [_with_one_stray_at_most(part) for part in parts.values()]
