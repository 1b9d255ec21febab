"""Ising models so cold that only their ground states count, which a warmer temperature shows at far less cost."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, none_good
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import RowsT
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.inputs.numbers import as_floats
from wickgraph.models.freezing import (
    CLEAR_COOLING,
    LARGEST_CHANCE,
    LEAST_COOLING,
    chance_for,
    is_cold_enough,
    typical_size,
)
from wickgraph.models.ising.stand_ins import (
    FIRST_WHOLE_BETA,
    ModelT,
    SpinModel,
    StandIn,
    decimated,
    warmer,
)
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.topology.embedding import Embedding

_FEWEST_EDGES_TO_WARM = 50
_COLDEST_IN_PLANAR_BALLS = 4096  # typical |K|; up to there, they cost a small graph less than a stand-in
_COLDEST_IN_LONG_DUALS = 64  # the same for second derivatives in long numbers, on any graph
_MOST_UNITS = 2**20  # in a coupling


def common_unit(couplings: Array) -> float:
    """A number of which all couplings are small whole multiples, or 0. They may be floats or exact numbers."""
    floats = as_floats(couplings)
    sizes = np.unique(np.abs(floats[couplings != 0]))
    if np.iscomplexobj(floats) or len(sizes) == 0 or sizes[-1] / _MOST_UNITS >= sizes[0]:
        return 0.0
    unit = sizes[0]
    if couplings.dtype == object:
        numerators, denominators = zip(*(each.as_integer_ratio() for each in set(couplings.tolist())), strict=True)
        unit = float(Fraction(math.gcd(*numerators), math.lcm(*denominators)))
    while couplings.dtype != object and unit > sizes[-1] / _MOST_UNITS and (rests := np.fmod(sizes, unit)).any():
        unit = rests[rests > 0].min()
    return float(unit) if unit > sizes[-1] / _MOST_UNITS else 0.0


def _units(rows: Rows) -> Array:
    return np.array([[common_unit(couplings)] for couplings in np.asarray(rows.weights.originals)])


@np.errstate(all="ignore")
def warmed(embedding: Embedding, rows: RowsT) -> RowsT:
    """Rows with the same distribution of states, to far beyond float64, and no colder than that needs.

    Whole couplings give energies that differ by 2 or more. From `freezing` on, no excited state counts.
    """
    freezing = 0.35 * embedding.vertex_count + 400
    if rows.is_complex or not (np.abs(np.asarray(rows.scaled())) > 2 * freezing).any():
        return rows
    warm = np.exp2(np.ceil(np.log2(freezing / _units(rows))))  # a power of two scales without rounding
    return replace(rows, beta=np.sign(rows.betas) * np.minimum(np.abs(rows.betas), warm))


def _extrapolated(warm: Settled, rise: Array, demand: Demand) -> Outcome:
    """`rise` is [row, sum]: what the ground states' weights gain."""
    logs = np.c_[warm.log_z, warm.other_logs] + rise
    errors = warm.error[:, None] + 2.0**-50 * (np.abs(logs) + np.abs(rise))
    derivatives = warm.derivatives[:, : demand.order, : demand.width]
    cold = replace(
        warm,
        log_z=logs[:, 0],
        other_logs=logs[:, 1:],
        error=errors[:, 0],
        derivatives=derivatives,
        derivative_errors=warm.derivative_errors[:, : demand.order],
    )
    return Outcome(cold, (np.isfinite(errors) & (errors <= demand.allowed_error(logs))).all(axis=1))


@np.errstate(all="ignore")
def _by_whole_energies(model: SpinModel, demand: Demand, rows: Rows) -> Outcome:
    """In units, ln Z / beta is a whole number of known parity, plus less than 2 from the count of ground states."""
    warm_rows, units = warmed(model.embedding, rows), _units(rows)
    whole = np.rint(np.asarray(rows.weights.floats) / units)
    warm = model.settle(
        warm_rows, replace(demand, tolerance=min(demand.tolerance, 1e-3 / np.abs(whole).sum(axis=1).max()))
    )
    steps, parity = np.c_[warm.log_z, warm.other_logs] / np.abs(warm_rows.betas * units), whole.sum(axis=1)[:, None] % 2
    ground = 2 * np.floor((steps + 0.01 - parity) / 2) + parity
    return _extrapolated(warm, np.abs(rows.betas - warm_rows.betas) * units * ground, demand)


@np.errstate(all="ignore")
def may_have_stand_in(embedding: Embedding, rows: Rows, cooling: float = CLEAR_COOLING) -> Array:
    """[row]: whether it is cold enough for one to be worth looking for."""
    couplings, is_small = np.abs(np.asarray(rows.scaled())), len(embedding.edges) < _FEWEST_EDGES_TO_WARM
    least = _COLDEST_IN_PLANAR_BALLS if is_small and not embedding.genus else 2 * FIRST_WHOLE_BETA
    found = np.zeros(len(rows), bool)
    if not rows.is_complex:
        for row in np.flatnonzero((couplings.max(axis=1, initial=0) >= least) & np.isfinite(couplings.sum(axis=1))):
            own, typical = rows[np.array([row])], typical_size(couplings[row])
            found[row] = typical >= least and (
                _units(own)[0, 0] * abs(own.betas[0, 0]) >= 2 * FIRST_WHOLE_BETA
                or is_cold_enough(embedding.vertex_count, typical, cooling)
            )
    return found


def stand_in_for(model: ModelT, row: Rows, largest_chance: float = LARGEST_CHANCE) -> StandIn[ModelT] | None:
    """For one row of the high-temperature reduction. None if it is not that cold, or the limits allow no search."""
    if budget.current().max_bits <= FLOAT_BITS or model.seams:
        return None
    if not may_have_stand_in(model.embedding, row, LEAST_COOLING)[0]:
        return None
    if unit := _units(row)[0, 0]:
        whole = np.rint(row.weights.floats[0] / unit) * np.sign(row.betas[0, 0])
        if found := warmer(model, row, unit, -float(whole @ model.walls_for(row).reference)):
            return found
    return decimated(model, row, typical_size(np.asarray(row.scaled())[0]), largest_chance)


def stand_in_rungs(embedding: Embedding, attempt: Callable[[Rows], Outcome], is_variance: bool) -> tuple[Rung, Rung]:
    """Make one rung to go before long numbers, for the coldest rows, and one to go before balls, for the others."""
    can_have_one = partial(may_have_stand_in, embedding, cooling=LEAST_COOLING)

    def goes_early(rows: Rows) -> Array:
        if is_variance and (is_found := can_have_one(rows)).any():
            is_found &= np.array(list(map(typical_size, np.asarray(rows.scaled())))) >= _COLDEST_IN_LONG_DUALS
            return np.asarray(is_found | may_have_stand_in(embedding, rows))
        return may_have_stand_in(embedding, rows)

    early = Rung(attempt, suits=goes_early, is_slow=True)
    return early, early._replace(suits=lambda rows: can_have_one(rows) & ~goes_early(rows))


def frozen_rungs(model: SpinModel, demand: Demand) -> list[Rung]:
    """Make the ways round a very cold sweep, for ln Z of the high-temperature reduction. The last goes before balls."""

    def is_frozen(rows: Rows) -> Array:
        return np.asarray(warmed(model.embedding, rows).betas != rows.betas)[:, 0]

    def by_stand_in(row: Rows) -> Outcome:
        found = stand_in_for(model, row := row[np.zeros(1, np.int64)], chance_for(demand))
        return found.log_z(demand, row.directions) if found else none_good(row)

    early, late = stand_in_rungs(model.embedding, by_stand_in, demand.curvature)
    return [early, Rung(partial(_by_whole_energies, model, demand), suits=is_frozen), late]
