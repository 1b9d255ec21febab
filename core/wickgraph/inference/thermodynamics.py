"""Energy, entropy and specific heat, each to a relative accuracy of its own.

With f = ln Z as a function of beta, the energy is -f', the entropy f - beta f', and the specific heat beta^2 f''.
In the cold the last two are tiny differences of large numbers.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from wickgraph.accuracy.ladder import Outcome, Rung, climb, none_good, renumbered
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.rungs import Quantity, bits_short, float_rung
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, NEGLIGIBLE, Demand
from wickgraph.inference.cold_moments import moments_by_contraction
from wickgraph.inputs.numbers import as_floats, read_numbers
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.kernel.duals import Dual, tangent_of, value_of
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.models.asking import USUAL_METHOD, Accuracy
from wickgraph.models.dimer.reduction import DimerReduction
from wickgraph.models.dimer.thinning import thinned, thinning_rungs
from wickgraph.models.edges.solver import EdgePart
from wickgraph.models.freezing import CHANCE_FOR_VARIANCES
from wickgraph.models.ising.frozen import stand_in_for, stand_in_rungs, warmed
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.stand_ins import StandIn
from wickgraph.models.ising.strips import is_cold_strip, strip_contraction
from wickgraph.models.model import Model
from wickgraph.models.part import StatePart
from wickgraph.models.potts.as_spins import NeedsTables, SpinView
from wickgraph.models.problem import pose_real
from wickgraph.routes.contraction import Contraction
from wickgraph.routes.mps.route import MatrixProducts
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, no_state
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular

_ACCURACY = 1e-7
_NUMBERS_AT_ONCE = 1 << 20
_MOST_CANCELLING = 8  # of the energy of spins against the constant of a Potts model
_LEAST_DEPTH = 22  # beta x gap, at which the first excited level is a good enough guide to a colder specific heat
_SHARPNESSES = (1e2, 1e4, 1e6)
_FLOOR = 1e-250  # below this, the accuracy is absolute


@dataclass(frozen=True)
class Thermodynamics(Tabular):
    """What `thermodynamics` returns: totals for the whole graph, with Boltzmann's constant 1.

    For a batch, each attribute has a first axis for the rows.

    Attributes:
        beta: [temperature] The inverse temperatures.
        log_z: [temperature] ln Z.
        energy: [temperature] The mean of -(sum J s s' + sum h s).
        entropy: [temperature] ln Z + beta x energy.
        specific_heat: [temperature] beta^2 times the variance of the energy.
    """

    beta: Array
    log_z: Array
    energy: Array
    entropy: Array
    specific_heat: Array


@dataclass(frozen=True, kw_only=True)
class _ThermalRows(Rows):
    """A row's direction is J / 2^exponent, since the Hessian times J itself could leave the range of float64."""

    exponent: Ints  # [row]


class _Thermal(Quantity[Route, _ThermalRows]):
    """An answer is ln Z, the energy, the entropy and the specific heat."""

    ball_cost = 10

    def __init__(self, accuracy: float, sharpness: float = 1) -> None:
        self._accuracy = accuracy
        slack = max(1, accuracy / _ACCURACY / sharpness)
        self._demand = Demand(
            slack * DEFAULT_TOLERANCE,
            True,
            curvature=True,
            gradient_tolerance=slack * 1e-9,
            curvature_tolerance=slack * 1e-8,
        )

    @np.errstate(all="ignore")
    def in_floats(self, route: Route, rows: _ThermalRows, parts: int) -> Outcome:
        relative, reference = route.above_reference(rows)
        settled, good = relative.in_floats(rows, self._demand, parts)
        if not good.any():
            return none_good(rows)
        direction = as_floats(rows.directions)[..., None]
        betas = rows.betas[:, 0]
        exponent = rows.exponent
        slope, bend = (settled.derivatives @ direction)[..., 0].T
        slope_error, bend_error = (
            (settled.derivative_errors + NEGLIGIBLE) * np.abs(direction).sum(axis=1)
            + 2.0**-48 * (np.abs(settled.derivatives) @ np.abs(direction))[..., 0]
        ).T
        length, ground = np.ldexp(betas, exponent), float(reference)  # beta J is length x direction
        values = [
            settled.log_z + betas * ground,
            -np.ldexp(slope, exponent) - ground,
            settled.log_z - length * slope,
            length * (length * bend),
        ]
        errors = [
            settled.error,
            np.ldexp(slope_error, exponent) + 2.0**-53 * abs(ground),
            settled.error + np.abs(length) * slope_error,
            length * (length * bend_error),
        ]
        good &= (np.isfinite(values) & (errors <= self._accuracy * (np.abs(values) + _FLOOR))).all(axis=0)
        return Outcome(np.transpose(values), good & (parts > 1 or rows.rounding() <= _ACCURACY / 10))

    def in_balls(self, route: Route, row: _ThermalRows, numbers: Numbers) -> tuple[Array, int]:
        relative, reference = route.above_reference(row)
        couplings = numbers.array(row.weights.originals[0])
        beta = numbers.number(row.betas[0, 0])
        ground = numbers.number(reference)
        (z,), slopes = relative.in_numbers(np.frompyfunc(Dual, 2, 1)(couplings * beta, couplings), numbers, True)
        if not value_of(z) > 0:
            raise Undecided
        log_z, slope = value_of(z).log(), sum(slopes * couplings, numbers.number(0)) / z
        values = [
            log_z + beta * ground,
            -value_of(slope) - ground,
            log_z - beta * value_of(slope),
            beta**2 * tangent_of(slope),
        ]
        short = max(
            bits_short(value.rad(), ((value.abs_lower() / 10**5 + _FLOOR) * _ACCURACY).lower()) for value in values
        )
        return np.array([[0.0 if value.contains(0) else float(value) for value in values]]), min(
            short, numbers.bits or 0
        )


def _extrapolated(model: HighTemperature, found: StandIn[HighTemperature], beta: float, warm: float) -> Outcome:
    """The energy's variance times exp(beta x gap) falls to a limit, of which two temperatures show how near it is."""
    half, (log_z, energy, entropy, heat) = _of_pfaffian(
        model, replace(found.row, beta=np.array([[warm / 2], [warm]])), 2
    )
    lowest = -found.offset / (beta - found.row.betas[0, 0])
    depth = found.gap * abs(warm)
    decay = np.exp(-depth / 2)
    cold_heat = heat * np.exp(2 * np.log(beta / warm) - found.gap * abs(beta - warm))
    is_near = abs(4 * half[3] * decay / heat - 1) < min(0.5, _ACCURACY / 8 / decay) or cold_heat < _ACCURACY * _FLOOR
    # The excited states hold about heat / depth of the entropy, and less of ln Z and of beta times the energy.
    is_frozen = 2 * heat / depth < _ACCURACY / 8 * min(entropy, abs(warm * energy))
    good = is_near and is_frozen and entropy > 0.5 and abs(energy - lowest) < found.gap / 8 < abs(energy)
    return Outcome(np.array([[log_z - lowest * (beta - warm), energy, entropy, cold_heat]]), np.array([good]))


def _from_warmer(model: HighTemperature, found: StandIn[HighTemperature], beta: float) -> Outcome:
    """The stand-in has proved which level is the lowest. Its own temperature is often colder than this needs."""
    coldest = found.row.betas[0, 0]
    halvings = max(0, math.floor(math.log2(found.gap * abs(coldest) / _LEAST_DEPTH)))
    for warm in coldest / 2.0 ** np.arange(min(halvings, 2), -1, -1):
        if (outcome := _extrapolated(model, found, beta, warm)).good[0]:
            break
    return outcome


def _bears(chance: float, row: Rows, values: Array) -> Array:
    """Say whether states of this chance may be left out. The energy among the values has beta in it."""
    effect = chance * (2 * np.abs(row.scaled()).sum() + 1) ** 2 if chance else 0
    return np.asarray((effect <= _ACCURACY / 100 * (np.abs(values) + _FLOOR)).all(axis=1))


@np.errstate(all="ignore")
def _by_stand_in(model: HighTemperature, row: Rows) -> Outcome:
    if (found := stand_in_for(model, Rows(row.weights, row.beta), CHANCE_FOR_VARIANCES)) is None:
        return none_good(row)
    if found.gap:
        return _from_warmer(model, found, row.betas[0, 0])
    values = _of_pfaffian(found.model, found.row, 2) + np.array([found.offset, -found.offset, 0, 0])
    return Outcome(values / [1, row.betas[0, 0], 1, 1], _bears(found.chance, row, values))


@np.errstate(all="ignore")
def _by_thinning(model: DimerReduction, row: Rows) -> Outcome:
    if (found := thinned(model, Rows(row.weights, row.beta), CHANCE_FOR_VARIANCES)) is None:
        return none_good(row)
    values = _of_any_route(found.route, found.row, _ACCURACY / 2)
    return Outcome(values, _bears(found.chance, row, values * [1, row.betas[0, 0], 1, 1]))


def _by_cold_moments(route: Route | None, accuracy: float, row: Rows) -> Outcome:
    if not isinstance(route, Contraction) or (found := moments_by_contraction(route, row)) is None:
        return none_good(row)
    values, errors = found
    good = np.isfinite(values) & (errors <= accuracy * (np.abs(values) + _FLOOR))
    return Outcome(values[None], np.array([good.all()]))


def _along_couplings(rows: Rows) -> _ThermalRows:
    floats, originals = rows.weights
    if not np.isfinite(np.abs(floats).sum(axis=1)).all():
        raise WickgraphError("overflow", "The energy is beyond the range of float64. Scale the weights down.")
    exponents = np.frexp(np.abs(floats).max(axis=1, initial=0))[1]
    directions = np.ldexp(floats, -exponents[:, None])
    if originals.dtype == object:
        units = np.array([[Fraction(2) ** exponent] for exponent in exponents.tolist()], object)
        directions = np.frompyfunc(Fraction, 1, 1)(originals) / units
    return _ThermalRows(rows.weights, rows.beta, directions, exponent=exponents)


def _within_range(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise WickgraphError("overflow", "ln Z or the energy is beyond the range of float64. Scale the weights down.")
    return np.asarray(values + 0.0)


@np.errstate(all="ignore")
def _of_any_route(route: Route, rows: Rows, accuracy: float = _ACCURACY) -> Array:
    """Give [row, quantity]."""
    rungs = route.rungs(_Thermal(accuracy))
    if isinstance(route, MatrixProducts):  # it stops at the accuracy that is asked of it, which may not be enough
        sharper = (each for each in _SHARPNESSES if each < _SHARPNESSES[0] * accuracy / _ACCURACY)
        rungs[1:1] = (float_rung(route, _Thermal(accuracy, each)) for each in sharper)
    if isinstance(route, Contraction):
        rungs.insert(-1, Rung(partial(_by_cold_moments, route, accuracy), is_slow=True))
    if isinstance(route, DimerReduction):
        early, late = thinning_rungs(route, partial(_by_thinning, route), is_variance=True)
        rungs = [rungs[0], early, *rungs[1:-1], late, rungs[-1]]
    return _within_range(climb(_along_couplings(rows), rungs).answers)


@np.errstate(all="ignore")
def _of_pfaffian(model: HighTemperature, rows: Rows, sharpness: float = 1) -> Array:
    """Give the same, with the ways round a very cold sweep."""
    if rows.weights.floats.shape[1] == 0:
        entropy = (model.embedding.vertex_count - model.fixed_spins) * math.log(2)
        return np.tile([entropy, 0, entropy, 0], (len(rows), 1))
    warm = warmed(model.embedding, _along_couplings(rows))
    first, *in_floats, in_balls = model.rungs(_Thermal(_ACCURACY / sharpness))
    early, late = stand_in_rungs(model.embedding, partial(_by_stand_in, model), is_variance=True)

    def on_a_strip(row: Rows) -> Outcome:
        return _by_cold_moments(strip_contraction(model.embedding, model.fixed_spins, row), _ACCURACY / sharpness, row)

    is_cold = partial(is_cold_strip, model.embedding, model.fixed_spins)
    cold_strip = Rung(on_a_strip, suits=is_cold, is_slow=True)
    warmer_strip = cold_strip._replace(suits=lambda own: ~is_cold(own))
    values = climb(warm, [first, cold_strip, early, *in_floats, warmer_strip, late, in_balls]).answers
    values[:, 0] -= (rows.betas - warm.betas)[:, 0] * values[:, 1]
    return _within_range(values)


def _of_two_states(betas: Array, view: SpinView) -> Array:
    values = view.in_spins(view.rows, partial(_at_temperatures, betas, sharpness=_MOST_CANCELLING))
    constants, sizes = view.constants(view.rows)[0][:, None], np.abs(values[..., :2])
    values[..., 0] += betas * constants
    values[..., 1] -= constants
    if (sizes > _MOST_CANCELLING * np.abs(values[..., :2])).any():
        raise NeedsTables
    return values


def _of_dimers(betas: Array, route: Route, rows: Rows) -> Array:
    """Equal log-weights give all matchings one energy, and no precision would show that its variance is 0."""
    values = np.zeros((len(rows), len(betas), 4))
    counts = route.settle(Rows.of(np.zeros(rows.weights.floats.shape[1])), Demand(gradient=True))
    if counts.sign[0] == 0:
        raise no_state()
    for place in np.arange(len(rows) if len(betas) else 0)[:, None]:
        weights = rows[place].weights
        if len(set(weights.originals[0].tolist())) > 1:
            with renumbered(place.repeat(len(betas))):
                values[place] = _of_any_route(route, Rows(weights, betas[:, None]))
        else:
            energy = -weights.floats[0, :1].sum() * round(counts.gradient.sum())
            values[place] = np.transpose(np.broadcast_arrays(counts.log_z - betas * energy, energy, counts.log_z, 0))
    return _within_range(values)


def _at_temperatures(betas: Array, part: StatePart, sharpness: float = 1, tolerance: float = _ACCURACY) -> Array:
    """[row, temperature, quantity]. The temperatures of one row are neighbours, so that they share a ground state."""
    if isinstance(part, SpinView):
        return _of_two_states(betas, part)
    rows, values = part.rows, np.zeros((len(part.rows), len(betas), 4))
    route = part.way(values.size // 4, gradient=True, may_split=False).route
    if isinstance(part, EdgePart):
        return _of_dimers(betas, route, rows)
    quantities = partial(_of_any_route, route, accuracy=tolerance)
    if isinstance(route, HighTemperature):
        quantities = partial(_of_pfaffian, route, sharpness=sharpness)
    size = max(1, _NUMBERS_AT_ONCE // (len(betas) * rows.weights.floats.shape[1] + 1))
    if len(rows) == 1:
        return quantities(Rows(rows.weights, betas[:, None]))[None] if len(betas) else values

    def fill(chunk: Ints) -> None:
        places = chunk.repeat(len(betas))
        with renumbered(places):
            own = Rows(rows[places].weights, np.resize(betas, (len(places), 1)))
            values[chunk] = quantities(own).reshape(-1, len(betas), 4)

    workers.map_chunks(fill, workers.chunks_of(np.arange(len(rows) if len(betas) else 0), size))
    return values


@isolated
def thermodynamics(
    model: Model,
    weights: WeightsLike | None = None,
    *,
    beta: NumbersLike | None = None,
    temperatures: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    given: GivenLike | None = None,
    method: str = USUAL_METHOD,
    batched: bool = False,
    tolerance: float = _ACCURACY,
) -> Thermodynamics:
    """Compute the energy, entropy and specific heat, each to a relative 1e-7 however small, down to 1e-250.

    Args:
        model: An Ising, Potts or dimer model. A matching's energy is minus the sum of its log-weights, in float64.
        weights: One row, as the model takes it.
        beta: [temperature] inverse temperatures.
        temperatures: [temperature], in place of `beta`.
        fields: [vertex].
        given: Spins that are fixed.
        method: With "auto", a model that is not a Pfaffian is solved with handles or by contraction. "mps" takes any
            planar model.
        batched: Whether weights, fields and evidence may have many rows. Each row is taken at every temperature.
        tolerance: A larger relative error that is enough, which "mps" needs near a critical point.

    Returns:
        The quantities at each temperature.

    >>> found = wg.thermodynamics(wg.Ising([(0, 1), (1, 2), (2, 0)]), -1, beta=[0, 100])
    >>> np.exp(found.entropy), found.energy
    (array([8., 6.]), array([ 0., -1.]))
    """
    if (beta is None) == (temperatures is None):
        raise WickgraphError("invalid_temperature", "Give either beta or temperatures.")
    if Accuracy(tolerance, 0.0).tolerance < _ACCURACY:
        raise WickgraphError("invalid_tolerance", f"tolerance: got {tolerance}. Give {_ACCURACY} or more.")
    name = "temperatures" if beta is None else "beta"
    numbers = read_numbers(temperatures if beta is None else beta, name).floats.ravel()
    problem = pose_real(model, "thermodynamics", weights, batched, fields=fields, given=given, method=method)
    solver, rows = problem.host.states, problem.rows
    solver.require_distribution(rows.weights)
    if solver.natural is not solver:
        rows = GivenRows.of(solver.natural_rows(rows.weights), given=rows.given)
    with np.errstate(all="ignore"):
        betas = 1 / numbers if beta is None else numbers
        scaled = betas * np.abs(rows.weights.floats[rows.weights.floats != -np.inf]).max(initial=0)
    if np.iscomplexobj(betas) or not (np.isfinite(betas).all() and np.isfinite(scaled).all()):
        raise WickgraphError(
            "invalid_temperature", f"{name}: beta x J must be real and finite. For T = 0 use ground_state."
        )
    budget.require_memory(64 * len(rows) * len(betas), "This batch")
    by_row = solver.natural.in_parts(problem.question, rows, partial(_at_temperatures, betas, tolerance=tolerance))
    values = np.moveaxis(by_row, -1, 0)
    return Thermodynamics(np.tile(betas, (len(rows), 1)), *values) if batched else Thermodynamics(betas, *values[:, 0])
