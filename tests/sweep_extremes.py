"""Every quantity and its first two derivatives, on weights that mix zeros, ties, tiny and huge numbers.

Each family yields whether an answer is right, or None for a refusal. `python tests/sweep_extremes.py N` runs N seeds.
"""

import sys
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from functools import partial

import mpmath
import numpy as np

import references as ref
import wickgraph as wg
from extremes import BITS, Distribution, all_matchings, answered, is_close, mixed, of_spins, small_graph
from graphs import K5, glued, grid, mesh
from sweep_derived import (
    bulk,
    critical_temperatures,
    distributions,
    graphs_as_data,
    networks,
    standard_errors,
    sums_of_correlations,
    weighted_fits,
)
from sweep_states import edge_states, potts, qubits
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.handles import surface_embedding
from wickgraph.combinatorics.small_cuts import bags_at_small_cuts
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.correlations import Correlation, SpinRows, settle_pairs
from wickgraph.routes.choice import by_contraction

ROWS = 4


def ising(rng):
    graph = small_graph(rng)
    rows, betas = [mixed(rng, graph.edge_count, 2.7) for _ in range(ROWS)], rng.choice([1, 1, 0.1, -3, 0], ROWS)
    vectors = np.array([mixed(rng, graph.edge_count, 5) for _ in rows])
    result = answered(lambda: wg.Ising(graph).evaluate(rows, ["grad", "hvp"], beta=betas, vectors=vectors))
    for row, (couplings, beta, vector) in enumerate(zip(rows, betas.tolist(), vectors, strict=True)):
        exact = of_spins(graph, couplings, beta)
        yield result and (
            is_close(result.log_z[row], exact.log_z, 1e-10, 1e-10)
            and is_close(result.grad[row], beta * exact.derivative())
            and is_close(result.hvp[row], beta**2 * exact.derivative(exact.along(vector)), floor=1e-288)
        )


def correlations(rng):
    graph = small_graph(rng)
    model, spins = wg.Ising(graph), ref.all_spins(graph.vertex_count).astype(object)
    pairs = rng.integers(graph.vertex_count, size=(12, 2))  # so many that they reach the long rungs
    for _ in range(2):
        couplings, vector = mixed(rng, graph.edge_count, 2.5), mixed(rng, graph.edge_count, 3)
        exact, rows = of_spins(graph, couplings), SpinRows.of(couplings, spins=pairs)
        labels = [(graph.vertices[a], graph.vertices[b]) for a, b in pairs]
        values = answered(lambda: model.evaluate(couplings, "correlations", pairs=labels).correlations[0])  # noqa: B023
        slopes = answered(partial(settle_pairs, model.__host__.solver.reduction, Correlation(1), rows))
        bends = answered(
            partial(
                settle_pairs, model.__host__.solver.reduction, Correlation(2), replace(rows, directions=vector[None])
            )
        )
        for number, product in enumerate(spins[:, pairs[:3]].prod(axis=2).T):
            yield None if values is None else is_close(values[number], exact.chances @ product, 1e-9, 1e-320)
            yield None if slopes is None else is_close(slopes[number], exact.derivative(product))
            yield None if bends is None else is_close(bends[number], exact.derivative(product, exact.along(vector)))


def _polynomial_answers(z_of, row, vector):
    """ln|Z|, its gradient and its Hessian times the vector, for a Z that is linear in each weight."""
    weights, places = ref.rationals(row), range(len(row))
    if (z := Fraction(z_of(weights))) == 0:
        return None
    gradient = np.array([ref.derivative(z_of, weights, place) for place in places]) / z
    mixed_terms = [
        sum(
            ref.derivative(partial(ref.derivative, z_of, index=a), weights, b) * Fraction(vector[b])
            for b in places
            if vector[b]
        )
        for a in places
    ]
    return ref.log_abs(z), gradient, np.array(mixed_terms) / z - gradient * (gradient @ ref.rationals(vector))


def _fits_float64(*arrays):
    return all(abs(each) < 1e307 for array in arrays for each in array)


def polynomials(rng):
    graph = [grid(2, 3), grid(2, 2), mesh(4, 0), wg.Graph.lattice("square", (2, 2), True)][kind := rng.integers(4)]
    model, z_of = [
        (wg.Dimer(graph), partial(ref.dimer_z, graph)),
        (
            wg.XMatching(graph),
            lambda row: ref.dimer_z(graph, [-a * b for a, b in zip(row[::2], row[1::2], strict=True)]),
        ),
        (wg.Wick(graph), partial(ref.wick_z, graph)),
    ][rng.integers(2 + (kind < 3))]
    for _ in range(ROWS):
        row, vector = mixed(rng, model.weight_count, 100), np.zeros(model.weight_count)
        vector[rng.integers(len(row), size=2)] = mixed(rng, 2, 30)
        expected = _polynomial_answers(z_of, row, vector)
        method = rng.choice(["pfaffian", "auto"])
        result = answered(partial(model.evaluate, row, ["grad", "hvp"], vectors=vector, method=method))
        if expected is None:
            yield result and result.sign[0] == 0 and np.isnan(result.hvp).all()
        elif _fits_float64(*expected[1:]):
            yield (
                result
                and is_close(result.log_z, expected[0], 1e-10, 1e-10)
                and is_close(result.grad, expected[1])
                and is_close(result.hvp, expected[2])
            )


def methods(rng):
    """Contraction, small cuts and handles, whichever `method="auto"` would have chosen."""
    is_ising = rng.random() < 0.5
    graph = (
        glued(rng, 3, 2, K5, (2,)) if rng.random() < 0.5 else wg.Graph([(a, b) for a in range(3) for b in range(3, 6)])
    )
    if graph.vertex_count > 8 or not (is_ising or (graph.edge_count < 16 and len(all_matchings(graph)))):
        graph = wg.Graph([*K5, (0, 5), (1, 5)])
    family, shape = Spins() if is_ising else Dimers(logarithmic=True), (graph.vertex_count, graph.edge_indices)
    weights, vector = mixed(rng, graph.edge_count, 2.3), mixed(rng, graph.edge_count, 3)
    exact = of_spins(graph, weights) if is_ising else Distribution(all_matchings(graph), weights)
    for route in (
        by_contraction(family, *shape, 1, True).route,
        family.across_cuts(graph.edge_indices, bags_at_small_cuts(*shape, family.largest_cut)),
        family.on_surface(surface_embedding(*shape, 6)),
    ):
        first = answered(partial(route.settle, Rows.of(weights), Demand(gradient=True)))
        yield (
            first and is_close(first.log_z, exact.log_z, 1e-10, 1e-10) and is_close(first.gradient, exact.derivative())
        )
        rows = Rows.of(weights, directions=vector[None])
        second = answered(partial(route.settle, rows, Demand(gradient=True, curvature=True)))
        yield second and is_close(second.curvature, exact.derivative(exact.along(vector)))


def thermodynamics(rng):
    graph, unit = small_graph(rng), 10.0 ** rng.choice([0, 0, -290, 250])
    couplings, betas = mixed(rng, graph.edge_count, 2.3) * unit, rng.choice([0, 1e-9, 0.1, 1, -1, 3], ROWS) / unit
    result = answered(lambda: wg.thermodynamics(wg.Ising(graph), couplings, beta=betas))
    for row, beta in enumerate(betas.tolist()):
        exact = of_spins(graph, couplings, beta)
        energies = -exact.along(couplings)
        energy, beta = exact.chances @ energies, mpmath.mpf(beta)
        expected = (
            exact.log_z,
            energy,
            exact.log_z + beta * energy,
            beta**2 * (exact.chances @ (energies - energy) ** 2),
        )
        got = result and (result.log_z, result.energy, result.entropy, result.specific_heat)
        floor = 1e-250 * max(1, unit * 1e-150)  # at the largest unit, that of the reference
        yield got and all(is_close(ours[row], theirs, floor=floor) for ours, theirs in zip(got, expected, strict=True))


def states(rng):
    """Ground states are within their stated error, samples are possible, and bounds hold."""
    graph = mesh(2 * int(rng.integers(2, 4)), int(rng.integers(8)))
    spins = ref.all_spins(graph.vertex_count)
    for model, all_states, features in (
        (wg.Ising(graph), spins, spins[:, graph.edge_indices].prod(axis=2)),
        (wg.Dimer(graph, log_weights=True), all_matchings(graph), all_matchings(graph)),
    ):
        weights = mixed(rng, graph.edge_count, 250)
        energies, found = -features.astype(object) @ np.array(ref.rationals(weights)), wg.ground_state(model, weights)
        own = energies[(all_states == found.state).all(axis=1)][0]
        yield (
            float(own) == found.energy and own - min(energies) <= Fraction(found.error) <= 1e-12 * np.abs(weights).max()
        )

        weights = mixed(rng, graph.edge_count, 2.3)
        exact, drawn = Distribution(features, weights), answered(partial(wg.sample, model, weights, 20, seed=0))
        yield (
            None if drawn is None else all(exact.chances[(all_states == each).all(axis=1)][0] > 1e-9 for each in drawn)
        )
    enclosure = wg.bound(graph, weights, beta=0.7)
    yield enclosure.lower <= of_spins(graph, weights, 0.7).log_z <= enclosure.upper


FAMILIES = [ising, correlations, polynomials, methods, thermodynamics, states]
FAMILIES += [distributions, networks, bulk, critical_temperatures, standard_errors]
FAMILIES += [sums_of_correlations, graphs_as_data, weighted_fits, potts, edge_states, qubits]


def run(seeds, families=FAMILIES):
    tallies = {family.__name__: Counter() for family in families}
    for seed in seeds:
        family = families[seed % len(families)]
        with mpmath.workprec(BITS):
            for number, is_right in enumerate(family(np.random.default_rng(seed))):
                tallies[family.__name__]["refused" if is_right is None else "right" if is_right else "wrong"] += 1
                if not is_right:
                    print(
                        f"{family.__name__}: seed {seed}, answer {number}: {'refused' if is_right is None else 'wrong'}"
                    )
    return tallies


if __name__ == "__main__":
    for name, tally in run(range(int(sys.argv[1]))).items():
        print(name, dict(tally))
