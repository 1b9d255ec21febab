"""METIS, GAL, networkx's adjacency data, bqpjson and runs of connection tables, against the graphs they came from."""

import itertools
import json
import unicodedata

import networkx as nx
import numpy as np
import pytest

import wickgraph as wg


def edges_of(instance, shift=0):
    weights = instance.weights or [1] * instance.graph.edge_count
    return sorted(
        (*sorted((a - shift, b - shift)), weight) for (a, b), weight in zip(instance.graph.edges, weights, strict=True)
    )


def random_graph(seed, is_weighted=False):
    rng = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(int(rng.integers(5, 12)), int(rng.integers(6, 10)), seed)
    nx.set_edge_attributes(
        graph, {edge: int(rng.integers(2, 9)) if is_weighted else 1 for edge in graph.edges}, "weight"
    )
    return graph, sorted((*sorted((a, b)), weight) for a, b, weight in graph.edges(data="weight"))


@pytest.mark.parametrize("code", ["", "1", "011", "110 2"])
def test_metis(code):
    has_weights, own = code in ("1", "011"), {"011": [7], "110 2": [7, 8, 9]}.get(code, [])
    for seed in range(30):
        graph, edges = random_graph(seed, has_weights)
        lines = [f"% a comment\n{len(graph)} {len(edges)} {code}"]
        for vertex in graph:
            pairs = [[other + 1, data["weight"]][: 1 + has_weights] for other, data in graph[vertex].items()]
            lines.append(" ".join(map(str, itertools.chain(own, *pairs))))
        (instance,) = wg.read("\n".join([*lines, ""]).encode())
        assert (instance.format, edges_of(instance, 1), instance.graph.vertex_count) == ("METIS", edges, len(graph))
        assert bool(instance.notes) == bool(own)


def test_a_metis_ring_is_also_a_list_of_edges():
    ring = b"4 4\n2 4\n1 3\n2 4\n1 3\n"
    with pytest.raises(wg.WickgraphError, match="--format metis or --format edge-list"):
        wg.read(ring)
    assert wg.read(ring, format="metis")[0].graph.edges == [(1, 2), (1, 4), (2, 3), (3, 4)]
    assert wg.read(b"3 3\n2 3\n1 3\n1 2\n", header=True)[0].graph.edges == [(2, 3), (1, 3), (1, 2)]


@pytest.mark.parametrize(
    "format, text, complaint",
    [
        ("metis", "3 2\n2\n1 3\n", "line 3: vertex 3 does not list"),
        ("metis", "3 3\n2\n1 3\n2", "declares 3 edges, but 2"),
        ("metis", "2 1\n2\n1\n1", "declares 2 vertices, but 3"),
        ("metis", "2 1 1\n2 5\n1", "line 3: it lacks a number"),
        ("metis", "2 1\n0\n1", "not another vertex"),
        ("gal", "2\n1 2\n2\n2 1\n1", "line 2: it declares 2 neighbours, but 1"),
        ("gal", "2\n1 1\n3\n2 0", "line 3: 3 has no lines"),
        ("gal", "3\n1 1\n2\n2 1\n1", "declares 3 regions"),
        ("json", '{"nodes": [{"id": 0}, {"id": 1}], "adjacency": [[{"id": 1}], []]}', "not listed alike"),
    ],
)
def test_faults_are_named(format, text, complaint):
    with pytest.raises(wg.WickgraphError, match=complaint):
        wg.read(text.encode(), format=format)


@pytest.mark.parametrize("header", ["{}", "0 {} counties POLY_ID"])
def test_gal(header):
    for seed in range(30):
        graph, edges = random_graph(seed)
        lines = [f"{vertex} {graph.degree(vertex)}\n" + " ".join(map(str, graph[vertex])) for vertex in graph]
        (instance,) = wg.read("\n".join([header.format(len(graph)), *lines]).encode())
        assert (instance.format, edges_of(instance), instance.graph.vertex_count) == ("GAL", edges, len(graph))


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph, nx.DiGraph])
def test_adjacency_json(kind):
    edges = [(0, 1, 0.5), (1, 2, -1.5), (2, 2, 3)] + [(1, 2, -1.5), (0, 1, 4)] * (kind is nx.MultiGraph)
    (graph := kind()).add_weighted_edges_from(edges)
    graph.add_node(7)
    (instance,) = wg.read(json.dumps(nx.adjacency_data(graph)).encode())
    assert edges_of(instance) == sorted(edges) and instance.graph.vertices == [0, 1, 2, 7]


@pytest.mark.parametrize("domain, values", [("spin", (-1, 1)), ("boolean", (0, 1))])
def test_bqpjson(domain, values):
    program = {
        "version": "1.0.0",
        "id": 3,
        "metadata": {},
        "variable_ids": [3, 8, 5, 9],
        "variable_domain": domain,
        "scale": 0.5,
        "offset": 4,
        "linear_terms": [{"id": 8, "coeff": 0.7}, {"id": 3, "coeff": -2}],
        "quadratic_terms": [{"id_tail": 3, "id_head": 8, "coeff": 1.1}, {"id_tail": 5, "id_head": 8, "coeff": -3}],
    }
    energies = [
        0.5 * (4 + 0.7 * b - 2 * a + 1.1 * a * b - 3 * c * b) for a, b, c, _ in itertools.product(values, repeat=4)
    ]
    (instance,) = wg.read(json.dumps(program).encode())
    log_z = wg.Ising(instance.graph).evaluate(instance.weights, fields=instance.fields).log_z + instance.log_offset
    np.testing.assert_allclose(log_z, np.log(np.exp(np.negative(energies)).sum()))
    with pytest.raises(wg.WickgraphError, match=r"linear_terms\[0\]: 8 is not among"):
        wg.read(json.dumps(program | {"variable_ids": [3, 5]}).encode())


def test_several_connection_tables():
    graphs = [nx.cubical_graph(), nx.path_graph(4), nx.dodecahedral_graph()]
    text = "".join(
        f"{len(graph)}\n" + "".join(f"{v + 1} " + " ".join(str(u + 1) for u in graph[v]) + "\n" for v in graph) + "\n"
        for graph in graphs
    )
    for format in (None, "neighbours"):
        counts = [
            wg.Dimer(each.graph).evaluate(outputs=["exact"]).exact[0] for each in wg.read(text.encode(), format=format)
        ]
        assert counts == [9, 1, 36]


def test_an_accent_in_two_encodings_is_one_vertex():
    composed, apart = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    (instance,) = wg.read(f"{composed} Bern\n{apart} Basel".encode())
    assert instance.graph.vertices == [composed, "Bern", "Basel"] and "Accents" in instance.notes[0]
    (escaped,) = wg.read(json.dumps({"edges": [[composed, "Bern"], [apart, "Basel"]]}).encode())
    assert "how an accent is encoded" in escaped.notes[0]


def test_an_error_names_its_file(tmp_path):
    (path := tmp_path / "bad.txt").write_text("1 2 3\n4 5 x")
    (model := tmp_path / "model.uai").write_text("MARKOV 1 2 0")
    for read in (wg.read, wg.read_weights, lambda path: wg.read(model, evidence=path)):
        with pytest.raises(wg.WickgraphError, match=r"bad\.txt"):
            read(path)
