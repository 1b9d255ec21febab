"""Marginals, evidence, samples and fits of the models whose states lie on the edges."""

import jax
import numpy as np
import pytest

import all_states
import wickgraph as wg
from graphs import random_multigraph

PRISM = wg.Graph([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)])


def close(found, expected, atol=1e-7):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=atol)


def assert_ratios(model, weights, terms, rng, **options):
    """With and without evidence that some state meets."""
    count = model.graph.edge_count
    state = terms.states[np.abs(terms.weights).argmax()]
    for size in (0, 1, 3):
        given = {int(edge): state[edge] for edge in rng.choice(count, size, replace=False)}
        pairs, own = rng.integers(count, size=(3, 2)), terms.given(given)
        found = model.evaluate(weights, ["marginals", "correlations"], pairs=pairs, given=given or None, **options)
        close(found.sign * np.exp(found.log_z), own.z, atol=0)
        values = terms.states.max() + 1
        close(found.marginals[0], own.mean(own.states) if values == 2 else own.by_value(values))
        close(found.correlations[0], own.mean((own.states[:, pairs] == 1).all(axis=2)))


def gauged(graph, tables, matrices):
    """Change the basis of each edge, so that Z stays."""
    ends, parts, start = all_states.ref.ends_by_edge(graph), [], 0
    for own in ends:
        table = tables[start : (start := start + 2 ** len(own))].reshape([2] * len(own))
        for axis, end in enumerate(own):
            matrix = np.linalg.inv(matrices[end // 2]).T if end % 2 else matrices[end // 2]
            table = np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)
        parts.append(table.ravel())
    return np.concatenate(parts)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("seed", range(6))
def test_signed_weights_on_multigraphs(seed, kind):
    rng = np.random.default_rng(seed)
    model = wg.Wick(graph := random_multigraph(rng))
    weights = rng.normal(size=(model.weight_count, 2)) @ [1, 1j if kind is complex else 0]
    terms = all_states.of_wick(graph, weights)
    assert_ratios(model, weights, terms, rng)
    assert_ratios(wg.Tables(graph), all_states.wick_tables(graph, weights), terms, rng)


@pytest.mark.parametrize("kind", ["mixing", "signs", "flips"])
def test_gauges(kind):
    rng = np.random.default_rng(0)
    matrices = {
        "mixing": np.eye(2) + 0.3 * rng.normal(size=(9, 2, 2)),
        "signs": np.eye(2) * rng.choice([-1, 1], (9, 1, 2)),
        "flips": np.where(rng.random((9, 1, 1)) < 0.5, np.eye(2), 1 - np.eye(2)),
    }[kind]
    tables = gauged(PRISM, all_states.wick_tables(PRISM, rng.uniform(0.5, 1.5, 18)), matrices)
    terms = all_states.of_tables(PRISM, tables)
    assert_ratios(wg.Tables(PRISM), tables, terms, rng)
    if kind != "mixing":
        terms.distribution().assert_drawn_from(wg.sample(wg.Tables(PRISM), tables, 2000, seed=0))


def test_much_evidence_under_a_mixing_gauge_is_refused_at_once():
    graph = wg.Graph.lattice("honeycomb", (30, 30), True)
    given = dict.fromkeys(range(0, 2700, 67), 1)
    with wg.limits(seconds=20), pytest.raises(wg.LimitError, match=r"2\^\d+ Pfaffians"):
        wg.Tables(graph).evaluate(all_states.ice_tables(graph), given=given)


@pytest.mark.parametrize("method", ["auto", "mps"])
def test_three_values_and_edge_tables(side, method):
    rng, graph = np.random.default_rng(0), wg.Graph.lattice("square", (2, 3))
    edge_tables = rng.random((7, 3, 3))
    model = side.Tables(graph, edge_tables, alphabet=3)
    tables = rng.random(model.weight_count) ** 4
    terms = all_states.of_tables(graph, tables, 3, edge_tables)
    assert_ratios(model, tables, terms, rng, method=method)
    terms.distribution().assert_drawn_from(side.sample(model, tables, 2000, seed=0, method=method))
    assert (side.ground_state(model, tables, method=method).state == terms.states[terms.weights.argmax()]).all()


def test_a_negative_state_has_no_distribution():
    for call in (wg.sample, wg.ground_state, lambda model, weights: model.distribution(weights).entropy()):
        with pytest.raises(wg.WickgraphError, match=r"negative|sign"):
            call(wg.Wick([(0, 1), (1, 2), (2, 0)]), [1.0, 1, -0.5])


@pytest.mark.slow
def test_the_gradient_by_edge_tables(x64):
    rng = np.random.default_rng(0)
    tables, edge_tables = all_states.wick_tables(PRISM, rng.random(18)), np.eye(2) * rng.uniform(1, 2, (9, 1, 2))
    direction = rng.normal(size=edge_tables.shape)
    expected = np.log(all_states.of_tables(PRISM, tables, 2, edge_tables + 1e-20j * direction).z).imag * 1e20
    found = jax.jit(jax.grad(lambda own: wg.Tables(PRISM, own).log_z(tables)))(edge_tables)
    close((found * direction).sum(), expected)
    torch = pytest.importorskip("torch")
    wg.torch.log_z(
        wg.Tables(PRISM, own := torch.tensor(edge_tables, requires_grad=True)), torch.tensor(tables)
    ).backward()
    close(own.grad, found)


@pytest.mark.slow
def test_the_slopes_of_a_distribution(x64):
    rng, model = np.random.default_rng(0), wg.Wick(PRISM)
    weights, direction = rng.uniform(0.5, 1.5, 18), rng.normal(size=18)
    terms = all_states.of_wick(PRISM, weights + 1e-20j * direction).given({})
    chances = terms.weights / terms.z
    expected = [np.log(chances[5]), -chances @ np.log(chances), terms.mean(terms.states[:, 2])]

    def quantities(distribution):
        return [distribution.log_prob(terms.states[5]), distribution.entropy(), distribution.mean()[2]]

    slopes = jax.jacrev(lambda own: quantities(model.distribution(own)))(weights)
    close(np.array(slopes) @ direction, np.imag(expected) * 1e20)
    torch = pytest.importorskip("torch")
    own = torch.tensor(weights, requires_grad=True)
    wg.torch.distribution(model, own).log_prob(torch.tensor(terms.states[5])).backward()
    close(own.grad, slopes[0])


def test_a_wick_model_is_recovered_up_to_its_gauge(side):
    """A factor may move from one end of an edge to the other, so what is compared is the weight of each face."""
    graph = wg.Graph.lattice("honeycomb", (3, 3), True)
    model = side.Wick(graph)
    weights = np.random.default_rng(0).uniform(0.7, 1.3, model.weight_count)
    found = side.fit(model, side.sample(model, weights, 20_000, seed=0))
    faces = np.array([np.isin(np.arange(graph.edge_count), face) for face in graph.faces]).astype(int)
    true, fitted = (model.evaluate(each, given=np.r_[faces, 0 * faces[:1]]).log_z for each in (weights, found.weights))
    assert found.converged and np.ptp(true) > 0.8
    close(fitted[:-1] - fitted[-1], true[:-1] - true[-1], atol=0.1)


@pytest.mark.parametrize("name", ["wick", "eight-vertex", "ice"])
@pytest.mark.slow
def test_large_samples_follow_the_marginals(name):
    rng = np.random.default_rng(0)
    graph = wg.Graph.lattice("honeycomb", (7, 7), True) if name == "ice" else wg.Graph.lattice("square", (24, 24))
    weights = rng.uniform(0.8, 1.1, wg.Wick(graph).weight_count)
    model, weights = {
        "wick": lambda: (wg.Wick(graph), weights),
        "eight-vertex": lambda: (wg.Tables(graph), all_states.wick_tables(graph, weights)),
        "ice": lambda: (wg.Ice(graph), None),
    }[name]()
    given = {100: 1, 101: 0, 70: 1}
    samples = wg.sample(model, weights, 400, seed=0, given=given)
    found = model.evaluate(weights, ["marginals", "correlations"], pairs=[(102, 103)], given=given)
    assert (samples[:, list(given)] == list(given.values())).all()
    assert np.abs(samples.mean(axis=0) - found.marginals[0]).max() < 0.11
    assert abs(samples[:, 102:104].all(axis=1).mean() - found.correlations[0, 0]) < 0.08


@pytest.mark.slow
def test_a_wide_wick_model_in_single_precision():
    """Its tables are then of Wick form only to seven digits."""
    model = wg.Wick(wg.Graph.lattice("square", (24, 24)))
    weights = np.random.default_rng(0).uniform(0.8, 1.1, model.weight_count)
    single = model.distribution(weights).entropy()
    with jax.enable_x64(True):
        assert float(single) == pytest.approx(float(model.distribution(weights).entropy()), rel=2e-6)


def test_the_best_state_of_a_wide_wick_model():
    model = wg.Wick(wg.Graph.lattice("square", (30, 30)))
    weights = np.full(model.weight_count, 0.5)
    with pytest.raises(wg.LimitError, match=r'method="mps".*error\.$'):
        wg.ground_state(model, weights)
    assert not wg.ground_state(model, weights, method="mps").state.any()
