"""Derivatives and other quantities at zero, tied, tiny and huge weights, against closed forms."""

import math
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest

import references as ref
import sweep_extremes
import wickgraph as wg
from extremes import of_spins
from graphs import grid
from wickgraph_service.client import Client

CHAIN, TRIANGLE = wg.Ising([(0, 1), (1, 2)]), wg.Ising([(0, 1), (1, 2), (2, 0)])


@pytest.mark.slow
def test_a_quick_part_of_the_sweep():
    terse = sweep_extremes.FAMILIES[-6:]  # These have few answers for a seed.
    others = [family for family in sweep_extremes.FAMILIES if family not in terse]
    for name, tally in (sweep_extremes.run(range(44), others) | sweep_extremes.run(range(72), terse)).items():
        assert tally["right"] >= 12 and tally["wrong"] == tally["refused"] == 0, name


@pytest.mark.parametrize("couplings", [[1.0, 0], [0.0, 0], [1, 0.01], [20.0, 20], [1e-200, -300]])
@pytest.mark.slow
def test_derivatives_of_a_correlation(couplings, x64):
    """On a chain, neighbours have the correlation tanh(beta J)."""

    def second_bond(couplings, beta=1.0):
        return CHAIN.correlations(couplings, [(0, 1), (1, 2)], beta)[1]

    couplings = np.array(couplings)
    slope = np.cosh(couplings[1]) ** -2
    bend = -2 * np.tanh(couplings[1]) * slope
    np.testing.assert_allclose(jax.grad(second_bond)(couplings), [0, slope], 0, 1e-7 * slope)
    np.testing.assert_allclose(jax.hessian(second_bond)(couplings), [[0, 0], [0, bend]], 0, 1e-7 * abs(bend) + 1e-289)
    assert jax.grad(second_bond, 1)(couplings, 0.0) == pytest.approx(couplings[1])


def test_a_correlation_keeps_its_value_under_grad(x64):
    model = wg.Ising(wg.Graph.lattice("square", (3, 4), True))
    couplings = np.random.default_rng(0).normal(size=24) * 12

    def correlation(couplings):
        return model.correlations(couplings, [(0, 6)])[0]

    assert jax.value_and_grad(correlation)(couplings)[0] == correlation(couplings)


def test_second_derivatives_beside_tiny_weights():
    assert wg.Dimer([(0, 1)] * 2).evaluate([1e-30, 0], "hvp", vectors=[0, 1]).hvp[0] == pytest.approx([-1e60] * 2)
    tanh = math.tanh(1)
    assert TRIANGLE.evaluate([1e-277, 1, 1], "hvp", vectors=[1, 1, 1]).hvp[0, 0] == pytest.approx(
        1 - tanh**4 + 2 * tanh * (1 - tanh**2)
    )


@pytest.mark.parametrize("unit", [1e-290, 1, 1e290])
def test_the_specific_heat_has_no_unit(unit):
    aligned = 1 / (1 + 3 * math.exp(-4))
    assert wg.thermodynamics(TRIANGLE, unit, beta=[1 / unit]).specific_heat[0] == pytest.approx(
        16 * aligned * (1 - aligned)
    )


def test_long_integers_keep_their_last_digit():
    couplings, share = [-(10**16), -(10**16), -(10**16) - 1], 1 / (2 + math.exp(-2))
    expected = [2 * share - 1, 2 * share - 1, 2 * share * math.exp(-2) - 1]
    assert TRIANGLE.evaluate(couplings, "grad").grad[0] == pytest.approx(expected)
    neighbours = TRIANGLE.evaluate(couplings, "correlations", pairs=TRIANGLE.graph.edges).correlations[0]
    assert neighbours == pytest.approx(expected)
    products = wg.sample(TRIANGLE, couplings, 2000, seed=0)[:, TRIANGLE.graph.edge_indices].prod(axis=2)
    assert products.mean(axis=0) == pytest.approx(expected, abs=0.08)
    found = wg.ground_state(TRIANGLE, couplings)
    assert -np.array(couplings, object) @ found.state[TRIANGLE.graph.edge_indices].prod(axis=1).astype(object) <= -(
        10**16
    ) - 1 + Fraction(found.error)


@pytest.mark.parametrize("size", [1e30, 1e300])
def test_one_huge_weight_does_not_hide_the_others(size):
    found = wg.ground_state(wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], log_weights=True), [5, 1, 5, 1, -size])
    assert (found.energy, found.error) == (-10, 0)
    forced = wg.ground_state(wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0), (4, 5)], log_weights=True), [1, 5, 1, 5, size])
    assert forced.state.tolist() == [0, 1, 0, 1, 1] and forced.error == 0
    model, weights = wg.Dimer(grid(20), log_weights=True), np.random.default_rng(0).normal(size=760)
    mild, huge = (wg.ground_state(model, np.r_[weights[:99], -low, weights[100:]]) for low in (100, size))
    assert huge.energy == mild.energy and huge.error < 1e-6


@pytest.mark.parametrize(("shape", "axis"), [((1, 5), 1), ((5, 1), 0)])
def test_a_lattice_knows_its_seams(shape, axis):
    ring = wg.Graph.lattice("square", shape, (axis == 0, axis == 1))
    plain, twisted = np.log((2 * np.cosh(1)) ** 5 + np.array([1, -1]) * (2 * np.sinh(1)) ** 5)
    expected = [plain, *([twisted, plain] if axis == 0 else [plain, twisted]), twisted]
    for graph in (ring, wg.Graph(ring.edges, rotation=ring.rotation)):
        assert wg.Ising(graph).evaluate(1, "twisted").twisted[0] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="swapped"):
        wg.Ising(ring.edges).evaluate(1, "twisted")


def test_bounds_are_rounded_outward():
    rng, graph = np.random.default_rng(0), wg.Graph([(0, 1), (1, 2), (2, 0), (2, 2)])
    with mpmath.workprec(200):
        for couplings in rng.normal(size=(40, 4)):
            found = wg.bound(graph, couplings, beta=0.3)
            assert found.lower <= of_spins(graph, couplings, 0.3).log_z <= found.upper < found.lower + 1e-11


def test_tables_remember_nothing():
    graph, rng = grid(2, 3), np.random.default_rng(0)
    rows, model = [ref.hidden_wick_tables(graph, rng, 0.5)[1] for _ in range(2)], wg.Tables(graph)
    first, held = model.evaluate(rows[0]), dict(vars(model))
    model.evaluate(rows[1])
    again = model.evaluate(rows[0])
    assert vars(model).keys() == held.keys() and all(vars(model)[name] is value for name, value in held.items())
    assert (first.log_z, first.error) == (again.log_z, again.error)


@pytest.mark.parametrize("seed", [1040, 1238, 1393], ids=["tangent underflows", "in a product", "sectors cancel"])
@pytest.mark.slow
def test_what_twins_in_dual_numbers_must_see(seed):
    assert not any(tally["wrong"] for tally in sweep_extremes.run([seed], sweep_extremes.FAMILIES[:6]).values())


def test_atol_is_met_and_saves_precision(server):
    """Two paths between opposite corners of a square nearly cancel."""
    square, couplings = wg.Graph([(0, 1), (1, 2), (2, 3), (3, 0)]), np.array([0.5, 0.5, 0.5, -0.5 + 1e-7])
    _, spins, probabilities, products = ref.ising_enumeration(square, couplings)
    asked = {"outputs": ["grad", "correlations"], "pairs": "all"}
    with wg.limits(max_bits=53):
        with pytest.raises(wg.LimitError):
            wg.Ising(square).evaluate(couplings, **asked)
        local = wg.Ising(square).evaluate(couplings, atol=1e-8, **asked)
    for result in (local, Client(server.url).Ising(square).evaluate(couplings, atol=1e-8, **asked)):
        np.testing.assert_allclose(result.correlations[0], spins.T * probabilities @ spins, 0, 1e-8)
        np.testing.assert_allclose(result.grad[0], probabilities @ products, 0, 1e-8)
    for wrong in (-1, math.nan, "1e-8"):
        with pytest.raises(wg.WickgraphError, match="atol: got"):
            TRIANGLE.evaluate(1, atol=wrong)


@pytest.mark.parametrize("rows", [1, 200])
def test_numbers_too_long_to_print(rows):
    long = Fraction(1, 10**9999)
    assert TRIANGLE.evaluate([[-1 - long] * 3] * rows, beta=30).log_z == pytest.approx(30 + math.log(6))
    assert wg.Dimer([(0, 1)]).evaluate([[long]] * rows).log_z == pytest.approx(-9999 * math.log(10))


@pytest.mark.parametrize("loop", [1e5, 1e300])
def test_a_loop_is_in_no_matching_whatever_it_weighs(loop):
    edges = [(2, 3), (2, 0), (3, 1), (1, 1), (0, 0)]
    found = wg.Dimer(edges, True).evaluate([1e5, 1e5, -1e5, loop, loop], "grad")
    assert found.log_z == pytest.approx([0]) and found.grad[0] == pytest.approx([0, 1, 1, 0, 0])
    assert wg.Dimer(edges).evaluate([1, 1e-200, 2, loop, 0], "grad").grad[0] == pytest.approx([0, 1e200, 0.5, 0, 0])


def test_precision_covers_every_boundary_condition():
    torus = wg.Ising(wg.Graph.lattice("square", (4, 4), True))
    assert torus.evaluate(2.0).precision == ["float64"] != torus.evaluate(2.0, "twisted").precision
