"""The JAX sweep's programs: how often they are compiled, and that every shape gives the same answers."""

import os

import jax
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph, random_surface
from processes import run_python
from wickgraph.kernel import backends, places
from wickgraph.kernel.estimate import sector_inputs
from wickgraph.kernel.xla import program
from wickgraph.kernel.xla.arithmetic import Arithmetic, twin_noise
from wickgraph.kernel.xla.phases import CPU_COSTS, GPU_COSTS, Costs, shared_among
from wickgraph.kernel.xla.shapes import roomy_shape
from wickgraph.kernel.xla.tables import layout_of
from wickgraph.runtime import disk_cache
from wickgraph.runtime.cache import counters

MANY_LOOPS = Costs(cell=4, step=20, phase=400)


@pytest.mark.parametrize("costs", [CPU_COSTS, GPU_COSTS, MANY_LOOPS])
def test_every_item_gets_one_step_that_has_room_for_it(costs):
    rng = np.random.default_rng(0)
    graphs = [*(random_multigraph(rng) for _ in range(8)), random_surface(rng, 2), grid(1, 300), grid(14), mesh(200)]
    for graph in graphs:
        layout = layout_of(wg.Wick(graph).__host__.solver.reduction.network, True, True)
        for shape in (layout.least_shape(costs), roomy_shape(layout, costs)):
            for work, phases in zip(layout.works, shape.passes, strict=True):
                taken = []
                for phase, bounds in zip(phases, shared_among(work, phases), strict=True):
                    for items in filter(len, map(np.arange, bounds[:-1], bounds[1:])):
                        assert len(items) <= phase.items and np.ptp(work.levels[items]) == 0
                        assert np.diff(work.starts)[items].sum() <= phase.width
                        assert work.terms[items].max() <= phase.terms
                        taken += items.tolist()
                assert taken == list(range(len(work.levels)))


@pytest.mark.parametrize("has_probes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_gpu_s_form_in_many_padded_loops_agrees_with_a_dense_inverse(x64, has_probes):
    network = wg.Wick(graph := grid(4, 5)).__host__.solver.reduction.network
    weights = np.random.default_rng(1).normal(size=(3, network.atom_count)) / 3
    layout = layout_of(network, True, has_probes)
    shape = roomy_shape(layout, MANY_LOOPS)
    assert min(map(len, shape.passes[:2])) > 1

    @jax.jit
    def sweep(schedule, inputs):
        if has_probes:
            return program.summed(network, program.probe_sectors(schedule, inputs, Arithmetic(False)))
        noise = jax.numpy.asarray(twin_noise(0, float))
        return program.summed(network, program.sweep_sectors(schedule, inputs, Arithmetic(False, noise)))

    with jax.numpy_rank_promotion("allow"):
        found = sweep(layout.in_shape(shape), sector_inputs(np, network, weights))
    matrix, (first, second) = ref.h_matrix(graph, weights[-1]).toarray(), np.array(ref.wick_pairs(graph)).T
    assert found.log_abs[-1] == pytest.approx(np.linalg.slogdet(matrix)[1] / 2, abs=1e-13)
    slopes = np.linalg.inv(matrix)[second, first] * matrix[first, second] / weights[-1]
    np.testing.assert_allclose(found.gradients[0, -1], slopes, atol=1e-12)
    assert 1e-15 < found.spread[-1] < 1e-8 and 0 < np.abs(np.diff(found.gradients[:, -1], axis=0)).max() < 1e-4


@pytest.mark.slow
def test_both_sweeps_state_about_the_same_errors():
    """Their random numbers differ, so only typical sizes can agree."""
    network = wg.Ising(grid(10)).__host__.solver.reduction.network
    atoms = np.tanh(1.5 * np.random.default_rng(2).normal(size=(64, network.atom_count)))
    for sweep, factor in [(backends.probed_sweep, 1.5), (backends.sweep, 4)]:
        errors = []
        for place in (places.on_host(), places.on_device(jax.devices()[0])):
            with place:
                found = sweep(network, atoms, True)
            errors.append([found.spread, np.abs(found.gradients[1] - found.gradients[0]).max(axis=1)])
        ratios = np.median(np.divide(*errors), axis=1)
        assert (1 / factor < ratios).all() and (ratios < factor).all()


def test_one_program_serves_batches_of_any_length(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    model = wg.Ising([(0, 1), (1, 2)])
    model.evaluate(np.ones((2, 2)), ["grad"])
    before = counters["compiles"]
    for count in (1, 17, 256, 1000):
        couplings = np.random.default_rng(count).normal(size=(count, 2))
        np.testing.assert_allclose(model.evaluate(couplings, ["grad"]).grad, np.tanh(couplings), atol=1e-12)
    assert counters["compiles"] == before


MESHES = """
import os, jax, numpy as np, wickgraph as wg, references as ref
from graphs import mesh
from wickgraph.kernel import places
compiles = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiles.append("backend_comp" in event))
for points, seed in eval(os.environ["MESHES"]):
    graph = mesh(points, seed)
    couplings = np.random.default_rng(0).normal(size=(3, graph.edge_count)) / 4
    with places.on_host(False) if os.environ["ENDS"] == "host" else places.on_device(jax.devices()[0]):
        found = wg.Ising(graph).evaluate(couplings).log_z
    np.testing.assert_allclose(found[2], ref.ising_log_z(graph, couplings[2]), rtol=1e-12)
    print(sum(compiles))
    compiles.clear()
"""


@pytest.mark.slow
@pytest.mark.quick
def test_a_restart_and_a_graph_of_about_the_same_size_compile_nothing(tmp_path):
    def compiles(*meshes, ends="host"):
        settings = {"WICKGRAPH_BACKEND": "jax", "WICKGRAPH_CACHE_DIR": tmp_path, "MESHES": repr(meshes), "ENDS": ends}
        return list(map(int, run_python(MESHES, JAX_PLATFORMS="cpu", **settings)))

    assert compiles((40, 0), (37, 1), (6, 0), (5, 1)) == [1, 0, 1, 0]
    assert compiles((36, 2), (40, 0), ends="device") == [2, 2]  # the model's own part, before and after the kernel
    assert compiles((40, 0), ends="device") == [0]
    for path in filter(os.path.isfile, (tmp_path / "xla").rglob("*")):
        path.write_bytes(path.read_bytes()[:-1])
    assert compiles((40, 0)) == [1]


def test_the_oldest_programs_leave_the_disk_first(tmp_path):
    for age in range(4):
        (tmp_path / str(age)).write_bytes(b"." * 100)
        os.utime(tmp_path / str(age), (0, 1000 - age))
    disk_cache.prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]
