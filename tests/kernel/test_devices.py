"""What would happen on a GPU, with CPU devices standing in for it."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import wickgraph as wg
from graphs import grid
from wickgraph.autodiff import checked, first_rungs
from wickgraph.kernel import places
from wickgraph.kernel.xla import sweep


def stand_in(gibibytes):
    return Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": int(gibibytes * 2**30)})


@pytest.mark.parametrize("gibibytes", [0.5, 6, 60])
@pytest.mark.parametrize(("cores", "expected_threads"), [(1, 2), (2, 2), (16, 6)])
def test_chunks_take_at_most_half_of_the_smallest_device(monkeypatch, gibibytes, cores, expected_threads):
    monkeypatch.setattr(jax, "local_devices", lambda **_: [stand_in(80), stand_in(gibibytes)])
    monkeypatch.setattr("wickgraph.runtime.workers.core_count", lambda: cores)
    network, half = wg.Ising(grid(32)).__host__.solver.reduction.network, gibibytes * 2**29
    row_bytes = sweep.Task(True, False, np.dtype(float)).bytes_per_row(network)
    rows, threads = sweep.chunking(network, True, np.dtype(float), 10**6)
    assert min(half, 2**33) / 4 < rows * row_bytes <= half and threads == expected_threads
    assert sweep.rows_in_a_program(None, row_bytes) == half // row_bytes


def test_a_few_rows_get_a_short_chunk_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda **_: [stand_in(60)])
    network = wg.Ising(grid(32)).__host__.solver.reduction.network
    assert [sweep.probe_chunking(network, True, rows)[0] for rows in (1, 2048, 2049)] == [1024, 1024, 4096]
    assert sweep.chunking(network, True, np.dtype(float), 40)[0] == 512


def test_both_lengths_of_chunk_give_the_same_answers(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    monkeypatch.setattr(sweep, "chunk_lengths", lambda *_: (16, 64))
    for count in (3, 30, 40, 70):
        couplings = np.random.default_rng(count).normal(size=(count, 2))
        result = wg.Ising([(0, 1), (1, 2)]).evaluate(jax.device_put(np.float32(couplings)), ["grad"])
        np.testing.assert_allclose(result.grad, np.tanh(np.float32(couplings).astype(float)), atol=1e-12)


def test_threads_take_turns_on_a_device(monkeypatch):
    gpu, inside, crowds, turn_on, call = stand_in(8), set(), [], sweep.turn_on, sweep.Kernel.__call__

    def call_slowly(*arguments):
        inside.add(threading.get_ident())
        time.sleep(0.02)
        crowds.append(len(inside))
        inside.remove(threading.get_ident())
        return call(*arguments)

    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    monkeypatch.setattr(sweep, "turn_on", lambda _: turn_on(gpu))
    monkeypatch.setattr(sweep.Kernel, "__call__", call_slowly)
    with ThreadPoolExecutor(6) as pool:
        values = list(pool.map(lambda coupling: wg.Ising([(0, 1)]).evaluate([coupling]).log_z[0], range(12)))
    np.testing.assert_allclose(values, np.log(4 * np.cosh(range(12))))
    assert crowds == [1] * len(crowds) and len(crowds) >= 12


@pytest.mark.parametrize("asked", ["auto", "jax"])
def test_an_array_on_a_device_outside_jit(monkeypatch, x64, asked):
    monkeypatch.setenv("WICKGRAPH_BACKEND", asked)
    monkeypatch.setattr(checked, "_is_on_an_accelerator", lambda point: True)
    with jax.disable_jit():
        value, gradient = jax.value_and_grad(wg.Ising([(0, 1)]).log_z)(jax.device_put(np.array([0.7])))
    assert value == pytest.approx(np.log(4 * np.cosh(0.7))) and gradient[0] == pytest.approx(np.tanh(0.7))


@pytest.mark.slow
def test_a_caller_s_program_takes_twins_only_for_rows_that_need_them(monkeypatch, x64):
    """At beta 1 the probes are made to fail, as they do on large graphs. At 30 only the host can settle a row."""
    sweeps, sent, answers, settle = [], [], first_rungs._answers, checked.value_and_gradient

    def counted(model, demand, platform, has_probes, rows):
        jax.debug.callback(lambda: sweeps.append("probes" if has_probes else "twins"))
        found = answers(model, demand, platform, has_probes, rows)
        is_spoilt = has_probes & (rows[:, 0] == -1)
        return found._replace(value=found.value + is_spoilt, good=found.good & ~is_spoilt)

    monkeypatch.setattr(first_rungs, "_answers", counted)
    monkeypatch.setattr(checked, "value_and_gradient", lambda *own: sent.append(len(own[1].weights)) or settle(*own))
    model = wg.Ising([(0, 1), (1, 2), (2, 0)])
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda beta: model.log_z(-beta * np.ones(3)))))
    for counts, expected in [((100, 0, 0), (0, 0)), ((97, 2, 1), (0, 3)), ((55, 40, 5), (1, 5)), ((0, 100, 0), (2, 0))]:
        betas = np.random.default_rng(0).permutation(np.repeat([0.3, 1, 30], counts))
        sweeps[:], sent[:] = [], []
        with places.on_device(jax.devices()[0]):
            values, slopes = jax.block_until_ready(function(betas))
        jax.effects_barrier()
        np.testing.assert_allclose(values, betas + np.log(6 + 2 * np.exp(-4 * betas)), rtol=1e-10)
        np.testing.assert_allclose(slopes, 1 - 4 / (3 * np.exp(4 * betas) + 1), atol=3e-7)
        assert sweeps.count("probes") == 1 and (sweeps.count("twins"), sum(sent)) == expected


def test_without_a_cpu_device_cold_rows_warn_and_do_not_raise(monkeypatch, x64):
    def no_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.warns(UserWarning, match="JAX_PLATFORMS=cuda,cpu"):
        warm, cold = jax.jit(wg.Ising([(0, 1), (1, 2), (2, 0)]).log_z)(np.array([[0.0] * 3, [-30] * 3]))
    assert warm == pytest.approx(np.log(8)) and np.isnan(cold)
