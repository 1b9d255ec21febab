"""Whole correlation matrices, and correlations that are tiny or exactly zero."""

import itertools

import mpmath
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import random_multigraph, random_surface
from wickgraph.models.ising import many_pairs


def enumerated(graph, couplings, beta):
    spins = np.array(list(itertools.product([1, -1], repeat=graph.vertex_count)))
    with mpmath.workdps(400):
        exponents = spins[:, graph.edge_indices].prod(axis=2) @ np.array([mpmath.mpf(float(j)) for j in couplings])
        weights = np.array([mpmath.exp(beta * exponent) for exponent in exponents])
        return ((spins.T * weights) @ spins / weights.sum()).astype(float)


def matrix_of(graph, couplings, beta):
    return wg.Ising(graph).evaluate(couplings, ["correlations"], beta=beta, pairs="all").correlations[0]


def test_a_frustrated_triangle(x64):
    model = wg.Ising([(0, 1), (1, 2), (2, 0)])
    assert matrix_of(model.graph, [-1, -1, -2], 10)[0, 1] == pytest.approx(-1.0305768e-9, rel=1e-6, abs=0)
    assert model.correlations([-1.0, -1, -2], "all", beta=10)[0, 1] == pytest.approx(-1.0305768e-9, rel=1e-6, abs=0)


@pytest.mark.parametrize("beta", [1e-30, 0.3, 3, 40])
@pytest.mark.parametrize("seed", range(4))
def test_every_entry_has_relative_accuracy(seed, beta):
    rng, graph = np.random.default_rng(seed), wg.Graph.lattice(["square", "triangular"][seed % 2], (3, 3), seed > 1)
    couplings = rng.normal(size=graph.edge_count) if seed == 1 else rng.choice([-2, -1, 0, 1], graph.edge_count)
    np.testing.assert_allclose(matrix_of(graph, couplings, beta), enumerated(graph, couplings, beta), 1e-8, 1e-300)


def test_a_fully_frustrated_grid_has_exact_zeros():
    graph = wg.Graph.lattice("square", (8, 8))
    first, second = graph.edge_indices.T
    matrix = matrix_of(graph, np.where((second - first == 1) & (first // 8 % 2 == 1), -1, 1), 0.5)
    assert matrix[0, 63] == matrix[9, 54] == 0 != matrix[0, 62]


def test_a_long_chain():
    matrix = matrix_of(wg.Graph([(n, n + 1) for n in range(99)]), 1, 0.01)
    np.testing.assert_allclose(matrix, np.tanh(0.01) ** np.abs(np.subtract.outer(range(100), range(100))), 1e-9)


def check_pairs_together(seed, monkeypatch):
    """Small graphs take the road of large ones. Returns the share of the pairs that ended on it."""
    rng, settled = np.random.default_rng(seed), []
    lattice = wg.Graph.lattice(["square", "triangular"][seed % 2], (3, 3), seed % 3 == 0)
    graph = [lattice, random_multigraph(rng), random_surface(rng, 1 + seed % 2), lattice][seed // 2 % 4]
    couplings = rng.choice([-2, -1, 0, 1, 1], graph.edge_count) if seed % 5 < 2 else rng.normal(size=graph.edge_count)
    couplings = couplings * 10 ** rng.uniform(-6 * (seed % 7 == 0), 0, graph.edge_count)
    beta, together = rng.choice([0.003, 0.2, 1, 4, 15]), many_pairs._settle_together
    with monkeypatch.context() as patch:
        patch.setattr(many_pairs, "_FEWEST_CELLS_TOGETHER", 0)
        patch.setattr(many_pairs, "_settle_together", lambda *each: settled.append(together(*each)) or settled[-1])
        np.testing.assert_allclose(matrix_of(graph, couplings, beta), enumerated(graph, couplings, beta), 1e-9, 1e-300)
    return settled[0].good.mean()


@pytest.mark.parametrize("count", [16, pytest.param(1500, marks=pytest.mark.long)])
def test_pairs_that_share_the_inverse(count, monkeypatch):
    assert np.mean([check_pairs_together(seed, monkeypatch) for seed in range(count)]) > 0.3


@pytest.mark.parametrize("atol", [0, 1e-8])
def test_all_pairs_of_a_torus_agree_with_a_sweep_for_each(atol):
    rng, model = np.random.default_rng(0), wg.Ising(wg.Graph.lattice("square", (12, 12), True))
    couplings, pairs = rng.normal(size=(2, model.weight_count)), rng.integers(144, size=(30, 2))
    with wg.limits(memory_bytes=1 << 24):  # which takes several blocks
        matrices = model.evaluate(couplings, ["correlations"], pairs="all", atol=atol).correlations
    alone = model.evaluate(couplings, ["correlations"], pairs=pairs).correlations
    np.testing.assert_allclose(matrices[:, *pairs.T], alone, 3e-8, atol)


@pytest.mark.parametrize("atol", [0, 1e-8])
@pytest.mark.parametrize("seed", range(2))
def test_far_pairs_of_a_hot_ladder(seed, atol):
    graph, rng = wg.Graph.lattice("square", (150, 2)), np.random.default_rng(seed)
    couplings = 0.3 * (rng.choice([-1.0, 1], graph.edge_count) if seed else np.ones(graph.edge_count))
    of_edge, states = dict(zip(graph.edges, couplings, strict=True)), list(itertools.product([1, -1], repeat=2))

    def z_with(spins):
        """By the transfer matrix, with a factor s for each of these spins."""
        sums = [1] * 4
        for left in range(0, 300, 2):
            along = of_edge.get((left - 2, left), 0), of_edge.get((left - 1, left + 1), 0)
            sums = [
                sum(
                    z * mpmath.exp(along[0] * a * c) * mpmath.exp(along[1] * b * d)
                    for z, (c, d) in zip(sums, states, strict=True)
                )
                * mpmath.exp(of_edge[left, left + 1] * a * b)
                * a ** (left in spins)
                for a, b in states
            ]
        return sum(sums)

    pairs = [(0, 20), (100, 180)]
    with mpmath.workdps(100):
        expected = [float(z_with(pair) / z_with(())) for pair in pairs]
    found = wg.Ising(graph).evaluate(couplings, ["correlations"], pairs=pairs, atol=atol).correlations[0]
    np.testing.assert_allclose(found, expected, 3e-8, atol + 1e-90)


@pytest.mark.parametrize("atol", [0, 1e-6])
@pytest.mark.parametrize("beta", [0.2, 1.05, 2.5, 6])
@pytest.mark.parametrize("periodic", [False, True])
def test_one_pair_in_each_of_many_glasses(periodic, beta, atol):
    graph, rng = wg.Graph.lattice("square", (3, 4), periodic), np.random.default_rng(0)
    signs = rng.choice([-1, 0, 1], (200 if beta < 3 else 20, graph.edge_count), p=[0.15, 0.03, 0.82])
    found = wg.Ising(graph).evaluate(signs, ["correlations"], beta=beta, pairs=[(0, 10)], atol=atol).correlations
    spins = np.array(list(itertools.product([1, -1], repeat=12)))
    for row, levels in enumerate(signs @ spins[:, graph.edge_indices].prod(axis=2).T):
        # Whole counts of each level's states cancel exactly.
        signed, counts = (np.bincount(levels.max() - levels, each) for each in (spins[:, 0] * spins[:, 10], None))
        weights = np.exp(-beta * np.arange(len(counts)))
        floor = 1e-15 * (np.abs(signed) @ weights) / (counts @ weights)
        assert found[row, 0] == pytest.approx(signed @ weights / (counts @ weights), rel=1e-8, abs=atol + floor)


def test_a_far_pair_of_a_hot_glass_with_ties_needs_no_balls():
    """Its pivots vanish unless the couplings are dithered, and it is smaller than the effect of one dither can be."""
    graph = wg.Graph.lattice("square", (4, 60))
    couplings, states = np.random.default_rng(0).choice([-1.0, 1], graph.edge_count), ref.all_spins(4).astype(object)
    with wg.limits(max_bits=424):
        found = wg.Ising(graph).evaluate(couplings, ["correlations"], beta=0.2, pairs=[(0, 239)]).correlations
    places, layers = np.divmod(graph.edge_indices, 60)
    with mpmath.workdps(100):
        sums, exp = np.ones((2, 16), object), np.frompyfunc(lambda whole: mpmath.exp(mpmath.mpf(0.2) * whole), 1, 1)
        sums[1] = states[:, 0]
        for layer in range(60):
            within, across = np.zeros(16, object), np.zeros((16, 16), object)
            for edge in np.flatnonzero(layers.max(axis=1) == layer):
                first, second = states[:, places[edge]].T * [[int(couplings[edge])], [1]]
                if layers[edge].min() == layer:
                    within += first * second
                else:
                    across += np.outer(first, second)
            sums = (sums @ exp(across) if layer else sums) * exp(within)
        assert found[0, 0] == pytest.approx(float(sums[1] @ states[:, 3] / sums[0].sum()), rel=2e-8, abs=0)
