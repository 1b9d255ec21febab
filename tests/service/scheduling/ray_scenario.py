"""Two replicas, and the loss of one. Run only inside a network namespace that has nothing but loopback."""

import os
import signal
import socket
import sys
from pathlib import Path

import numpy as np

import references as ref
from graphs import grid
from growing import REQUESTS, request_of
from serving import descendants, ended, serve, start_job


def main():
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    with serve(sys.argv[1], "--replicas", "2") as server:

        def calls():
            return np.array(
                [server.metric(f'wickgraph_replica_calls_total{{replica="wickgraph-{n}"}}') for n in (0, 1)]
            )

        def check(length, betas):
            graph, before = grid(3, length), calls()
            reply = server.evaluate(
                model="ising", graph={"edges": graph.edges}, weights=[1] * graph.edge_count, beta=betas
            )
            expected = [ref.ising_log_z(graph, np.full(graph.edge_count, beta)) for beta in (betas[0], betas[-1])]
            np.testing.assert_allclose([reply["log_z"][0], reply["log_z"][len(betas) - 1]], expected)
            return (calls() - before).tolist()

        homes = [check(length, [0.3]) for length in range(2, 10)]
        assert homes == [check(length, [0.4]) for length in range(2, 10)] and [1, 0] in homes and [0, 1] in homes
        long_batch = np.linspace(0, 1, 90_000).tolist()
        assert check(8, long_batch) == [1, 1]
        assert (
            server.post("/v1/evaluate", json={"model": "ising", "graph": {"edges": [[0, 1]]}}).json()["code"]
            == "wrong_weight_count"
        )

        requests = [{"model": "dimer", "graph": {"edges": grid(2, length).edges}} for length in range(1, 6)]
        *replies, fault = server.post("/v1/evaluate-many", json={"requests": [*requests, {}]}).json()["replies"]
        np.testing.assert_allclose(np.exp([reply["log_z"][0] for reply in replies]), [1, 2, 3, 5, 8])
        assert fault["code"] == "invalid_request"

        split = {"model": "ising", "graph": {"edges": grid(3, 8).edges}, "weights": 1, "beta": long_batch}
        before, reply = calls(), server.evaluate(**split, method="auto")
        assert reply["method"] == "pfaffian" and len(reply["precision"]) == 90_000 and all(calls() > before)
        with serve(sys.argv[1]) as alone:
            for name in REQUESTS:
                route, request = request_of(name)
                there, here = (each.post(route, json=request).json() for each in (server, alone))
                assert there == here and "code" not in here, name

        def replicas():
            commands = {pid: Path(f"/proc/{pid}/cmdline") for pid in descendants(server.process.pid)}
            return [pid for pid, path in commands.items() if path.read_bytes().startswith(b"ray::ServeReplica")]

        assert len(replicas()) == 2
        os.kill(replicas()[0], signal.SIGKILL)
        assert all(sum(check(length, [0.5])) == 1 for length in range(2, 10))
        assert sum(check(8, long_batch)) == 2

        job = start_job(server, "/v1/evaluate", split | {"beta": [1.0] * 200, "tolerance": 1e-15})
        for pid in replicas():
            os.kill(pid, signal.SIGKILL)
        assert ended(server, job)["state"] == "done"


if __name__ == "__main__":
    main()
