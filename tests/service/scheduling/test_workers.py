"""A worker is ended whatever it is doing, and nothing outlives the server."""

import os
import re
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import wickgraph as wg
from serving import descendants, serve, start_job, wait_until
from wickgraph_service.scheduling.workers import Workers
from wickgraph_service.settings import Settings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems have no workers")

ENDLESS_MATCH = "(a+)+b", "a" * 99  # it holds the GIL
ENDLESS = {"model": "ising", "graph": {"lattice": "square", "shape": [6, 6]}, "weights": 1, "tolerance": 1e-15}


@pytest.fixture(scope="module")
def workers():
    own = Workers(Settings(max_memory_bytes=256 << 20))
    yield own
    own.close()


def has_gone(pid):
    return not Path(f"/proc/{pid}").exists() or "Z" in Path(f"/proc/{pid}/stat").read_text().split()[2]


def test_work_without_checkpoints_is_ended(workers):
    pid, cancel = workers.call(os.getpid), threading.Event()
    assert workers.call(os.getpid) == pid != os.getpid()
    with wg.limits(seconds=0.1), pytest.raises(wg.LimitError, match="time limit"):
        workers.call(re.match, *ENDLESS_MATCH)
    wait_until(lambda: has_gone(pid), 10)
    threading.Timer(0.5, cancel.set).start()
    with wg.limits(cancel=cancel), pytest.raises(wg.LimitError, match="cancelled"):
        workers.call(re.match, *ENDLESS_MATCH)


def test_memory_that_was_never_declared_is_capped(workers):
    workers.note_rest()
    assert workers.call(np.full, 5 << 20, 2.0).sum() == 10 << 20
    with pytest.raises(wg.LimitError, match="limit of 256 MiB"):
        workers.call(np.ones, 1 << 28)


def test_faults_and_deaths_leave_the_others_working(workers):
    with pytest.raises(RuntimeError, match="ValueError"):
        workers.call(int, "no number")
    with pytest.raises(MemoryError):
        workers.call(os._exit, 1)
    os.killpg(workers.call(os.getppid), signal.SIGKILL)
    wait_until(lambda: all(worker.has_news(0) for worker in workers._idle))
    assert workers.call(abs, -2) == 2


def test_one_worker_owns_the_devices(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    workers = Workers(Settings())
    try:
        asked = [workers.call(os.getenv, "WICKGRAPH_BACKEND", wants_devices=wants) for wants in (False, True, False)]
        owner = workers._take(None, True)
        asked.append(workers.call(os.getenv, "WICKGRAPH_BACKEND", wants_devices=True))
        assert owner.owns_devices and asked == ["numba", "jax", "numba", "numba"]
    finally:
        workers.close()


def test_no_process_outlives_a_killed_server(tmp_path):
    with serve(tmp_path) as server:
        start_job(server, "/v1/evaluate", ENDLESS | {"beta": [1.0] * 20_000})
        wait_until(lambda: server.metric("wickgraph_running") == 1)
        others = list(descendants(server.process.pid))
        server.process.kill()
        assert len(others) >= 2 and wait_until(lambda: all(map(has_gone, others)), 10)
