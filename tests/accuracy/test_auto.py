"""How `auto` shares its work with a GPU. JAX's CPU device stands in for one, and the tests make it slow or faulty."""

import threading
import time
from collections import deque

import jax
import numpy as np
import pytest

import wickgraph as wg
from processes import run_python
from wickgraph.accuracy import device, sharing, trials
from wickgraph.accuracy.chunks import Job
from wickgraph.kernel import places
from wickgraph.kernel.cpu import sweep as cpu_sweep
from wickgraph.kernel.xla import executables
from wickgraph.runtime.cache import Cache, counters

CHAIN = wg.Ising([(0, 1), (1, 2), (2, 3)])
COUPLINGS = np.random.default_rng(0).normal(size=(640, 3))


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    stand_in = jax.devices("cpu")[0]
    monkeypatch.delenv("WICKGRAPH_BACKEND", raising=False)
    monkeypatch.setattr(places, "_may_have_gpus", lambda: True)
    monkeypatch.setattr(places, "_gpus", lambda: [stand_in])
    monkeypatch.setattr(places._Process, "dropped", set())
    monkeypatch.setattr(trials._Process, "trials", Cache(1 << 20))
    monkeypatch.setattr(trials._Process, "notices", deque())
    monkeypatch.setattr(trials, "_SECONDS_BEFORE_A_BUILD", 0)
    monkeypatch.setattr(sharing, "_busy", {})
    monkeypatch.setattr(cpu_sweep, "chunking", lambda *_: (16, 2))
    monkeypatch.setattr(cpu_sweep, "probe_chunking", lambda *_: (16, 2))
    yield stand_in
    trials.wait_for_builds()


def rows_on_the_device(couplings=COUPLINGS):
    """After checking every answer of a batch."""
    before, result = counters["rows_on_devices"], CHAIN.evaluate(couplings, ["grad"])
    z = result.sign * np.exp(result.log_z)
    np.testing.assert_allclose(z, 16 * np.cosh(couplings).prod(axis=1), rtol=1e-12)
    np.testing.assert_allclose(result.grad, np.tanh(couplings), atol=1e-10)
    return counters["rows_on_devices"] - before


def built(couplings=COUPLINGS):
    rows_on_the_device(couplings)
    trials.wait_for_builds()


def slow_host(monkeypatch, seconds=0.05):
    run = Job.run
    monkeypatch.setattr(Job, "run", lambda *own: time.sleep(0 if places.uses_jax() else seconds) or run(*own))


def on_the_device(monkeypatch, change):
    run_chunk = device.run_chunk
    monkeypatch.setattr(device, "run_chunk", lambda *arguments: change(run_chunk(*arguments)))


def test_the_cpu_answers_while_the_program_is_built(monkeypatch):
    may_go_on, has_begun, executable = threading.Event(), threading.Event(), device.executable

    def held_up(*arguments):
        has_begun.set()
        may_go_on.wait(300)
        return executable(*arguments)

    monkeypatch.setattr(device, "executable", held_up)
    slow_host(monkeypatch)
    try:
        assert rows_on_the_device() == 0
        assert has_begun.wait(300)
        assert rows_on_the_device() == 0
    finally:
        may_go_on.set()
    trials.wait_for_builds()
    assert rows_on_the_device() > 0


def test_short_work_builds_nothing_until_it_adds_up(monkeypatch):
    builds = []
    monkeypatch.setattr(trials, "_build", lambda *_: builds.append(1))
    monkeypatch.setattr(trials, "_SECONDS_BEFORE_A_BUILD", 1e-3)
    monkeypatch.setattr(trials.workers, "core_count", lambda: 2)
    built()
    built()
    assert not builds
    for _ in range(20):
        built()
    assert builds == [1]


@pytest.mark.parametrize("couplings", [COUPLINGS, COUPLINGS * (1 + 0.2j)], ids=["probes", "twins"])
@pytest.mark.slow
def test_a_fast_device_earns_most_of_a_batch(monkeypatch, couplings):
    slow_host(monkeypatch, 0.2)
    built(couplings[:64])
    assert len(couplings) / 2 < rows_on_the_device(couplings) < len(couplings)


@pytest.mark.slow
def test_a_slow_device_earns_nothing_of_a_short_batch_and_little_of_a_long_one(monkeypatch):
    slow_host(monkeypatch, 0.02)
    on_the_device(monkeypatch, lambda run: time.sleep(0.5) or run)
    built()
    assert rows_on_the_device(COUPLINGS[:64]) == 0
    assert 0 < rows_on_the_device(np.tile(COUPLINGS, (4, 1))) < 2 * len(COUPLINGS)


def failing(error):
    def fail(_):
        raise error

    return fail


FAULTS = {
    "failed": failing(RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")),
    "ran out of memory": failing(jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")),
}
WRONG_ANSWERS = {
    "values": lambda run: run._replace(logs=run.logs + 1e-8),
    "signs": lambda run: run._replace(sign=-run.sign),
    "gradients": lambda run: run._replace(derivatives=run.derivatives * (1 + 1e-6)),
    "the last row": lambda run: run._replace(logs=np.r_[run.logs[:-1], run.logs[-1:] + 1]),
    "no numbers": lambda run: run._replace(logs=run.logs * np.nan),
}


@pytest.mark.parametrize("name", [*FAULTS, *WRONG_ANSWERS])
@pytest.mark.slow
def test_a_device_that_fails_its_first_rows_is_never_used(monkeypatch, gpu, name):
    on_the_device(monkeypatch, (FAULTS | WRONG_ANSWERS)[name])
    slow_host(monkeypatch, 0.01)
    with pytest.warns(UserWarning, match=name if name in FAULTS else "disagreed with the CPU") as caught:
        built()
        assert rows_on_the_device() == 0
    assert len(caught) == 1 and places.is_dropped(gpu) and places.backend_name() == "numba"


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_the_host_takes_over_the_chunk_of_a_device_that_fails_later(monkeypatch, gpu, name):
    slow_host(monkeypatch)
    built(COUPLINGS[:64])
    on_the_device(monkeypatch, FAULTS[name])
    with pytest.warns(UserWarning, match=name):
        assert rows_on_the_device() == 0
    assert places.is_dropped(gpu)


@pytest.mark.slow
def test_a_device_that_hangs_is_left_behind(monkeypatch):
    slow_host(monkeypatch)
    built(COUPLINGS[:64])
    may_go_on = threading.Event()
    monkeypatch.setattr(sharing, "_LEAST_PATIENCE_SECONDS", 0)
    on_the_device(monkeypatch, lambda run: may_go_on.wait(300) and run)
    try:
        with pytest.warns(UserWarning, match="did not answer") as caught:
            assert rows_on_the_device() == 0
        assert len(caught) == 1
    finally:
        may_go_on.set()


@pytest.mark.slow
def test_a_program_that_has_left_the_cache_is_built_again_in_the_background(monkeypatch, gpu):
    slow_host(monkeypatch)
    built(COUPLINGS[:64])
    monkeypatch.setattr(executables, "_programs", Cache(1 << 20))
    assert rows_on_the_device() == 0
    built(COUPLINGS[:64])
    assert rows_on_the_device() > 0 and not places.is_dropped(gpu)


@pytest.mark.slow
def test_the_caller_s_own_faults_and_limits_do_not_drop_a_device(monkeypatch, gpu):
    slow_host(monkeypatch)
    built(COUPLINGS[:64])
    with pytest.raises(ZeroDivisionError), wg.limits(progress=lambda done: 1 / int(done < 0.1)):
        rows_on_the_device()
    cancel = threading.Event()
    with pytest.raises(wg.LimitError), wg.limits(cancel=cancel, progress=lambda done: done > 0.1 and cancel.set()):
        rows_on_the_device()
    assert not places.is_dropped(gpu)


@pytest.mark.slow
def test_a_caller_may_change_its_rows_while_the_device_is_checked(monkeypatch, gpu):
    couplings, has_changed = COUPLINGS.copy(), threading.Event()
    build = trials._try_device
    monkeypatch.setattr(trials, "_try_device", lambda *own: has_changed.wait(300) and build(*own))
    rows_on_the_device(couplings)
    couplings += 1
    has_changed.set()
    trials.wait_for_builds()
    assert not places.is_dropped(gpu)


@pytest.mark.slow
def test_a_device_whose_rows_fail_their_check_sits_out_without_a_warning(monkeypatch, gpu):
    slow_host(monkeypatch, 0.01)
    on_the_device(monkeypatch, lambda run: run._replace(spread=run.spread + 1e-3))
    built()
    assert rows_on_the_device() == 0 and not places.is_dropped(gpu)


SQUARE, TORUS = (wg.Graph.lattice("square", (4, 4), periodic=periodic) for periodic in (False, True))
RING = [(0, 1), (1, 2), (2, 0)]
OTHER_WORK = {
    "a cold torus": lambda rows: wg.Ising(TORUS).evaluate(rows[:, :32], ["grad", "twisted"], beta=1.5).twisted,
    "dimers": lambda rows: wg.Dimer(SQUARE).evaluate(np.exp(3 * rows[:, :24]), ["grad"]).log_z,
    "signed weights": lambda rows: wg.Wick(SQUARE).evaluate(rows[:, :52], ["grad"]).log_z,
    "no weights": lambda rows: wg.Wick([(0, 1)]).evaluate(rows[:, :0]).log_z,
    "fields": lambda rows: wg.Ising(RING).evaluate(rows[:, :3], ["marginals"], fields=rows[:, 3:6]).marginals,
    "tables": lambda rows: wg.Tables(RING).evaluate(np.exp(rows[:, :12]) * np.tile([1, 0, 0, 1], 3), ["grad"]).grad,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_WORK)
def test_a_sound_device_passes_with_any_model(monkeypatch, gpu, name):
    rows = np.random.default_rng(1).normal(size=(200, 52))
    with places.on_host():
        expected = OTHER_WORK[name](rows)
    trials.prepare_devices(lambda: OTHER_WORK[name](rows))
    slow_host(monkeypatch)
    monkeypatch.setattr(trials, "updated", lambda _, measured: measured)
    before = counters["rows_on_devices"]
    for _ in ("the host is found to be slow", "the device helps"):
        np.testing.assert_allclose(OTHER_WORK[name](rows), expected, rtol=1e-7, atol=1e-7)
    assert not places.is_dropped(gpu) and counters["rows_on_devices"] > before


def test_a_platform_that_cannot_start_is_a_warning(monkeypatch):
    monkeypatch.setattr(places, "_gpus", lambda: failing(wg.WickgraphError("missing_device", "No driver."))(0))
    with pytest.warns(UserWarning, match="No driver"):
        assert rows_on_the_device() == 0


def test_a_sinter_worker_never_asks_for_the_gpu(monkeypatch):
    pytest.importorskip("sinter")
    monkeypatch.setattr(trials, "note_work", lambda *_: pytest.fail("asked"))
    decoder = wg.sinter.decoders()["wickgraph"].compile_decoder_for_dem(dem="error(0.2) D0 L0\nerror(0.1) D0")
    assert decoder.decode_shots_bit_packed(bit_packed_detection_event_data=np.ones((9, 1), "u1")).tolist() == [[1]] * 9


ENDS_DURING_A_BUILD = """
import jax, numpy as np, wickgraph as wg
from wickgraph.accuracy import trials
from wickgraph.kernel import places
places._may_have_gpus, places._gpus, trials._SECONDS_BEFORE_A_BUILD = lambda: True, jax.devices, 0
wg.Ising([(0, 1)]).evaluate(np.ones((9, 1)), ["grad"])
print(trials._Process.building.locked())
"""


@pytest.mark.slow
def test_a_process_may_end_during_a_build():
    assert run_python(ENDS_DURING_A_BUILD, WICKGRAPH_BACKEND="auto") == ["True"]
