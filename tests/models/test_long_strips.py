"""Twisting a long strip, whose Pfaffian cancels in proportion to its length."""

import numpy as np
import pytest
from scipy.special import logsumexp

import references as ref
import wickgraph as wg
from wickgraph.models.ising.twists import seams_of

WIDTH, LENGTH = 4, 150


def by_transfer_matrix(graph, couplings):
    spins, logs = ref.all_spins(WIDTH), np.zeros(2**WIDTH)
    places, layers = np.divmod(graph.edge_indices, LENGTH)
    for layer in range(LENGTH):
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
