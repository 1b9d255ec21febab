"""Labels and masks decide what a number stands for, at every entry point."""

import math

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import wickgraph as wg

HALF_LN_3 = math.log(3) / 2
ROWS = [[1, 1, 1], [1, -1, 1], [1, -1, 1], [1, -1, -1]]


@pytest.mark.parametrize("columns", [["1", "3", "2"], [1, 3, 2], [1.0, 3.0, 2.0]])
def test_named_columns_of_samples(side, columns):
    found = side.fit(side.Ising([(1, 2), (2, 3)]), pd.DataFrame(ROWS, columns=columns))
    np.testing.assert_allclose(found.weights, [HALF_LN_3, 0], atol=1e-6)


def test_a_partial_match_names_the_column(side):
    with pytest.raises(wg.WickgraphError, match="'7' is not a vertex"):
        side.fit(side.Ising([(1, 2), (2, 3)]), pd.DataFrame(ROWS, columns=["1", "7", "2"]))


@pytest.mark.filterwarnings("ignore:.*own numbering")
def test_default_numbering_is_not_labels(side):
    model = side.Ising(nx.Graph([(2, 0), (0, 1)]))
    samples = side.sample(model, [1.0, -0.3], 200, seed=0)
    np.testing.assert_allclose(side.fit(model, pd.DataFrame(samples)).weights, side.fit(model, samples).weights)


def test_ordinary_ways_to_write_samples():
    model, rows = wg.Ising([(1, 2), (2, 3)]), np.array(ROWS)[:, [0, 2, 1]]
    counted = pd.DataFrame([[1, 1, 1, 1], [1, -1, 1, 2], [1, -1, -1, 1]], columns=[1, 3, 2, "count"])
    with_gaps = pd.DataFrame([*ROWS, [1, None, pd.NA]], columns=[1, 3, 2])
    for samples in ((rows + 1) // 2, rows > 0, counted, with_gaps, [*rows.tolist(), ["NA", "", 1]]):
        np.testing.assert_allclose(wg.fit(model, samples).weights, [HALF_LN_3, 0], atol=1e-6)


def test_a_sample_set():
    dimod = pytest.importorskip("dimod")
    found = dimod.SampleSet.from_samples((ROWS, [1, 3, 2]), "SPIN", energy=0, aggregate_samples=True)
    for samples in (found, found.change_vartype("BINARY", inplace=False)):
        np.testing.assert_allclose(wg.fit(wg.Ising([(1, 2), (2, 3)]), samples).weights, [HALF_LN_3, 0], atol=1e-6)


def test_log_prob_reads_labels_masks_and_bits():
    chain = wg.Ising([("a", "b"), ("b", "c")]).distribution([1, -0.3])
    expected = 1.3 - math.log(8 * math.cosh(1) * math.cosh(0.3))
    for state in (pd.Series({"a": 1, "c": -1, "b": 1}), {"c": -1, "a": 1, "b": 1}, [1, 1, 0], [True, True, False]):
        assert chain.log_prob(state) == pytest.approx(expected)
    masked = np.ma.array([1, 1], mask=[False, True])
    assert wg.Ising([(0, 1)]).distribution([1.0]).log_prob(masked) == pytest.approx(-math.log(2))


def entry_points(side):
    """Each is a function of a function that labels an array, by vertex or by edge."""
    graph = nx.relabel_nodes(
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3)), dict(enumerate([4, 9, 2, 7, 1, 5]))
    )
    spins, dimers = side.Ising(graph), side.Dimer(graph)
    rng = np.random.default_rng(0)
    weights, fields, given = rng.uniform(0.2, 1, (2, 7)), rng.normal(size=(2, 6)), np.array([[1, 0, 0, -1, 0, 0]] * 2)
    samples, matchings = (
        wg.sample(wg.Ising(graph), weights[0] / 2, 300, seed=0),
        wg.sample(wg.Dimer(graph), weights[0], 50, seed=0),
    )
    held = np.where(np.arange(7) == matchings[0].argmax(), 1, -1)[None]

    def marginals(vertex, edge):
        options = {"fields": vertex(fields), "given": vertex(given), "method": "auto", "outputs": ["marginals"]}
        return spins.evaluate(edge(weights), **options).marginals

    return wg.Graph(graph), [
        marginals,
        lambda vertex, edge: spins.evaluate(edge(weights), outputs=["hvp"], vectors=edge(weights[::-1])).hvp,
        lambda vertex, edge: dimers.evaluate(edge(weights[:1]), given=edge(held)).log_z,
        lambda vertex, edge: spins.log_z(edge(weights), fields=vertex(fields), given=vertex(given), method="auto"),
        lambda vertex, edge: spins.distribution(edge(weights[:1])).log_prob(vertex(samples[:5])),
        lambda vertex, edge: dimers.distribution(edge(weights[:1])).log_prob(edge(matchings[:5])),
        lambda vertex, edge: side.sample(spins, edge(weights[:1]), 5, seed=0, given=vertex(given[:1])),
        lambda vertex, edge: side.ground_state(spins, edge(weights[:1] - 0.6), given=vertex(given[:1])).energy,
        lambda vertex, edge: side.thermodynamics(spins, edge(weights[:1]), beta=[0.5, 1]).energy,
        lambda vertex, edge: side.fit(spins, vertex(samples), fields=True).weights,
        lambda vertex, edge: side.fit(spins, moments=edge(weights[:1] / 4)).weights,
        lambda vertex, edge: side.fit(dimers, edge(matchings), l2=0.1).weights,
        lambda vertex, edge: side.approximate(spins, edge(weights[:1]), fields=vertex(fields[:1])).log_z,
        lambda vertex, edge: side.bound(spins, edge(weights[:1]), fields=vertex(fields[:1]), seed=0).lower,
        lambda vertex, edge: side.density_of_states(spins, edge(np.round(3 * weights[:1]))).energies,
        lambda vertex, edge: side.evaluate_many([spins], [edge(weights)], outputs=["grad"])[0].grad,
    ]


@pytest.mark.parametrize("as_text", [False, True])
def test_permuting_labelled_columns_changes_no_answer(side, as_text):
    graph, calls = entry_points(side)
    rng = np.random.default_rng(as_text)

    def permuted(labels):
        def label(values):
            order = rng.permutation(len(labels))
            columns = pd.Index([labels[place] for place in order], tupleize_cols=False)
            return pd.DataFrame(values[:, order], columns=columns)

        return label

    vertex = permuted([str(each) if as_text else each for each in graph.vertices])
    edge = permuted([f"{b}-{a}" if as_text else (a, b) for a, b in graph.edges])
    for number, call in enumerate(calls):
        np.testing.assert_allclose(call(vertex, edge), call(np.asarray, np.asarray), 1e-7, 1e-9, err_msg=str(number))


def test_numbered_columns(side):
    decoder = side.Decoder("error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1")
    shots, priors = pd.DataFrame({"D1": [0], "D0": [1]}), pd.DataFrame({"2": [0.3], "0": [0.01], "1": [0.2]})
    expected = [0.99 * 0.2 * 0.3, 0.01 * 0.8 * 0.7]
    np.testing.assert_allclose(np.exp(decoder.log_probabilities(shots, priors)), [expected])
    np.testing.assert_allclose(np.exp(decoder.log_likelihood(shots, priors)), [sum(expected)])
    bonds = pd.DataFrame({1: [0.2], 0: [0.7]})
    np.testing.assert_allclose(side.bulk("square", bonds).grad, wg.bulk("square", [0.7, 0.2]).grad)
    model = side.Wick([(0, 1), (1, 2), (2, 0)])
    rows = np.arange(1.0, model.weight_count + 1)[None]
    backwards = pd.DataFrame(rows[:, ::-1], columns=list(range(model.weight_count))[::-1])
    np.testing.assert_allclose(model.evaluate(backwards, outputs=["grad"]).grad, jax.grad(model.log_z)(rows[0])[None])
