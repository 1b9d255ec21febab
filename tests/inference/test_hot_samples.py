"""Samples of hot models on surfaces, against enumeration."""

import numpy as np
import pytest
from scipy.stats import chisquare

import references as ref
import wickgraph as wg
from graphs import random_surface
from wickgraph.models.ising.hot_samples import HeatBath
from wickgraph.topology.graph import embedding_of


def fit_to_enumeration(graph, couplings, samples):
    """The p-value of Pearson's test."""
    spins = ref.all_spins(graph.vertex_count)
    weights, powers = np.exp(spins[:, graph.edge_indices].prod(axis=2) @ couplings), 1 << np.arange(graph.vertex_count)
    counts = np.bincount((samples > 0) @ powers, minlength=len(spins))[(spins > 0) @ powers]
    return chisquare(counts, len(samples) * weights / weights.sum()).pvalue


@pytest.mark.parametrize("seed", range(3))
def test_chains_that_have_to_go_further_back_are_not_biased(seed):
    rng = np.random.default_rng(seed)
    graph = random_surface(rng, 1)
    couplings = rng.normal(size=graph.edge_count) / 3
    samples = HeatBath(embedding_of(graph), couplings).samples(100_000, 3, rng).T
    assert fit_to_enumeration(graph, couplings, samples) > 1e-3


@pytest.mark.parametrize("beta", [0, 1e-200, 0.01, 0.2])
def test_a_hot_torus_needs_no_more_than_float64(beta):
    model = wg.Ising(wg.Graph.lattice("square", (3, 3), True))
    couplings = np.random.default_rng(0).normal(size=18)
    with wg.limits(max_bits=53):
        samples = wg.sample(model, couplings, 50_000, beta=beta, seed=0)
    assert fit_to_enumeration(model.graph, beta * couplings, samples) > 1e-3
    np.testing.assert_array_equal(samples, wg.sample(model, couplings, 50_000, beta=beta, seed=0))
