"""ln Z and its first two derivatives, as a quantity of the ladder."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.ladder import Outcome, none_good
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import BITS_IN_THIS_PROCESS, Quantity, bits_short
from wickgraph.accuracy.settled import NEGLIGIBLE, Demand, Settled
from wickgraph.accuracy.summation import Summation
from wickgraph.inputs.numbers import as_rationals
from wickgraph.kernel.duals import Dual, tangent_of, value_of
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.stoppable import stoppable

_EXACT_AFTER_BITS = 2048  # balls that still cannot tell Z from zero will probably never do so
_TIGHTEST_IN_DOUBLES = 2.0**-48  # the long rungs round their results to float64 more than once


def weights_in(numbers: Numbers, row: Rows) -> Array:
    """One row's scaled weights in these numbers. If it has a direction, they are dual numbers along it."""
    weights = row.scaled_in(numbers)[0]
    if row.directions is None:
        return np.asarray(weights)
    return np.asarray(np.frompyfunc(Dual, 2, 1)(weights, numbers.array(row.directions[0])))


def bits_short_of_largest(balls: Array, tolerance: float, scale: float = 0) -> int:
    """How many more bits would make all the balls right to a share of the largest, or of `scale`."""
    if math.isinf(scale):
        return 0
    largest = max([flint.arb(scale), *(ball.abs_lower() for ball in balls)])
    widest = sum((ball.rad() for ball in balls), flint.arb(0))
    return bits_short(widest, (largest * tolerance / 100 + NEGLIGIBLE).lower())


def _is_proved_zero(z: Any, route: Summation, row: Rows) -> bool:
    """Z times all the weights' denominators is an integer, so it is zero if it is below one."""
    if z.abs_upper() == 0 or not route.is_polynomial:
        return bool(z.abs_upper() == 0)
    values = (*row.weights.originals[0].tolist(), *route.constants.ravel().tolist())
    bits = sum((Fraction(part).denominator - 1).bit_length() for value in values for part in (value.real, value.imag))
    return bool(z.abs_upper() * flint.arb(2) ** bits < 1)


@dataclass(frozen=True)
class LogZ(Quantity[Summation, Rows]):
    demand: Demand

    @property
    def ball_cost(self) -> float:  # type: ignore[override]
        return 10 if self.demand.curvature else 1

    def in_floats(self, route: Summation, rows: Rows, parts: int) -> Outcome:
        if parts > 1 and self.demand.tolerance <= _TIGHTEST_IN_DOUBLES:
            return none_good(rows)
        return route.in_floats(rows, self.demand, parts)

    def balls_held(self, route: Summation, row: Rows) -> int:
        return route.numbers_held(self.demand.gradient) * (1 + self.demand.curvature)

    def _logarithm(self, z: Any, is_complex: bool) -> tuple[float, Any, float, int]:
        """ln|Z|, its sign, its error, and how many more bits the demand needs."""
        if not z.abs_lower() > 0:
            raise Undecided
        logarithm, phase = abs(z).log(), z / abs(z)
        if not math.isfinite(log_z := float(logarithm)):
            raise WickgraphError("overflow", "ln Z itself is beyond the range of float64. Scale the weights down.")
        radius = logarithm.rad() + phase.rad()
        short = bits_short(radius, flint.arb(min(1e-9, float(self.demand.allowed_error(np.array(log_z))) / 2)))
        return log_z, complex(phase) if is_complex else round(float(phase)), float(radius) + math.ulp(log_z) / 2, short

    def _rounded(self, sums: Any, slopes: Array, is_zero: bool, numbers: Numbers) -> tuple[Settled, int]:
        """The answer in floats from Z and dZ / d weights in balls, and how many more bits it needs."""
        demand, to_float = self.demand, complex if numbers.is_complex else float
        found = (
            [(-math.inf, to_float(0), 0.0, 0)]
            if is_zero
            else [self._logarithm(value_of(z), numbers.is_complex) for z in sums]
        )
        logs, signs, errors, shortfalls = zip(*found, strict=True)
        slopes = slopes[: demand.width] if is_zero else slopes[: demand.width] / sums[0]
        orders = [
            (value_of, demand.gradient_tolerance, demand.gradient_scale),
            (tangent_of, demand.curvature_tolerance, 0),
        ]
        derivatives = np.zeros((1, demand.order, len(slopes)), to_float)
        for order, (part, tolerance, scale) in enumerate(orders[: demand.order]):
            derivatives[0, order] = list(map(to_float, balls := part(slopes)))
            shortfalls += (min(bits_short_of_largest(balls, tolerance, scale), numbers.bits or 0),)
        columns = np.array([logs[0]]), np.array([signs[0]], to_float), np.array([max(errors)])
        return Settled.of(f"{numbers.bits}-bit", *columns, derivatives, np.array([logs[1:]])), max(shortfalls)

    def in_balls(self, route: Summation, row: Rows, numbers: Numbers) -> tuple[Settled, int]:
        sums, slopes = route.in_numbers(weights_in(numbers, row), numbers, self.demand.gradient)
        return self._rounded(sums, slopes, _is_proved_zero(value_of(sums[0]), route, row), numbers)

    def _in_rationals(self, route: Summation, row: Rows) -> Settled:
        rationals, balls = Numbers(None, is_dual=self.demand.curvature), Numbers(256)
        (z,), slopes = rationals.compute(
            lambda: route.in_numbers(weights_in(rationals, row), rationals, self.demand.gradient)
        )

        def rounded() -> Settled:
            # Dividing first leaves nothing to cancel in the balls.
            quotients = slopes if value_of(z) == 0 else slopes / z * value_of(z)
            parts = [Dual(flint.arb(value_of(each)), flint.arb(tangent_of(each))) for each in quotients]
            return self._rounded([flint.arb(value_of(z))], np.array(parts, object), value_of(z) == 0, balls)[0]

        settled, exact = balls.compute(rounded), value_of(z)
        settled.precision[0] = "exact"
        settled.exact[0] = int(exact.p) if exact.q == 1 else Fraction(int(exact.p), int(exact.q))
        return settled

    def _exactly(self, route: Summation, row: Rows) -> Settled:
        entries, ratios = (
            self.balls_held(route, row),
            (each.as_integer_ratio() for each in row.weights.originals[0].tolist()),
        )
        bits = entries + sum(numerator.bit_length() + denominator.bit_length() for numerator, denominator in ratios)
        return stoppable(self._in_rationals, route, row, is_long=entries * bits // 16 > BITS_IN_THIS_PROCESS)

    def precisely(self, route: Summation, row: Rows, bits: int, patience: float = math.inf) -> Any:
        """Rationals serve `exact`, short weights, and a Z that balls cannot tell from zero."""
        floats, originals = row.weights
        if self.demand.exact:
            return self._exactly(
                route, replace(row, weights=row.weights._replace(originals=as_rationals(originals[0])[None]))
            )
        if not route.is_polynomial or row.is_complex:
            return super().precisely(route, row, bits)
        if (np.abs(floats) < 1024).all() and (floats * 16 % 1 == 0).all():  # they cancel exactly, and cost little
            return self._exactly(route, row)
        try:
            return super().precisely(route, row, bits, _EXACT_AFTER_BITS)
        except Undecided:
            return self._exactly(route, row)
