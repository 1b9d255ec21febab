"""Equal weights on a torus, which make a sector vanish. `max_bits` keeps the rows from the slow rungs."""

import itertools
import math
from functools import partial

import numpy as np
import pytest

import all_states
import references as ref
import wickgraph as wg
from enumeration import spin_states
from wickgraph.kernel import zero_modes

TWO_DOUBLES = 106


def torus(side, name="square"):
    return wg.Graph.lattice(name, (side, side), periodic=True)


def vertex_weight(a, b, c, d, left, down, right, up):
    """Baxter's eight weights, for the paths of the edges that are 1."""
    if (left + down + right + up) % 2:
        return 0
    if left == right:
        return a if left == down else b
    return c if left == up else d


def eight_vertex(graph, *weights):
    side, row = math.isqrt(graph.vertex_count), []
    for vertex, edges in enumerate(graph.rotation):
        (y, x), edges = divmod(vertex, side), sorted(edges)
        neighbours = [graph.edge_indices[edge].sum() - vertex for edge in edges]
        steps = (0, -1), (-1, 0), (0, 1), (1, 0)
        legs = [neighbours.index((y + down) % side * side + (x + across) % side) for down, across in steps]
        row += [vertex_weight(*weights, *np.take(bits, legs)) for bits in itertools.product((0, 1), repeat=4)]
    return np.array(row, float)


def by_transfer_matrix(side, *weights):
    table = np.reshape([vertex_weight(*weights, *bits) for bits in itertools.product((0, 1), repeat=4)], [2] * 4) * 1.0
    row = table
    for _ in range(side - 1):
        row = np.einsum("ldmu,merv->lderuv", row, table).reshape(2, 2 * row.shape[1], 2, -1)
    return np.log(np.trace(np.linalg.matrix_power(np.einsum("ldlu->du", row), side)))


@pytest.mark.parametrize("weights", [(3, 4, 5, 0), (1, 1, 2**0.5, 0)])
def test_the_six_vertex_model(weights):
    model = wg.Tables(graph := torus(8))
    tables, a, b = eight_vertex(graph, *weights), *weights[:2]
    with wg.limits(max_bits=TWO_DOUBLES):
        found = model.evaluate(tables, ["grad", "marginals"])
        samples = wg.sample(model, tables, 200, seed=0)
    assert abs(found.log_z[0] - by_transfer_matrix(8, *weights)) < 1e-10
    np.testing.assert_allclose(found.marginals, 0.5, atol=1e-7)
    stretched = [by_transfer_matrix(8, a * np.exp(step), b, *weights[2:]) for step in (-1e-4, 1e-4)]
    share_of_a = found.grad[0] @ eight_vertex(graph, a, 0, 0, 0)
    assert abs(share_of_a - np.diff(stretched)[0] / 2e-4) < 1e-5
    is_a = np.ptp(samples[:, np.array(graph.rotation)], axis=2) == 0
    assert abs(is_a.sum(axis=1).mean() - share_of_a) < 5 * is_a.sum(axis=1).std() / 200**0.5


@pytest.mark.parametrize("log_weights", [False, True])
def test_second_derivatives_of_dimers(log_weights):
    model = wg.Dimer(torus(8), log_weights=log_weights)
    weights, vector = np.full(128, float(not log_weights)), np.random.default_rng(0).normal(size=128)
    with wg.limits(max_bits=TWO_DOUBLES):
        found = model.evaluate(weights, ["hvp"], vectors=vector)
    below, above = model.evaluate([weights - 1e-3 * vector, weights + 1e-3 * vector], ["grad"]).grad
    np.testing.assert_allclose(found.hvp[0], (above - below) / 2e-3, atol=1e-4)
    assert abs(found.log_z[0] - np.log(311853312)) <= found.error[0] + 1e-14


@pytest.mark.parametrize("most_bits", [TWO_DOUBLES, pytest.param(None, marks=pytest.mark.slow)])
def test_rejection_undoes_raised_bonds(monkeypatch, most_bits):
    """With bonds that are raised far, a wrong chance of keeping a sample would be plain."""
    monkeypatch.setattr(zero_modes, "_LARGEST_RAISE", 1)
    if most_bits is None:  # only balls are left
        monkeypatch.setattr("wickgraph.kernel.backends.draw", lambda _, __, each: (each > 0, np.ones(len(each), bool)))
    tables = eight_vertex(graph := torus(3), 1, 7, 5, 5)
    with wg.limits(max_bits=most_bits):
        samples = wg.sample(wg.Tables(graph), tables, 20_000 if most_bits else 40, seed=0)
    all_states.of_tables(graph, tables).distribution().assert_drawn_from(samples)


@pytest.mark.parametrize("seed", range(4))
def test_glasses_that_share_a_network(seed):
    """Each counts another class of domain walls on it."""
    couplings = np.random.default_rng(seed).choice([-1.0, 1], 18)
    samples = wg.sample(wg.Ising(graph := torus(3)), couplings, 2000, beta=1.5, seed=seed)
    spin_states(graph, couplings, 1.5).assert_drawn_from(samples)


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_gradients_of_tables_in_long_numbers(periodic):
    """Weights that are nearly whole make pivots nearly vanish."""
    model, rng = (
        wg.Tables(graph := wg.Graph.lattice("square", (3, 3 if periodic else 6), periodic)),
        np.random.default_rng(0),
    )
    shape = 80, wg.Wick(graph).weight_count
    pairs = rng.choice([-1, 1], shape) + 2.0**-24 * rng.integers(-2, 3, shape)
    tables = np.array([all_states.wick_tables(graph, row) for row in pairs])
    found = model.evaluate(tables, ["grad"])
    in_doubles = np.flatnonzero(np.isin(found.precision, ["106-bit", "212-bit"]))
    assert len(in_doubles) >= 3
    for row in in_doubles[:6]:
        z_of, exact = partial(ref.tables_z, graph), ref.rationals(tables[row])
        for entry in rng.choice(model.weight_count, 4):
            slope = float(ref.derivative(z_of, exact, entry) / z_of(exact))
            assert abs(found.grad[row, entry] - slope) <= 1e-7 * np.abs(found.grad[row]).max()
