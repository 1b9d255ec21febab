"""ln Z of a periodic lattice under its four boundary conditions."""

from itertools import chain

import numpy as np

from wickgraph.accuracy.ladder import climb
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.ising.frozen import may_have_stand_in
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.strips import strip_rung
from wickgraph.routes.choice import Way
from wickgraph.runtime.arrays import Array

_COLDEST_TOGETHER = 10_000  # |K|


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


@np.errstate(all="ignore")
def twisted_sum(way: Way[HighTemperature], rows: Rows, log_z: Array, tolerance: float, seam: Array) -> Settled:
    """Sum with one seam negated, to the absolute error that the untwisted `log_z` is allowed."""
    largest = np.abs(np.asarray(rows.scaled())).sum(axis=1) + 2 * len(seam)
    share = np.fmin(np.maximum(np.abs(log_z), 1) / largest, 1).min(initial=1)
    demand = Demand(max(tolerance * share, min(tolerance, 1e-14)))
    rows = rows.times(np.where(np.pad(seam, (0, rows.weights.floats.shape[1] - len(seam))), -1, 1))
    if way.pfaffian is None or not len(rows):
        return way.route.settle(rows, demand)
    # A twisted strip that fails in float64 is beyond the long numbers too, so its contraction comes next.
    later = iter(way.route.rungs_for_log_z(demand))
    rungs = chain([next(later), strip_rung(way.pfaffian.embedding, way.pfaffian.fixed_spins, demand)], later)
    return climb(rows, rungs).answers  # type: ignore[no-any-return]
