"""The density of states against enumeration and Beale's table."""

import itertools
from collections import Counter
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import wickgraph as wg


def counted(density):
    assert (np.diff(density.energies) > 0).all()
    return dict(zip(density.energies.tolist(), density.counts, strict=True))


def spin_energies(graph, couplings, fields=None):
    spins = np.array(list(itertools.product([1, -1], repeat=graph.vertex_count))).reshape(-1, graph.vertex_count)
    return -spins[:, graph.edge_indices].prod(axis=2) @ couplings - (0 if fields is None else spins @ fields)


def matching_energies(edges, energies, unmatched):
    if not unmatched:
        yield 0
    for (a, b), energy in zip(edges, energies, strict=True):
        if a != b and {a, b} <= unmatched and min(unmatched) in (a, b):
            yield from (energy + rest for rest in matching_energies(edges, energies, unmatched - {a, b}))


def random_surface(rng):
    count = 2 * rng.integers(1, 5)
    edges = rng.integers(count, size=(rng.integers(1, count + 6), 2))
    rotation = [rng.permutation(np.flatnonzero(edges.ravel() == vertex) // 2).tolist() for vertex in range(count)]
    return wg.Graph(edges.tolist(), range(count), rotation)


@pytest.mark.parametrize("seed", range(30))
def test_random_multigraphs_on_surfaces(seed):
    graph = random_surface(rng := np.random.default_rng(seed))
    weights = rng.integers(-3, 4, graph.edge_count)
    assert counted(wg.density_of_states(wg.Ising(graph), weights)) == Counter(spin_energies(graph, weights).tolist())
    matchings = Counter(matching_energies(graph.edges, weights.tolist(), set(graph.vertices)))
    assert counted(wg.density_of_states(wg.Dimer(graph), weights)) == matchings
    assert counted(wg.density_of_states(wg.Dimer(graph, log_weights=True), -weights)) == matchings


def test_the_ferromagnetic_torus():
    small, large = (wg.density_of_states(wg.Ising(wg.Graph.lattice("square", (n, n), True)), 1) for n in (4, 12))
    assert (small.counts[:4], counted(small)[0]) == ([2, 32, 64, 424], 20524)
    assert (large.counts[:4], sum(large.counts)) == ([2, 2 * 144, 4 * 144, 144**2 + 9 * 144], 2**144)


@pytest.mark.parametrize("name", ["square", "triangular", "honeycomb"])
def test_dimers_on_tori_where_a_sector_vanishes(name):
    graph = wg.Graph.lattice(name, (4, 4) if name != "honeycomb" else (3, 3), True)
    for energies in (np.ones(graph.edge_count, int), np.arange(graph.edge_count) // 16):
        expected = Counter(matching_energies(graph.edges, energies.tolist(), set(graph.vertices)))
        assert counted(wg.density_of_states(wg.Dimer(graph), energies)) == expected


def test_rational_couplings_and_fields():
    graph = wg.Graph(nx.cycle_graph(5))
    density = wg.density_of_states(wg.Ising(graph), ["1/3", 0.5, Fraction(-5, 6), 1, 0], fields=["1/6", 0, 0, 1.5, 0])
    sixths = spin_energies(graph, [2, 3, -5, 6, 0], [1, 0, 0, 9, 0])
    assert counted(density) == Counter((sixths / 6).tolist())


def test_a_glass_gives_its_own_log_z():
    model, seen = wg.Ising(wg.Graph.lattice("square", (16, 16))), []
    couplings = np.random.default_rng(0).choice([-1, 1], 480)
    with wg.limits(progress=seen.append):
        density = wg.density_of_states(model, couplings)
    logs = np.log(np.array(density.counts, float)) - np.outer([0.5, 5], density.energies)
    np.testing.assert_allclose(np.logaddexp.reduce(logs, axis=1), model.evaluate(couplings, beta=[0.5, 5]).log_z)
    assert (sum(density.counts), density.energies[0]) == (2**256, wg.ground_state(model, couplings).energy)
    assert 0 < seen[0] < seen[-1] == 1


def test_refusals():
    with pytest.raises(wg.LimitError, match="1,123,458 energy levels"):
        wg.density_of_states(wg.Ising([(0, 1), (1, 2)]), [1, 0.123457])
    with pytest.raises(wg.WickgraphError, match="Ising model"):
        wg.density_of_states(wg.Ice(wg.Graph.lattice("square", (2, 2), True)))


def test_large_exact_counts_come_from_residues(monkeypatch):
    assert wg.Dimer(wg.Graph.lattice("aztec", (30,))).evaluate(None, ["exact"]).exact == [2**465]
    monkeypatch.setattr("wickgraph.accuracy.whole_numbers._FEWEST_EDGES", 0)
    model = wg.Dimer(wg.Graph.lattice("square", (10, 10), True))
    weights = np.random.default_rng(0).choice([-3, 1, 2], model.weight_count)
    whole, halved = model.evaluate([weights, weights / 2], ["exact"]).exact
    assert whole == halved * 2**50 != 0
