"""The file of jobs on a full disk, damaged or deleted, and what a restart keeps."""

import shutil
import subprocess
import sys

import pytest

from serving import ended, serve, stalled, start_job
from wickgraph_service.storage.jobs import JobStore, Outcome

REPLY = Outcome(200, b"x" * 300_000, {})
REQUEST = {"model": "dimer", "graph": {"lattice": "square", "shape": [4, 4]}}
ON_A_FULL_DISK = """
import shutil, sqlite3, sys
from contextlib import suppress
from pathlib import Path
from wickgraph_service.storage.jobs import JobStore, Outcome
folder, jobs = Path(sys.argv[1]), []
store = JobStore(folder, 99, 1 << 30, 60)
store.count()
with suppress(sqlite3.OperationalError):
    while True:
        store.finish((job := store.add("call", b"request", 60)).id, Outcome(200, b"x" * (9 << 20), {}))
        jobs.append(job)
with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
    while True:
        filler.write(b"x" * 4096)
assert len(jobs) == 3 and shutil.disk_usage(folder).free == 0
assert store.cancel(jobs[0].id).state == "done" and shutil.disk_usage(folder).free > 8 << 20
assert store.piece(jobs[2].id, 8) == b"x" * (1 << 20)
"""


def finished(store):
    store.finish((job := store.add("call", b"request", 60)).id, REPLY)
    return job.id


def test_a_full_disk_can_be_freed(tmp_path):
    small = [
        "unshare",
        "--mount",
        "--map-root-user",
        "sh",
        "-c",
        f'mount -t tmpfs -o size=36m none {tmp_path} && "$@"',
        "-",
    ]
    if not shutil.which("unshare") or subprocess.run([*small, "true"], capture_output=True).returncode:
        pytest.skip("needs mount namespaces")
    subprocess.run([*small, sys.executable, "-c", ON_A_FULL_DISK, tmp_path], check=True, timeout=120)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_file_that_is_damaged_further_in_is_left_alone(tmp_path, caplog, restarts):
    store, path = JobStore(tmp_path, 9, 1 << 20, 60), tmp_path / "jobs.sqlite3"
    finished(store)
    running = store.add("call", b"request", 60)
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 5 * 4096)
    before = path.read_bytes()
    store = JobStore(tmp_path, 9, 1 << 20, 60) if restarts else store
    assert store.piece(finished(store), 0) == REPLY.body and "will not outlive" in caplog.text
    assert restarts or (store.finish(running.id, REPLY) and store.get(running.id).state == "done")
    store.close()
    assert path.read_bytes() == before


def test_a_folder_that_is_deleted_comes_back_with_its_jobs(tmp_path):
    store = JobStore(folder := tmp_path / "data", 9, 1 << 20, 60)
    job, running = finished(store), store.add("call", b"request", 60)
    shutil.rmtree(folder)
    assert store.report({}) == {running.id}
    other = JobStore(folder, 9, 1 << 20, 60)
    assert other.piece(job, 0) == REPLY.body and other.adopt(60) is None


def test_only_a_job_that_ran_is_blamed_and_no_lock_is_left(tmp_path):
    store = JobStore(tmp_path, 9, 1 << 20, 60)
    jobs = [store.add("call", b"request", 60).id for _ in range(2)]
    for _ in range(3):
        store.report({jobs[0]: 0.5})
        store._presence.release()
        (tmp_path / "servers" / "of one without jobs.lock").touch()
        store = JobStore(tmp_path, 9, 1 << 20, 60)
        cuts = {job.id: job.cuts for job in iter(lambda store=store: store.adopt(60), None)}
    assert list(map(cuts.get, jobs)) == [3, 0] and len(list(tmp_path.glob("servers/*"))) == 1


def test_a_result_counts_as_seen_if_its_caller_closes_at_once(tmp_path):
    with serve(tmp_path, max_jobs=1) as server:
        for _ in range(10):
            job = start_job(server, "/v1/evaluate", REQUEST)
            while True:
                with stalled(server, f"GET {job}/result HTTP/1.1\r\nHost: here\r\n\r\n".encode()) as link:
                    reply = b""
                    while not reply.endswith(b"}"):
                        reply += link.recv(4096)
                if b"log_z" in reply:
                    break


@pytest.mark.slow
def test_a_job_keeps_the_inline_graph_that_it_names(tmp_path):
    request = {"model": "ising", "graph": {"edges": [["a", "b"], ["b", "c"]]}, "weights": [1, 2], "tolerance": 1e-15}
    with serve(tmp_path) as server:
        first = server.evaluate(**request)
        job = start_job(server, "/v1/evaluate", request | {"graph": first["graph_id"], "beta": [1.0] * 5000})
        server.process.kill()
    with serve(tmp_path) as server:
        assert ended(server, job)["result"]["log_z"] == first["log_z"] * 5000
