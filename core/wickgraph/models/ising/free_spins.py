"""An Ising model as the estimates and bounds need it: in floats, with beta multiplied in and no evidence left."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.models.asking import Question
from wickgraph.models.problem import pose_real
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph

_LARGEST_SCALED_WEIGHT = 1e100


class FreeSpins(NamedTuple):
    """A model in which fixed spins have become fields on their neighbours, and loops a constant."""

    couplings: Array
    fields: Array
    constant: float
    size: float  # of all the terms that were added up, for their rounding

    @classmethod
    def of(cls, edges: Ints, couplings: Array, fields: Array, pins: Array) -> "FreeSpins":
        """The weights hold beta. A fixed spin stays, with no bond or field, and the constant takes its ln 2 back."""
        if np.iscomplexobj(weights := np.r_[couplings, fields]):
            raise WickgraphError("invalid_weights", "An estimate needs real couplings, fields and beta. Give those.")
        if not (np.abs(weights) < _LARGEST_SCALED_WEIGHT).all():
            message = f"beta x J and beta x h must be below {_LARGEST_SCALED_WEIGHT}. Scale them down."
            raise WickgraphError("overflow", message)
        ends, is_loop = pins[edges], edges[:, 0] == edges[:, 1]
        felt = np.bincount(edges.ravel(), (couplings[:, None] * ends[:, ::-1]).ravel(), len(fields))
        constant = (
            couplings @ np.where(is_loop, 1, ends.prod(axis=1)) + fields @ pins - math.log(2) * np.count_nonzero(pins)
        )
        return cls(
            couplings * ~(is_loop | ends.any(axis=1)),
            (fields + felt) * (pins == 0),
            float(constant),
            float(np.abs(weights).sum() + np.abs(pins).sum()),
        )


def each_row(graph: Graph, question: Question, rows: Rows, given: Array | None) -> Iterator[tuple[FreeSpins, Array]]:
    """Give each row's model, and its fixed spins."""
    pins = np.broadcast_to(0 if given is None else given, (len(rows), graph.vertex_count))
    with np.errstate(over="ignore"):
        scaled = rows.weights.floats * rows.betas
    for row, own in zip(scaled, pins, strict=True):
        fields = np.zeros(graph.vertex_count, row.dtype)
        fields[list(question.field_spins)] = row[graph.edge_count :]
        yield FreeSpins.of(graph.edge_indices, row[: graph.edge_count], fields, own), own


def one_row(model: object, work: str, weights: Any, **options: Any) -> tuple[FreeSpins, Array]:
    problem = pose_real(model, work, weights, **options)
    return next(each_row(problem.graph, problem.question, problem.rows, problem.rows.given))
