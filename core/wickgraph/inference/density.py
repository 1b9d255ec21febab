"""The exact number of states at each energy: the coefficients of Z as a polynomial, from its values modulo primes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import as_rationals, read_numbers
from wickgraph.inputs.types import FieldsLike, GivenLike, WeightsLike
from wickgraph.kernel import backends
from wickgraph.kernel.exact.modular import coefficients_modulo, from_residues, power, primes_for
from wickgraph.models.dimer.model import Dimer, DimerSolver
from wickgraph.models.edges.solver import EdgePart
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.part import SpinPart
from wickgraph.models.ising.polynomial import SpinPolynomial
from wickgraph.models.part import Part
from wickgraph.models.problem import pose_real
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import LimitError, WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular

MOST_LEVELS = 1 << 18


@dataclass(frozen=True)
class DensityOfStates(Tabular):
    """What `density_of_states` returns.

    Attributes:
        energies: [level] In rising order. Those that no state has are left out.
        counts: The exact number of states at each level.
    """

    energies: Array
    counts: list[int]


class _Polynomial(NamedTuple):
    """The power k has the energy `origin + k unit`."""

    at: Callable[[Ints, int], Ints]
    powers: range
    origin: Fraction
    unit: Fraction
    log_total: float


def _exact_row(part: Part) -> list[Fraction]:
    return list(as_rationals(part.rows.weights.originals[0]))


def _in_units(values: list[Fraction]) -> tuple[Array, Fraction]:
    """As Python's integers with no common factor."""
    denominator = math.lcm(*(value.denominator for value in values))
    unit = Fraction(math.gcd(*(int(value * denominator) for value in values)) or 1, denominator)
    return np.array([int(value / unit) for value in values], object), unit


def _require_few(levels: int) -> None:
    if levels > MOST_LEVELS:
        count = f"{levels:,}" if levels < 10**18 else f"about 10^{math.log10(levels):.0f}"
        raise LimitError(
            "level_limit",
            f"weights: they allow {count} energy levels, and the limit is {MOST_LEVELS:,}. Round them to small "
            'multiples of one unit, and write a third as "1/3".',
        )


@singledispatch
def _polynomial_of(part: Part) -> _Polynomial | None:
    """Give None if there are no states."""
    raise NotImplementedError


@_polynomial_of.register
def _of_spins(part: SpinPart) -> _Polynomial:
    whole, unit = _in_units(_exact_row(part))
    reduction = part.model.on_surface
    embedding = reduction.embedding
    if embedding.genus > budget.current().max_genus:
        raise LimitError("genus_limit", "given: counting needs a handle for each further face. Fix fewer spins.")
    total = int(np.abs(whole).sum())
    if total >= 2**63:
        _require_few(total)
    spins = SpinPolynomial(embedding, whole.astype(np.int64), reduction.fixed_spins)
    _require_few(len(powers := range(spins.lowest, total + 1, spins.stride)))
    return _Polynomial(spins.at, powers, -total * unit, 2 * unit, part.model.free_count * math.log(2))


@_polynomial_of.register
def _of_dimers(part: EdgePart) -> _Polynomial | None:
    energies = [-value if part.solver.log_weights else value for value in _exact_row(part)]
    graph = part.solver.graph
    counter = DimerSolver(graph).reduction
    edges, count = graph.edge_indices, graph.vertex_count
    if (log_total := float(counter.settle(Rows.of(np.ones(len(edges))), Demand()).log_z[0])) == -math.inf:
        return None
    least = min(energies, default=Fraction(0))
    whole, unit = _in_units([energy - least for energy in energies])
    low, high = np.full(count, whole.max(initial=0), object), np.zeros(count, object)
    np.minimum.at(low, edges.ravel(), whole.repeat(2))
    np.maximum.at(high, edges.ravel(), whole.repeat(2))
    lowest = int(low.sum()) // 2
    _require_few(levels := int(high.sum()) // 2 - lowest + 1)

    def at(points: Ints, prime: int) -> Ints:
        kinds, kind = np.unique((whole % (prime - 1)).astype(np.int64), return_inverse=True)
        atoms = power(points[:, None], kinds, prime)[:, kind]
        return np.asarray(backends.residues(counter.network, atoms, np.full(len(points), prime)))

    return _Polynomial(at, range(lowest, lowest + levels), least * (count // 2), unit, log_total)


def _coefficients(polynomial: _Polynomial, edge_count: int) -> list[int]:
    primes, (at, powers, *_) = primes_for(polynomial.log_total / math.log(2) + 2), polynomial
    budget.require_memory(len(powers) * (24 * len(primes) + 4000), "The counts of this model")
    with budget.counting(len(primes) * len(powers)) as advance:
        residues = [coefficients_modulo(at, powers, prime, edge_count, advance) for prime in primes.tolist()]
    counts: list[int] = from_residues(np.array(residues), primes).tolist()
    if min(counts) < 0 or not math.isclose(math.log(sum(counts)), polynomial.log_total, rel_tol=1e-9, abs_tol=1e-9):
        raise RuntimeError("The counts do not add up to the number of states. Please report this graph.")
    return counts


@isolated
def density_of_states(
    model: Ising | Dimer,
    weights: WeightsLike | None = None,
    fields: FieldsLike | None = None,
    *,
    given: GivenLike | None = None,
) -> DensityOfStates:
    """Count the states at each energy exactly.

    An Ising state has the energy -sum J s s' - sum h s. A matching has the sum of its edges' `weights`, or minus
    the sum if the model takes `log_weights`.

    Args:
        model: An Ising or dimer model.
        weights: [edge], small whole multiples of one unit.
        fields: [vertex], likewise, for an Ising model.
        given: Spins or dimers that are fixed.

    Returns:
        The levels and their counts.

    >>> levels = wg.density_of_states(wg.Ising([(0, 1), (1, 2), (2, 0)]), [1, 1, 1])
    >>> levels.energies, levels.counts
    (array([-3.,  1.]), [2, 6])
    """
    problem = pose_real(model, "density_of_states", weights, fields=fields, given=given)
    polynomial = problem.host.solver.in_parts(problem.question, problem.rows, _polynomial_of)
    if polynomial is None:
        return DensityOfStates(np.zeros(0), [])
    counts = _coefficients(polynomial, model.weight_count)
    powers = [k for k, count in zip(polynomial.powers, counts, strict=True) if count]
    energies = read_numbers([polynomial.origin + k * polynomial.unit for k in powers], "energies").floats
    if not (np.isfinite(energies).all() and (energies[1:] > energies[:-1]).all()):
        raise WickgraphError("overflow", "weights: float64 cannot tell their energies apart. Shift or scale them.")
    return DensityOfStates(energies, [count for count in counts if count])
