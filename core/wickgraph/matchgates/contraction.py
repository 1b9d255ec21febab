"""Contracting a planar network of matchgates into one."""

import heapq
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from wickgraph.inputs.types import NumbersLike
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.matchgates.reading import read_network
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, as_array
from wickgraph.runtime.budget import Advance
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated

_NOISE = 2.0**-50
_MARGIN = 32
_LARGEST_LOG = math.log(np.finfo(float).max)


@dataclass(frozen=True)
class Matchgate:
    """What `contract` returns.

    An entry is phase x exp(log_scale) x the Pfaffian of `matrix` over the legs that differ from `reference`.

    Attributes:
        legs: The names of the open legs, counter-clockwise round each connected part of the network.
        reference: [leg] The bits of an entry that no flip of two legs can more than double.
        matrix: [leg, leg] A skew matrix.
        log_scale: ln of the size of the reference's entry. It is -inf if all entries are 0.
        phase: That entry's sign or complex phase.
        log_error: ln of an estimate of the absolute error of that entry and of those two flips away. Entries that are
            not well above it may be 0.
    """

    legs: tuple[Hashable, ...]
    reference: Array
    matrix: Array
    log_scale: float
    phase: complex
    log_error: float

    def _read_bits(self, bits: Any) -> Array:
        if isinstance(bits, Mapping) and bits.keys() == set(self.legs):
            bits = [bits[leg] for leg in self.legs]
        array = as_array([{"0": 0, "1": 1}.get(each, 2) for each in bits] if isinstance(bits, str) else bits)
        if array.shape[-1:] != (len(self.legs),) or not ((array == 0) | (array == 1)).all():
            message = f"bits: got {brief(bits)}. Give a 0 or 1 for each of the {len(self.legs)} open legs."
            raise WickgraphError("invalid_bits", message)
        return array.astype(bool)

    @isolated
    def log_entry(self, bits: NumbersLike | Mapping[Any, int] = ()) -> tuple[Array, Array]:
        """Compute entries of any size, as `numpy.linalg.slogdet` gives them.

        Args:
            bits: [..., leg] of 0 or 1, a string of them, or a dict by leg.

        Returns:
            The signs or phases, and ln of the sizes.

        >>> print(*wg.contract([[0, -1e300], [0, 1e300]], [["a"], ["a"]]).log_entry())
        -1.0 1381.5510557964274
        """
        own = self._read_bits(bits)
        whole = Gaussian(
            np.arange(len(self.legs)), self.reference.astype(bool), self.matrix, self.log_scale, self.phase
        )
        phases, logs = np.zeros(own.shape[:-1], self.matrix.dtype), np.zeros(own.shape[:-1])
        for index in np.ndindex(logs.shape):
            budget.checkpoint()
            phases[index], logs[index] = whole.entry(own[index])
        return phases[()], logs[()]

    def entry(self, bits: NumbersLike | Mapping[Any, int] = ()) -> Array:
        """Compute entries of the tensor.

        Args:
            bits: As in `log_entry`.

        Returns:
            A real or complex number, or an array [...] of them.

        >>> print(wg.contract([[[1, 0], [0, 2]], [[1, 0], [0, 3]]], ["ab", "bc"]).entry([[0, 0], [0, 1], [1, 1]]))
        [1. 0. 6.]
        """
        phases, logs = self.log_entry(bits)
        if np.any(logs > _LARGEST_LOG):
            raise WickgraphError("overflow", f"An entry of size exp({np.max(logs):.6g}) is too large. Use log_entry.")
        return phases * np.exp(logs)  # type: ignore[no-any-return]


def _close_neighbours(gate: Gaussian) -> int:
    """Trace each leg whose two ends have become neighbours. Returns how many."""
    count, waiting = len(gate.legs), list[int]()
    for place, leg in enumerate(legs := gate.legs.tolist()):
        if waiting and legs[waiting[-1]] == leg:
            budget.checkpoint()
            gate.trace(waiting.pop(), place)
        else:
            waiting.append(place)
    meets_round_the_back = len(waiting) > 1 and legs[waiting[0]] == legs[waiting[-1]]
    gate.compact(waiting[len(waiting) // 2] if meets_round_the_back else 0)
    if meets_round_the_back:
        _close_neighbours(gate)
    gate.balance()
    return (count - len(gate.legs)) // 2


def _contracted(gates: list[Gaussian], holders: Ints, advance: Advance) -> Gaussian:
    """The smallest two neighbours merge first, which keeps the rims short."""
    parts, owner = dict(enumerate(gates)), list(range(len(gates)))
    for tensor in set(holders[holders[:, 0] == holders[:, 1], 0].tolist()):
        _close_neighbours(gates[tensor])

    def part_of(tensor: int) -> int:
        while owner[tensor] != tensor:
            owner[tensor] = owner[owner[tensor]]
            tensor = owner[tensor]
        return tensor

    ends = holders.tolist()
    waiting = [(0, leg) for leg, (_, second) in enumerate(ends) if second >= 0]
    while waiting:
        size, leg = heapq.heappop(waiting)
        if (first := part_of(ends[leg][0])) == (second := part_of(ends[leg][1])):
            continue
        if (now := len(parts[first].legs) + len(parts[second].legs)) > size:
            heapq.heappush(waiting, (now, leg))
            continue
        budget.require_memory(64 * now**2, "This contraction")
        one, other = parts[first], parts.pop(second)
        one.compact((int((one.legs == leg).argmax()) + 1) % len(one.legs))
        other.compact(int((other.legs == leg).argmax()))
        parts[first], owner[second] = one.joined(other), first
        closed = _close_neighbours(parts[first])
        if advance:
            advance(closed)
    rims = sorted((part for part in parts.values() if len(part.legs)), key=lambda part: part.legs.min())
    budget.require_memory(32 * sum(len(part.legs) for part in rims) ** 2, "The result")
    for part in rims:
        part.compact(int(part.legs.argmin()))
    nothing = Gaussian(
        np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, 0), gates[0].matrix.dtype if gates else float), 0.0, 1.0
    )
    return reduce(Gaussian.joined, [*(part for part in parts.values() if not len(part.legs)), *rims], nothing)


def _log_difference(result: Gaussian, twin: Gaussian) -> float:
    """The largest among the entries at the result's reference and two flips from it."""
    if not (result.phase and twin.phase):
        return max(result.log_scale, twin.log_scale)
    while len(places := np.flatnonzero(twin.reference != result.reference)):
        if not (row := np.abs(twin.matrix[places[0], places])).any():
            return max(result.log_scale, twin.log_scale)
        twin.pivot(places[0], places[row.argmax()])
    top = max(result.log_scale, twin.log_scale)
    first, second = (np.append(each.matrix, 1) * each.phase * math.exp(each.log_scale - top) for each in (result, twin))
    return top + math.log(np.abs(first - second).max() + 2.0**-53 * (1 + abs(top)))


@isolated
def contract(tensors: Iterable[NumbersLike], legs: Iterable[Iterable[Hashable]]) -> Matchgate:
    """Contract a planar network of matchgates, in polynomial time.

    Args:
        tensors: Real or complex arrays with an axis of length 2 for each leg. They may be even or odd.
        legs: For each tensor, the names of its legs counter-clockwise. A name that occurs twice is summed over, and one
            that occurs once is open. The open legs must lie on the rim.

    Returns:
        The tensor over the open legs.

    >>> flip = [[0, 1], [1, 0]]
    >>> print(wg.contract([flip, flip], [("a", "b"), ("b", "a")]).entry(()))
    2.0
    """
    (gates, misfits, names, holders), rng = read_network(tensors, legs), np.random.default_rng(0)
    twins = []
    for gate, misfit in zip(gates, misfits.tolist(), strict=True):  # its error shows in a twin with noise of that size
        noise = rng.normal(size=gate.matrix.shape)
        matrix = gate.matrix * (1 + _NOISE * (noise + noise.T)) + misfit * (noise - noise.T)
        twins.append(
            replace(
                gate,
                legs=gate.legs.copy(),
                reference=gate.reference.copy(),
                matrix=matrix,
                log_scale=gate.log_scale + _NOISE * rng.normal(),
            )
        )
    with budget.counting(2 * int((holders >= 0).all(axis=1).sum())) as advance:
        result, twin = (_contracted(each, holders, advance) for each in (gates, twins))
    return Matchgate(
        tuple(names[leg] for leg in result.legs.tolist()),
        result.reference.astype(np.int8),
        (result.matrix - result.matrix.T) / 2,
        result.log_scale,
        result.phase,
        _log_difference(result, twin) + math.log(_MARGIN),
    )
