import itertools
import json
import math
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph, shuffled, small_planar_graphs
from wickgraph.combinatorics.joins import lightest_join
from wickgraph.combinatorics.matching import perfect_matching
from wickgraph.runtime.cache import Cache
from wickgraph.topology.bisection import parts_by_flows
from wickgraph.topology.embedding import components
from wickgraph.topology.left_right import plane_angles

pytestmark = pytest.mark.quick


def decomposed_cycle_signs(graph):
    """The paper's (-1)^q for every decomposed cycle."""
    edge_signs, triplet_signs = graph.orientation()
    triplet = dict(zip(ref.wick_pairs(graph), itertools.chain(*triplet_signs), strict=True))
    around = ref.ends_around(graph)
    for used in itertools.product([False, True], repeat=graph.edge_count):
        for choice in itertools.product(*(ref.pairings([end for end in ends if used[end // 2]]) for ends in around)):
            partner = {a: b for pairs, _ in choice for pair in pairs for a, b in (pair, pair[::-1])}
            sign, unvisited = math.prod(crossings for _, crossings in choice), set(partner)
            while unvisited:
                end, sign = min(unvisited), -sign
                while end in unvisited:
                    unvisited -= {end, end ^ 1}
                    sign *= edge_signs[end // 2] * (-1) ** end
                    arrival, end = end ^ 1, partner[end ^ 1]
                    sign *= triplet[arrival, end] if arrival < end else -triplet[end, arrival]
            yield sign


def test_orientation_is_suitable():
    rng = np.random.default_rng(0)
    for graph in [*small_planar_graphs(5), *(random_multigraph(rng) for _ in range(10))]:
        assert set(decomposed_cycle_signs(graph)) == {1}


def test_vertex_order():
    assert wg.Graph([(5, 1), (1, 3)]).vertices == [1, 3, 5]
    assert wg.Graph([("b", 1), (1, "a")]).vertices == ["b", 1, "a"]
    assert wg.Graph([(0, 1)]).id != wg.Graph([("0", "1")]).id
    assert wg.Graph(np.array([(0, 1)])).id == wg.Graph([[0, 1]]).id


def test_positions_give_a_counter_clockwise_rotation():
    star = wg.Graph([(0, 1), (0, 2), (0, 3)], positions=[(0, 0), (0, -1), (0, 1), (1, 0)])
    assert star.rotation[0] == [0, 2, 1]


@pytest.mark.parametrize("name", ["square", "triangular", "honeycomb"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2), (3, 4)])
def test_lattices_have_their_genus(name, shape):
    assert wg.Graph.lattice(name, shape).genus == 0
    torus = wg.Graph.lattice(name, shape, periodic=True)
    assert torus.genus == wg.Graph(torus.edges, torus.vertices, torus.rotation).genus == 1


@pytest.mark.parametrize("name", ["square", "triangular", "honeycomb"])
@pytest.mark.parametrize("shape", [(3, 3), (3, 4), (4, 4), (2, 9), (3, 17), (4, 13), (6, 6), (12, 9)])
def test_tori_are_recognised_whatever_the_numbering(name, shape):
    rng, torus = np.random.default_rng(1), wg.Graph.lattice(name, shape, periodic=True)
    for _ in range(5):
        assert shuffled(torus, rng)[0].genus == (0 if nx.is_planar(nx.Graph(torus.edges)) else 1)


@pytest.mark.parametrize(
    "edges",
    [
        nx.complete_graph(5).edges,
        nx.complete_bipartite_graph(3, 3).edges,
        nx.complete_graph(7).edges,
        nx.petersen_graph().edges,
        nx.random_regular_graph(4, 40, seed=1).edges,
        [*grid(24).edges, (50, 500), (3, 3), (0, 1)],
        [*mesh(200).edges, (20, 150)],
    ],
)
def test_non_planar_graphs_get_a_kuratowski_subdivision(edges):
    with pytest.raises(wg.NotPlanarError) as caught:
        wg.Ising(list(edges)).evaluate(np.ones(len(edges)))
    witness = nx.Graph(map(tuple, caught.value.details["witness"]))
    assert {frozenset(edge) for edge in witness.edges} <= set(map(frozenset, edges))
    assert sorted(degree for _, degree in witness.degree if degree != 2) in ([4] * 5, [3] * 6)
    assert not nx.is_planar(witness)


@pytest.mark.parametrize(
    ("arguments", "code", "place"),
    [
        ({"edges": [(0, 1, 2)]}, "invalid_graph", "edges[0]"),
        ({"edges": [(0, 1), (1, 0.5)]}, "invalid_graph", "edges[1]"),
        ({"edges": [(0, 2)], "vertices": [0, 1]}, "invalid_graph", "edges[0]"),
        ({"edges": [(0, 1)], "vertices": [0, 1, 1]}, "invalid_graph", "vertices"),
        ({"edges": [(0, 1), (1, 2)], "rotation": [[0], [0, 0], [1]]}, "invalid_rotation", "rotation[1]"),
        ({"edges": [(0, 1)], "rotation": [[0]]}, "invalid_rotation", "expected 2"),
        ({"edges": [(0, 1)], "positions": [(0, 0), (0, np.nan)]}, "invalid_positions", "positions[1]"),
        (
            {"edges": nx.complete_graph(4), "positions": [(0, 0), (1, 0), (1, 1), (0, 1)]},
            "invalid_positions",
            "cross",
        ),
    ],
)
def test_bad_graphs_name_the_place(arguments, code, place):
    with pytest.raises(wg.WickgraphError) as caught:
        wg.Graph(**arguments)
    assert caught.value.code == code and place in str(caught.value)


def test_cache_is_bounded_and_drops_the_oldest():
    cache = Cache(100_000)
    for key in range(50):
        cache.get(key, lambda: np.zeros(1000))
        assert cache.used_bytes <= 100_000
    assert cache.get(49, lambda: None) is not None
    assert cache.get(0, lambda: None) is None


def test_perfect_matchings_exist_exactly_where_networkx_finds_them():
    rng = np.random.default_rng(0)
    found = 0
    for _ in range(400):
        count = 2 * int(rng.integers(1, 30))
        edges = rng.integers(count, size=(int(count * rng.uniform(1.5, 3)), 2))
        matching = perfect_matching(count, edges)
        largest = nx.max_weight_matching(nx.Graph(edges.tolist()), maxcardinality=True)
        assert (matching is not None) == (2 * len(largest) == count)
        if matching is not None:
            assert sorted(edges[matching].ravel()) == list(range(count))
            found += 1
    assert 100 < found < 300


def test_planarity_against_networkx():
    rng, planar_count = np.random.default_rng(0), 0
    for seed in range(400):
        count = int(rng.integers(4, 40))
        edges = mesh(count, seed).edge_indices
        edges = np.r_[edges[rng.random(len(edges)) < rng.uniform(0.3, 1.2)], rng.integers(count, size=(seed % 3, 2))]
        edges = rng.permuted(rng.permutation(count)[rng.permutation(edges)], axis=1)
        is_planar = nx.is_planar(nx.Graph([(a, b) for a, b in edges.tolist() if a != b]))
        assert (plane_angles(edges) is not None) == is_planar
        planar_count += is_planar
    assert 100 < planar_count < 350


@pytest.mark.quick
def test_a_bare_edge_list_keeps_its_released_rotation():
    """Wick values depend on it."""
    cases = json.loads((Path(__file__).parents[1] / "stored" / "rotations.json").read_text())
    assert len(cases) > 100
    for case in cases:
        assert wg.Graph(case["edges"]).rotation == case["rotation"]


def test_components_against_networkx():
    rng = np.random.default_rng(1)
    for count in range(1, 200, 7):
        edges = rng.integers(count, size=(rng.integers(count + 1), 2))
        graph = nx.empty_graph(count)
        graph.add_edges_from(edges.tolist())
        found, labels = components(count, edges)
        assert [set(np.flatnonzero(labels == n)) for n in range(found)] == list(nx.connected_components(graph))


def test_a_join_of_the_wrong_parity_is_noticed(monkeypatch):
    monkeypatch.setattr("pymatching.Matching.decode_batch", lambda *_: np.array([[1, 0]]))
    with pytest.raises(RuntimeError, match="parity"):
        lightest_join(3, np.array([[0, 1], [1, 2]]), np.ones(2), np.array([True, False, True]))


@pytest.mark.parametrize("seed", range(6))
def test_flows_halve_any_graph_and_find_a_narrow_waist(seed):
    rng, (left, right) = np.random.default_rng(seed), (mesh(count, seed).edge_indices for count in (80, 100))
    edges = np.r_[left, 80 + right, [[79, 80], [79, 80], [5, 5]][: seed % 4]] if seed % 4 else np.r_[left, 80 + right]
    names = rng.permutation(180)
    parts = parts_by_flows(180, names[edges], 8)[names]
    assert len(set(parts[:80] >> 7)) == len(set(parts[80:] >> 7)) == 1 and parts[0] >> 7 != parts[-1] >> 7
    assert np.bincount(parts).max() <= 180 * 0.7**8
