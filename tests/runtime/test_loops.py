"""Loops give the same answers as Python and as machine code, and `wickgraph compile` leaves nothing to compile."""

import networkx as nx
import numpy as np
import pytest

import wickgraph as wg
from graphs import mesh, random_multigraph, random_surface
from processes import run_python
from wickgraph.combinatorics.blossoms import perfect_mates
from wickgraph.kernel.cpu.functions import packings
from wickgraph.kernel.cpu.numbers import REAL
from wickgraph.kernel.cpu.schedule import schedule_for
from wickgraph.runtime import loops
from wickgraph.runtime.cache import topologies
from wickgraph.topology.bisection import parts_by_flows
from wickgraph.topology.left_right import plane_angles
from wickgraph_service.cli import main


def test_both_ways_agree_with_each_other_and_with_networkx(monkeypatch):
    monkeypatch.setattr(loops, "_ITEMS_TO_REPAY", 0)
    for seed in range(150):
        rng, count = np.random.default_rng(seed), 4 + 2 * (seed % 30)
        edges = mesh(count, seed).edge_indices
        edges = np.r_[edges[rng.random(len(edges)) < rng.uniform(0.4, 1.1)], rng.integers(count, size=(seed % 3, 2))]
        answers = []
        for fewest in (0, np.inf):
            monkeypatch.setattr(loops, "_FEWEST_ITEMS", fewest)
            answers.append((plane_angles(edges), perfect_mates(count, edges)))
        np.testing.assert_equal(*answers)
        (angles, mates), graph = answers[0], nx.Graph([(a, b) for a, b in edges.tolist() if a != b])
        assert (angles is not None) == nx.is_planar(graph)
        assert (mates is not None) == (2 * len(nx.max_weight_matching(graph, maxcardinality=True)) == count)
        assert mates is None or nx.is_perfect_matching(graph, dict(enumerate(mates.tolist())))


def test_both_ways_give_the_same_tables(monkeypatch):
    monkeypatch.setattr(loops, "_ITEMS_TO_REPAY", 0)
    monkeypatch.setattr(topologies, "get", lambda key, build: build())
    rng = np.random.default_rng(0)
    for graph in (mesh(150), wg.Graph([(0, 1)] * 90), random_surface(rng, 2), *map(random_multigraph, [rng] * 9)):
        answers = []
        for fewest in (0, np.inf):
            monkeypatch.setattr(loops, "_FEWEST_ITEMS", fewest)
            network = wg.Ising(wg.Graph(graph.edges, graph.vertices, graph.rotation)).__host__.solver.reduction.network
            tables = schedule_for(network, packings(REAL)[0], True, 2).tables if graph.edge_count else ()
            answers.append((network.signs, *tables, parts_by_flows(graph.vertex_count, graph.edge_indices, 3)))
        np.testing.assert_equal(*answers)


EVERY_NUMBER_TYPE = """
import numpy as np, wickgraph as wg
from graphs import mesh
from wickgraph.runtime.cache import counters
model = wg.Ising(wg.Graph.lattice("square", (12, 12), True))
couplings = np.random.default_rng(0).choice([-1, 1], 288)
for beta in (0.1, 1, 10, 25):
    model.evaluate(couplings, ["hvp", "correlations"], beta=beta, vectors=couplings, pairs="all", atol=1e-30)
    wg.sample(model, couplings, 9, beta=beta)
model.evaluate(0.1j)
wg.density_of_states(wg.Ising(mesh(100)), 1)
wg.Dimer(mesh(1000)).evaluate()
model.evaluate(np.tile(couplings / 9, (99, 1)))
print(counters["compiles"])
"""


@pytest.mark.slow
def test_nothing_compiles_after_the_command(capsys):
    assert main(["compile"]) == 0
    assert run_python(EVERY_NUMBER_TYPE) == ["0"]
    assert main(["compile"]) == 0 and capsys.readouterr().out.endswith("already.\n")
