from functools import partial
from unittest import mock

import networkx as nx
import numpy as np
import pytest

import references as ref
import sweep
import sweep_beyond_z
import wickgraph as wg
from graphs import aztec_diamond, grid, mesh
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand


@pytest.mark.slow
def test_a_quick_part_of_the_sweep():
    for name, tally in sweep.run(range(36)).items():
        assert tally["instances"] == 60 and tally["outside_tolerance"] == 0, name


@pytest.mark.slow
def test_a_quick_part_of_the_sweep_beyond_z():
    for name, tally in sweep_beyond_z.run(range(16)).items():
        assert tally["wrong"] == 0 and tally["right"] >= 20, name


@pytest.mark.slow
def test_a_fit_does_not_wander_in_the_rounding_of_its_gradient():
    """One of these is a torus whose gradient in float64 is off by 3e-10, which is more than the fit's goal."""
    with mock.patch.object(Route, "settle", autospec=True, side_effect=Route.settle) as evaluations:
        assert all(sweep_beyond_z.fits(np.random.default_rng(239)))
    assert 0 < evaluations.call_count < 3000


def test_only_the_cold_row_leaves_float64():
    graph = grid(8)
    couplings = np.random.default_rng(0).choice([-1.0, 1.0], graph.edge_count)
    result = wg.Ising(graph).evaluate(couplings, ["grad"], beta=[0.5, 40, 1])
    assert [precision == "float64" for precision in result.precision] == [True, False, True]
    assert result.log_z[1] == pytest.approx(ref.ising_log_z(graph, 40 * couplings), rel=1e-13)
    step = 1e-5 * np.eye(graph.edge_count)[50]
    up, down = (ref.ising_log_z(graph, 40 * couplings + change) for change in (step, -step))
    assert result.grad[1, 50] / 40 == pytest.approx((up - down) / 2e-5, abs=1e-6)


@pytest.mark.parametrize(("limit", "code"), [({"max_bits": 64}, "precision_limit"), ({"seconds": 0}, "time_limit")])
def test_a_row_past_a_limit_is_an_error(limit, code):
    model = wg.Ising(wg.Graph.lattice("triangular", (8, 8), periodic=True))
    with wg.limits(**limit), pytest.raises(wg.LimitError) as caught:
        model.evaluate(np.random.default_rng(0).choice([-1, 1], 192), beta=[0.1, 40])
    assert caught.value.code == code


def test_zeros_and_vanishing_pivots(costly_backend):
    rng, zeros = np.random.default_rng(1), 0
    for graph in (grid(2, 3), grid(4), mesh(8), wg.Graph.lattice("square", (2, 3), periodic=True)):
        for model, brute_force in [(wg.Wick(graph), ref.wick_z), (wg.Dimer(graph), ref.dimer_z)]:
            z = partial(brute_force, graph)
            rows = rng.integers(-1, 2, (8, model.weight_count))
            result = model.evaluate(rows, ["grad", "grad_z"])
            for row, weights in enumerate(rows.tolist()):
                zeros += z(weights) == 0
                assert result.sign[row] * np.exp(result.log_z[row]) == pytest.approx(z(weights), rel=1e-10, abs=0)
                assert np.isnan(result.grad[row]).all() == (z(weights) == 0)
                expected = [ref.derivative(z, weights, index) for index in range(0, len(weights), 3)]
                np.testing.assert_allclose(result.grad_z[row, ::3], expected, atol=1e-7)
    assert zeros >= 10


def test_zero_weights_among_generic_ones():
    rng, graph = np.random.default_rng(2), grid(4)
    rows = rng.random((20, 24)) * (rng.random((20, 24)) < 0.7)
    result, z = wg.Dimer(graph).evaluate(rows, ["grad_z"]), partial(ref.dimer_z, graph)
    assert 0 in result.sign and 1 in result.sign
    np.testing.assert_allclose(np.exp(result.log_z), [z(row) for row in rows], rtol=1e-9)
    np.testing.assert_allclose(result.grad_z[:, 5], [ref.derivative(z, row, 5) for row in rows], atol=1e-10)


def test_weights_from_1e_minus_200_to_1e200(costly_backend):
    rng = np.random.default_rng(3)
    for graph in (wg.Graph(nx.cycle_graph(12)), grid(4, 3)):
        for model, brute_force in [(wg.Wick(graph), ref.wick_z), (wg.Dimer(graph), ref.dimer_z)]:
            shape = (30, model.weight_count)
            rows = (
                rng.choice([-1, 1], shape)
                * 10.0 ** rng.choice([-200, -160, 0, 160, 200], shape)
                * rng.uniform(1, 2, shape)
            )
            expected = [brute_force(graph, ref.rationals(row)) for row in rows]
            result = model.evaluate(rows)
            np.testing.assert_allclose(result.log_z, list(map(ref.log_abs, expected)), rtol=1e-10, atol=1e-10)
            assert result.sign.tolist() == [1 if z > 0 else -1 for z in expected]


@pytest.mark.parametrize("scale", [1e-200, 1e3, 1e6, 1e200])
def test_couplings_of_any_size(scale):
    rng = np.random.default_rng(4)
    for graph in (wg.Graph(nx.cycle_graph(3)), grid(5), mesh(12)):
        for couplings in (
            -np.ones(graph.edge_count),
            rng.choice([-1.0, 1], graph.edge_count),
            rng.normal(size=graph.edge_count),
        ):
            result = wg.Ising(graph).evaluate(scale * couplings)
            assert result.log_z[0] == pytest.approx(ref.ising_log_z(graph, scale * couplings), rel=1e-10)


def test_log_weights_reach_beyond_float64():
    graph = grid(4)
    exponents = np.random.default_rng(5).integers(0, 5000, 24)
    expected = ref.log_abs(ref.dimer_z(graph, [2**exponent for exponent in exponents.tolist()]))
    result = wg.Dimer(graph, log_weights=True).evaluate(exponents * np.log(2), ["grad"])
    assert result.log_z[0] == pytest.approx(expected, rel=1e-12) and result.grad.sum() == pytest.approx(8)


def test_grad_z_beyond_float64_is_an_error():
    with pytest.raises(wg.WickgraphError, match="grad_z"):
        wg.Dimer(grid(4)).evaluate(np.full(24, 1e200), ["grad_z"])


def test_complex_weights():
    rng, graph = np.random.default_rng(6), grid(2, 3)
    for model, brute_force in [(wg.Wick(graph), ref.wick_z), (wg.Dimer(graph), ref.dimer_z)]:
        weights, z = (
            (rng.normal(size=(model.weight_count, 2)) @ [1, 1j]).tolist(),
            partial(brute_force, graph),
        )
        for tolerance in (1e-10, 1e-15):
            result = model.evaluate(weights, ["grad"], tolerance=tolerance)
            assert result.sign[0] * np.exp(result.log_z[0]) == pytest.approx(z(weights))
            assert result.grad[0, 1] == pytest.approx(ref.derivative(z, weights, 1) / z(weights))
    couplings = rng.normal(size=7)
    products = ref.ising_enumeration(graph, couplings)[3]
    result = wg.Ising(graph).evaluate(couplings, beta=0.3 + 2j)
    assert result.sign[0] * np.exp(result.log_z[0]) == pytest.approx(np.exp((0.3 + 2j) * products @ couplings).sum())
    vanishing = wg.Dimer(nx.cycle_graph(4)).evaluate([0.3j, 0.3, 0.7, 0.7j], ["grad_z"])
    assert vanishing.sign[0] == 0
    np.testing.assert_allclose(vanishing.grad_z[0], [0.7j, 0.7, 0.3, 0.3j])


def test_the_aztec_diamond_of_order_40():
    model = wg.Dimer(aztec_diamond(40))
    assert model.evaluate().log_z[0] == pytest.approx(820 * np.log(2), rel=1e-12)
    assert model.evaluate(outputs=["exact"]).exact == [2**820]


@pytest.mark.parametrize(("graph", "span"), [(grid(6), 35), (mesh(20), 12)])
def test_twins_miss_no_cancellation_in_many_rows(graph, span, thinning):
    """Noise of only a few ulps, or noise on factors and not on sums, lets through one wrong row in a few thousand."""
    weights = np.exp(np.random.default_rng(0).uniform(-span, span, (30_000 // thinning, graph.edge_count)))
    settled, good = wg.Dimer(graph).__host__.solver.reduction.in_floats(Rows.of(weights), Demand())
    assert 0.05 < good.mean() < 0.95
    np.testing.assert_allclose(settled.log_z[good], np.log(ref.dimer_z(graph, list(weights.T)))[good], rtol=1e-10)


def test_twins_miss_no_cancellation_between_sectors(thinning):
    graph, rng = wg.Graph.lattice("square", (3, 4), periodic=True), np.random.default_rng(0)
    count = 10_000 // thinning
    couplings = rng.choice([-1, 1], (count, graph.edge_count)) * rng.uniform(1, 6, (count, 1))
    products = ref.all_spins(12)[:, graph.edge_indices].prod(axis=2).astype(float)
    weights = np.exp(couplings @ products.T)
    rows, demand = Rows.of(couplings), Demand(gradient=True)
    settled, good = wg.Ising(graph).__host__.solver.reduction.in_floats(rows, demand)
    assert 0.05 < good.mean() < 0.95
    z = weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(settled.log_z[good], np.log(z[good, 0]), rtol=1e-10)
    np.testing.assert_allclose(settled.gradient[good], (weights @ products / z)[good], atol=1e-7)
