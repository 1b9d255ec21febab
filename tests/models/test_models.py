from fractions import Fraction
from functools import partial

import networkx as nx
import numpy as np
import pytest
from pfapack.pfaffian import pfaffian
from scipy.sparse.linalg import splu

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph, random_surface, shuffled, small_planar_graphs

pytestmark = pytest.mark.quick


def z_of(result):
    return result.sign * np.exp(result.log_z)


def test_wick_agrees_with_brute_force_and_the_dense_pfaffian():
    rng = np.random.default_rng(0)
    planar = list(small_planar_graphs(6))
    assert len(planar) == 129
    for graph in [*planar, *(random_multigraph(rng) for _ in range(40))]:
        model = wg.Wick(graph)
        weights = rng.normal(size=model.weight_count)
        expected = ref.wick_z(graph, weights)
        assert z_of(model.evaluate(weights))[0] == pytest.approx(expected, rel=1e-10)
        if graph.edge_count:
            dense = [pfaffian(ref.h_matrix(graph, w).toarray()) for w in (weights, 0 * weights)]
            assert dense[0] / dense[1] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("genus", [0, 1, 2, 3, 4])
def test_models_and_gradients_on_multigraphs_and_surfaces(genus):
    rng = np.random.default_rng(genus)
    for _ in range([25, 8, 5, 3, 1][genus]):
        graph = random_surface(rng, genus) if genus else random_multigraph(rng)
        for model, brute_force in [(wg.Wick(graph), ref.wick_z), (wg.Dimer(graph), ref.dimer_z)]:
            weights, z = rng.normal(size=model.weight_count).tolist(), partial(brute_force, graph)
            result = model.evaluate(weights, ["grad_z"])
            assert z_of(result)[0] == pytest.approx(z(weights), rel=1e-9)
            expected = [ref.derivative(z, weights, index) for index in range(len(weights))]
            np.testing.assert_allclose(result.grad_z[0], expected, atol=1e-9 * max(1, *map(abs, expected)))
            integers = rng.integers(-2, 3, model.weight_count).tolist()
            assert model.evaluate(integers, ["exact"]).exact == [z(integers)]
        couplings = rng.normal(size=graph.edge_count)
        log_z, _, probabilities, products = ref.ising_enumeration(graph, couplings)
        result = wg.Ising(graph).evaluate(couplings, ["grad"])
        assert result.log_z[0] == pytest.approx(log_z, abs=1e-10)
        np.testing.assert_allclose(result.grad[0], probabilities @ products, atol=1e-9)


@pytest.mark.parametrize("kind", [wg.Wick, wg.Ising, wg.Dimer, partial(wg.Dimer, log_weights=True)])
def test_gradient_and_hvp_agree_with_finite_differences(kind):
    rng, model = np.random.default_rng(1), kind(grid(6))
    weights, direction = rng.uniform(0.3, 1, model.weight_count), rng.normal(size=model.weight_count)
    result = model.evaluate(weights, ["grad", "hvp"], vectors=direction)
    near = model.evaluate([weights + 1e-5 * direction, weights - 1e-5 * direction], ["grad"])
    assert result.grad[0] @ direction == pytest.approx(-np.diff(near.log_z)[0] / 2e-5, rel=1e-6)
    np.testing.assert_allclose(result.hvp[0], (near.grad[0] - near.grad[1]) / 2e-5, atol=1e-6)


def test_large_merges_agree_with_sparse_lu():
    rng, model = np.random.default_rng(2), wg.Wick(shuffled(grid(32), np.random.default_rng(0))[0])
    weights = rng.normal(size=(3, model.weight_count)) / 2
    result = model.evaluate(weights, ["grad"])
    factors = splu(ref.h_matrix(model.graph, weights[2]))
    assert result.log_z[2] == pytest.approx(np.log(np.abs(factors.U.diagonal())).sum() / 2, abs=1e-8)
    signs = np.concatenate(model.graph.orientation()[1])
    for index, (first, second) in list(enumerate(ref.wick_pairs(model.graph)))[::301]:
        entry = factors.solve(np.eye(1, factors.shape[0], first)[0])[second]
        assert result.grad[2, index] == pytest.approx(signs[index] * entry, abs=1e-8)


def test_fronts_long_enough_for_matrix_products():
    graph, rng = wg.Graph([(0, 1)] * 130), np.random.default_rng(0)
    model = wg.Wick(graph)
    weights, direction = rng.normal(size=(2, model.weight_count)) / 20
    with wg.limits(max_bits=53):
        result = model.evaluate(weights, ["grad"])
    z, above, below, unit = (
        pfaffian(ref.h_matrix(graph, w).toarray())
        for w in (weights, weights + 1e-6 * direction, weights - 1e-6 * direction, 0 * weights)
    )
    assert z_of(result)[0] == pytest.approx(z / unit, rel=1e-10)
    assert result.grad[0] @ direction == pytest.approx((above - below) / 2e-6 / z, rel=1e-6)


def test_signed_weights_need_no_balls():
    model = wg.Wick(grid(16))
    result = model.evaluate(np.random.default_rng(0).normal(size=(64, model.weight_count)))
    assert set(result.precision) <= {"float64", "106-bit"} and np.median(result.error) < 2e-9


def test_triangulations_large_enough_to_have_their_vertices_split():
    graph, rng = wg.Graph.lattice("triangular", (36, 6)), np.random.default_rng(0)
    weights = rng.normal(size=graph.edge_count)
    for model, reference in [
        (wg.Ising(graph), partial(ref.ising_log_z, graph)),
        (wg.Dimer(graph), lambda weights: np.log(abs(ref.dimer_z(graph, weights)))),
    ]:
        assert model.__host__.solver.reduction.network.plan.vertex_count > graph.vertex_count
        result, step = model.evaluate(weights, ["grad"]), 1e-7 * rng.normal(size=graph.edge_count)
        assert result.log_z[0] == pytest.approx(reference(weights), rel=1e-10)
        assert 2 * result.grad[0] @ step == pytest.approx(
            reference(weights + step) - reference(weights - step), rel=1e-4
        )


def test_hubs_and_long_paths():
    rng, wheel = np.random.default_rng(3), wg.Graph(nx.wheel_graph(14))
    weights = rng.normal(size=wheel.edge_count)
    assert wg.Ising(wheel).evaluate(weights).log_z[0] == pytest.approx(ref.ising_log_z(wheel, weights))
    for _ in range(5):
        graph, order = shuffled(wheel, rng)
        assert z_of(wg.Dimer(graph).evaluate(weights[order]))[0] == pytest.approx(ref.dimer_z(wheel, weights))
    assert z_of(wg.Dimer(nx.wheel_graph(2000)).evaluate())[0] == pytest.approx(1999)
    path = wg.Ising(nx.path_graph(5000)).evaluate(np.ones(4999))
    assert path.log_z[0] == pytest.approx(np.log(2) + 4999 * np.log(2 * np.cosh(1)), rel=1e-13)


def test_graphs_without_edges_and_batches_without_rows():
    assert wg.Ising(wg.Graph([], ["a", "b", "c"])).evaluate([], ["grad"]).log_z[0] == pytest.approx(np.log(8))
    assert wg.Dimer([]).evaluate(outputs=["exact"]).exact == [1]
    assert wg.Ising([(0, 1)]).evaluate(np.zeros((0, 1)), ["grad"]).grad.shape == (0, 1)


def test_rows_of_a_long_batch_stay_in_place():
    graph = mesh(9)
    couplings = np.random.default_rng(4).normal(size=(1501, graph.edge_count))
    result = wg.Ising(graph).evaluate(couplings, ["grad"])
    _, _, _, products = ref.ising_enumeration(graph, couplings[0])
    weights = np.exp(couplings @ products.T)
    np.testing.assert_allclose(result.log_z, np.log(weights.sum(axis=1)), atol=1e-9)
    np.testing.assert_allclose(result.grad, weights @ products / weights.sum(axis=1)[:, None], atol=1e-7)


def test_fields_on_a_boundary_are_exact_and_others_are_refused():
    rng, graph = np.random.default_rng(5), grid(3, 4)
    couplings, fields = rng.normal(size=17), rng.normal(size=12)
    with pytest.raises(wg.WickgraphError, match="bound"):
        wg.Ising(graph).evaluate(couplings, fields=fields)
    fields[[5, 6]] = 0
    result = wg.Ising(graph).evaluate(couplings, ["grad"], beta=[0.5, 20], fields=fields)
    for row, beta in enumerate([0.5, 20]):
        log_z, _, probabilities, products = ref.ising_enumeration(graph, beta * couplings, beta * fields)
        assert result.log_z[row] == pytest.approx(log_z, rel=1e-10)
        np.testing.assert_allclose(result.grad[row], beta * probabilities @ products, atol=1e-6)


def test_gradient_on_the_critical_torus_where_one_sector_vanishes():
    graph, critical = wg.Graph.lattice("square", (4, 4), periodic=True), np.full(32, np.log(1 + 2**0.5) / 2)
    log_z, _, probabilities, products = ref.ising_enumeration(graph, critical)
    result = wg.Ising(graph).evaluate(critical, ["grad"])
    assert result.precision == ["float64"] and result.log_z[0] == pytest.approx(log_z, abs=1e-12)
    np.testing.assert_allclose(result.grad[0], probabilities @ products, atol=1e-12)


def test_exact_takes_numbers_of_any_size():
    square = wg.Dimer(nx.cycle_graph(4))  # edges 0 and 3 are opposite
    rows = [[10**400, "1/3", Fraction(-2, 7), 1], [0.1, 0, 0, 0.2], [2**53 + 1, 0, 0.5, 1]]
    assert square.evaluate(rows, ["exact"]).exact == [10**400 - Fraction(2, 21), Fraction(1, 50), 2**53 + 1]
    assert square.evaluate([2**53 + 1, -(2**53), 1, 1]).log_z[0] == pytest.approx(0, abs=1e-30)


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ({"weights": [1, 2]}, "wrong_weight_count", "expected 3 numbers, got 2"),
        ({"weights": [[1, 2, 3], [1]]}, "wrong_weight_count", "weights[1]"),
        ({"weights": [[1, 2, 3], [1, np.nan, 3]]}, "not_finite", "weights[1][1]"),
        ({"weights": [1, 2, np.inf]}, "not_finite", "weights[2]"),
        ({"weights": [1, "x", 3]}, "invalid_weights", "weights[1]"),
        ({"weights": [1, 2, 3], "outputs": ["gard"]}, "unsupported_output", "gard"),
        ({"weights": [1, 2, 3], "outputs": ["exact"]}, "unsupported_output", "exact"),
        ({"weights": [[1, 2, 3]] * 2, "beta": [1, 2, 3]}, "invalid_weights", "beta"),
        ({"weights": [1, 2, 3], "tolerance": 0}, "invalid_tolerance", "tolerance"),
    ],
)
def test_bad_weights_name_the_place(arguments, code, text):
    with pytest.raises(wg.WickgraphError) as caught:
        wg.Ising(nx.cycle_graph(3)).evaluate(**arguments)
    assert caught.value.code == code and text in str(caught.value)
