from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import wickgraph as wg


def drawn(graph, **values):
    return {each.get_label(): each for each in wg.draw(graph, **values, ax=Figure().subplots()).collections}


@pytest.mark.parametrize(
    ("graph", "colours"),
    [
        (wg.Graph.lattice("aztec", (6,)), 4),
        (wg.Graph.lattice("hexagon", (3, 4, 5)), 3),
        (wg.Graph.lattice("square", (6, 6), True), 4),
        (wg.Graph.lattice("honeycomb", (6, 6), True), 3),
        (wg.Graph(nx.grid_2d_graph(6, 8)), 4),
    ],
)
def test_tiles_cover_each_vertex_once(graph, colours):
    tiles = drawn(graph, edges=wg.sample(wg.Dimer(graph), seed=1)[0])["tiles"]
    points = drawn(graph)["vertices"].get_offsets()
    assert (sum(path.contains_points(points).astype(int) for path in tiles.get_paths()) == 1).all()
    assert len(np.unique(tiles.get_facecolor(), axis=0)) == colours


def test_other_matchings_are_lines():
    graph = wg.Graph.lattice("triangular", (4, 4))
    assert drawn(graph, edges=wg.sample(wg.Dimer(graph))[0]).keys() == {"edges"}


def test_frustrated_bonds_and_stubs():
    graph = wg.Graph.lattice("square", (6, 6), True)
    couplings = np.random.default_rng(0).choice([-1, 1], 72)
    best = wg.ground_state(wg.Ising(graph), couplings)
    parts = drawn(graph, vertices=best.state, edges=couplings)
    assert len(parts["frustrated"].get_segments()) == 72 + best.energy  # two halves for each
    assert np.abs(np.diff(parts["edges"].get_segments(), axis=1)).max() == pytest.approx(0.5)


@pytest.mark.parametrize("graph", [nx.petersen_graph(), nx.dodecahedral_graph(), nx.star_graph(4), nx.empty_graph(3)])
def test_positions_are_found(graph):
    points = drawn(graph, vertices=dict.fromkeys(graph, 0.3))["vertices"].get_offsets()
    assert len(np.unique(points.round(2), axis=0)) == len(graph)


def test_labels_states_and_probabilities():
    graph = wg.Graph([("a", "b"), ("b", "c")])
    by_state = drawn(graph, vertices={"c": 2, "a": 0, "b": 1})["vertices"].get_facecolor()
    np.testing.assert_allclose(by_state, drawn(graph, vertices=np.eye(3)[None])["vertices"].get_facecolor())
    for values, words in [([1, 2], "each of the 3"), ([1j, 0, 0], "real"), (np.ones((3, 3)), "probabilities")]:
        with pytest.raises(wg.WickgraphError, match=words):
            drawn(graph, vertices=values)


def test_notebooks():
    graph = wg.Graph.lattice("kagome", (2, 2), True)
    _, lines, dots = ElementTree.fromstring(graph._repr_svg_())
    assert (lines.get("d").count("M"), dots.get("d").count("M")) == (2 * graph.edge_count, graph.vertex_count)
    assert wg.Graph([])._repr_svg_() is None
    model = wg.Ising(graph)
    result = model.evaluate(np.ones((12, 24)), ["grad"])
    assert f"{result.log_z[0]:.10g}" in result._repr_html_() and "10 of 12" in result._repr_html_()
    for each in (
        result,
        wg.ground_state(model, 1),
        wg.thermodynamics(model, 1, beta=[1, 2]),
        wg.density_of_states(model, 1),
        wg.fit(model, moments=np.full(24, 0.1)),
        wg.bulk("square"),
        wg.bound(model, 0.1, count=50),
        wg.approximate(wg.Ising([(0, 1)]), 0.1, fields=0.1),
    ):
        table = ElementTree.fromstring(each._repr_html_())
        assert table[0].text.startswith(type(each).__name__) and table[1][1].text
