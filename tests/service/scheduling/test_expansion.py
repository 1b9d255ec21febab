"""No request freezes the server or passes its memory, whatever it stands for and however large it is."""

import sys
import time

import httpx
import numpy as np
import pytest

import expanding
import growing
from serving import serve, wait_until, watching
from wickgraph_service.operations import OPERATIONS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

LIMIT = 512
FROZEN_SECONDS = 4  # far above any load on the machine; the benchmark has the real figures
ROUNDS = [pytest.param(0, 1, marks=pytest.mark.slow), pytest.param(1, 4, marks=pytest.mark.long)]


def post_watched(server, route, what, limit=LIMIT, **body):
    """Give the reply's code, once the work has stopped."""
    with watching(server) as worst:
        started, response = time.monotonic(), server.post(route, **body)
        wait_until(lambda: server.metric("wickgraph_running") == 0)
    assert response.status_code < 500, what
    assert worst["mib"] < limit and worst["liveness"] < FROZEN_SECONDS, (what, worst)
    assert time.monotonic() - started < 3 + 2 * FROZEN_SECONDS, what
    return response.json().get("code")


@pytest.mark.parametrize(("seed", "rounds"), ROUNDS)
def test_any_reader_and_route_keeps_to_the_limit(tmp_path, seed, rounds):
    rng, codes = np.random.default_rng(seed), set()
    with serve(tmp_path, max_memory_bytes=LIMIT << 19, max_seconds=2) as server:
        for name in [*expanding.FILES, *expanding.REQUESTS] * rounds:
            for count in (int(10 ** rng.uniform(3.5, 5.5)), int(10 ** rng.uniform(5.5, 5.8 if "named" in name else 7))):
                route, body = expanding.bodies(name, count)
                codes.add(post_watched(server, route, (name, count), LIMIT // 2 + 48, content=body))
    assert {None, "memory_limit"} <= codes


def test_every_operation_has_a_request_to_grow(server):
    assert {name.partition(",")[0] for name in growing.REQUESTS} >= OPERATIONS.keys()
    for name in growing.REQUESTS:
        route, request = growing.request_of(name)
        assert (response := server.post(route, json=request)).is_success, (name, response.text)


@pytest.mark.parametrize(("seed", "rounds"), ROUNDS)
def test_any_size_of_any_operation_keeps_to_the_limits(tmp_path, seed, rounds):
    rng, cases, codes = np.random.default_rng(seed), list(growing.KNOWN_HARD), set()
    for name in list(growing.REQUESTS) * rounds:
        sizes = growing.sizes_of(name)
        cases += [
            (name, growing.grown(name, some, rng)) for some in [*([each] for each in sizes), sizes][len(sizes) == 1 :]
        ]
    with serve(tmp_path, max_memory_bytes=LIMIT << 20) as server:
        for name, sizes in cases:
            route, request = growing.request_of(name, **sizes)
            seconds = 3 if (name, sizes) in growing.KNOWN_HARD or rounds > 1 else 0.5
            codes.add(post_watched(server, route, (name, sizes), json=request | {"time_limit": seconds}))
        assert server.metric("wickgraph_workers_ended_total") > 0
    assert {None, "memory_limit", "time_limit"} <= codes


def test_reading_stops_when_its_caller_leaves(server):
    with pytest.raises(httpx.ReadTimeout):
        server.post("/v1/files", content=expanding.FILES["matrix"](4_000_000), timeout=2)
    wait_until(lambda: server.metric("wickgraph_running") == 0, 10)
