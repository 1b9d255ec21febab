"""Minimum cuts for real capacities, from SciPy's maximum flow, which takes only 32-bit integers."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.stoppable import stoppable

_BITS_OF_A_ROUND = 29
_BITS_OF_A_STEP = 16
_MOST_EDGES_HERE = 50_000  # SciPy holds the GIL


def _source_side(vertex_count: int, edges: Ints, capacities: Ints, source: int, sink: int) -> Array:
    """By capacity scaling: each round sends what the leading bits of the room that is left allow."""
    arcs = np.r_[edges, edges[:, ::-1]].astype(np.int32)
    room = csr_array((np.r_[capacities, capacities], tuple(arcs.T)), (vertex_count,) * 2)
    shift = max(int(room.data.max(initial=0)).bit_length() - _BITS_OF_A_ROUND, 0)
    while True:
        checkpoint()
        leading = np.minimum(room.data >> shift, 1 << _BITS_OF_A_ROUND).astype(np.int32)
        flow = csgraph.maximum_flow(csr_array((leading, room.indices, room.indptr), room.shape), source, sink).flow
        room = room - flow.astype(np.int64) * (1 << shift)
        if np.abs(flow.data).max(initial=0) < 1 << _BITS_OF_A_ROUND:  # so no arc was held back by the clipping
            if shift == 0:
                break
            shift = max(shift - _BITS_OF_A_STEP, 0)
    room.eliminate_zeros()
    return np.isin(np.arange(vertex_count), csgraph.breadth_first_order(room, source, return_predecessors=False))


def minimum_cut(vertex_count: int, edges: Ints, capacities: Array, source: int, sink: int) -> tuple[Array, float]:
    """The vertices on the source's side, and the most by which another cut can be lighter."""
    at_vertices = np.bincount(edges.ravel(), capacities.repeat(2), vertex_count)
    shift = 61 - int(np.frexp(at_vertices.max())[1])
    if (capacities % 1 == 0).all():
        shift = min(shift, 0)
    whole = np.rint(np.ldexp(capacities, shift))
    is_long = len(edges) > _MOST_EDGES_HERE
    side = stoppable(_source_side, vertex_count, edges, whole.astype(np.int64), source, sink, is_long=is_long)
    return side, float(np.abs(capacities - np.ldexp(whole, -shift)).sum())
