"""The same cases through both float sweeps, with no higher rung to hide a fault."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph, random_surface
from processes import run_python
from wickgraph.runtime.cache import counters


@pytest.fixture(autouse=True)
def only_float64():
    with wg.limits(max_bits=53):
        yield


@pytest.mark.quick
def test_random_multigraphs_and_surfaces(backend):
    rng = np.random.default_rng(0)
    for graph in [*(random_multigraph(rng) for _ in range(3)), random_surface(rng, 1), random_surface(rng, 2)]:
        rows = rng.normal(size=(int(rng.integers(1, 12)), graph.edge_count)) / 2
        result = wg.Ising(graph).evaluate(rows, ["grad"])
        for row, couplings in enumerate(rows):
            log_z, _, probabilities, products = ref.ising_enumeration(graph, couplings)
            assert result.log_z[row] == pytest.approx(log_z, abs=result.error[row] + 1e-14)
            np.testing.assert_allclose(result.grad[row], probabilities @ products, atol=1e-10)


@pytest.mark.parametrize("parts", [[1], [1, 1j]], ids=["real", "complex"])
def test_signed_weights(backend, parts):
    rng, graph = np.random.default_rng(1), grid(2, 3)
    for model, brute_force in [(wg.Wick(graph), ref.wick_z), (wg.Dimer(graph), ref.dimer_z)]:
        rows, z = rng.normal(size=(5, model.weight_count, len(parts))) @ parts, partial(brute_force, graph)
        result = model.evaluate(rows, ["grad_z"])
        np.testing.assert_allclose(result.sign * np.exp(result.log_z), [z(row) for row in rows], rtol=1e-10)
        np.testing.assert_allclose(result.grad_z[:, 3], [ref.derivative(z, row, 3) for row in rows], atol=1e-10)


LARGE = {
    "grid": lambda: grid(7, 12),
    "mesh": lambda: mesh(50),
    "merge of many edges": lambda: wg.Graph([(0, 1), (1, 2)] * 70 + [(0, 2)]),
}


@pytest.mark.parametrize("name", LARGE)
def test_larger_fronts_against_a_dense_inverse(costly_backend, name):
    model = wg.Wick(graph := LARGE[name]())
    for count in (1, 7):
        rows = np.random.default_rng(2).normal(size=(count, model.weight_count)) / 12
        result, matrix = model.evaluate(rows, ["grad"]), ref.h_matrix(graph, rows[-1]).toarray()
        assert result.log_z[-1] == pytest.approx(np.linalg.slogdet(matrix)[1] / 2, abs=1e-10)
        first, second = np.array(ref.wick_pairs(graph)).T
        expected = np.linalg.inv(matrix)[second, first] * matrix[first, second] / rows[-1]
        np.testing.assert_allclose(result.grad[-1], expected, atol=1e-9)


def test_another_short_batch_neither_orients_nor_compiles(costly_backend):
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiles.append(event))
    wg.Ising(grid(5, 7)).evaluate(np.ones(58), ["grad"])
    before, compiles[:] = counters.copy(), []
    for rows in (1, 3, 13):
        wg.Ising(grid(5, 7)).evaluate(np.ones((rows, 58)), ["grad"])
    assert before["orientations"] > 0
    assert all(counters[name] == before[name] for name in ("orientations", "plans", "compiles"))
    assert not [event for event in compiles if "compile" in event]


def test_threads_share_one_model(backend):
    model, couplings = wg.Ising(nx.cycle_graph(7)), np.random.default_rng(3).normal(size=(19, 7))
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda step: model.evaluate(couplings, beta=step / 20).log_z[3], range(24)))
    np.testing.assert_allclose(results, [ref.ising_log_z(model.graph, step / 20 * couplings[3]) for step in range(24)])


def test_the_memory_limit_is_checked_first(backend):
    with wg.limits(memory_bytes=1 << 21), pytest.raises(wg.LimitError, match="MiB"):
        wg.Ising(grid(35)).evaluate(np.ones(2380), ["grad"])


def test_a_batch_on_a_device_is_not_copied_to_the_host(x64, monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    monkeypatch.delattr("wickgraph.models.solver.Solver.read")
    couplings = np.linspace(0, 1, 5)[:, None]
    result = wg.Ising([(0, 1)]).evaluate(jax.device_put(couplings), ["grad"], beta=2)
    np.testing.assert_allclose(result.grad, 2 * np.tanh(2 * couplings))


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "cuda")
    with pytest.raises(wg.WickgraphError, match="auto, numba or jax"):
        wg.Ising(grid(2)).evaluate(np.ones(4))


FORKS = """
import multiprocessing, numpy as np, wickgraph as wg
model = wg.Ising([(0, 1)])
def run(scale):
    couplings = np.linspace(0, scale, 3000)
    np.testing.assert_allclose(model.evaluate(couplings[:, None]).log_z, np.log(4 * np.cosh(couplings)))
    return wg.Dimer([(0, 1)]).evaluate([scale], ["exact"]).exact[0]
run(1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(sum(pool.map_async(run, [1, 2, 3]).get(120)))
"""


def test_children_forked_after_evaluate_work(backend):
    assert run_python(FORKS) == ["6"]


SHARES_A_BATCH = """
import numpy as np, wickgraph as wg
import jax
used, put = set(), jax.device_put
jax.device_put = lambda values, device: used.add(device) or put(values, device)
values = wg.Ising([(0, 1)]).evaluate(np.linspace(0, 1, 9000)[:, None]).log_z
np.testing.assert_allclose(values, np.log(4 * np.cosh(np.linspace(0, 1, 9000))))
print(len(used))
"""


@pytest.mark.slow
def test_several_devices_share_a_batch():
    flags = "--xla_force_host_platform_device_count=3"
    assert run_python(SHARES_A_BATCH, WICKGRAPH_BACKEND="jax", JAX_PLATFORMS="cpu", XLA_FLAGS=flags) == ["3"]
