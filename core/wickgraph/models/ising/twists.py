"""ln Z of a periodic lattice under its four boundary conditions."""

import warnings
from dataclasses import replace
from itertools import chain

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, climb
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.ising.frozen import may_have_stand_in
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.strips import strip_rung
from wickgraph.models.result import Result
from wickgraph.routes.choice import Way
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, possible_wraps

_COLDEST_TOGETHER = 10_000  # |K|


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


def _twisted_sums(route: Route, strip: HighTemperature | None, rows: Rows, demand: Demand) -> Settled:
    """A twisted strip that fails in float64 is beyond the long numbers too, so its contraction comes next."""
    if strip is None or not len(rows):
        return route.settle(rows, demand)
    later = iter(route.rungs_for_log_z(demand))
    rungs = chain([next(later), strip_rung(strip.embedding, strip.fixed_spins, demand)], later)
    return climb(rows, rungs).answers  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def with_twists(result: Result, way: Way[HighTemperature], seams: list[Array], rows: Rows, tolerance: float) -> Result:
    """By a sweep for each seam. The errors and precisions then cover all four sums."""
    logs = {np.zeros_like(seams[0]).tobytes(): result.log_z}
    errors = result.error
    precisions = result.precision
    largest = np.abs(np.asarray(rows.scaled())).sum(axis=1) + 2 * len(seams[0])
    share = np.fmin(np.maximum(np.abs(result.log_z), 1) / largest, 1).min(initial=1)
    for seam in (seam for seam in seams if seam.tobytes() not in logs):
        signs = np.where(np.pad(seam, (0, rows.weights.floats.shape[1] - len(seam))), -1, 1)
        demand = Demand(max(tolerance * share, min(tolerance, 1e-14)))
        settled = _twisted_sums(way.route, way.pfaffian, rows.times(signs), demand)
        logs[seam.tobytes()] = settled.log_z
        errors = np.maximum(errors, settled.error)
        precisions = [max(both, key=_bits_of) for both in zip(precisions, settled.precision, strict=True)]
    return replace(
        result,
        error=errors,
        precision=precisions,
        twisted=np.stack([result.log_z, *(logs[seam.tobytes()] for seam in seams)], axis=1),
    )
