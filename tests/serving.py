"""A real `wickgraph serve` process on a free loopback port."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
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


def start_job(server, route, request):
    response = server.post(route, json=request, headers={"Prefer": "respond-async"})
    assert response.status_code == 202, response.text
    return response.headers["location"]


def ended(server, job):
    return wait_until(lambda: (found := server.get(job).json())["state"] not in ("queued", "running") and found)


def descendants(pid):
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in map(int, children.read_text().split()):
                yield child
                yield from descendants(child)


def total_mib(pid):
    """The memory of a process and all below it. A page that they share counts once."""
    total = 0
    for each in (pid, *descendants(pid)):
        with suppress(OSError, IndexError):
            total += int(Path(f"/proc/{each}/smaps_rollup").read_text().split("Pss_Anon:")[1].split()[0])
    return total >> 10


@contextmanager
def watching(server, idle_mib=None):
    """Follow the MiB that a server adds and the time that its liveness takes. The dict has the worst of each."""
    worst, is_over, before = {"mib": 0, "liveness": 0.0}, threading.Event(), idle_mib or total_mib(server.process.pid)

    def follow_memory():
        while not is_over.wait(0.02):
            worst["mib"] = max(worst["mib"], total_mib(server.process.pid) - before)

    def follow_liveness():
        with httpx.Client(timeout=60) as own:
            while not is_over.wait(0.05):
                started = time.monotonic()
                own.get(f"{server.url}/v2/health/live").raise_for_status()
                worst["liveness"] = max(worst["liveness"], time.monotonic() - started)

    with ThreadPoolExecutor() as pool:
        followers = [pool.submit(follow_memory), pool.submit(follow_liveness)]
        try:
            yield worst
        finally:
            is_over.set()
            for follower in followers:
                follower.result()


def stalled(server, head=b"", body=b""):
    """A connection that has sent this, and then neither sends nor reads."""
    link = socket.socket()
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    link.settimeout(60)
    link.connect(("127.0.0.1", int(server.url.rpartition(":")[2])))
    with suppress(ConnectionError):
        link.sendall(head + body)
    return link


def head_of(route, length):
    return f"POST {route} HTTP/1.1\r\nHost: here\r\nContent-Length: {length}\r\n\r\n".encode()
