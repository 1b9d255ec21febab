"""Twisting a long strip, whose Pfaffian cancels in proportion to its length."""

import numpy as np
import pytest
from scipy.special import logsumexp

import references as ref
import wickgraph as wg
from wickgraph.models.seams import seams_of

WIDTH, LENGTH = 4, 150


def by_transfer_matrix(graph, couplings, length=LENGTH):
    spins, logs = ref.all_spins(WIDTH), np.zeros(2**WIDTH)
    places, layers = np.divmod(graph.edge_indices, length)
    for layer in range(length):
        step = np.zeros((2**WIDTH, 2**WIDTH))
        for edge in np.flatnonzero(layers.max(axis=1) == layer):
            first, second = spins[:, places[edge]].T
            step += couplings[edge] * (first * second if layers[edge].min() == layer else np.outer(first, second))
        logs = logsumexp(logs[:, None] + step, axis=0)
    return logsumexp(logs) - WIDTH * np.log(2)


@pytest.mark.parametrize("beta", [0.3, 1.05, 8])
def test_a_twisted_cylinder_against_its_transfer_matrix(beta):
    graph = wg.Graph.lattice("square", (WIDTH, LENGTH), (True, False))
    rows = np.where(np.random.default_rng(0).random((2, graph.edge_count)) < 0.11, -1.0, 1.0)
    result = wg.Ising(graph).evaluate(rows, ["twisted"], beta=beta)
    for couplings, found, error in zip(rows, result.twisted, result.error, strict=True):
        expected = [by_transfer_matrix(graph, beta * couplings * (1 - 2 * seam)) for seam in (0, *seams_of(graph))]
        np.testing.assert_allclose(found, expected, rtol=1e-14, atol=error)


def test_a_cold_cylinder_needs_no_balls():
    graph = wg.Graph.lattice("square", (WIDTH, 1500), (True, False))
    model, couplings = wg.Ising(graph), np.random.default_rng(0).choice([-1.0, 1.0], graph.edge_count)
    with wg.limits(max_bits=53):
        result = model.evaluate(couplings, ["grad"], beta=12)
    with wg.limits(max_bits=212):
        samples = wg.sample(model, couplings, 3, beta=12, seed=0)
    assert result.log_z[0] == pytest.approx(by_transfer_matrix(graph, 12 * couplings, 1500), rel=1e-13)
    energies = samples[:, graph.edge_indices].prod(axis=2) @ couplings
    assert energies == pytest.approx([result.grad[0] @ couplings / 12] * 3)  # all are ground states


def test_a_far_correlation_along_a_strip_to_an_absolute_error():
    graph = wg.Graph.lattice("square", (WIDTH, LENGTH))
    model, couplings = wg.Ising(graph), np.random.default_rng(1).choice([-1.0, 1.0], graph.edge_count)
    pairs = [(0, 40), (3, 2 * LENGTH + 140)]
    expected = model.evaluate(couplings, ["correlations"], beta=3, pairs=pairs).correlations
    with wg.limits(max_bits=53):
        found = model.evaluate(couplings, ["correlations"], beta=3, pairs=pairs, atol=1e-9).correlations
    assert np.abs(found - expected).max() < 1e-9 < np.abs(expected).max()


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_frozen_cylinder_stays_in_float64(is_whole):
    """The entries of its tables are further apart than float64 can hold."""
    graph = wg.Graph.lattice("square", (WIDTH, LENGTH), (True, False))
    couplings = np.random.default_rng(2).normal(size=graph.edge_count)
    couplings, step = (
        np.sign(couplings) if is_whole else couplings,
        np.random.default_rng(3).normal(size=len(couplings)),
    )
    with wg.limits(max_bits=53):
        result = wg.Ising(graph).evaluate(couplings, ["grad"], beta=300)
    ahead, here, behind = (by_transfer_matrix(graph, 300 * couplings + size * step) for size in (1e-3, 0, -1e-3))
    assert result.log_z[0] == pytest.approx(here, rel=1e-13)
    assert result.grad[0] @ step / 300 == pytest.approx((ahead - behind) / 2e-3, abs=1e-3)
