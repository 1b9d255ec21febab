"""Counting and the ways beyond one Pfaffian: `python benchmarks/whole_jobs.py [section ...]`."""

import os
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

from timing import report, run_sections, seconds

# isort: split
import wickgraph as wg
from graphs import K5, WAGNER, glued, grid
from networks import brickwork, random_gate, random_matchgate, sheet
from references import hidden_wick_tables, random_tables

DATA = Path(os.environ.get("WICKGRAPH_INSTANCES", Path(__file__).resolve().parents[2] / "shared" / "data"))
UAI_GRIDS = [DATA / name for name in ("Grids_12.uai", "Grids_15.uai")] * DATA.is_dir()


def counting():
    rng, model = np.random.default_rng(0), wg.Ising(grid(16))
    glass, gaussian = rng.choice([-1, 1], model.weight_count), rng.normal(size=model.weight_count)
    wg.density_of_states(model, 1)
    report("density of states, 16 x 16 +-1 glass: s", seconds(lambda: wg.density_of_states(model, glass))[0])
    elapsed, found = seconds(lambda: wg.density_of_states(wg.Ising(wg.Graph.lattice("square", (32, 32), True)), 1))
    assert found.counts[:6] == [2, 2048, 4096, 1057792, 4218880, 371621888]
    report("density of states, 32 x 32 torus: s", elapsed)
    cases = {"critical": 0.4407, "Gaussian": gaussian, "Gaussian, beta 0.1": gaussian / 10, "+-1, beta 1": glass}
    for name, couplings in cases.items():
        work = partial(model.evaluate, couplings, ["correlations"], pairs="all")
        report(f"all correlations, 16 x 16, {name}: s", min(seconds(work)[0] for _ in range(2)))


def beyond():
    rng, plane = np.random.default_rng(0), wg.Graph.lattice("square", (32, 32))
    torus = wg.Graph.lattice("square", (32, 32), True)
    wg.Ising(plane).evaluate(1, ["grad"])
    no_k5, no_k33 = glued(rng, 2000, 3, WAGNER, (2, 3, 20)), glued(rng, 2000, 2, K5, (2, 3, 20))
    matched = {vertex for edge in nx.maximal_matching(nx.Graph(no_k33.edges)) for vertex in edge}
    leaves = [(vertex, f"leaf {vertex}") for vertex in no_k33.vertices if vertex not in matched]
    models = {
        "no K5 minor": wg.Ising(no_k5),
        "no K3,3 minor": wg.Ising(no_k33),
        "dimers, no K3,3 minor": wg.Dimer(no_k33.edges + leaves, log_weights=True),
        "32 x 32 and two long edges": wg.Ising([*plane.edges, (100, 700), (333, 900)]),
        "32 x 32 torus less a bond": wg.Ising(wg.Graph(torus.edges[1:], torus.vertices)),
    }
    works = {
        f"{name}, {model.graph.vertex_count} vertices": partial(model.evaluate, rng.normal(size=model.weight_count))
        for name, model in models.items()
    }
    for (instance,), path in zip(map(wg.read, UAI_GRIDS), UAI_GRIDS, strict=True):
        works[path.stem] = partial(wg.Ising(instance.graph).evaluate, instance.weights, fields=instance.fields)
    report("model", "method", "first answer, s", "then with the gradient, s")
    for name, work in works.items():
        first, result = seconds(partial(work, method="auto"))
        report(name, result.method, first, seconds(partial(work, ["grad"], method="auto"))[0])


def _finds_the_gauge(graph, size, seed):
    weights, row = hidden_wick_tables(graph, np.random.default_rng(seed), size)
    try:
        elapsed, result = seconds(lambda: wg.Tables(graph).evaluate(row))
    except wg.WickgraphError:
        return np.nan
    np.testing.assert_allclose(result.log_z, wg.Wick(graph).evaluate(weights).log_z, atol=1e-7)
    return elapsed


def hidden_gauges():
    report("size of the weights", "found of 100 on 6 x 6", "median s")
    for size in (0.6, 1):
        times = np.array([_finds_the_gauge(grid(6), size, seed) for seed in range(100)])
        report(size, np.isfinite(times).sum(), float(np.nanmedian(times)))


def _errors(graph, tables, edge_tables=None):
    found = wg.approximate(graph, tables, edge_tables=edge_tables)
    exact = wg.Tables(graph, edge_tables).evaluate(tables, method="auto").log_z[0]
    return [*np.abs(np.array([found.bethe, found.wick, found.log_z]) - exact), found.last_correction, found.converged]


def approximation():
    report("errors in ln Z", "Bethe", "Wick", "corrected", "last_correction", "converged")
    for side, size in ((4, 0.5), (4, 1), (4, 1.5), (8, 1), (12, 1)):
        graph = grid(side)
        errors = [_errors(graph, random_tables(graph, np.random.default_rng(seed), size)) for seed in range(20)]
        report(f"median of 20, {side} x {side}, entries exp({size} normal)", *map(float, np.median(errors, axis=0)))
    graph = wg.Graph.lattice("square", (12, 12))
    degrees = np.bincount(graph.edge_indices.ravel())
    ice = np.concatenate([(np.bitwise_count(np.arange(2**d)) == 2) | (d < 4) for d in degrees]) * 1.0
    report("six-vertex, 10 x 10 with a free rim", *_errors(graph, ice, wg.gauge.arrow_edge_tables(graph.edge_count)))
    row = random_tables(graph := grid(32), np.random.default_rng(0), 1)
    report("32 x 32: s", seconds(lambda: wg.approximate(graph, row))[0])


def edge_states():
    rng, square = np.random.default_rng(0), wg.Graph.lattice("square", (32, 32))
    wick, torus = wg.Wick(square), wg.Dimer(wg.Graph.lattice("square", (32, 32), True))
    weights, ice = rng.uniform(0.8, 1.1, wick.weight_count), wg.Ice(nx.hexagonal_lattice_graph(22, 22))
    for name, work in {
        "Wick, 32 x 32: marginals with evidence": partial(wick.evaluate, weights, ["marginals"], given={9: 1, 900: 0}),
        "100 samples": partial(wg.sample, wick, weights, 100),
        "ice of 1,056 vertices: marginals with evidence": partial(ice.evaluate, None, ["marginals"], given={9: 1}),
        "100 samples of it": partial(wg.sample, ice, None, 100),
        "a pair of monomers on the 32 x 32 torus": partial(torus.evaluate, 1, ["monomers"], monomers=[(0, 7)]),
    }.items():
        report(f"{name}: s", min(seconds(work)[0] for _ in range(2)))


def infinite_lattices():
    for name, work in {
        "square, critical": partial(wg.bulk, "square", np.arcsinh(1) / 2),
        "square, each of 100 temperatures, in all": partial(wg.bulk, "square", beta=np.linspace(0.1, 1, 100)),
        "square, with thermodynamics": partial(wg.bulk, "square", beta=0.5, thermodynamics=True),
        "square dimers": partial(wg.bulk, "square", 1, "dimer"),
        "honeycomb dimers": partial(wg.bulk, "honeycomb", 1, "dimer"),
        "critical_temperature of kagome": partial(wg.critical_temperature, "kagome"),
        "of the triangular antiferromagnet": partial(wg.critical_temperature, "triangular", -1),
    }.items():
        report(f"{name}: s", min(seconds(work)[0] for _ in range(2)))


def matchgates():
    rng = np.random.default_rng(0)
    report(
        "20 qubits, depth 20: s",
        seconds(partial(wg.contract, *brickwork([0] * 20, 20, partial(random_gate, rng))[:2]))[0],
    )
    state = wg.contract(*brickwork([0, 1] * 100, 20, partial(random_gate, rng))[:2])
    report("1,000 samples of 200 qubits: s", seconds(partial(state.sample, 1000))[0])
    for kind in (float, complex):
        pool = {degree: [random_matchgate(rng, degree, kind) for _ in range(30)] for degree in (3, 4)}
        network = sheet(100, lambda degree, pool=pool: pool[degree][rng.integers(30)])
        elapsed, found = seconds(partial(wg.contract, *network))
        report(
            f"100 x 100, {kind.__name__}: s; relative error", elapsed, float(np.exp(found.log_error - found.log_scale))
        )


if __name__ == "__main__":
    run_sections(
        {
            f.__name__: f
            for f in (counting, beyond, hidden_gauges, approximation, edge_states, infinite_lattices, matchgates)
        }
    )
