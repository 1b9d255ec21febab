"""The exact number of states at each energy: the coefficients of Z as a polynomial, from its values modulo primes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from wickgraph.inputs.numbers import Weights, as_rationals, read_numbers, read_real_row, read_rows
from wickgraph.inputs.types import FieldsLike, GivenLike, WeightsLike
from wickgraph.kernel import backends
from wickgraph.kernel.exact.modular import coefficients_modulo, from_residues, power, primes_for
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.conditioned import part_of
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.polynomial import SpinPolynomial
from wickgraph.models.labelled import by_vertex
from wickgraph.routes.choice import PFAFFIAN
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


def _exact_row(weights: Weights, layout: str) -> list[Fraction]:
    read_real_row(weights.floats, weights.floats.shape[1], layout)
    return list(as_rationals(weights.originals[0]))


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


def _of_spins(model: Ising, weights: Any, fields: Any, given: Any) -> _Polynomial:
    question, rows = model._pose(weights, None, fields, given, PFAFFIAN)
    values = _exact_row(rows.weights.take(np.zeros(len(rows), np.int64)), model._layout)[: model.weight_count]
    if fields is not None:
        exact = read_rows(by_vertex(model.graph, fields), model.graph.vertex_count, "one for each vertex", "fields")
        values += list(as_rationals(exact.originals[0, list(question.field_spins)]))
    part = part_of(model.graph, question, rows)
    (whole, unit), reduction = _in_units(values), part.model.on_surface
    whole, embedding = whole * part.signs[0].astype(object), reduction.embedding
    if embedding.genus > budget.current().max_genus:
        raise LimitError("genus_limit", "given: counting needs a handle for each further face. Fix fewer spins.")
    total = int(np.abs(whole).sum())
    if total >= 2**63:
        _require_few(total)
    spins = SpinPolynomial(embedding, whole.astype(np.int64), reduction.fixed_spins)
    _require_few(len(powers := range(spins.lowest, total + 1, spins.stride)))
    return _Polynomial(spins.at, powers, -total * unit, 2 * unit, part.model.free_count * math.log(2))


def _of_dimers(model: Dimer, weights: Any) -> _Polynomial | None:
    energies = [-value if model.log_weights else value for value in _exact_row(model._read(weights), model._layout)]
    counter, edges, count = Dimer(model.graph), model.graph.edge_indices, model.graph.vertex_count
    if (log_total := float(counter.evaluate(np.ones(len(edges))).log_z[0])) == -math.inf:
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
        return np.asarray(backends.residues(counter._reduction.network, atoms, np.full(len(points), prime)))

    return _Polynomial(at, range(lowest, lowest + levels), least * (count // 2), unit, log_total)


def _of_given_dimers(model: Dimer, weights: Any, given: Any) -> _Polynomial | None:
    _, rows = model._pose(weights, None, None, given, PFAFFIAN)
    _exact_row(rows.weights.take(np.zeros(len(rows), np.int64)), model._layout)
    return model._in_parts(rows, lambda part, own, *_: _of_dimers(part, own.weights.originals))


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
    if not isinstance(model, Ising | Dimer) or (fields is not None and isinstance(model, Dimer)):
        raise WickgraphError(
            "unsupported_model", "The density of states needs an Ising model, or dimers without fields. Give one."
        )
    polynomial = (
        _of_spins(model, weights, fields, given)
        if isinstance(model, Ising)
        else _of_given_dimers(model, weights, given)
    )
    if polynomial is None:
        return DensityOfStates(np.zeros(0), [])
    counts = _coefficients(polynomial, model.weight_count)
    powers = [k for k, count in zip(polynomial.powers, counts, strict=True) if count]
    energies = read_numbers([polynomial.origin + k * polynomial.unit for k in powers], "energies").floats
    if not (np.isfinite(energies).all() and (energies[1:] > energies[:-1]).all()):
        raise WickgraphError("overflow", "weights: float64 cannot tell their energies apart. Shift or scale them.")
    return DensityOfStates(energies, [count for count in counts if count])
