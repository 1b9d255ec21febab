"""Marginals, products of spins and evidence in every operation, against enumeration."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import wickgraph as wg
from enumeration import matchings, spin_states
from graphs import grid, mesh, random_multigraph

TORUS = wg.Graph.lattice("square", (3, 4), periodic=True)


def spin_case(seed):
    """Planar, on a torus, or with fields and any graph."""
    rng = np.random.default_rng(seed)
    graph = [grid(3, 5), TORUS, mesh(13, seed), random_multigraph(rng), wg.Graph(nx.complete_graph(6)), grid(3, 4)][
        seed % 6
    ]
    couplings = rng.normal(size=graph.edge_count) if seed % 4 else rng.choice([-1.0, 0, 1], graph.edge_count)
    given = rng.choice([-1, 0, 1], graph.vertex_count, p=[0.1, 0.8, 0.1]) * (seed % 7 > 0)
    fields = rng.normal(size=graph.vertex_count) if seed % 6 == 5 else None
    options = {"fields": fields, "given": given, "method": "auto" if seed % 6 > 3 or seed % 5 == 0 else "pfaffian"}
    return rng, wg.Ising(graph), couplings, options


@pytest.mark.parametrize("seed", range(36))
def test_ising_outputs(seed):
    rng, model, couplings, options = spin_case(seed)
    count, beta = model.graph.vertex_count, [0.05, 0.7, 3, 15, 1][seed % 5]
    products = [rng.integers(count, size=size).tolist() for size in (0, 1, 2, 2, 3, 4, 5, 6)]
    vector, outputs = rng.normal(size=len(couplings)), ["grad", "hvp", "marginals", "correlations"]
    found = model.evaluate(couplings, outputs, beta=beta, vectors=vector, pairs=products, **options)
    truth = spin_states(model.graph, couplings, beta, options["fields"], options["given"])
    centred = truth.statistics - truth.mean(truth.statistics)
    assert found.log_z[0] == pytest.approx(truth.log_z, rel=1e-10)
    np.testing.assert_allclose(found.grad[0], beta * truth.mean(truth.statistics), atol=1e-7 * beta)
    np.testing.assert_allclose(found.hvp[0], beta**2 * truth.mean(centred * (centred @ vector)[:, None]), 1e-6, 1e-9)
    np.testing.assert_allclose(found.marginals[0], truth.mean(truth.states), atol=1e-9)
    expected = [truth.mean(truth.states[:, spins].prod(axis=1)) for spins in products]
    np.testing.assert_allclose(found.correlations[0], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_ising_states_and_heat(seed):
    _, model, couplings, options = spin_case(seed)
    truth = spin_states(model.graph, couplings, 1, options["fields"], options["given"])
    truth.assert_drawn_from(wg.sample(model, couplings, 1500, seed=seed, **options))
    truth.assert_drawn_from(
        wg.sample(model, [couplings] * 500, 2, seed=seed, batched=True, **options).reshape(1000, -1)
    )
    lowest = wg.ground_state(model, couplings, **options)
    assert lowest.energy == pytest.approx(-truth.logs.max()) and lowest.error < 1e-4
    assert truth.chances_of([lowest.state]) == pytest.approx(truth.chances.max())
    heat = wg.thermodynamics(model, [couplings, 2 * couplings], beta=[0.3, 1], batched=True, **options)
    expected = -truth.mean(truth.logs), truth.mean((truth.logs - truth.mean(truth.logs)) ** 2)
    np.testing.assert_allclose((heat.energy[0, 1], heat.specific_heat[0, 1]), expected, rtol=1e-7, atol=1e-12)
    doubled = spin_states(model.graph, 2 * couplings, 0.3, options["fields"], options["given"])
    assert heat.entropy[1, 0] == pytest.approx(doubled.log_z - doubled.mean(doubled.logs), rel=1e-7)


def test_thermodynamics_keeps_the_digits_of_fractions():
    """The two couplings round to floats that cancel."""
    rows = [[Fraction(1, 3), Fraction(-1, 3) + Fraction(1, 10**30)]] * 2
    found = wg.thermodynamics(wg.Ising([(0, 1), (0, 1)]), rows, beta=[1], batched=True)
    np.testing.assert_allclose([found.energy, found.specific_heat], np.multiply.outer([-1e-60, 1e-60], [[1], [1]]))
    assert wg.thermodynamics(wg.Ising([(0, 1)]), [Fraction(2**1023)], beta=1).energy == -(2.0**1023)


def test_each_row_has_its_own_evidence():
    rng, model = np.random.default_rng(0), wg.Ising(TORUS)
    couplings, given = (
        rng.normal(size=(9, 24)),
        rng.choice([-1, 1], (9, 12)) * (rng.random((3, 12)) < 0.3)[[0, 1, 2] * 3],
    )
    found = model.evaluate(couplings, ["grad", "marginals"], given=np.ma.masked_equal(given, 0))
    lowest, drawn = (each(model, couplings, given=given, batched=True) for each in (wg.ground_state, wg.sample))
    for row in range(9):
        truth = spin_states(TORUS, couplings[row], given=given[row])
        np.testing.assert_allclose(found.grad[row], truth.mean(truth.statistics), atol=1e-7)
        np.testing.assert_allclose(found.marginals[row], truth.mean(truth.states), atol=1e-9)
        assert lowest.energy[row] == pytest.approx(-truth.logs.max()) and truth.chances_of(drawn[row]) > 0


@pytest.mark.parametrize("beta", [0.2, 1, 6])
def test_scattered_spins_cost_two_pfaffians_each(beta):
    graph, rng = grid(9), np.random.default_rng(1)
    model, couplings = wg.Ising(graph), rng.normal(size=graph.edge_count)
    given = {9 * row + column: int(rng.choice([-1, 1])) for row in (2, 5) for column in (2, 4, 6)} | {0: 1, 66: -1}
    found = model.evaluate(couplings, ["grad", "marginals"], beta=beta, given=given, atol=1e-9)
    with wg.limits(max_genus=0):
        expected = model.evaluate(couplings, ["grad", "marginals"], beta=beta, given=given, method="auto")
        with pytest.raises(wg.LimitError, match=r"2\^7 Pfaffians.*auto"):
            model.evaluate(couplings, given=given)
    assert (found.method, expected.method) == ("pfaffian", "contraction")
    for name in ("log_z", "grad", "marginals"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-6)


def test_yangs_magnetisation_under_a_plus_boundary():
    given = np.pad(np.zeros((30, 30)), 1, constant_values=1).ravel()
    found = wg.Ising(grid(32)).evaluate(1, ["marginals"], beta=0.6, given=given).marginals.reshape(32, 32)
    assert found[16, 16] == pytest.approx((1 - np.sinh(1.2) ** -4) ** 0.125, abs=1e-8)


def test_counts_with_evidence():
    rng, given = np.random.default_rng(2), np.array([1, 0, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0])
    for graph in (grid(3, 4), TORUS):
        couplings = rng.integers(-2, 3, graph.edge_count)
        levels, truth = (
            wg.density_of_states(wg.Ising(graph), couplings, given=given),
            spin_states(graph, couplings, given=given),
        )
        np.testing.assert_array_equal((levels.energies, levels.counts), np.unique(-truth.logs, return_counts=True))
    assert wg.density_of_states(wg.Dimer(grid(2, 3)), given={0: 0}).counts == [2]


@pytest.mark.parametrize("seed", range(18))
def test_dimers(seed):
    rng = np.random.default_rng(seed)
    graph = [grid(3, 4), wg.Graph.lattice("square", (2, 4), periodic=True), wg.Graph(nx.complete_graph(6))][seed % 3]
    logs, given = (
        rng.normal(size=graph.edge_count) * (1, 30)[seed % 4 == 3],
        rng.choice([-1, 0, 1], graph.edge_count, p=[0.8, 0.14, 0.06]),
    )
    model, options = (
        wg.Dimer(graph, log_weights=seed % 2 == 0),
        {"given": given, "method": ("pfaffian", "auto")[seed % 3 == 2]},
    )
    weights, truth = logs if model.log_weights else np.exp(logs), matchings(graph, logs, given)
    found = model.evaluate(weights, ["marginals"], **options)
    assert found.log_z[0] == pytest.approx(truth.log_z)
    if len(truth.states) == 0:
        assert found.sign[0] == 0 and np.isnan(found.marginals).all()
        for operation in (wg.sample, wg.ground_state):
            with pytest.raises(wg.WickgraphError, match="no perfect matching"):
                operation(model, weights, **options)
        return
    np.testing.assert_allclose(found.marginals[0], truth.mean(truth.states), atol=1e-7)
    truth.assert_drawn_from(wg.sample(model, weights, 500, seed=seed, **options))
    truth.assert_drawn_from(wg.sample(model, [weights] * 100, 3, seed=seed, batched=True, **options).reshape(300, -1))
    assert wg.ground_state(model, [weights] * 2, batched=True, **options).energy == pytest.approx(
        [-truth.logs.max()] * 2
    )


def test_dimer_marginals_with_zero_tiny_and_huge_weights():
    graph, rng = grid(3, 4), np.random.default_rng(0)
    for _ in range(6):
        logs, given = rng.choice([-200.0, 0, 0, 200], 17), -(rng.random(17) < 0.9).astype(int)
        truth = matchings(graph, logs, given)
        found = wg.Dimer(graph).evaluate(np.exp(logs) * (given < 0), ["marginals"]).marginals[0]
        np.testing.assert_allclose(found, truth.mean(truth.states) if len(truth.states) else np.nan, atol=1e-7)


def test_a_wide_ferromagnet_with_fields_takes_a_minimum_cut():
    rng = np.random.default_rng(3)
    for graph in (grid(3, 4), grid(60)):
        couplings, fields = rng.random(graph.edge_count), rng.normal(size=graph.vertex_count)
        flips = rng.choice([-1, 1], graph.vertex_count)
        lowest = wg.ground_state(
            wg.Ising(graph), couplings * flips[graph.edge_indices].prod(axis=1), fields=fields * flips, method="auto"
        )
        network = nx.Graph([(a, b, {"capacity": j}) for (a, b), j in zip(graph.edges, couplings, strict=True)])
        network.add_edges_from((v, "up" if h > 0 else "down", {"capacity": abs(h)}) for v, h in enumerate(fields))
        expected = 2 * nx.minimum_cut_value(network, "up", "down") - couplings.sum() - np.abs(fields).sum()
        assert lowest.energy == pytest.approx(expected, rel=1e-12) and lowest.error < 1e-10


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        (wg.Ising, {0: 2}, "vertex 0 has 2"),
        (wg.Ising, {9: 1}, "not a vertex"),
        (wg.Ising, [1, 0], "shape"),
        (wg.Dimer, {4: 1}, "index of an edge"),
        (wg.Dimer, [1, 0, 0.5, 0], "has 0.5"),
    ],
)
def test_bad_evidence_is_named(model, given, words):
    with pytest.raises(wg.WickgraphError, match=words):
        model(grid(2)).evaluate(1, given=given)


def test_results_become_tables():
    model, rows = wg.Ising(grid(2)), np.arange(8.0).reshape(2, 4) / 9
    result = model.evaluate(rows, ["grad"])
    assert result.to_pandas()["grad_3"].tolist() == result.grad[:, 3].tolist()
    heat = wg.thermodynamics(model, rows, beta=[1, 2, 3], batched=True).to_pandas()
    assert heat["row"].tolist() == [0, 0, 0, 1, 1, 1] and heat["beta"].tolist() == [1, 2, 3] * 2
    assert wg.ground_state(model, rows[0]).to_pandas().shape == (1, 6)
    assert wg.density_of_states(model, 1).to_pandas()["counts"].sum() == 16
    fitted = wg.fit(model, wg.sample(model, rows[1], 500, seed=0), fields=[0]).to_pandas()
    assert fitted["kind"].tolist() == ["weight"] * 4 + ["field"] * 4
