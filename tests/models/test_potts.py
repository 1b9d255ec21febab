import jax
import numpy as np
import pytest

import all_states
import wickgraph as wg
from graphs import random_multigraph


@pytest.mark.parametrize("method", ["auto", "mps"])
@pytest.mark.parametrize("seed", range(8))
def test_multigraphs_against_enumeration(seed, method):
    rng = np.random.default_rng(seed)
    graph, states = random_multigraph(rng), 2 + seed % 2
    model = wg.Potts(graph, states, tables=seed % 4 > 1)
    weights, fields = rng.normal(size=model.weight_count), rng.normal(size=(8, states))
    fields[3, 0] = -np.inf
    terms = all_states.of_potts(graph, states, weights, fields, 1.3).given({5: 1})
    options = {"fields": fields, "given": {5: 1}, "method": method}
    found = model.evaluate(weights, ["marginals"], beta=1.3, **options)
    assert found.log_z[0] == pytest.approx(np.log(terms.z), abs=1e-9)
    np.testing.assert_allclose(found.marginals[0], terms.by_value(states), atol=1e-8)
    terms.distribution().assert_drawn_from(wg.sample(model, weights, 1000, seed=0, beta=1.3, **options))
    assert wg.ground_state(model, weights, **options).energy == pytest.approx(-np.log(terms.weights.max()) / 1.3)


def test_two_states_are_a_pfaffian(side):
    graph = wg.Graph.lattice("square", (40, 40))
    couplings = np.random.default_rng(0).normal(size=graph.edge_count)
    found = side.Potts(graph, 2).evaluate(couplings, ["grad", "marginals"])
    spins = wg.Ising(graph).evaluate(couplings / 2, ["grad"])
    assert found.method == "pfaffian" and found.log_z == pytest.approx(spins.log_z + couplings.sum() / 2)
    np.testing.assert_allclose(found.grad, (1 + spins.grad) / 2, atol=1e-8)
    np.testing.assert_allclose(found.marginals, 0.5)


def test_colourings_and_their_absence(side):
    wheel = [(0, n) for n in range(1, 6)] + [(n, n % 5 + 1) for n in range(1, 6)]
    counts = [np.exp(side.Potts(wheel, states).evaluate(-np.inf).log_z[0]) for states in (2, 3, 4, 5)]
    assert counts == pytest.approx([q * ((q - 2) ** 5 - (q - 2)) for q in (2, 3, 4, 5)])


@pytest.mark.parametrize("method", ["auto", "mps"])
def test_gradients_for_a_batch(method, x64):
    graph, rng = wg.Graph.lattice("square", (2, 3)), np.random.default_rng(0)
    model, weights, fields = wg.Potts(graph, 3), rng.normal(size=7), rng.normal(size=(2, 6, 3))
    expected = [all_states.of_potts(graph, 3, weights, each).by_value(3) for each in fields]
    found = jax.jit(jax.grad(lambda own: model.log_z(weights, fields=own, method=method).sum()))(fields)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    torch = pytest.importorskip("torch")
    own = torch.tensor(fields, requires_grad=True)
    wg.torch.log_z(model, torch.tensor(weights), fields=own, method=method).sum().backward()
    np.testing.assert_allclose(own.grad, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: wg.Potts([(0, 1)], 0), "states"),
        (lambda: wg.Potts([(0, 1)], 3).evaluate(1, fields=[1, 2]), "fields"),
        (lambda: wg.Potts([(0, 1)], 3).evaluate(1, given={0: 3}), "0 to 2"),
        (lambda: wg.Potts([(0, 1)], 3).evaluate(np.inf), "weights"),
        (lambda: wg.Potts([(0, 1)], 3).evaluate(1, method="pfaffian"), "auto"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(wg.WickgraphError, match=words):
        call()
