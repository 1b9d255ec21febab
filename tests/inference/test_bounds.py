import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, random_multigraph
from wickgraph.inference.bounds import annealing
from wickgraph.inference.bounds.planar_parts import Part, Target


def naive_mean_field(graph, couplings, fields):
    matrix, means = np.zeros((len(fields),) * 2), np.tanh(fields)
    np.add.at(matrix, tuple(graph.edge_indices.T), couplings)
    for spin in list(range(len(fields))) * 200:
        means[spin] = np.tanh((matrix + matrix.T)[spin] @ means + fields[spin])
    up = (1 + means) / 2
    return means @ matrix @ means + fields @ means - up @ np.log(up) - (1 - up) @ np.log(1 - up)


@pytest.fixture
def as_if_wide(monkeypatch):
    """Any graph that can be enumerated would be contracted."""
    monkeypatch.setattr("wickgraph.inference.bounds.search.Search.exact", lambda *_: False)
    monkeypatch.setattr("wickgraph.inference.bounds.narrow_parts._WIDEST", 2)


def attained(found, graph, couplings, fields):
    _, spins, _, products = ref.ising_enumeration(graph, couplings, fields)
    _, _, planar, _ = ref.ising_enumeration(wg.Graph(found.edges, graph.vertices), found.weights, found.fields)
    return planar @ (products @ couplings + spins @ fields - np.log(planar))


@pytest.mark.parametrize("shape", [nx.complete_graph(7), nx.grid_2d_graph(3, 4), nx.petersen_graph()])
def test_bounds_enclose_the_true_value(shape, as_if_wide):
    rng, graph = np.random.default_rng(6), wg.Graph(shape)
    couplings, fields = rng.normal(size=graph.edge_count) / 2, rng.normal(size=graph.vertex_count) / 2
    log_z, spins, chances, _ = ref.ising_enumeration(graph, couplings, fields)
    found = wg.bound(graph, couplings, fields, time_limit=600)
    assert (
        naive_mean_field(graph, couplings, fields) < found.planar_lower <= found.lower < log_z < found.upper < log_z + 1
    )
    assert found.converged and found.reliable and abs(found.estimate - log_z) < 4 * found.standard_error < 0.1
    assert found.method == "annealing" and np.abs(found.marginals - chances @ spins).max() < 0.05
    assert found.planar_lower == pytest.approx(attained(found, graph, couplings, fields), abs=1e-7)
    hurried = wg.bound(graph, couplings, fields, time_limit=0)
    assert hurried.lower < log_z and found.upper < hurried.upper and not hurried.converged and not hurried.reliable


def test_bounds_coincide_on_a_solvable_model():
    rng = np.random.default_rng(7)
    for graph, has_fields in [
        (random_multigraph(rng), 0),
        (grid(2, 4), 1),
        (wg.Graph.lattice("square", (3, 3), True), 0),
    ]:
        couplings, fields = (
            rng.normal(size=graph.edge_count),
            rng.normal(size=graph.vertex_count) * has_fields,
        )
        found = wg.bound(graph, couplings, fields)
        assert found.lower <= found.estimate <= found.upper <= found.lower + 1e-10
        assert found.estimate == pytest.approx(ref.ising_enumeration(graph, couplings, fields)[0])


def test_the_planar_model_comes_with_an_exact_value_too(side):
    rng, graph = np.random.default_rng(1), wg.Graph(nx.complete_graph(6))
    couplings, fields = rng.normal(size=15) / 2, rng.normal(size=6) / 2
    log_z, spins, chances, _ = ref.ising_enumeration(graph, couplings, fields)
    found, planar = (side.bound(graph, couplings, fields, planar_only=only) for only in (False, True))
    assert found.method == "contraction" and found.lower == pytest.approx(log_z) and len(found.edges) > 5
    np.testing.assert_allclose(found.marginals, chances @ spins, atol=1e-7)
    assert planar.lower == planar.planar_lower == pytest.approx(attained(planar, graph, couplings, fields), abs=1e-7)
    assert len(found.to_pandas()) == 6


def test_a_wide_planar_model_is_estimated_by_a_matrix_product_state():
    graph, rng = grid(30), np.random.default_rng(0)
    couplings, fields = rng.uniform(-1, 1, graph.edge_count), rng.uniform(-0.3, 0.3, 900)
    truth = wg.Ising(graph).evaluate(couplings, ["marginals"], fields=fields, method="mps")
    found = wg.bound(graph, couplings, fields, time_limit=3)
    assert found.method == "mps" and found.reliable and found.lower < truth.log_z[0] - 1 < found.upper - 2
    assert abs(found.estimate - truth.log_z[0]) <= found.standard_error < 1e-3
    np.testing.assert_allclose(found.marginals, truth.marginals[0], atol=1e-3)


def test_evidence(side):
    rng, graph = np.random.default_rng(2), wg.Graph([*nx.petersen_graph().edges, (0, 0), (3, 3)], range(10))
    couplings, fields, given = rng.normal(size=17), rng.normal(size=10), {0: -1, 1: 1, 7: 1}
    found = side.bound(graph, couplings, fields, beta=0.7, given=given, time_limit=0.5)
    exact = wg.Ising(graph).evaluate(couplings, ["marginals"], beta=0.7, fields=fields, given=given, method="auto")
    assert found.lower <= exact.log_z[0] <= found.upper < found.lower + 1e-9
    np.testing.assert_allclose(found.marginals, exact.marginals[0], atol=1e-7)


def annealed(graph, couplings, fields, seed, count=64):
    target, rng = Target.of(graph.edge_indices, couplings, fields), np.random.default_rng(seed)
    paths = [annealing.Path(target, count, rng, part) for part in (None, Part(target, np.arange(target.bond_count)))]
    annealing.anneal(paths, np.inf, lambda: None)
    return annealing.estimate_of(paths)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 1.5), (-2.5, 2.5)])
def test_the_standard_error_holds(low, high):
    rng, graph = np.random.default_rng(3), grid(6)
    couplings, fields = rng.uniform(low, high, 60), rng.uniform(-0.3, 0.3, 36)
    log_z = wg.Ising(graph).evaluate(couplings, fields=fields, method="auto").log_z[0]
    found = [annealed(graph, couplings, fields, seed) for seed in range(40)]
    scores = np.array([(each.value - log_z) / each.standard_error for each in found])
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.3 and np.sum(np.abs(scores) > 3) <= 1


def test_frozen_chains_do_not_vouch_for_themselves():
    """The fields flip half of the chain, across a weak bond that no single flip can use."""
    graph, couplings = wg.Graph(nx.path_graph(12)), np.where(np.arange(11) == 5, 15.0, 40)
    fields = np.repeat([4.0, -4], 6)
    found = annealed(graph, couplings, fields, 0)
    assert abs(found.value - ref.ising_enumeration(graph, couplings, fields)[0]) < min(3 * found.standard_error, 1)
