"""Graphs and weights as Python programs hold them."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import references as ref
import wickgraph as wg
from wickgraph_service.client import Client

SQUARE = nx.Graph([(0, 1, {"weight": 2}), (1, 2, {"weight": 3}), (2, 3, {"weight": "1/2"}), (3, 0, {"weight": 5})])
NUMERIC = nx.Graph([(a, b, {"weight": 0.5 if w == "1/2" else w}) for a, b, w in SQUARE.edges(data="weight")])
HOLDERS = {
    "networkx": lambda: SQUARE,
    "dict of dicts": lambda: nx.to_dict_of_dicts(SQUARE),
    "dict by edge": lambda: nx.get_edge_attributes(SQUARE, "weight"),
    "DataFrame": lambda: nx.to_pandas_edgelist(NUMERIC)[["weight", "target", "source"]],
    "DataFrame as a matrix": lambda: nx.to_pandas_adjacency(NUMERIC),
    "sparse": lambda: nx.to_scipy_sparse_array(NUMERIC),
    "sparse triangle": lambda: sparse.tril(sparse.csr_matrix(nx.to_numpy_array(NUMERIC))),
    "dense": lambda: nx.to_numpy_array(NUMERIC),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_weights_that_come_with_a_graph_are_used_on_request_and_never_ignored_in_silence(name):
    model = wg.Dimer(HOLDERS[name]())
    assert model.evaluate("weight", ["exact"]).exact == [16]
    with pytest.warns(UserWarning, match='"weight"'):
        assert model.evaluate(outputs=["exact"]).exact == [2]
    assert model.evaluate("1/3", ["exact"]).exact[0] * 9 == 2
    with pytest.raises(wg.WickgraphError, match="'length'"):
        model.evaluate("length")


@pytest.mark.filterwarnings("error")
def test_other_holders_of_a_square():
    edges = np.array(SQUARE.edges)
    for graph in (
        jnp.array(edges),
        list(jnp.array(edges)),
        pd.DataFrame(edges),
        nx.to_dict_of_lists(SQUARE),
        nx.to_dict_of_lists(nx.grid_2d_graph(2, 2)),
        {"a": ["b", "d"], "c": ["b", "d"]},
    ):
        model = wg.Dimer(graph)
        assert (model.graph.vertex_count, model.graph.edge_count, model.evaluate(1, ["exact"]).exact) == (4, 4, [2])


def test_pytorch_tensors():
    torch = pytest.importorskip("torch")
    model = wg.Dimer(torch.tensor(list(SQUARE.edges)))
    assert model.evaluate(torch.full((4,), 2.0, requires_grad=True), ["exact"]).exact == [8]


def test_a_planar_embedding_keeps_its_rotation():
    assert wg.Dimer(nx.check_planarity(nx.cycle_graph(4))[1]).evaluate(outputs=["exact"]).exact == [2]
    drawn = nx.check_planarity(nx.wheel_graph(6))[1]
    graph = wg.Graph(drawn)
    for vertex, around in zip(graph.vertices, graph.rotation, strict=True):
        assert [sum(graph.edges[edge]) - vertex for edge in around[::-1]] == list(drawn.neighbors_cw_order(vertex))


def test_edges_in_both_directions_bring_a_warning():
    with pytest.warns(UserWarning, match="both directions"):
        wg.Graph(np.argwhere(nx.to_numpy_array(NUMERIC)))


def test_fields_and_weights_go_by_label(server):
    graph, couplings, fields = wg.Graph([("x", "y"), ("y", "z")]), np.array([1, -2.0]), np.array([0.3, 0, -0.7])
    expected = ref.ising_enumeration(graph, couplings, fields)[0]
    by_vertex, by_edge = {"z": -0.7, "x": 0.3}, {("z", "y"): -2, ("x", "y"): 1}
    for side in (wg, Client(server.url)):
        for form in (dict, pd.Series, lambda values: [values] * 2, lambda values: pd.DataFrame([values])):
            assert side.Ising(graph).evaluate(form(by_edge), fields=form(by_vertex)).log_z[0] == pytest.approx(expected)
        assert side.Ising(graph).evaluate(pd.Series(couplings), fields=pd.Series(fields)).log_z[0] == pytest.approx(
            expected
        )
        assert side.bound(graph, by_edge, by_vertex).lower == pytest.approx(expected)
        assert side.ground_state(side.Ising(graph), -1, fields=by_vertex).energy == pytest.approx(-2.4)
    for weights, fields in [({("x", "y"): 1}, None), (by_edge | {("x", "z"): 1}, None), (by_edge, {"w": 1})]:
        with pytest.raises(wg.WickgraphError, match=r"'[zw]'"):
            wg.Ising(graph).evaluate(weights, fields=fields)
