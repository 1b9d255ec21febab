"""Thermodynamics by a contraction of moments: its values within its own errors, and the balls that it saves."""

from collections import Counter
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, random_multigraph
from wickgraph.accuracy.rows import Rows
from wickgraph.inference.cold_moments import moments_by_contraction
from wickgraph.models.ising.strips import SpinFactors
from wickgraph.routes.contraction import Contraction


def columns(found):
    return np.c_[found.log_z, found.energy, found.entropy, found.specific_heat]


def test_the_errors_hold_and_are_mostly_small():
    are_sharp = []
    for seed in range(240):
        rng = np.random.default_rng(seed)
        graph = random_multigraph(rng) if seed % 2 else grid(3)
        couplings = rng.choice([-2.0, -1, 0, 1, 1], graph.edge_count) * rng.choice([1, 0.3, 1e-200, 1e200])
        couplings *= 1 + rng.normal(size=graph.edge_count) * rng.choice([0, 1e-15, 1e-3, 1])
        beta = rng.choice([-1, 1]) * rng.choice([0, 0.1, 3, 30, 300, 1e5]) / (np.abs(couplings).max(initial=0) or 1)
        route = Contraction(SpinFactors().factors(graph.vertex_count, graph.edge_indices))
        values, errors = moments_by_contraction(route, Rows.of(couplings, beta))
        expected = np.array(ref.thermodynamics(ref.energy_levels(graph, couplings), beta))
        assert (np.abs(values - expected) <= errors + 1e-15 * np.abs(expected)).all(), seed
        are_sharp.append((errors <= 1e-7 * np.abs(expected) + 1e-257).all())
    assert np.mean(are_sharp) > 0.6


@pytest.mark.parametrize("is_whole", [False, True])
def test_cold_spins_in_fields_need_no_balls(is_whole):
    graph, rng = grid(3, 4), np.random.default_rng(1)
    couplings, fields = (np.sign(each) if is_whole else each for each in map(rng.standard_normal, (17, 12)))
    with wg.limits(max_bits=53):
        found = wg.thermodynamics(wg.Ising(graph), couplings, fields=fields, beta=[-40, 8, 40], method="auto")
    levels = ref.energy_levels(graph, couplings, fields)
    np.testing.assert_allclose(columns(found), [ref.thermodynamics(levels, beta) for beta in (-40, 8, 40)], 1e-7)


def test_a_cold_potts_model_needs_no_balls():
    graph, couplings = grid(2, 3), np.array([1, -1, 2, 1, -1, 1, 1])
    states = np.array(list(product(range(3), repeat=6)))[:, graph.edge_indices]
    levels = Counter(map(Fraction, (-((states[..., 0] == states[..., 1]) @ couplings)).tolist()))
    with wg.limits(max_bits=53):
        found = wg.thermodynamics(wg.Potts(graph, 3), couplings, beta=[20, 200])
    np.testing.assert_allclose(columns(found), [ref.thermodynamics(levels, beta) for beta in (20, 200)], 1e-7)


def test_a_cold_strip_is_contracted():
    model = wg.Ising(wg.Graph.lattice("square", (3, 120), (True, False)))
    couplings = np.random.default_rng(0).choice([-1.0, 1], model.weight_count)
    with wg.limits(max_bits=53):
        found = wg.thermodynamics(model, couplings, beta=9)
    states = wg.density_of_states(model, couplings)
    levels = {Fraction(energy): int(count) for energy, count in zip(states.energies, states.counts, strict=True)}
    np.testing.assert_allclose(columns(found)[0], ref.thermodynamics(levels, 9), 1e-7)
