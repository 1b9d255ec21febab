"""Even subgraphs of a network whose terms are all positive.

A sample is a function of one uniform number for each edge. It climbs the ladder with those until none of its
decisions is in doubt, so it does not depend on the precision in which it was drawn.
"""

import numpy as np

from wickgraph.accuracy.ladder import rungs_for
from wickgraph.accuracy.long_atoms import long_atoms
from wickgraph.accuracy.reduction import Reduction
from wickgraph.inference.sampling.descent import draw_in_balls
from wickgraph.kernel import backends
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

_FIRST_BLOCK = 4  # samples, which show what rung the rest need
_NUMBERS_IN_A_BLOCK = 1 << 21


@np.errstate(all="ignore")
def _draw_block(reduction: Reduction, row: Array, uniforms: Array, rungs: list[int], bits: int) -> Array:
    """A rung that settles none of the block is dropped from `rungs`."""
    network, block, waiting = reduction.network, np.zeros(uniforms.shape, bool), np.arange(len(uniforms))
    for parts in list(rungs):
        atoms = long_atoms(reduction, row[None], parts).atoms[0]
        block[waiting], doubts = backends.draw(network, atoms, uniforms[waiting])
        if doubts.all() and len(waiting) >= _FIRST_BLOCK:
            rungs.remove(parts)
        if not len(waiting := waiting[doubts]):
            break
    else:
        block[waiting] = draw_in_balls(reduction, row, uniforms[waiting], bits)
    return block


def draw_subgraphs(reduction: Reduction, row: Array, count: int, rng: np.random.Generator, bits: int) -> Array:
    """[sample, edge of the network]: whether the edge is in the subgraph. Balls would start with `bits`."""
    edges, rungs = reduction.network.edge_count, rungs_for(reduction.lost_bits(row) / 2)
    present, start, size = np.zeros((count, edges), bool), 0, _FIRST_BLOCK
    with budget.counting(count) as advance:
        while start < count and edges:
            uniforms = rng.random((min(size, count - start), edges))
            present[start : start + size] = _draw_block(reduction, row, uniforms, rungs, bits)
            start, size = start + size, max(_FIRST_BLOCK, _NUMBERS_IN_A_BLOCK // edges if rungs else 0)
            if advance:
                advance(len(uniforms))
    return present
