"""Lists of neighbours without colons, and what must not pass for an edge list."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import wickgraph as wg

GRAPHS = [
    nx.path_graph(4),
    nx.cycle_graph(5),
    nx.cubical_graph(),
    nx.wheel_graph(6),
    nx.complete_graph(4),
    nx.star_graph(3),
    nx.gnm_random_graph(9, 9, 1),
]


def pairs(edges, shift=0):
    return sorted(sorted((a - shift, b - shift)) for a, b in edges)


@pytest.mark.parametrize("graph", GRAPHS)
def test_adjlist(graph, tmp_path):
    nx.write_adjlist(graph, tmp_path / "graph")
    for source in (tmp_path / "graph", "\n".join(nx.generate_adjlist(graph)).encode()):
        found = wg.read(source)[0].graph
        assert pairs(found.edges) == pairs(graph.edges) and found.vertex_count == len(graph)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("start", ["{number}", "{degree}", "{number} {degree}"])
def test_connection_tables(graph, first, start):
    lines = [[start.format(number=v + first, degree=len(graph[v])), *(str(w + first) for w in graph[v])] for v in graph]
    data = "\n".join([str(len(graph)), *map(" ".join, lines)]).encode()
    assert pairs(wg.read(data, format="neighbours")[0].graph.edges, first) == pairs(graph.edges)
    try:
        assert pairs(wg.read(data)[0].graph.edges, first) == pairs(graph.edges)
    except wg.WickgraphError as error:
        assert "--format neighbours" in str(error) and {len(line) for line in lines} == {3}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.smi", "CCO ethanol"),
        ("a", "c1ccccc1 benzene"),
        ("a", "CC(=O)O acid"),
        ("a", "InChI=1S/CH4/h1H4"),
        ("a", "1\nwater\nO 0.0 0.0 0.0"),
    ],
)
def test_molecules_are_refused_by_name(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(wg.WickgraphError, match=r"(SMILES|InChI|XYZ).*GetAdjacencyMatrix"):
        wg.read(tmp_path / name)


@pytest.mark.parametrize(
    ("data", "edges"),
    [
        (b"C1 C2\nC2 N1", [("C1", "C2"), ("C2", "N1")]),
        (b'source,target\n"New\nYork",b\nb,"c\n\nd"\n', [("New\nYork", "b"), ("b", "c\n\nd")]),
        (b":@^", [(0, 0)]),
        (b'Creator "yEd" Version 2 graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]', [(0, 1)]),
    ],
)
def test_unusual_files(data, edges):
    assert wg.read(data)[0].graph.edges == edges


def test_labels_that_differ_only_in_case_are_noted():
    assert "letter case" in wg.read(b"a b\nb A")[0].notes[-1]


def test_a_two_by_two_array_names_both_readings():
    with pytest.warns(UserWarning, match="matrix of one edge, or a list of two parallel edges"):
        assert wg.Graph(np.array([[0, 1], [1, 0]])).edge_count == 2
    assert wg.Graph(sparse.csr_array([[0, 1], [1, 0]])).edge_count == 1


def test_a_mask_is_never_dropped():
    model, values = wg.Ising([(0, 1), (1, 2)]), np.ma.array([[1, 1, 1], [1, -1, 1]], mask=[[0, 0, 0], [0, 1, 0]])
    for call in (
        lambda: model.evaluate(values[:, :2]),
        lambda: model.log_z(values[:, :2]),
        lambda: wg.Decoder("error(0.1) D2").log_probabilities(values > 0),
    ):
        with pytest.raises(wg.WickgraphError, match=r"\[1\].* is masked"):
            call()
