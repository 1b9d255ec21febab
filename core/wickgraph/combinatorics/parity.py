"""Linear equations modulo 2."""

from collections.abc import Iterable

from wickgraph.runtime.budget import checkpoint


def first_contradiction(equations: Iterable[tuple[Iterable[int], bool]]) -> int | None:
    """Give the number of the first equation that goes against the earlier ones, or None if all can hold.

    Each lists its unknowns by number, and says whether their sum is odd. Near numbers make it quick.
    """
    by_highest: dict[int, int] = {}
    for number, (unknowns, is_odd) in enumerate(equations):
        checkpoint()
        bits = int(is_odd)
        for unknown in unknowns:
            bits ^= 2 << unknown
        while bits > 1 and bits.bit_length() in by_highest:
            bits ^= by_highest[bits.bit_length()]
        if bits == 1:
            return number
        by_highest[bits.bit_length()] = bits
    return None
