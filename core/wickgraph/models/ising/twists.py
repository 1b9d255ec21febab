"""ln Z of a periodic lattice under its four boundary conditions."""

import warnings
from dataclasses import replace
from itertools import chain

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, climb, none_good
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.models.ising.frozen import may_have_stand_in
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.result import Result
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, possible_wraps

_COLDEST_TOGETHER = 10_000  # |K|
_SHORTEST_STRIP = 100
_WIDEST_STRIP = 14
_SECONDS_FOR_A_SPIN = 2e-4  # about what long numbers and their matching take


def seams_of(graph: Graph) -> list[Array]:
    """The edges that wrap the first axis, the second, and just one of them."""
    if not (candidates := possible_wraps(graph)):
        raise WickgraphError(
            "unsupported_output",
            "outputs: twisted needs a periodic lattice whose vertices are numbered along its rows. Make it with "
            "Graph.lattice, or negate the couplings along a seam yourself.",
        )
    if len(candidates) > 1:
        message = "twisted: several periodic lattices have these edges, so the axes may be swapped. Use Graph.lattice."
        warnings.warn(message, stacklevel=2)
    wraps = candidates[0]
    return [wraps[0], wraps[1], wraps[0] ^ wraps[1]]


def with_seams(model: HighTemperature, seams: list[Array], rows: Rows) -> HighTemperature:
    """On a torus, the same four Pfaffians give all four boundary conditions. A cylinder's seam is not closed.

    Where nothing but ground states counts, each boundary condition needs its own stand-in.
    """
    count, face = model.embedding.faces
    if (
        model.embedding.genus == 0
        or model.fixed_spins
        or rows.is_complex
        or may_have_stand_in(model.embedding, rows).any()
        or (np.abs(np.asarray(rows.scaled())) > _COLDEST_TOGETHER).any()
        or any((np.bincount(face, seam.repeat(2), count) % 2).any() for seam in seams)
    ):
        return model
    return HighTemperature(model.embedding, model.fixed_spins, seams)


def _bits_of(precision: str) -> int:
    return int(precision.removesuffix("-bit")) if precision.endswith("-bit") else FLOAT_BITS


def _twisted_sums(model: Conditioned, route: Route, seam: Array, rows: Rows, demand: Demand) -> Settled:
    """The Pfaffian of a twisted strip cancels in proportion to its length, where a contraction has no signs."""
    length, count = int(seam.sum()), model.graph.vertex_count
    if rows.is_complex or not len(rows) or length < _SHORTEST_STRIP or count > _WIDEST_STRIP * length:
        return route.settle(rows, demand)

    def by_contraction(own: Rows) -> Outcome:
        way = model.contraction(len(own), False)
        is_cheap = (
            way.seconds < _SECONDS_FOR_A_SPIN * count * len(own) and way.bytes <= budget.current().memory_bytes / 4
        )
        return way.route.in_floats(own, demand, 1) if is_cheap else none_good(own)

    later = iter(route.rungs_for_log_z(demand))
    return climb(rows, chain([next(later), Rung(by_contraction)], later)).answers  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def with_twists(
    result: Result, model: Conditioned, route: Route, seams: list[Array], rows: Rows, tolerance: float
) -> Result:
    """By a sweep for each seam. The errors and precisions then cover all four sums."""
    logs = {np.zeros_like(seams[0]).tobytes(): result.log_z}
    errors = result.error
    precisions = result.precision
    largest = np.abs(np.asarray(rows.scaled())).sum(axis=1) + 2 * len(seams[0])
    share = np.fmin(np.maximum(np.abs(result.log_z), 1) / largest, 1).min(initial=1)
    for seam in (seam for seam in seams if seam.tobytes() not in logs):
        signs = np.where(np.pad(seam, (0, rows.weights.floats.shape[1] - len(seam))), -1, 1)
        demand = Demand(max(tolerance * share, min(tolerance, 1e-14)))
        settled = _twisted_sums(model, route, seam, rows.times(signs), demand)
        logs[seam.tobytes()] = settled.log_z
        errors = np.maximum(errors, settled.error)
        precisions = [max(both, key=_bits_of) for both in zip(precisions, settled.precision, strict=True)]
    return replace(
        result,
        error=errors,
        precision=precisions,
        twisted=np.stack([result.log_z, *(logs[seam.tobytes()] for seam in seams)], axis=1),
    )
