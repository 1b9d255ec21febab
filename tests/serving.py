"""A real `wickgraph serve` process on a free loopback port."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

WICKGRAPH = str(Path(sys.executable).with_name("wickgraph"))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


class Server(httpx.Client):
    def metric(self, name):
        return sum(float(line.split()[-1]) for line in self.get("/metrics").text.splitlines() if line.startswith(name))

    def evaluate(self, **request):
        response = self.post("/v1/evaluate", json=request)
        assert response.status_code == 200, response.text
        return response.json()


@contextmanager
def serve(directory, *arguments, command=(WICKGRAPH,), **settings):
    log = Path(directory) / f"log-{time.monotonic_ns()}"
    environment = {name: value for name, value in os.environ.items() if name != "WICKGRAPH_API_KEY"}
    environment |= {
        f"WICKGRAPH_{name.upper()}": str(value) for name, value in {"data_dir": directory, **settings}.items()
    }
    with log.open("w") as output:
        process = subprocess.Popen([*command, "serve", "--port", "0", *arguments], env=environment, stderr=output)

    def listening():
        assert process.poll() is None, log.read_text()
        return re.search(r'"url": "(.*?)"', log.read_text())

    try:
        url = wait_until(listening)[1]
        with Server(base_url=url, timeout=300, limits=httpx.Limits(max_connections=None)) as server:
            server.url, server.process, server.log = url, process, log
            wait_until(lambda: server.get("/v2/health/ready").is_success)
            yield server
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
