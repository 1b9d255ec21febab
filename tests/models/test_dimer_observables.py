import jax
import numpy as np
import pytest

import all_states
import wickgraph as wg


def test_the_32_by_32_torus():
    """Fisher and Stephenson: two parallel dimers on a face have the chance 1/8, and monomers fall as r^-1/2."""
    graph = wg.Graph.lattice("square", (32, 32), True)
    face = [graph.edges.index(pair) for pair in ((0, 1), (32, 33))]
    distances = np.array([1, 3, 5, 7])
    holes = [(0, int(each)) for each in distances]
    found = wg.Dimer(graph).evaluate(1, ["correlations", "monomers"], pairs=[face], monomers=holes)
    assert found.correlations[0, 0] == pytest.approx(1 / 8, abs=1e-3) and found.monomers[0, 0] == pytest.approx(1 / 4)
    assert np.polyfit(np.log(distances), np.log(found.monomers[0]), 1)[0] == pytest.approx(-0.5, abs=0.02)


def test_complex_weights_on_a_seam_count_windings():
    graph = wg.Graph.lattice("square", (2, 4), True)
    on_seam, turns = np.isin(np.arange(16), graph.seams[1]), np.exp(2j * np.pi * np.arange(3) / 3)
    found = wg.Dimer(graph).evaluate(np.where(on_seam, turns[:, None], 1))
    crossings = all_states.of_dimers(graph, np.ones(16)).states @ on_seam
    np.testing.assert_allclose(np.fft.fft(found.sign * np.exp(found.log_z)) / 3, np.bincount(crossings), atol=1e-9)


def test_complex_couplings(side):
    graph, rng = wg.Graph.lattice("square", (3, 3), True), np.random.default_rng(0)
    couplings, pairs = rng.normal(size=(18, 2)) @ [0.4, 0.4j], [(0, 4), (1, 2), (0, 2, 4, 8)]
    found = side.Ising(graph).evaluate(couplings, ["correlations", "twisted"], pairs=pairs)
    terms, (first, second) = all_states.of_spins(graph, couplings), graph.seams
    np.testing.assert_allclose(
        found.correlations[0], [terms.mean(terms.states[:, each].prod(axis=1)) for each in pairs]
    )
    twists = [np.where(np.isin(np.arange(18), seam), -1, 1) for seam in ([], first, second, np.r_[first, second])]
    expected = [all_states.of_spins(graph, couplings * twist).z for twist in twists]
    np.testing.assert_allclose(found.twisted_sign[0] * np.exp(found.twisted[0]), expected)


@pytest.mark.parametrize("log_weights", [False, True])
def test_beta_is_traced_and_sampled(log_weights, x64):
    graph = wg.Graph.lattice("triangular", (2, 4))
    logs = np.random.default_rng(0).normal(size=graph.edge_count)
    model, weights = wg.Dimer(graph, log_weights=log_weights), logs if log_weights else np.exp(logs)
    terms = all_states.of_dimers(graph, np.exp(1.7 * logs))
    value, slope = jax.jit(jax.value_and_grad(lambda beta: model.log_z(weights, beta=beta)))(1.7)
    np.testing.assert_allclose([value, slope], [np.log(terms.z), terms.mean(terms.states @ logs)])
    terms.distribution().assert_drawn_from(wg.sample(model, weights, 2000, seed=0, beta=1.7))
    np.testing.assert_allclose(model.evaluate(weights, beta=5000).log_z, 5000 * (terms.states @ logs).max())
