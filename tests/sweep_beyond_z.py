"""Seeded hard instances of tables, thermodynamics, ground states and fits. Each yields whether its answer is right.

A change of units and of the batch's order must change no answer.
"""

import itertools
import math
from fractions import Fraction

import numpy as np

import references as ref
import wickgraph as wg
from graphs import grid, mesh

ROWS = 10


def _small_graph(rng):
    if rng.random() < 0.4:
        return wg.Graph.lattice(rng.choice(["square", "triangular"]), (3, 3), periodic=True)
    return mesh(int(rng.integers(3, 10)), int(rng.integers(8)))


def _couplings(rng, count):
    return [rng.normal(size=count), rng.choice([-1.0, 1], count), rng.integers(-3, 4, count) * 1.0][rng.integers(3)]


def _tables_row(rng, graph):
    """Wick tables in any units, sometimes rotated, rounded, or with a stray entry."""
    weight_of = {pair: rng.normal() * 10 ** rng.choice([0, 0, -4, 4.0]) for pair in ref.wick_pairs(graph)}
    units, around, row = 10 ** (rng.normal(size=graph.edge_count) * rng.choice([0, 4])), ref.ends_around(graph), []
    for vertex, ends in enumerate(ref.ends_by_edge(graph)):
        for bits in itertools.product([0, 1], repeat=len(ends)):
            used = [end for end in around[vertex] if bits[ends.index(end)]]
            terms = (sign * math.prod(weight_of[min(p), max(p)] for p in pairs) for pairs, sign in ref.pairings(used))
            row.append(sum(terms) * math.prod(units[end // 2] ** (1 - end % 2 * 2) for end in used))
    row, damage = np.array(row, float), rng.integers(4)
    if damage == 1:
        row = np.array([float(f"{entry:.12e}") for entry in row])
    if damage == 2:
        row[rng.integers(len(row), size=3)] += 10 ** rng.uniform(-20, -8, 3)
    if damage == 3:
        row = wg.gauge.apply(graph, row, wg.gauge.ice_gauge(graph.edge_count))[0]
    return row * 10 ** rng.uniform(-20, 20)


def tables(rng):
    graph = mesh(int(rng.integers(3, 7)), int(rng.integers(8))) if rng.random() < 0.7 else grid(2, 3)
    answered = []
    for row in (_tables_row(rng, graph) for _ in range(ROWS)):
        try:
            answered.append((row, wg.Tables(graph).evaluate(row)))
        except wg.WickgraphError as error:
            yield None if error.code == "not_wick_form" else False
    backwards = wg.Tables(graph).evaluate(np.reshape([row for row, _ in answered[::-1]], (-1, len(row))))
    for number, (row, alone) in enumerate(answered, 1):
        z = ref.tables_z(graph, ref.rationals(row))
        log_z, scale = ref.log_abs(z), max(1, abs(ref.log_abs(z)))
        yield all(
            result.sign[at] == (z > 0) - (z < 0)
            and (z == 0 or abs(result.log_z[at] - log_z) <= result.error[at] + 4e-15 * scale <= 1.001e-10 * scale)
            for result, at in ((alone, 0), (backwards, -number))
        )


def thermodynamics(rng):
    graph, unit = _small_graph(rng), 2.0 ** rng.choice([0, -200, 200])
    couplings = _couplings(rng, graph.edge_count)
    fields = np.r_[rng.integers(-1, 2), np.zeros(graph.vertex_count - 1)] * (graph.genus == 0)
    betas = rng.choice([-1, 1, 1], ROWS) * 10 ** rng.uniform(-4, 1.7, ROWS)
    result = wg.thermodynamics(wg.Ising(graph), couplings * unit, beta=betas / unit, fields=fields * unit)
    levels = ref.energy_levels(graph, couplings, fields)
    for row, beta in enumerate(betas):
        got = [result.log_z[row], result.energy[row] / unit, result.entropy[row], result.specific_heat[row]]
        yield np.allclose(got, ref.thermodynamics(levels, beta), rtol=1e-7, atol=1e-75 * (not couplings.any()) + 1e-250)


def ground_states(rng):
    graph = _small_graph(rng)
    for _ in range(ROWS):
        couplings = _couplings(rng, graph.edge_count) * 10 ** rng.choice([0, -8, 20, -250, 300.0])
        found, lowest = wg.ground_state(wg.Ising(graph), couplings), min(ref.energy_levels(graph, couplings))
        own = -sum(found.state[graph.edge_indices].prod(axis=1).astype(object) * ref.rationals(couplings))
        yield float(own) == found.energy and own - lowest <= Fraction(found.error) <= abs(lowest) / 10**9


def fits(rng):
    """Moments of finite weights, rounded for dimers, are matched again."""
    for _ in range(ROWS // 2):
        model = wg.Dimer(mesh(2 * int(rng.integers(2, 6)), int(rng.integers(8))), log_weights=True)
        digits = rng.choice([4, 6, 16])
        moments = model.evaluate(rng.normal(size=model.weight_count) / 2, ["grad"]).grad[0].round(digits)
        found = wg.fit(model, moments=moments)
        yield found.converged and np.allclose(
            model.evaluate(found.weights, ["grad"]).grad, moments, 0, 5 * 10.0**-digits + 1e-9
        )
        graph = _small_graph(rng)
        couplings = rng.normal(size=graph.edge_count) / 2 + rng.choice([0, 0.5])
        _, _, probabilities, products = ref.ising_enumeration(graph, couplings)
        found = wg.fit(wg.Ising(graph), moments=probabilities @ products)
        again = ref.ising_enumeration(graph, found.weights)[2]
        yield found.converged and np.allclose(again @ products, probabilities @ products, 0, 2e-9)


FAMILIES = {"tables": tables, "thermodynamics": thermodynamics, "ground states": ground_states, "fits": fits}


def run(seeds):
    tallies = {name: {"right": 0, "wrong": 0, "refused": 0} for name in FAMILIES}
    for seed in seeds:
        name = list(FAMILIES)[seed % len(FAMILIES)]
        for row, is_right in enumerate(FAMILIES[name](np.random.default_rng(seed))):
            tallies[name]["refused" if is_right is None else "right" if is_right else "wrong"] += 1
            if is_right is not None and not is_right:
                print(f"{name}: seed {seed}, answer {row}")
    return tallies
