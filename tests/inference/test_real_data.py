"""Fits with weights, starts and batches, and graphs that are learnt, against enumeration."""

import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import references as ref
import wickgraph as wg
from graphs import grid
from wickgraph_service.cli import main
from wickgraph_service.client import Client

SPINS = ref.all_spins(6)
K5 = list(itertools.combinations(range(5), 2))


def log_chances(graph, couplings, fields=None):
    spins = ref.all_spins(graph.vertex_count)
    logs = spins[:, graph.edge_indices].prod(axis=2) @ couplings + (0 if fields is None else spins @ fields)
    return logs - logsumexp(logs)


@pytest.fixture(params=["library", "client"])
def side(request):
    if request.param == "library":
        yield wg
    else:
        with Client(request.getfixturevalue("server").url) as client:
            yield client


def test_all_states_with_their_chances_give_back_each_row_s_model(side):
    rng, graph = np.random.default_rng(0), grid(2, 3)
    couplings, fields = rng.normal(size=(3, 7)) / 2, rng.normal(size=(3, 6)) / 2
    chances = np.exp([log_chances(graph, *own) for own in zip(couplings, fields, strict=True)])
    found = side.fit(side.Ising(graph), SPINS, fields=True, sample_weights=100 * chances, batched=True)
    assert found.converged.tolist() == [True] * 3 and found.to_pandas().shape == (3 * 13, 5)
    np.testing.assert_allclose(np.c_[found.weights, found.fields], np.c_[couplings, fields], atol=1e-7)
    np.testing.assert_allclose(found.log_likelihood, (chances * np.log(chances)).sum(axis=1), atol=1e-9)
    terms = np.c_[SPINS[:, graph.edge_indices].prod(axis=2), SPINS]
    errors = np.sqrt(np.linalg.inv(100 * np.cov(terms.T, aweights=chances[2], bias=True)).diagonal())
    np.testing.assert_allclose(np.r_[found.standard_errors[2], found.field_standard_errors[2]], errors, rtol=1e-5)
    moments = side.fit(side.Ising(graph), moments=chances @ terms, fields=True, start=found, batched=True)
    np.testing.assert_allclose(moments.weights, couplings, atol=1e-7)


@pytest.mark.parametrize("kind", ["Ising", "Dimer"])
@pytest.mark.parametrize("share_missing", [0, 0.3])
def test_whole_weights_are_repeats(kind, share_missing):
    rng, model = np.random.default_rng(1), getattr(wg, kind)(grid(3, 4))
    samples = wg.sample(model, rng.uniform(0.5, 1, model.weight_count) / 2, 60, seed=0)
    samples, counts = np.ma.array(samples, mask=rng.random(samples.shape) < share_missing), rng.integers(0, 4, 60)
    weighted, repeated = (
        wg.fit(model, samples, sample_weights=counts, l2=0.05),
        wg.fit(model, samples.repeat(counts, 0), l2=0.05),
    )
    for name in ("weights", "log_likelihood", "standard_errors"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5, atol=1e-7)


def test_weights_follow_a_table_s_index_and_multiply_its_counts():
    table, model = pd.DataFrame({"b": [1, 1], "a": [1, -1], "count": [2, 1]}, ["x", "y"]), wg.Ising([("a", "b")])
    found = wg.fit(model, table, sample_weights=pd.Series({"y": 0.5, "x": 2.0}))
    assert found.weights[0] == pytest.approx(np.log(4 / 0.5) / 2)


def test_a_start_chooses_between_two_maxima(side):
    """The middle spin is never seen, so negating both couplings changes nothing."""
    samples, model = [[1, None, 1], [1, None, -1]], side.Ising([(0, 1), (1, 2)])
    for sign in (1, -1):
        found = side.fit(model, samples, sample_weights=[3, 1], start=[sign, sign], l2=1e-6, standard_errors=False)
        np.testing.assert_allclose(np.tanh(found.weights), sign * 0.5**0.5, atol=1e-4)


def test_a_start_in_another_gauge_is_no_runaway(side):
    model = side.Dimer([(0, 1), (0, 1)], log_weights=True)
    found = side.fit(model, [[1, 0], [0, 1]], sample_weights=[3, 1], start=[9, 9])
    assert found.converged and found.weights[0] - found.weights[1] == pytest.approx(np.log(3))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"sample_weights": [1, -1]}, r"sample_weights\[1\]"),
        ({"sample_weights": [0, 0]}, "only zeros"),
        ({"sample_weights": [1, 1, 1]}, "sample_weights: expected 2"),
        ({"sample_weights": [[1, 1], [1, 2]]}, "batched=True"),
        ({"sample_weights": [[1, 1], [1, 0]], "batched": True}, "[Rr]ow 1"),
        ({"start": [1, 2]}, "start"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(wg.WickgraphError, match=complaint):
        wg.fit(wg.Ising([(0, 1)]), [[1, 1], [1, -1]], **options)


@pytest.mark.parametrize("tolerance", [1e-9, 1e-6, 1e-2])
def test_weights_that_run_away_have_not_converged(tolerance):
    """Five spins that add up to +-1 lie on a facet that no cycle shows."""
    states = ref.all_spins(5)
    on_the_facet = np.abs(states.sum(axis=1)) == 1
    for outside, has_a_maximum in ((0, False), (1e-5, True)):
        weights = np.where(on_the_facet, 1, outside)
        try:
            converged = wg.fit(
                wg.Ising(K5), states, sample_weights=weights, method="auto", tolerance=tolerance
            ).converged
        except wg.WickgraphError as error:
            assert error.code == "fit_diverges"
            converged = False
        assert converged == has_a_maximum


def test_a_graph_with_fields_is_learnt_from_its_distribution(side):
    graph, couplings, fields = (
        grid(2, 3),
        np.array([0.6, -0.5, 0.7, 0.4, -0.6, 0.5, 0.8]),
        np.array([0.5, 0, 0, 0, 0, -0.7]),
    )
    logs = log_chances(graph, couplings, fields)
    learned = side.learn_graph(
        pd.DataFrame(SPINS, columns=list("abcdef")), fields=True, sample_weights=1e5 * np.exp(logs)
    )
    assert learned.model.graph.vertices == list("abcdef")
    assert set(map(tuple, learned.model.graph.edge_indices.tolist())) == set(graph.edges)
    np.testing.assert_allclose(
        log_chances(learned.model.graph, learned.fit.weights, learned.fit.fields), logs, atol=1e-3
    )


@pytest.mark.parametrize("most_edges", [0, 4, None])
def test_what_is_learnt_from_a_dense_model_is_planar(most_edges):
    dense, rng = wg.Graph(list(itertools.combinations(range(6), 2))), np.random.default_rng(2)
    weights = 1e6 * np.exp(log_chances(dense, rng.choice([-0.3, 0.3], 15), rng.normal(size=6) / 2))
    samples = np.c_[SPINS, np.ones(64)]  # one spin never changes
    learned = wg.learn_graph(samples, fields=True, most_edges=most_edges, sample_weights=weights)
    graph = learned.model.graph
    assert nx.is_planar(nx.Graph([*graph.edges, *((spin, "field") for spin in np.flatnonzero(learned.fit.fields))]))
    assert graph.edge_count == most_edges or (most_edges is None and graph.edge_count >= 7)
    logs = log_chances(graph, learned.fit.weights, learned.fit.fields)[ref.all_spins(7)[:, 6] == 1]
    assert learned.fit.log_likelihood == pytest.approx(weights @ logs / weights.sum(), abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_planar_subgraph_is_the_greedy_one(seed, side):
    rng = np.random.default_rng(seed)
    edges, weights = rng.integers(0, 9, (60, 2)).tolist(), rng.normal(size=60).round(1)  # with loops, ties and zeros
    kept = []
    for edge in np.argsort(-np.abs(weights), kind="stable"):
        kept += [edge] * nx.is_planar(nx.Graph([edges[each] for each in (*kept, edge)]))
    assert side.planar_subgraph(edges, weights).tolist() == kept and len(kept) < 60


def test_the_commands(tmp_path, capsys):
    def printed(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    chain = wg.Ising([("a", "b"), ("b", "c")])
    table = pd.DataFrame(wg.sample(chain, [0.8, -0.8], 2000, seed=0), columns=list("abc"))
    table.to_csv(samples := tmp_path / "samples.csv")
    samples.write_text("Three spins,,,\n" + samples.read_text())
    (graph := tmp_path / "graph.csv").write_text(printed("learn-graph", samples, "--csv"))
    (learnt,) = wg.read(graph)
    assert learnt.graph.edges == chain.graph.edges
    np.testing.assert_allclose(learnt.weights, [0.8, -0.8], atol=0.1)

    np.save(rows := tmp_path / "rows.npy", [np.ones(2000), 1 + (table.a == table.b)])
    fits = json.loads(printed("fit", graph, "--samples", samples, "--sample-weights", rows, "--json"))["weights"]
    assert fits[1][0] - fits[0][0] == pytest.approx(np.log(2) / 2)
    assert "True" in printed("fit", graph, "--samples", samples, "--sample-weights", rows)

    graph.write_text("".join(f"{a} {b} {1 + number}\n" for number, (a, b) in enumerate(K5)))
    assert json.loads(printed("planar-subgraph", graph, "--json"))["edges"] == list(range(9, 0, -1))
    assert len(printed("planar-subgraph", graph, "--csv").splitlines()) == 10


@pytest.mark.parametrize("samples", [None, 3, [], [1, -1]])
def test_samples_that_are_no_table_are_refused_over_http(samples, server):
    response = server.post("/v1/learn-graph", json={"samples": samples})
    assert response.is_client_error and "one sample in each row" in response.json()["detail"]
