"""The service on loopback: `python benchmarks/service.py [section ...]`. Every loop is bounded."""

import functools
import http.client
import itertools
import os
import signal
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import orjson

from timing import report, run_sections, seconds

# isort: split
import references as ref
import wickgraph as wg
from expanding import FILES, REQUESTS, bodies
from graphs import grid, mesh
from growing import KNOWN_HARD, request_of
from serving import WICKGRAPH, head_of, serve, stalled, total_mib, wait_until, watching
from wickgraph.benchmark.batches import side_by_side
from wickgraph_service.client import Client

SOAK_SECONDS = float(os.environ.get("SOAK_SECONDS", 600))


class Caller:
    """The standard library's client, which takes the least of the cores that it shares with the service."""

    def __init__(self, server):
        self.url = server.url
        self.address = server.url.removeprefix("http://")
        self.connection = http.client.HTTPConnection(self.address, timeout=120)

    def request(self, method, path, body=None, headers=None):
        """It asks again while the service restarts."""
        for _ in range(300):
            with suppress(ConnectionError, http.client.HTTPException):
                with suppress(BrokenPipeError, ConnectionResetError):  # a large body is refused before it is all sent
                    self.connection.request(method, path, body, headers or {})
                response = self.connection.getresponse()
                if (reply := orjson.loads(response.read())).get("code") != "not_ready":
                    return response.status, reply
            self.connection.close()
            time.sleep(0.2)
        raise TimeoutError("The service did not come back.")

    def post(self, path, body, headers=None):
        return self.request("POST", path, body if isinstance(body, bytes) else to_json(body), headers)

    def abandon(self, path, body, after):
        connection = http.client.HTTPConnection(self.address, timeout=120)
        with suppress(ConnectionError):
            connection.request("POST", path, to_json(body))
        time.sleep(after)
        connection.close()

    def through_a_job(self, path, body):
        status, job = self.post(path, body, {"Prefer": "respond-async"})
        self.had_a_job = status == 202
        if not self.had_a_job:
            return status, job
        while job["state"] in ("queued", "running") or not job.keys() & {"result", "problem"}:
            time.sleep(0.1)
            status, job = self.request("GET", f"/v1/jobs/{job['id']}")
            assert status == 200, "a job was lost"
        self.request("DELETE", f"/v1/jobs/{job['id']}")
        return (200, job["result"]) if "result" in job else (job["problem"]["status"], job["problem"])


@contextmanager
def started(**settings):
    with tempfile.TemporaryDirectory() as directory, serve(directory, **settings) as server:
        yield server


def lattice(side, periodic=False):
    return {"lattice": "square", "shape": [side, side], "periodic": periodic}


def hard_ground_state(seed=0):
    return {"model": "ising", "graph": lattice(100, True), "weights": np.random.default_rng(seed).normal(size=20_000)}


def to_json(body):
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


def _single_rows(server, rows, expected):
    graph_id = server.post("/v1/graphs", json={"edges": grid(32).edges}).json()["id"]
    bodies = [to_json({"model": "ising", "graph": graph_id, "weights": row}) for row in rows]

    def call(number):
        caller = Caller(server)
        timed = [seconds(lambda: caller.post("/v1/evaluate", bodies[number])) for _ in range(60)]
        np.testing.assert_allclose([reply["log_z"][0] for _, (_, reply) in timed], expected[number], rtol=1e-12)
        return [elapsed for elapsed, _ in timed]

    with ThreadPoolExecutor(32) as pool:
        list(pool.map(call, range(32)))
        elapsed, latencies = seconds(lambda: np.ravel(list(pool.map(call, range(32)))))
    return len(latencies) / elapsed, *(1e3 * np.percentile(latencies, [50, 99]))


def batching():
    rows = np.random.default_rng(0).normal(size=(32, 1984))
    expected = wg.Ising(grid(32)).evaluate(rows).log_z
    report("batching", "requests / s", "p50 ms", "p99 ms")
    for setting in ("on", "off"):
        with started(batching=setting) as server:
            report(setting, *_single_rows(server, rows, expected))


def fixed_cost():
    request = {"model": "ising", "graph": {"edges": [[0, 1], [1, 2], [2, 0]]}, "weights": [0.1, 0.2, 0.3]}
    with started() as server:
        caller = Caller(server)
        for name in ("inline", "by id"):
            timed = [seconds(lambda: caller.post("/v1/evaluate", request)) for _ in range(1000)]
            report(f"a triangle {name}, ms", 1e3 * np.median([elapsed for elapsed, _ in timed]))
            request["graph"] = timed[0][1][1]["graph_id"]


def binary():
    rows, local = np.random.default_rng(0).normal(size=(2048, 1984)), wg.Ising(grid(32))
    with started() as server:
        remote = Client(server.url).Ising(local.graph)
        np.testing.assert_allclose(remote.evaluate(rows).log_z, local.evaluate(rows).log_z, rtol=1e-12)
        t = side_by_side({"local": lambda: local.evaluate(rows), "remote": lambda: remote.evaluate(rows)}, 3)
        report("2,048 rows on 32 x 32: share of the library's rate", f"{t['local'] / t['remote']:.0%}")


def deadlines():
    rng, path = np.random.default_rng(0), lambda count: {"edges": np.c_[: count - 1, 1:count].copy()}
    with_fields = {"graph": lattice(128), "weights": rng.normal(size=32512), "fields": rng.normal(size=128**2)}
    cases = {
        "fit on a path of 100,000": ("fit", {"model": "ising", "graph": path(100_000), "moments": [0.3] * 99_999}),
        "evaluate on a new path": ("evaluate", {"model": "ising", "graph": path(100_001), "weights": 0.3}),
        "bound on 128 x 128 with fields": ("bound", with_fields),
        "ground state of a Gaussian 100 x 100 torus": ("ground-state", hard_ground_state()),
    }
    report("with time_limit 2", "seconds", "status")
    with started() as server, ThreadPoolExecutor(6) as pool:
        for name, (route, body) in cases.items():
            elapsed, (status, _) = seconds(
                lambda r=route, b=body: Caller(server).post(f"/v1/{r}", b | {"time_limit": 2})
            )
            report(name, elapsed, status)
            wait_until(lambda: server.metric("wickgraph_running") == 0)
        list(pool.map(lambda seed: Caller(server).abandon("/v1/ground-state", hard_ground_state(seed), 8), range(6)))
        idle = seconds(lambda: wait_until(lambda: server.metric("wickgraph_running") == 0))[0]
        report("idle again after six callers have left", idle, "")


def fairness():
    weights = np.random.default_rng(0).choice([-1, 1], 8064)
    cold = {"model": "ising", "graph": lattice(64), "weights": weights, "beta": np.linspace(20, 40, 500)}
    short = {"model": "ising", "graph": {"edges": [[0, 1], [1, 2], [2, 0]]}, "weights": 1}
    with started() as server:
        for _ in range(6):
            Caller(server).post("/v1/evaluate", cold, {"Prefer": "respond-async"})
        wait_until(lambda: server.metric('wickgraph_running{lane="heavy"}') == 6)
        times = [seconds(lambda: Caller(server).post("/v1/sample", short))[0] for _ in range(20)]
        assert server.metric('wickgraph_running{lane="heavy"}') == 6
        report("a triangle's sample beside six cold sweeps: median and slowest, s", np.median(times), max(times))


def _watched(server, path, bodies):
    """Send them at once. Returns their statuses, the slowest liveness check, and the MiB added at the peak."""
    with watching(server) as worst, ThreadPoolExecutor(len(bodies)) as pool:
        statuses = {status for status, _ in pool.map(lambda body: Caller(server).post(path, body), bodies)}
    return statuses, worst["liveness"], worst["mib"]


def memory():
    def refused(mebibytes):
        return b'{"model": "ising", "graph": {"edges": [[0, 1]]}, "weights": [' + b"0.5," * (mebibytes << 18) + b"1]}"

    large = [{"model": "ising", "graph": lattice(150 + n), "weights": 0.3, "outputs": ["grad"]} for n in range(6)]
    cases = {
        "six large grids, limit 256 MiB": ({"max_memory_bytes": 256 << 20}, large),
        "three refused bodies of 59 MiB": ({}, [refused(59)] * 3),
        "three refused bodies of 250 MiB": ({}, [refused(250)] * 3),
    }
    report("at once", "statuses", "slowest liveness, s", "MiB added at the peak", "afterwards")
    for name, (settings, sent) in cases.items():
        with started(**settings) as server:
            before, watched = total_mib(server.process.pid), _watched(server, "/v1/evaluate", sent)
            time.sleep(2)
            report(name, *watched, total_mib(server.process.pid) - before)


def expansion():
    """Each body stands for 15 million parts."""
    with started(max_memory_bytes=512 << 20) as server:
        slowest, watched = (0, ""), []
        for name in (name for name in (*FILES, *REQUESTS) if name not in ("named edges", "blanks")):
            route, body = bodies(name, 15 * 10**6)
            elapsed, (statuses, *worst) = seconds(lambda r=route, b=body: _watched(server, r, [b]))
            assert statuses == {422}, name
            slowest, watched = max(slowest, (elapsed, name)), [*watched, worst]
        report("refused bodies", len(watched), "slowest, s", *slowest)
        report("slowest liveness in s, and MiB added at the peak", *np.max(watched, axis=0))


def hard_requests():
    report("with a limit of 512 MiB and time_limit 5", "seconds", "status", "slowest liveness, s", "MiB added")
    with started(max_memory_bytes=512 << 20) as server:
        for name, sizes in KNOWN_HARD:
            route, body = request_of(name, **sizes)
            elapsed, watched = seconds(lambda r=route, b=body: _watched(server, r, [b | {"time_limit": 5}]))
            report(f"{name} {sizes}", elapsed, *watched)


def command():
    with tempfile.TemporaryDirectory() as directory:
        path, edges = Path(directory) / "model.txt", grid(1001).edge_indices
        np.savetxt(path, np.c_[edges, np.random.default_rng(0).normal(size=len(edges))], "%d %d %.6f")
        report(f"reading {len(edges):,} edges, s", seconds(lambda: wg.read(path))[0])
        edges = wg.Graph.lattice("square", (100, 100), periodic=True).edge_indices
        np.savetxt(path, np.c_[edges, hard_ground_state()["weights"]], "%d %d %.6f")
        for name, *options in (["eval", "--beta", "1:9:5000"], ["ground-state"]):
            with subprocess.Popen([WICKGRAPH, name, path, *options], stdout=subprocess.PIPE) as process:
                time.sleep(8)
                process.send_signal(signal.SIGINT)
                report(f"{name} on a torus ends after Ctrl-C, s", seconds(process.communicate)[0], process.returncode)


_SOAK_MIX = {"known": 0.57, "potts": 0.05, "cold": 0.05, "new": 0.1, "bad": 0.1, "sample": 0.05, "job": 0.05}
_SOAK_MIX |= {
    "abandoned": 0.005,
    "oversized": 0.005,
    "expanding": 0.015,
    "hard": 0.002,
    "stalled": 0.002,
    "unread": 0.001,
}
_EXPANDING = ("a far detector", "a far observable", "sparse6", "int8 matrix", "printed tuples", "far cells")
_RESTARTS = 6


@functools.cache
def _expanding(name):
    return bodies(name, 15 * 10**6 if name != "printed tuples" else 900_000)


def _mixed_request(caller, kind, rng, fresh_seeds):
    """The status, the reply, and the right ln Z or error code."""
    graph = mesh(int(rng.integers(10, 20)), next(fresh_seeds)) if kind == "new" else grid(5)
    couplings = rng.choice([-30.0, 30.0], graph.edge_count) if kind == "cold" else rng.normal(size=graph.edge_count)
    body = {"model": "ising", "graph": {"edges": graph.edges}, "weights": couplings}
    if kind == "bad":
        bad, code = [(body | {"weights": [1]}, "wrong_weight_count"), (b"{", "invalid_json")][rng.integers(2)]
        return *caller.post("/v1/evaluate", bad), code
    if kind == "potts":  # two states are spins with half the couplings
        body |= {"model": "potts", "states": 2, "weights": 2 * couplings, "method": "mps", "tolerance": 1e-11}
        return *caller.post("/v1/evaluate", body), ref.ising_log_z(graph, couplings) + float(couplings.sum())
    if kind == "sample":
        return *caller.post("/v1/sample", body | {"count": 20}), None
    if kind == "oversized":
        millions, code = [(2, "wrong_weight_count"), (5, "body_limit")][rng.integers(2)]
        reply = caller.post("/v1/evaluate", body | {"weights": np.full(millions * 10**6, 0.5)})
        caller.connection.close()
        return *reply, code
    if kind == "expanding":
        name = rng.choice(_EXPANDING)
        return *caller.post(*_expanding(name)), "invalid_file" if name == "far cells" else "memory_limit"
    if kind == "hard":
        name, sizes = KNOWN_HARD[rng.integers(len(KNOWN_HARD))]
        route, hard = request_of(name, **sizes)
        status, reply = caller.post(route, hard | {"time_limit": 2})
        return status, reply, reply.get("code") if reply.get("code", "_limit").endswith("_limit") else "a limit"
    if kind in ("stalled", "unread"):
        unread = to_json({"model": "ising", "graph": {"edges": [[0, 1]]}, "weights": 1, "beta": np.full(500_000, 0.3)})
        with suppress(OSError), stalled(caller, head_of("/v1/evaluate", len(unread) + (kind == "stalled")), unread):
            time.sleep(5)
    if kind == "abandoned":
        caller.abandon("/v1/evaluate", hard_ground_state() | {"beta": np.linspace(1, 9, 200)}, rng.uniform(0, 1))
    if kind == "job" and rng.random() < 0.5:  # by the id of a graph that is not stored
        body["graph"] = caller.post("/v1/evaluate", body)[1].get("graph_id", body["graph"])
        status, reply = caller.through_a_job("/v1/evaluate", body)
        was_forgotten = reply.get("code") == "unknown_graph" and not caller.had_a_job  # a restart came in between
        return status, reply, "unknown_graph" if was_forgotten else ref.ising_log_z(graph, couplings)
    send = caller.through_a_job if kind == "job" else caller.post
    return *send("/v1/evaluate", body), ref.ising_log_z(graph, couplings)


def _soak_caller(server, seed, end, fresh_seeds):
    caller, rng, tally = Caller(server), np.random.default_rng(seed), Counter()
    for _ in range(100_000):
        if time.monotonic() > end:
            break
        kind = str(rng.choice(list(_SOAK_MIX), p=list(_SOAK_MIX.values())))
        status, reply, expected = _mixed_request(caller, kind, rng, fresh_seeds)
        if status == 429:
            is_right = True
        elif isinstance(expected, float):
            is_right = status == 200 and abs(reply["log_z"][0] - expected) <= 1e-10 * expected
        else:
            is_right = reply.get("code") == expected
        tally.update(
            [status, f"wrong {kind}: {reply.get('code')}" if not is_right else kind if status != 429 else "refused"]
        )
        time.sleep(-time.monotonic() % 0.5)  # callers arrive together, which overloads the queues
    return tally


def soak():
    """The service is stopped and started again on the same port and folder, by SIGKILL and SIGTERM in turn."""
    limit, port, callers, lives = 512, "0", [], []
    settings = {"max_queue": 8, "max_memory_bytes": limit << 20, "max_body_bytes": 16 << 20}
    list(map(_expanding, _EXPANDING))
    end, fresh_seeds = time.monotonic() + SOAK_SECONDS, itertools.count()
    with tempfile.TemporaryDirectory() as directory, ThreadPoolExecutor(32) as pool:
        for life in range(_RESTARTS + 1):
            with serve(directory, "--port", port, **settings) as server:
                if life == 0:
                    port, idle = server.url.rpartition(":")[2], total_mib(server.process.pid)
                    callers = [pool.submit(_soak_caller, server, seed, end, fresh_seeds) for seed in range(32)]
                with watching(server, idle) as worst:
                    time.sleep(max(end - time.monotonic(), 0) / (_RESTARTS + 1 - life))
                    if life == _RESTARTS:
                        total = sum((caller.result() for caller in callers), Counter())
                lives.append(worst)
                if life % 2 == 0:
                    server.process.kill()
    added, slowest = [each["mib"] for each in lives], max(each["liveness"] for each in lives)
    report("requests", dict(total))
    report(f"MiB added to {idle} at the peak of each life, in all processes", *added, "limit", limit)
    report("slowest liveness, ms", 1e3 * slowest)
    assert not any(str(kind).startswith(("wrong", "5")) for kind in total) and max(added) <= limit and slowest < 1


if __name__ == "__main__":
    run_sections(
        {
            f.__name__: f
            for f in (
                batching,
                fixed_cost,
                binary,
                deadlines,
                fairness,
                memory,
                expansion,
                hard_requests,
                command,
                soak,
            )
        }
    )
