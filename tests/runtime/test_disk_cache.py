"""Machine code that is built ahead for a level of x86-64, and the pruning of old code."""

import os
import platform

import pytest

from processes import run_python
from wickgraph.runtime import disk_cache

COMPILES = """
from wickgraph.runtime import cache, disk_cache, machine_code
from wickgraph.kernel.cpu.functions import HYPERBOLIC
machine_code.function_of(HYPERBOLIC)
print(disk_cache.target().name, cache.counters["compiles"])
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 has levels")
def test_prebuilt_code_is_used_whatever_the_working_directory_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    level, count = run_python(
        COMPILES, WICKGRAPH_CACHE_DIR=tmp_path / "built", WICKGRAPH_PREBUILT_DIR=tmp_path / "none"
    )
    assert level in disk_cache.LEVELS and count == "1"
    found = run_python(COMPILES, WICKGRAPH_CACHE_DIR=tmp_path / "own", WICKGRAPH_PREBUILT_DIR=tmp_path / "built")
    assert found == [level, "0"]


def test_code_that_nobody_loads_is_pruned(tmp_path, monkeypatch):
    monkeypatch.setenv("WICKGRAPH_CACHE_DIR", str(tmp_path))
    for name in ("0" * 16, "1" * 16, "xla"):
        disk_cache.write(tmp_path / name / "code", b"code")
        os.utime(tmp_path / name, (0, 0))
    disk_cache.note_use(tmp_path / ("1" * 16) / "code")
    disk_cache.prune_code()
    assert sorted(os.listdir(tmp_path)) == ["1" * 16, "xla"]
