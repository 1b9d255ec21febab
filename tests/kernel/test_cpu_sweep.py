"""What only the Numba back end has: machine code on disk, packings, and threads that share a row."""

import shutil

import flint
import numpy as np
import pytest

import wickgraph as wg
from graphs import grid, mesh
from processes import run_python
from wickgraph.kernel import backends
from wickgraph.kernel.cpu import functions, sweep
from wickgraph.runtime import machine_code, workers
from wickgraph.runtime.cache import counters


@pytest.fixture(autouse=True)
def numba_back_end(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "numba")


def test_no_new_size_or_model_compiles():
    wg.Ising(grid(2)).evaluate(np.ones(4))
    wg.Ising(grid(10)).evaluate(np.ones((300, 180)))  # the sweep without twins
    before = counters["compiles"]
    for model in (wg.Ising(grid(70)), wg.Dimer(mesh(400))):
        for count in (1, 5):
            model.evaluate(np.full((count, model.weight_count), 0.3), ["grad"])
    assert counters["compiles"] == before


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_threads_that_share_a_row_give_the_same_bits(threads, monkeypatch):
    two_parts = wg.Graph(np.r_[mesh(900).edge_indices, 900 + grid(40).edge_indices])
    for model in (wg.Ising(grid(80)), wg.Ising(two_parts)):
        couplings, results = np.random.default_rng(0).normal(size=model.weight_count) / 2, []
        for count in (1, threads):
            monkeypatch.setattr(workers, "core_count", lambda count=count: count)
            results.append(model.evaluate(couplings, ["grad"]))
        assert results[0].precision == ["float64"]
        assert results[0].log_z[0] == pytest.approx(results[1].log_z[0], rel=1e-15)
        np.testing.assert_array_equal(results[0].grad, results[1].grad)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_redoing_small_subtrees_gives_the_same_bits_in_less_memory(threads, monkeypatch):
    monkeypatch.setattr(workers, "core_count", lambda: threads)
    for graph in (grid(80), wg.Graph(np.r_[mesh(1500).edge_indices, 1500 + grid(3).edge_indices])):
        network, found = wg.Ising(graph).__host__.solver.reduction.network, []
        atoms = np.random.default_rng(0).uniform(-0.5, 0.5, (1, graph.edge_count))
        for work in (1 << 60, 0):
            monkeypatch.setattr(sweep, "_WORK_TO_SHARE_A_ROW", 0)
            monkeypatch.setattr(sweep, "_WORK_TO_FILL_THE_CACHES", work)
            schedule = sweep.arrangement(network, True, sweep.REAL, 1, may_share=True)
            found.append((schedule.footprint, backends.sweep(network, atoms, True).gradients))
        assert found[1][0] < 0.85 * found[0][0]
        np.testing.assert_array_equal(found[0][1], found[1][1])


def test_tanh_and_log_cosh_against_balls():
    values = (
        np.random.default_rng(0).choice([-1, 1], 3001)
        * np.r_[np.geomspace(1e-300, 1e300, 1001), np.linspace(0, 45, 2000)]
    )
    tanh, log_cosh = sweep.tanh_and_log_cosh(values)
    balls = [flint.arb(value) for value in np.clip(values, -50, 50)]
    np.testing.assert_allclose(tanh, [float(ball.tanh()) for ball in balls], rtol=1e-15)
    expected = np.logaddexp(values, -values) - np.log(2)
    np.testing.assert_allclose(log_cosh, expected, rtol=5e-16, atol=5e-16)


def test_sech_squared_against_balls():
    values = np.r_[0, np.geomspace(1e-300, 1e300, 301), np.linspace(0, 400, 1000)]
    found = sweep.decay(sweep.tanh_and_log_cosh(values)[1])
    expected = np.array([float(flint.arb(value).sech() ** 2) for value in np.minimum(values, 500)])
    assert (np.abs(found - expected) <= 1e-15 * (1 + np.minimum(values, 500)) * expected + 1e-300).all()


@pytest.mark.parametrize("graph", [grid(13), grid(29), grid(47, 38), mesh(700)])
def test_wide_tiles_agree_with_the_sweep_beside_twins(graph):
    """Their fronts have all numbers of rows and edges modulo 4, and in the larger graphs come in blocks."""
    network = wg.Wick(graph).__host__.solver.reduction.network
    atoms = np.random.default_rng(0).uniform(0.1, 0.4, (9, network.atom_count))
    found, expected = backends.probed_sweep(network, atoms, True), backends.sweep(network, atoms, True)
    np.testing.assert_allclose(found.log_abs, expected.log_abs, rtol=1e-12)
    np.testing.assert_allclose(found.gradients[0], expected.gradients[0], atol=1e-11)


RESTART = """
import sys, numpy as np, wickgraph as wg
from wickgraph.runtime.cache import counters
np.testing.assert_allclose(wg.Ising([(0, 1)]).evaluate([1.0]).log_z, np.log(4 * np.cosh(1)))
print(counters["compiles"], *{"fastapi", "pydantic", "jax", "numba"} & set(sys.modules))
"""


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_costs_only_a_compile(tmp_path):
    wg.Ising([(0, 1)]).evaluate([1.0])
    warm = machine_code.path_for(functions.HYPERBOLIC)
    damaged = shutil.copytree(warm.parent, tmp_path / warm.parent.name) / warm.name
    assert run_python(RESTART, WICKGRAPH_CACHE_DIR=tmp_path) == ["0"]
    damaged.write_bytes(warm.read_bytes()[:-9] + b"damaged!!")
    assert run_python(RESTART, WICKGRAPH_CACHE_DIR=tmp_path) == ["1"]
    assert run_python(RESTART, WICKGRAPH_CACHE_DIR=tmp_path) == ["0"]
    damaged.unlink()
    damaged.mkdir()  # unlike a missing permission, this also stops root
    assert run_python(RESTART, WICKGRAPH_CACHE_DIR=tmp_path) == ["1"]


CHECKED = """
import dataclasses, numpy as np, wickgraph as wg, references as ref
from graphs import grid, mesh, random_multigraph
from wickgraph.kernel.cpu import draws, functions, inverse, sweep
from wickgraph.kernel.cpu.numbers import Packing
for module in (draws, functions, inverse, sweep):
    module.packings = lambda number: tuple(Packing(number, n, 8) for n in (8, 2))
rng = np.random.default_rng(0)
for graph in [grid(7, 30), grid(70), mesh(300), wg.Graph([(0, 1)] * 90), *(random_multigraph(rng) for _ in range(9))]:
    for model in (wg.Ising(graph), wg.Wick(graph)):
        rows = rng.normal(size=(7, model.weight_count)) / 10
        with wg.limits(max_bits=53):
            batch, alone = model.evaluate(rows, ["grad"]), model.evaluate(rows[6], ["grad"])
        np.testing.assert_allclose(batch.grad[6], alone.grad[0], atol=1e-12)
for graph in (grid(40, 30), wg.Graph.lattice("square", (5, 6), True)):
    wg.sample(wg.Ising(graph), rng.normal(size=graph.edge_count) / 4, 5, seed=0)
for graph in (grid(12), wg.Graph.lattice("square", (9, 11), True)):
    wg.Ising(graph).evaluate(rng.normal(size=graph.edge_count), ["correlations"], pairs="all", atol=1e-6)
rows = rng.normal(size=(5, 24))
np.testing.assert_allclose(wg.Ising(grid(4)).evaluate(rows).log_z, [ref.ising_log_z(grid(4), row) for row in rows])
arrange = sweep.arrangement
sweep.arrangement = lambda *args, **options: dataclasses.replace(arrange(*args, **options), cells=400)
try:
    wg.Ising(grid(4)).evaluate(rows)
except RuntimeError as error:
    print(error)
"""


@pytest.mark.slow
def test_the_widest_vectors_with_every_address_checked():
    """LLVM splits vectors that are too wide for the host, so this runs anywhere."""
    assert "bounds" in run_python(CHECKED, NUMBA_BOUNDSCHECK="1")


@pytest.mark.parametrize("rows", [64, 512, 4096])
def test_many_cores_get_chunks_that_outlast_their_turns_in_python(monkeypatch, rows):
    monkeypatch.setattr("wickgraph.runtime.workers.core_count", lambda: 64)
    model = wg.Ising(grid(32))
    size, threads = backends.probe_chunking(model.__host__.solver.reduction.network, False, rows)
    assert size >= 4 * threads and threads**2 >= rows / 32
    couplings = np.random.default_rng(0).normal(size=(rows, model.weight_count))
    assert model.evaluate(couplings).log_z[-1] == pytest.approx(model.evaluate(couplings[-1]).log_z[0], rel=1e-10)
