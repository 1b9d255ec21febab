"""Growing a planar subgraph greedily."""

import math
import time

import rustworkx

from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import checkpoint


def is_planar(edges: Ints) -> bool:
    """There must be no loops and no parallel edges."""
    checkpoint()
    graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph()
    graph.extend_from_edge_list([(a, b) for a, b in edges.tolist()])
    return rustworkx.is_planar(graph)


def grown_planar(edges: Ints, kept: list[int], waiting: list[int], deadline: float = math.inf) -> list[int]:
    """Add to the kept edges each waiting one, in turn, that leaves them planar. Runs of them are tried at once."""
    step = 1
    while waiting and time.monotonic() < deadline:
        if is_planar(edges[kept + waiting[:step]]):
            kept, waiting, step = kept + waiting[:step], waiting[step:], 2 * step
        else:
            waiting, step = waiting[step == 1 :], max(1, step // 4)
    return kept
