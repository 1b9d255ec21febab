"""The service on loopback: `python benchmarks/service.py [section ...]`. Every loop is bounded."""

import http.client
import itertools
import os
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson

from timing import report, run_sections, seconds

# isort: split
import references as ref
import wickgraph as wg
from graphs import grid, mesh
from serving import serve
from wickgraph.benchmark import side_by_side
from wickgraph_service.client import Client

SOAK_SECONDS = float(os.environ.get("SOAK_SECONDS", 600))


class Caller:
    """The standard library's client, which takes the least of the cores that it shares with the service."""

    def __init__(self, server):
        self.connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=120)

    def post(self, path, body):
        self.connection.request("POST", path, body if isinstance(body, bytes) else to_json(body))
        response = self.connection.getresponse()
        return response.status, orjson.loads(response.read())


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
        with tempfile.TemporaryDirectory() as directory, serve(directory, batching=setting) as server:
            report(setting, *_single_rows(server, rows, expected))


def binary():
    rows, local = np.random.default_rng(0).normal(size=(2048, 1984)), wg.Ising(grid(32))
    with tempfile.TemporaryDirectory() as directory, serve(directory) as server:
        remote = Client(server.url).Ising(local.graph)
        np.testing.assert_allclose(remote.evaluate(rows).log_z, local.evaluate(rows).log_z, rtol=1e-12)
        t = side_by_side({"local": lambda: local.evaluate(rows), "remote": lambda: remote.evaluate(rows)}, 3)
        report("2,048 rows on 32 x 32: share of the library's rate", f"{t['local'] / t['remote']:.0%}")


def _mixed_request(rng, fresh_seeds):
    """A path, a body, and the right ln Z or error code."""
    kind = rng.choice(["known", "cold", "new", "bad", "sample"], p=[0.7, 0.05, 0.1, 0.1, 0.05])
    graph = mesh(int(rng.integers(10, 20)), next(fresh_seeds)) if kind == "new" else grid(5)
    couplings = rng.choice([-30.0, 30.0], graph.edge_count) if kind == "cold" else rng.normal(size=graph.edge_count)
    body = {"model": "ising", "graph": {"edges": graph.edges}, "weights": couplings}
    if kind == "bad":
        return (
            kind,
            "/v1/evaluate",
            *[(body | {"weights": [1]}, "wrong_weight_count"), (b"{", "invalid_json")][rng.integers(2)],
        )
    if kind == "sample":
        return kind, "/v1/sample", body | {"count": 20}, None
    return kind, "/v1/evaluate", body, ref.ising_log_z(graph, couplings)


def soak():
    with tempfile.TemporaryDirectory() as directory, serve(directory, max_queue=8, cache_bytes=200 << 20) as server:
        end, fresh_seeds = time.monotonic() + SOAK_SECONDS, itertools.count()

        def call(seed):
            caller, rng, tally = Caller(server), np.random.default_rng(seed), Counter()
            for _ in range(100_000):
                if time.monotonic() > end:
                    break
                kind, path, body, expected = _mixed_request(rng, fresh_seeds)
                status, reply = caller.post(path, body)
                if status == 429:
                    is_right = True
                elif isinstance(expected, float):
                    is_right = status == 200 and abs(reply["log_z"][0] - expected) <= 1e-10 * expected
                else:
                    is_right = reply.get("code") == expected
                tally.update([status, "wrong" if not is_right else kind if status != 429 else "refused"])
                time.sleep(-time.monotonic() % 0.5)  # callers arrive together, which overloads the queues
            return tally

        with ThreadPoolExecutor(32) as pool:
            callers, memory, health = [pool.submit(call, seed) for seed in range(32)], [], []
            for _ in range(10):
                time.sleep(SOAK_SECONDS / 10)
                memory.append(f"{server.metric('process_resident_memory_bytes') / 2**20:.0f}")
                health.append(seconds(lambda: server.get("/v2/health/ready").raise_for_status())[0])
        total = sum((caller.result() for caller in callers), Counter())
        report("requests", dict(total))
        report("resident MiB at each tenth", *memory)
        report("slowest health check, ms", 1e3 * max(health))
        assert not total["wrong"]


if __name__ == "__main__":
    run_sections({f.__name__: f for f in (batching, binary, soak)})
