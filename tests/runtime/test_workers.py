import math
import os

import numpy as np
import pytest

import wickgraph as wg
from processes import run_python
from wickgraph.runtime import workers
from wickgraph.runtime.workers import cpu_quota

QUOTAS = {
    "version 2, in a parent": ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
    "version 1": ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
    "none": ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    "unreadable": ("nonsense", {}, math.inf),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_the_quota_of_a_container(name, tmp_path):
    groups, files, cores = QUOTAS[name]
    for path, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert cpu_quota(tmp_path) == cores


ONE_CORE = """
import os, _thread, numpy as np, wickgraph as wg
wg.Ising([(0, 1)]).evaluate(1)
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
_thread.start_new_thread = lambda *_: print("thread")
print(len(wg.Ising(wg.Graph.lattice("square", (20, 20))).evaluate(np.ones((500, 760))).log_z))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_one_allowed_core_starts_no_thread():
    assert run_python(ONE_CORE, WICKGRAPH_BACKEND="numba") == ["500"]


@pytest.mark.parametrize("threads", [1, 3])
def test_chunks_are_counted_in_order_and_can_be_stopped(threads):
    chunks, told = workers.chunks_of(range(10), 4), []
    with wg.limits(progress=told.append):
        assert workers.map_chunks(sum, chunks, threads) == [6, 22, 17]
        assert told == sorted(told) and len(set(told)) == 3 and told[-1] == 1
        workers.map_chunks(len, chunks, threads, done_by=lambda count: count / 2)
        assert told[-1] == 0.5
    with wg.limits(seconds=-1), pytest.raises(wg.LimitError):
        workers.map_chunks(sum, chunks, threads)


@pytest.mark.parametrize("row", [0, 700, 1499])
def test_threads_miss_no_bad_number_in_a_large_batch(monkeypatch, row):
    monkeypatch.setattr(workers, "core_count", lambda: 4)
    rows = np.zeros((1500, 3000))
    assert workers.all_finite(rows)
    rows[row, -1] = np.nan
    assert not workers.all_finite(rows)
