"""The service under concurrency, overload and limits."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

import references as ref
from graphs import grid
from processes import run_without_network
from serving import WICKGRAPH, serve, wait_until
from wickgraph_service.api.listener import is_exposed
from wickgraph_service.client import Client

GRID = {"lattice": "square", "shape": [6, 6]}
ENDLESS = {"model": "ising", "graph": GRID, "weights": [-1] + [1] * 59, "beta": [1.0] * 20_000, "tolerance": 1e-15}


def heavy_queue(server):
    return server.metric('wickgraph_queue_depth{lane="heavy"}')


def test_concurrent_callers_share_calls_and_get_their_own_answers(server):
    rows = np.random.default_rng(0).choice([-1.0, 1.0], (200, 60))
    betas = [30 if number % 40 == 7 else 0.1 + number / 400 for number in range(200)]

    def call(number):
        weights = rows[number, : 59 if number % 40 == 9 else 60].tolist()
        return server.post(
            "/v1/evaluate", json={"model": "ising", "graph": GRID, "weights": weights, "beta": betas[number]}
        ).json()

    call(0)
    calls = server.metric("wickgraph_batch_rows_count")
    with ThreadPoolExecutor(32) as pool:
        replies = list(pool.map(call, range(200)))
    assert server.metric("wickgraph_batch_rows_count") - calls < 200
    for number, reply in enumerate(replies):
        if number % 40 == 9:
            assert reply["code"] == "wrong_weight_count"
        else:
            assert reply["log_z"] == [pytest.approx(ref.ising_log_z(grid(6), betas[number] * rows[number]), rel=1e-10)]


@pytest.mark.slow
def test_overload_deadlines_and_callers_that_leave(tmp_path):
    with serve(tmp_path, max_queue=1) as server, ThreadPoolExecutor() as pool:
        slow = pool.submit(server.post, "/v1/evaluate", json=ENDLESS | {"time_limit": 5})
        wait_until(lambda: heavy_queue(server) == 1)
        refused = server.post("/v1/evaluate", json=ENDLESS)
        assert refused.status_code == 429 and refused.headers["retry-after"] == "1"
        assert server.get("/v2/health/ready").is_success
        assert server.evaluate(model="ising", graph=GRID, weights=[0.1] * 60)["sign"] == [1]
        assert Client(server.url).Dimer(grid(6)).evaluate(outputs=["exact"]).exact == [6728]
        assert slow.result().json()["code"] == "time_limit"
        wait_until(lambda: heavy_queue(server) == 0, 20)  # its place stays taken until its thread has stopped

        with pytest.raises(httpx.ReadTimeout):
            server.post("/v1/evaluate", json=ENDLESS, timeout=2)
        wait_until(lambda: heavy_queue(server) == 0, 20)
        server.evaluate(model="dimer", graph=GRID, outputs=["exact"])
        done = server.metric("wickgraph_rows_in_high_precision_total")
        server.evaluate(model="dimer", graph=GRID, weights=[[1] * 60] * 100, outputs=["exact"])
        assert server.metric("wickgraph_rows_in_high_precision_total") == done


@pytest.mark.slow
def test_sigterm_finishes_the_requests_in_hand(tmp_path):
    with serve(tmp_path) as server, ThreadPoolExecutor() as pool:
        reply = pool.submit(server.evaluate, **ENDLESS | {"beta": [1.0] * 500})
        wait_until(lambda: heavy_queue(server) == 1)
        server.process.terminate()
        assert len(reply.result()["log_z"]) == 500
        server.process.wait(60)


def test_the_key_and_the_limits(tmp_path):
    limits = {
        "max_body_bytes": 5000,
        "max_degree": 4,
        "max_batch": 3,
        "max_genus": 0,
        "max_bits": 64,
        "max_seconds": 100,
    }
    with serve(tmp_path, api_key="secret", max_memory_bytes=10**9, **limits) as server:
        assert [server.get(path).status_code for path in ("/", "/v2/health/live", "/metrics", "/v2", "/v1/graphs")] == [
            200,
            200,
            401,
            401,
            401,
        ]
        assert server.get("/v2", headers={"Authorization": "Bearer wrong"}).status_code == 401
        server.headers.update({"Authorization": "Bearer secret", "X-Request-ID": "mine"})
        for body in (b" " * 6000, iter([b" " * 3000] * 2)):
            assert server.post("/v1/evaluate", content=body).status_code == 413
        for code, change in {
            "degree_limit": {"graph": {"edges": [[0, 1]] * 5}},
            "batch_limit": {"beta": [1] * 4},
            "genus_limit": {"graph": GRID | {"periodic": True}},
            "memory_limit": {"graph": GRID | {"shape": [1000, 1000]}},
            "precision_limit": {
                "graph": GRID | {"shape": [16, 16]},
                "weights": np.random.default_rng(2).choice([-1, 1], 480).tolist(),
                "beta": 40,
            },
        }.items():
            response = server.post("/v1/evaluate", json={"model": "ising", "graph": GRID, "weights": [1] * 60} | change)
            assert response.json()["code"] == code and response.headers["x-request-id"] == "mine"
        assert json.loads(server.log.read_text().splitlines()[-1])["request_id"] == "mine"


def test_hopeless_work_is_refused_before_it_starts(server):
    request = {"model": "dimer", "graph": {"lattice": "square", "shape": [12, 12], "periodic": True}, "count": 10**6}
    assert server.post("/v1/sample", json=request).json()["code"] in ("seconds_limit", "memory_limit")
    request = ENDLESS | {"pairs": [[0, 1]] * 3000, "outputs": ["correlations"]}
    assert server.post("/v1/evaluate", json=request).json()["code"] == "seconds_limit"


def test_the_warning_is_for_other_addresses_without_a_key():
    assert is_exposed("0.0.0.0", None) and not is_exposed("0.0.0.0", "key") and not is_exposed("::1", None)


@pytest.mark.slow
def test_ray_replicas_in_a_loopback_only_namespace(tmp_path):
    run_without_network(Path(__file__).with_name("ray_scenario.py"), tmp_path)


def test_replicas_ask_for_gpus_where_there_are_any():
    cluster = pytest.importorskip("wickgraph_service.scheduling.cluster")
    assert [cluster.replica_resources(gpus, 4).get("num_gpus") for gpus in (0, 1, 3, 8)] == [None, 0.25, 0.5, 1]


@pytest.mark.parametrize("platforms", ["cuda", "cuda,cpu"])
@pytest.mark.slow
def test_a_missing_gpu_stops_the_start_and_is_named(tmp_path, platforms):
    asked = {
        "JAX_PLATFORMS": platforms,
        "CUDA_VISIBLE_DEVICES": "",
        "WICKGRAPH_DATA_DIR": tmp_path,
    }
    run = subprocess.run([WICKGRAPH, "serve", "--port", "0"], env=os.environ | asked, capture_output=True, timeout=120)
    assert run.returncode == 1 and b"no device of the platform cuda" in run.stderr
