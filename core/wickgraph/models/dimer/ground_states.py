"""The heaviest matchings of a batch of dimer rows."""

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.combinatorics.matching import Heaviest, heaviest_matching
from wickgraph.models.dimer.reduction import DimerReduction, no_matching, scores_of
from wickgraph.models.lowest import Lowest, energy_of, rounding_of
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph


def _heaviest(graph: Graph, reduction: object, scores: Array) -> Heaviest | None:
    """Without a reduction, on any graph."""
    if reduction is None:
        return heaviest_matching(graph.vertex_count, graph.edge_indices, scores, False)
    own = reduction.around_heaviest(scores) if isinstance(reduction, DimerReduction) else None
    return None if own is None else own.heaviest


def heaviest_matchings(graph: Graph, reduction: object, rows: Rows, are_linear: bool) -> Lowest:
    lowest = Lowest(np.zeros((len(rows), 1, graph.edge_count), np.int8), np.zeros((len(rows), 1)), np.zeros(len(rows)))

    def fill(place: Ints) -> None:
        row, number = rows[place], place[0]
        scores = scores_of(row.weights.floats[0], are_linear)
        heaviest = _heaviest(graph, reduction, scores)
        if heaviest is None:
            raise no_matching()
        rounding = rounding_of(row)
        if are_linear:  # the logarithms are rounded, unless they are all the same
            is_uniform = len(set(row.weights.originals[row.weights.floats > 0])) <= 1
            rounding = 0 if is_uniform else float((np.abs(scores[heaviest.edges] * 2.0**-51) + 2.0**-52).sum())
        lowest.states[number, 0, heaviest.edges] = 1
        lowest.energies[number] = energy_of(scores[heaviest.edges])
        lowest.errors[number] = heaviest.error + rounding

    workers.map_chunks(fill, workers.chunks_of(np.arange(len(rows)), 1))
    return lowest
