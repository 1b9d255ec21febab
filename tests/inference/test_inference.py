import itertools

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.stats import chisquare

import references as ref
import wickgraph as wg
from graphs import aztec_diamond, grid, mesh, random_multigraph, random_surface
from wickgraph.combinatorics import matching
from wickgraph.routes import subgraphs


def matchings_of(graph):
    """[matching, edge] of 0 and 1."""
    subsets = itertools.combinations(range(graph.edge_count), graph.vertex_count // 2)
    perfect = [edges for edges in subsets if len(np.unique(graph.edge_indices[list(edges)])) == graph.vertex_count]
    return np.array([np.isin(range(graph.edge_count), edges) for edges in perfect], int)


def assert_follows(samples, states, probabilities):
    index = {state.tobytes(): number for number, state in enumerate(states.astype(np.int8))}
    counts = np.bincount([index[sample.tobytes()] for sample in samples], minlength=len(states))
    expected = probabilities * len(samples)
    common = expected >= 5
    assert counts[~common].sum() <= 3 * expected[~common].sum() + 5
    assert chisquare(counts[common], expected[common] * counts[common].sum() / expected[common].sum()).pvalue > 1e-3


def test_thermodynamics_at_no_temperatures():
    assert wg.thermodynamics(wg.Ising([(0, 1)]), [1], beta=[]).energy.shape == (0,)


def test_thermodynamics_agrees_with_enumeration():
    rng, graph, temperatures = np.random.default_rng(0), grid(3), np.array([0.1, 0.5, 1, 4])
    couplings, fields = rng.normal(size=12), rng.normal(size=9) * (np.arange(9) != 4)
    result = wg.thermodynamics(wg.Ising(graph), couplings, temperatures=temperatures, fields=fields)
    for row, beta in enumerate(1 / temperatures):
        _, spins, probabilities, products = ref.ising_enumeration(graph, beta * couplings, beta * fields)
        energies = -products @ couplings - spins @ fields
        mean = probabilities @ energies
        assert result.energy[row] == pytest.approx(mean)
        assert result.entropy[row] == pytest.approx(-probabilities @ np.log(probabilities + 1e-300), abs=1e-9)
        assert result.specific_heat[row] == pytest.approx(beta**2 * probabilities @ (energies - mean) ** 2)


@pytest.mark.parametrize("seed", range(6))
def test_correlations_between_all_spins(seed):
    rng = np.random.default_rng(seed)
    graph = [grid(3), random_multigraph(rng), random_surface(rng, 1)][seed % 3]
    couplings = rng.normal(size=graph.edge_count) if seed < 3 else rng.integers(-1, 2, graph.edge_count)
    pairs = list(itertools.combinations_with_replacement(range(graph.vertex_count), 2))
    result = wg.Ising(graph).evaluate(couplings, ["correlations"], pairs=pairs, beta=[0.3, 8])
    for row, beta in enumerate([0.3, 8]):
        _, spins, probabilities, _ = ref.ising_enumeration(graph, beta * couplings)
        np.testing.assert_allclose(result.correlations[row], probabilities @ spins[:, pairs].prod(axis=2), atol=1e-8)


def test_correlations_are_differentiable(x64):
    graph, couplings = grid(3), np.random.default_rng(1).normal(size=12)
    _, spins, probabilities, products = ref.ising_enumeration(graph, couplings)
    far = spins[:, 0] * spins[:, 8]
    value, gradient = jax.value_and_grad(lambda w: wg.Ising(graph).correlations(w, [(0, 8)])[0])(couplings)
    assert value == pytest.approx(probabilities @ far)
    np.testing.assert_allclose(gradient, (probabilities * (far - value)) @ products, atol=1e-10)


@pytest.mark.parametrize("case", ["grid", "multigraph", "fields", "cold", "hub"])
def test_ising_samples_pass_a_chi_square_test(case):
    rng = np.random.default_rng(2)
    graph = {"multigraph": random_multigraph(rng), "cold": mesh(9), "hub": wg.Graph(nx.cycle_graph(10))}.get(
        case, grid(2, 4)
    )
    couplings = -np.full(graph.edge_count, 20.0) if case == "cold" else rng.normal(size=graph.edge_count) / 2
    fields = rng.normal(size=graph.vertex_count) / 2 if case in ("fields", "hub") else None
    _, spins, probabilities, _ = ref.ising_enumeration(graph, couplings, fields)
    samples = wg.sample(wg.Ising(graph), couplings, 600 if case == "cold" else 40_000, seed=1, fields=fields)
    assert_follows(samples, spins, probabilities)


@pytest.mark.quick
def test_dimer_samples_and_the_heaviest_matching():
    rng = np.random.default_rng(3)
    for graph in (grid(3, 4), mesh(8), wg.Graph(nx.wheel_graph(12))):
        states = matchings_of(graph)
        weights = rng.uniform(0.3, 2, graph.edge_count) * (np.arange(graph.edge_count) != 0)
        products = np.where(states, weights, 1).prod(axis=1)
        assert_follows(wg.sample(wg.Dimer(graph), weights, 20_000, seed=2), states, products / products.sum())
        best = wg.ground_state(wg.Dimer(graph), weights)
        assert best.state.tolist() == states[products.argmax()].tolist()
        assert best.energy == pytest.approx(-np.log(products.max()))


def test_samples_of_a_larger_graph_match_its_marginals_and_repeat():
    model = wg.Dimer(aztec_diamond(8))
    samples = wg.sample(model, count=2000, seed=5)
    np.testing.assert_allclose(samples.mean(axis=0), model.evaluate(outputs=["grad"]).grad[0], atol=0.05)
    np.testing.assert_array_equal(wg.sample(model, count=3, seed=5), samples[:3])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick
def test_ground_states_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    graph = [mesh(12, seed), random_multigraph(rng), wg.Graph.lattice("square", (3, 4), True), grid(2, 5)][seed % 4]
    couplings = rng.normal(size=graph.edge_count) * 10.0 ** rng.choice([-5, 0, 4], graph.edge_count)
    fields = rng.normal(size=graph.vertex_count) * (seed % 4 == 3)
    _, spins, _, products = ref.ising_enumeration(graph, couplings)
    found = wg.ground_state(wg.Ising(graph), couplings, fields=fields)
    assert found.energy == pytest.approx(np.min(-products @ couplings - spins @ fields), abs=1e-9 + found.error)
    assert found.energy == pytest.approx(
        -found.state[graph.edge_indices].prod(axis=1) @ couplings - found.state @ fields
    )


@pytest.mark.quick
def test_fits_recover_weights():
    rng, graph = np.random.default_rng(4), grid(6)
    couplings, weights = rng.normal(size=60) / 2, rng.uniform(0.5, 2, 60)
    ising, dimers = wg.Ising(graph), wg.Dimer(graph)
    moments = ising.evaluate(couplings, ["grad"]).grad[0]
    found = wg.fit(ising, moments=moments)
    assert found.converged and np.abs(found.weights - couplings).max() < 1e-7
    assert not wg.fit(ising, moments=moments, time_limit=0).converged
    marginals = weights * dimers.evaluate(weights, ["grad"]).grad[0]
    found = wg.fit(dimers, moments=marginals)
    assert found.converged
    np.testing.assert_allclose(found.weights * dimers.evaluate(found.weights, ["grad"]).grad[0], marginals, atol=1e-8)


def test_a_penalised_fit_to_samples_is_stationary():
    graph, samples = grid(2, 3), np.random.default_rng(5).choice([-1, 1], (4, 6))
    found = wg.fit(wg.Ising(graph), samples, l2=0.1)
    log_z, _, probabilities, products = ref.ising_enumeration(graph, found.weights)
    means = samples[:, graph.edge_indices].prod(axis=2).mean(axis=0)
    np.testing.assert_allclose(means - probabilities @ products, 0.1 * found.weights, atol=1e-8)
    assert found.converged and found.log_likelihood == pytest.approx(means @ found.weights - log_z)


def test_data_that_push_a_weight_to_infinity():
    triangle, prism = wg.Ising(nx.cycle_graph(3)), wg.Graph(nx.circular_ladder_graph(3))
    states = matchings_of(prism)
    one_rung = states[states[:, np.ptp(prism.edge_indices, axis=1) == 3].sum(axis=1) == 1]
    for model, samples in [
        (triangle, [[1, 1, 1], [1, 1, -1]]),
        (triangle, [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
        (wg.Dimer(prism), states[:1]),
        (wg.Dimer(prism), one_rung),
    ]:
        with pytest.raises(wg.WickgraphError, match="l2") as caught:
            wg.fit(model, samples)
        assert caught.value.code == "fit_diverges"


def test_mild_samples_need_no_balls(monkeypatch):
    monkeypatch.delattr(subgraphs, "draw_in_balls")
    model, couplings = wg.Ising(grid(32)), np.random.default_rng(0).normal(size=1984)
    products = wg.sample(model, couplings, 1000, seed=0)[:, model.graph.edge_indices].prod(axis=2)
    assert np.abs(products.mean(axis=0) - model.evaluate(couplings, ["grad"]).grad[0]).max() < 5 / 1000**0.5


TORUS, K4 = wg.Graph.lattice("square", (3, 3), periodic=True), nx.complete_graph(4)


@pytest.mark.parametrize("unit", [1e-300, 1e-8, 1, 1e20, 1e300])
def test_ground_states_in_any_units(unit):
    assert wg.ground_state(wg.Ising(TORUS), np.full(18, -unit)).energy == pytest.approx(-6 * unit, rel=1e-15, abs=0)
    assert wg.ground_state(wg.Dimer([(0, 1)] * 2), [1e8 * unit, 1.5e8 * unit]).state.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("edges", "couplings", "fields", "beta"),
    [
        (nx.cycle_graph(3), [1, 1, 1], None, 1e15),
        (nx.cycle_graph(3), [-1, -1, -1], None, 1e15),
        ([(0, 1)], [1], [1, 1], 10),
        (K4, [2, -1, -3, -3, 1, -2], None, 1 / 0.03),
        (K4, [2, -1, -3, -3, 1, -2], None, 1e-30),
        ([(0, 0), (0, 1)], [2, 1], None, 0),
        (TORUS.edges, [1] * 18, None, 40),
    ],
)
def test_tiny_entropies_and_specific_heats_keep_their_digits(edges, couplings, fields, beta):
    model = wg.Ising(edges)
    result = wg.thermodynamics(model, couplings, beta=[beta], fields=fields)
    expected = ref.thermodynamics(ref.energy_levels(model.graph, couplings, fields), beta)
    np.testing.assert_allclose(
        np.r_[result.log_z, result.energy, result.entropy, result.specific_heat], expected, 1e-7, 1e-250
    )


def test_fits_to_rounded_or_extreme_moments():
    found = wg.fit(wg.Dimer(K4), moments=[0.3333] * 6)
    assert found.converged and np.ptp(found.weights) < 1e-9
    found = wg.fit(wg.Ising(TORUS), moments=[0.9999999917538881] * 18)
    assert found.converged and np.abs(found.weights - 2.5).max() < 1e-3


@pytest.mark.parametrize("beta", [0.4, 6])
@pytest.mark.slow
def test_samples_on_surfaces_pass_a_chi_square_test(beta):
    rng = np.random.default_rng(8)
    for graph in (TORUS, random_surface(rng, 2)):
        couplings = beta * rng.choice([-1, 1], graph.edge_count)
        _, spins, probabilities, _ = ref.ising_enumeration(graph, couplings)
        assert_follows(wg.sample(wg.Ising(graph), couplings, 20_000, seed=3), spins, probabilities)
    torus = wg.Graph.lattice("square", (2, 4), True)
    states = matchings_of(torus)
    assert_follows(wg.sample(wg.Dimer(torus), count=3000, seed=4), states, np.full(len(states), 1 / len(states)))


@pytest.mark.parametrize("graph", [grid(14), wg.Graph([(0, 1), (1, 2)] * 40), wg.Graph.lattice("square", (6, 5), True)])
def test_every_precision_draws_the_same_samples(graph, monkeypatch):
    couplings, drawn = np.random.default_rng(9).normal(size=graph.edge_count) / 2, []
    all_rungs = subgraphs._rungs
    for first in (0, 1, 2, -1):
        monkeypatch.setattr(
            subgraphs, "_rungs", lambda *own, first=first: [all_rungs(*own)[first]._replace(fewest_rows=0)]
        )
        drawn.append(wg.sample(wg.Ising(graph), couplings, 5, seed=1))
    assert (np.array(drawn) == drawn[-1]).all()


@pytest.mark.parametrize("graph", [grid(20), mesh(400)])
def test_heaviest_matchings_of_larger_graphs(graph, monkeypatch):
    monkeypatch.setattr(matching, "_MOST_VERTICES_EXACTLY", 10)
    scores = np.random.default_rng(11).normal(size=graph.edge_count)
    scored = nx.Graph([(a, b, {"weight": score}) for (a, b), score in zip(graph.edges, scores, strict=True)])
    best = sum(scored.edges[edge]["weight"] for edge in nx.max_weight_matching(scored, maxcardinality=True))
    found = wg.ground_state(wg.Dimer(graph, log_weights=True), scores)
    assert found.energy == pytest.approx(-best, abs=1e-9) and found.error < 1e-3
    assert sorted(graph.edge_indices[found.state == 1].ravel()) == list(range(400))
