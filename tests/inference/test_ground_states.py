"""Ground states of Ising models against exact transfer matrices and matchings in long integers."""

from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, random_surface
from wickgraph.combinatorics import joins, proved_joins
from wickgraph.combinatorics.joins import odd_vertices
from wickgraph.models import freezing
from wickgraph.models.ising import cooling, unsatisfied
from wickgraph.models.seams import seams_of
from wickgraph.topology.graph import embedding_of

DRAWS = {
    "Gaussian": lambda rng, count: rng.normal(size=count),
    "signs": lambda rng, count: rng.choice([-1.0, 1], count),
    "stiff": lambda rng, count: rng.normal(size=count) + 2,
    "tenths": lambda rng, count: rng.choice([-0.3, -0.1, 0, 0.1, 0.2], count),
    "near ties": lambda rng, count: rng.choice([-1, 1], count) + rng.normal(size=count) * 10.0 ** rng.uniform(-10, -5),
    "long integers": lambda rng, count: np.round(rng.normal(size=count) * 1e5),
    "wide": lambda rng, count: rng.normal(size=count) * 10.0 ** rng.choice([-30, 0, 0, 0, 30], count),
}


def exact_energy(graph, couplings, state):
    return -sum(Fraction(j) * int(state[a] * state[b]) for j, (a, b) in zip(couplings, graph.edge_indices, strict=True))


def lowest_energy(graph, couplings):
    """Eliminate the spins in order, in Python's integers."""
    unit = max(Fraction(j).denominator for j in couplings)
    spins, table = [], np.zeros((), object)
    for vertex in range(graph.vertex_count):
        for (a, b), j in zip(graph.edge_indices.tolist(), couplings, strict=True):
            if min(a, b) == vertex:
                for new in {a, b} - set(spins):
                    spins, table = [*spins, new], np.stack([table, table], axis=-1)
                bits = np.indices(table.shape, sparse=True)
                signs = (1 - 2 * (bits[spins.index(a)] ^ bits[spins.index(b)])).astype(object)
                table = table - signs * int(Fraction(j) * unit)
        if vertex in spins:
            table = np.asarray(table.min(axis=spins.index(vertex)), object)
            spins.remove(vertex)
    return Fraction(table.item(), unit)


def assert_lowest(graph, couplings, state, error):
    assert 0 <= exact_energy(graph, couplings, state) - lowest_energy(graph, couplings) <= error
    assert error <= 1e-8 * np.abs(couplings).max()


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("bits", [23, 8])
def test_rounding_is_proved_harmless_or_repaired(kind, bits, monkeypatch):
    monkeypatch.setattr(joins, "_LARGEST_COST", 2 ** (bits + 1) - 1)
    graph, rng = grid(14, 6), np.random.default_rng(bits)
    for _ in range(6):
        found = wg.ground_state(wg.Ising(graph), couplings := DRAWS[kind](rng, graph.edge_count))
        assert_lowest(graph, couplings, found.state, found.error)
        assert found.error == 0 or kind != "Gaussian" or bits < 23


def test_a_repair_touches_only_the_edges_in_doubt(monkeypatch):
    monkeypatch.setattr(joins, "_LARGEST_COST", 2**12 - 1)
    monkeypatch.setattr(proved_joins, "_MOST_ODD_UNROUNDED", 40)
    graph, rng, repairs = grid(12), np.random.default_rng(0), 0
    edges = graph.edge_indices
    for _ in range(12):
        costs, odd = rng.integers(1, 2**40, len(edges)), odd_vertices(144, edges[rng.random(len(edges)) < 0.5])
        join = proved_joins.proved_join(144, edges, costs.astype(float), odd)
        weighted = nx.Graph((a, b, {"weight": c}) for (a, b), c in zip(edges.tolist(), costs.tolist(), strict=True))
        far = dict(nx.all_pairs_dijkstra_path_length(weighted))
        pairs = nx.Graph((a, b, {"weight": far[a][b]}) for a, b in combinations(np.flatnonzero(odd).tolist(), 2))
        assert costs[join.edges].sum() == sum(far[a][b] for a, b in nx.min_weight_matching(pairs)) and join.error < 1
        repairs += join.error > 0
    assert repairs


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("way", ["cover", "cold", "integer program"])
def test_all_four_boundary_conditions_by_each_way(kind, way, monkeypatch):
    if way != "cover":
        monkeypatch.setattr(unsatisfied, "_MOST_EDGES_TO_COVER", 0)
        monkeypatch.setattr(unsatisfied, "_STIFF_WALL", np.inf)
    if way == "cold":
        monkeypatch.setattr(unsatisfied, "_FEWEST_EDGES_TO_COOL", 0)
        monkeypatch.setattr(freezing, "_WARMEST", 1.5)
    rng = np.random.default_rng(len(kind))
    for name, shape in (("square", (6, 4)), ("triangular", (5, 3)), ("square", (1, 3)), ("square", (2, 2))):
        graph = wg.Graph.lattice(name, shape, True)
        found = wg.ground_state(wg.Ising(graph), couplings := DRAWS[kind](rng, graph.edge_count), twisted=True)
        assert found.energy == found.twisted[0] and (found.state == found.twisted_states[0]).all()
        for seam, state, energy in zip((0, *seams_of(graph)), found.twisted_states, found.twisted, strict=True):
            assert_lowest(graph, couplings * (1 - 2 * seam), state, found.error)
            assert energy == float(exact_energy(graph, couplings * (1 - 2 * seam), state))


def test_twists_of_a_cylinder_with_fields_and_their_refusals():
    graph = wg.Graph.lattice("square", (3, 4), (False, True))
    found = wg.ground_state(wg.Ising(graph), 1, fields={0: 5}, twisted=True)
    assert found.twisted.tolist() == [-25, -25, -19, -19] and (found.twisted_states[:, 0] == 1).all()
    for model in (wg.Ising(grid(3)), wg.Dimer(graph)):
        with pytest.raises(wg.WickgraphError, match="twisted"):
            wg.ground_state(model, 1, twisted=True)


@pytest.mark.parametrize("genus", [1, 2])
def test_surfaces_with_loops_and_parallel_edges(genus):
    rng = np.random.default_rng(genus)
    for draw in list(DRAWS.values()) * 4:
        graph = random_surface(rng, genus)
        found = wg.ground_state(wg.Ising(graph), couplings := draw(rng, graph.edge_count))
        assert_lowest(graph, couplings, found.state, found.error)


def test_a_stiff_wall_needs_no_sweep(monkeypatch):
    monkeypatch.delattr(unsatisfied, "ground_state_from_samples")
    graph = wg.Graph.lattice("square", (15, 60), True)
    found = wg.ground_state(wg.Ising(graph), -1, twisted=True)
    assert found.twisted.tolist() == [-1800 + 2 * broken for broken in (60, 0, 75, 15)] and found.error == 0


@pytest.mark.parametrize("values", [[-1, 1], [-3, 0, 1, 2]])
def test_counting_finds_the_lowest_energy(values):
    rng = np.random.default_rng(0)
    for name in ("square", "triangular", "honeycomb") * 3:
        graph = wg.Graph.lattice(name, (rng.integers(3, 7), 3), True)
        couplings = rng.choice(values, graph.edge_count) * 1.0
        assert cooling.lowest_by_counting(embedding_of(graph), couplings) == lowest_energy(graph, couplings)


@pytest.mark.parametrize("values", [[-1, 1], [-3, -2, 0, 2, 5]])
def test_ground_states_of_tori_are_proved_without_an_integer_program(values, monkeypatch):
    monkeypatch.delattr(unsatisfied, "solve_integer_program")
    monkeypatch.setattr(unsatisfied, "_MOST_EDGES_TO_COVER", 0)
    graph, rng = wg.Graph.lattice("square", (32, 4), True), np.random.default_rng(10)
    for couplings in rng.choice(values, (8, graph.edge_count)):
        found = wg.ground_state(wg.Ising(graph), couplings)
        assert found.energy == -found.state[graph.edge_indices].prod(axis=1) @ couplings and found.error == 0
        assert found.energy == -round(ref.ising_log_z(graph, 1e3 * couplings) / 1e3)


@pytest.mark.parametrize("values", [[-1, 1], [-1, 0, 1, 1], [-3, -2, -1, 1, 2, 3]])
def test_matchings_mostly_see_that_other_boundary_conditions_are_lower_and_never_wrongly(values):
    rng, missed, seen = np.random.default_rng(12), 0, 0
    for _ in range(80):
        graph = wg.Graph.lattice(rng.choice(["square", "triangular"]), (rng.integers(3, 9), rng.integers(3, 6)), True)
        couplings = rng.choice(values, graph.edge_count) * 1.0
        twists = [couplings * (1 - 2 * seam) for seam in (0, *seams_of(graph))]
        lowest = [-round(ref.ising_log_z(graph, 1e3 * each) / 1e3) for each in twists]
        is_seen = cooling.misses_lowest_of_any_boundary(embedding_of(graph), couplings)
        assert lowest[0] > min(lowest) or not is_seen
        missed, seen = missed + (lowest[0] > min(lowest)), seen + is_seen
    assert seen >= 0.6 * missed > 5
