"""Metropolis sweeps for a block of Markov chains, along a path from one Ising model to another.

At the point t of the path the weights are those of the start plus t times the change. Arrays over chains are last, so
that the loops over them become vector instructions. A chain's spins are its stored ones times its sign.
"""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Reals

CHAINS = 32
_LAZINESS = 1.125  # if every free flip were made, hot chains would only swing to and fro
_MULTIPLIER, _MASK = 6364136223846793005, (1 << 63) - 1  # Knuth's linear congruential generator
_TO_UNIT = _LAZINESS / 2.0**40


class Chains(NamedTuple):
    spin_count: int
    sweep_count: int
    path: Reals  # [sweep + 1]
    starts: Cells  # of each spin's neighbours
    neighbours: Cells
    couplings: Reals  # [neighbour, 2]: the start's, and the change
    fields: Reals  # [spin, 2]
    spins: Reals  # [spin, chain]
    generators: Cells  # [2, chain]: the state, and its odd increment
    numbers: Reals  # [7, chain]: as below


SIGN, CHANGE, LOG_WEIGHT, _LOCAL, _LOCAL_CHANGE, _FIELD_TERM, _FIELD_CHANGE = range(0, 7 * CHAINS, CHAINS)


def _is_accepted(generators: Cells, chain: int, cost: float) -> bool:
    """With the chance exp(-cost), to a relative 1e-9 wherever that is above 1e-5, and without a call."""
    state = generators[chain] = (generators[chain] * _MULTIPLIER + generators[CHAINS + chain]) & _MASK
    x = min(max(cost, 0.0), 60.0) * (-1 / 256)
    chance = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        chance *= chance
    return bool(((state >> 23) + 0.5) * _TO_UNIT < chance)


def _update(state: Chains, spin: int, point: float) -> None:
    numbers, spins = state.numbers, state.spins
    change = state.fields[2 * spin + 1]
    field = state.fields[2 * spin] + point * change
    for chain in range(CHAINS):
        numbers[_LOCAL + chain] = field * numbers[SIGN + chain]
        numbers[_LOCAL_CHANGE + chain] = change * numbers[SIGN + chain]
    for link in range(state.starts[spin], state.starts[spin + 1]):
        other, link_change = state.neighbours[link] * CHAINS, state.couplings[2 * link + 1]
        coupling = state.couplings[2 * link] + point * link_change
        for chain in range(CHAINS):
            value = spins[other + chain]
            numbers[_LOCAL + chain] += coupling * value
            numbers[_LOCAL_CHANGE + chain] += link_change * value
    for chain in range(CHAINS):
        before = spins[spin * CHAINS + chain]
        after = -before if _is_accepted(state.generators, chain, 2 * before * numbers[_LOCAL + chain]) else before
        spins[spin * CHAINS + chain] = after
        numbers[CHANGE + chain] += (after - before) * numbers[_LOCAL_CHANGE + chain]
        numbers[_FIELD_TERM + chain] += field * after
        numbers[_FIELD_CHANGE + chain] += change * after


def sweep_chains(state: Chains) -> int:
    """Each sweep moves along the path, tries every spin, and then tries to flip all at once."""
    numbers = state.numbers
    for sweep in range(state.sweep_count):
        point, step = state.path[sweep + 1], state.path[sweep + 1] - state.path[sweep]
        for chain in range(CHAINS):
            numbers[LOG_WEIGHT + chain] += step * numbers[CHANGE + chain]
            numbers[_FIELD_TERM + chain] = numbers[_FIELD_CHANGE + chain] = 0.0
        for spin in range(state.spin_count):
            _update(state, spin, point)
        for chain in range(CHAINS):
            if _is_accepted(state.generators, chain, 2 * numbers[SIGN + chain] * numbers[_FIELD_TERM + chain]):
                numbers[CHANGE + chain] -= 2 * numbers[SIGN + chain] * numbers[_FIELD_CHANGE + chain]
                numbers[SIGN + chain] *= -1
    return 0


LOOPS = Loops(sweep_chains)
