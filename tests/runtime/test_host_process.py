"""The library leaves its host process unharmed, and does not depend on that process's state."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import flint
import jax
import numpy as np
import pytest

import wickgraph as wg
from graphs import grid
from processes import run_python
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.stoppable import stoppable

C4 = [(0, 1), (1, 2), (2, 3), (3, 0)]


@pytest.mark.parametrize(
    "count", [pytest.param(200, marks=pytest.mark.slow), pytest.param(2000, marks=pytest.mark.long)]
)
def test_interrupts_at_random_moments(count):
    assert run_python(f"from runtime.interrupts import main; main({count})") == ["unharmed"]


@pytest.mark.parametrize(
    ("logs", "log_z"),
    [
        ([-720, -360, 0, -361], -720 + math.log1p(math.exp(-1))),
        ([-712, -705, -690, -700], -1402 + math.log1p(math.exp(-3))),
    ],
)
def test_subnormal_weights(backend, x64, logs, log_z):
    model, weights = wg.Dimer(C4), np.exp(logs)
    assert jax.jit(model.log_z)(weights) == pytest.approx(log_z, abs=1e-9)
    assert model.evaluate([weights] * 2).log_z == pytest.approx([log_z] * 2, abs=1e-9)


def test_threads_in_balls_leave_flints_precision_alone():
    model, signs = wg.Ising(grid(7)), np.random.default_rng(0).choice([-1, 1], 84)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda beta: model.evaluate(signs, beta=beta), range(20, 52)))
    assert flint.ctx.prec == 53 and all(result.precision != ["float64"] for result in results)


def test_a_helper_is_kept_until_a_call_is_stopped():
    first = stoppable(os.getpid)
    assert os.getpid() != first == stoppable(os.getpid)
    with wg.limits(memory_bytes=10), pytest.raises(wg.LimitError, match="Work needs"):
        stoppable(require_memory, 11, "Work")
    with wg.limits(seconds=0.2), pytest.raises(wg.LimitError, match="time limit"):
        stoppable(math.factorial, 10**8)
    with pytest.raises(ProcessLookupError):
        os.kill(first, 0)
    with pytest.raises(MemoryError):
        stoppable(os._exit, 1)
    assert stoppable(math.factorial, 4) == 24


def test_a_long_matching_can_be_cancelled():
    model, cancel = wg.Ising(wg.Graph.lattice("square", (500, 500))), threading.Event()
    threading.Timer(1.5, cancel.set).start()
    with wg.limits(cancel=cancel), pytest.raises(wg.LimitError, match="cancelled"):
        wg.ground_state(model, np.random.default_rng(0).normal(size=model.weight_count))


IN_A_STRANGE_PLACE = """
import math, os, wickgraph as wg
os.chdir(os.environ["PLACE"])
print(math.isclose(wg.Ising([(0, 1)]).evaluate(1).log_z[0], math.log(4 * math.cosh(1))))
"""


@pytest.mark.slow
def test_compiling_with_numba_disabled_beside_a_file_named_as_a_module(tmp_path):
    for name in ("struct", "pickle", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('this file was run')")
    environment = {"PLACE": tmp_path, "WICKGRAPH_CACHE_DIR": tmp_path, "NUMBA_DISABLE_JIT": "1"}
    assert run_python(IN_A_STRANGE_PLACE, **environment) == ["True"]


FORKS_AFTER_JIT = """
import multiprocessing, jax, wickgraph as wg
jax.jit(lambda x: x + 1)(1).block_until_ready()
def count(_):
    return round(2.718281828459045 ** wg.Ising([(0, 1)]).evaluate([[0], [0]]).log_z[0])
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(count, [0]).get(120))
"""


def test_a_fork_after_the_callers_own_jit():
    assert run_python(FORKS_AFTER_JIT, WICKGRAPH_BACKEND="jax") == ["4"]


WITHOUT_METIS = """
import sys
sys.modules["pymetis"] = None
import numpy as np, references as ref, wickgraph as wg
from graphs import grid, mesh
graph = mesh(300)
weights = np.random.default_rng(0).normal(size=wg.Wick(graph).weight_count) / 12
expected = np.linalg.slogdet(ref.h_matrix(graph, weights).toarray())[1] / 2
np.testing.assert_allclose(wg.Wick(graph).evaluate(weights).log_z, expected, atol=1e-9)
result = wg.Ising(grid(6)).evaluate(0, fields=0.5, method="auto")
np.testing.assert_allclose(result.log_z, 36 * np.log(2 * np.cosh(0.5)))
print(result.method, wg.Wick(graph).__host__.solver.reduction.network.plan.sizes.max() < 150)
"""


def test_without_metis():
    assert run_python(WITHOUT_METIS) == ["contraction", "True"]
