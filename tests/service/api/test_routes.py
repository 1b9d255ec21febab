import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from wickgraph.hosting import backend_name

TRIANGLE = {"edges": [[0, 1], [1, 2], [2, 0]]}
SQUARE = {"edges": [[0, 1], [1, 2], [2, 3], [3, 0]]}
ISING = {"model": "ising", "graph": TRIANGLE, "weights": [1, 2, 3]}


def test_published_cases(server, cases):
    for case in cases:
        reply = server.evaluate(**case["request"])
        for name, expected in case["expect"].items():
            if name in ("sign", "exact") or None in expected:
                assert reply[name] == expected, case["name"]
            else:
                np.testing.assert_allclose(
                    reply[name], expected, 1e-10, 1e-5 if name == "grad" else 1e-10, err_msg=case["name"]
                )


@pytest.mark.parametrize(
    ("name", "log_z"), [("20x20_uniform_seed1.txt", 395.3917398235381), ("FrustTriangleL6.tsv", 64.8426706037553)]
)
def test_an_uploaded_file(server, data, name, log_z):
    (read,) = server.post("/v1/files", content=(data / name).read_bytes()).json()["graphs"]
    assert server.evaluate(model="ising", graph=read["graph"], weights=read["weights"])["log_z"] == [
        pytest.approx(log_z, rel=1e-13)
    ]


def test_a_graph_is_registered_once_and_used_by_id(server):
    graph = server.post("/v1/graphs", json={"edges": [["a", "b"], ["b", 7], [7, "a"], ["a", "a"]]}).json()
    assert graph["vertices"] == ["a", "b", 7] and graph["genus"] == 0
    assert server.get(f"/v1/graphs/{graph['id']}").json() == graph
    signs = server.get(f"/v1/graphs/{graph['id']}/orientation").json()
    assert len(signs["edge_signs"]) == 4 and list(map(len, signs["triplet_signs"])) == [6, 1, 1]
    weights = list(range(1, 9))
    reply = server.evaluate(model="wick", graph=graph["id"], weights=weights, outputs=["exact", "grad"])
    assert reply["exact"] == [str(ref.wick_z(wg.Graph(graph["edges"], graph["vertices"], reply["rotation"]), weights))]
    server.evaluate(model="wick", graph=graph["id"], weights=weights)
    before = [server.metric(f"wickgraph_{name}_total") for name in ("orientations", "compiles")]
    server.evaluate(model="wick", graph=graph["id"], weights=[weights] * 50)
    assert before == [server.metric(f"wickgraph_{name}_total") for name in ("orientations", "compiles")]


def test_zeros_long_integers_and_complex_weights(server):
    reply = server.evaluate(model="dimer", graph=SQUARE, weights=[[1, 1, 1, -1], [1, 1, 1, 1]], outputs=["grad"])
    assert (reply["log_z"][0], reply["sign"], reply["grad"]) == (None, [0, 1], [None, [0.5] * 4])
    reply = server.evaluate(model="dimer", graph=SQUARE, weights=[10**3000 + 1, "1/3", 10**3000, 0], outputs=["exact"])
    assert reply["exact"] == ["1" + "0" * 2999 + "1" + "0" * 3000]
    reply = server.evaluate(
        model="dimer", graph=SQUARE, weights=[1, 0, 1, 1], weights_imag=[0, 1, 0, 0], outputs=["grad_z"]
    )
    assert reply["phase"] == [pytest.approx(np.pi / 4)] and "sign" not in reply
    np.testing.assert_allclose(reply["grad_z_imag"], [[0, 0, 0, 1]], atol=1e-12)
    assert server.evaluate(model="dimer", graph=SQUARE, log_weights=[900] * 4)["log_z"] == [
        pytest.approx(1800 + np.log(2))
    ]


@pytest.mark.parametrize(
    ("change", "status", "code", "text"),
    [
        ({"graph": {"edges": list(nx.complete_graph(5).edges)}, "weights": [1] * 10}, 422, "not_planar", "K5"),
        ({"weights": [1, 2]}, 422, "wrong_weight_count", "expected 3 numbers, got 2"),
        ({"weights": [1, float("nan"), 3]}, 422, "not_finite", "weights[1]"),
        ({"weights": [[1, 2, 3], [1, 2, float("inf")]]}, 422, "not_finite", "weights[1][2]"),
        ({"weights": {"a": 1}}, 422, "invalid_weights", "weights"),
        ({"graph": TRIANGLE | {"rotation": [[0, 2], [0, 1], [1, 1]]}}, 422, "invalid_rotation", "rotation[2]"),
        ({"graph": {"edges": [[0, 1.5]]}}, 422, "invalid_request", "graph.edges[0][1]"),
        ({"graph": "0" * 32}, 404, "unknown_graph", "POST /v1/graphs"),
        ({"graph": "../log"}, 404, "unknown_graph", "../log"),
        ({"wieghts": [1]}, 422, "unknown_field", "wieghts"),
        ({"graph": {"egdes": []}}, 422, "unknown_field", "graph.egdes"),
        ({"model": "wick", "beta": 2}, 422, "invalid_request", "beta"),
        ({"graph": {"lattice": "square", "shape": [10**6, 10**6]}}, 422, "edges_limit", "WICKGRAPH_MAX_EDGES"),
        ({"time_limit": 0}, 408, "time_limit", "time"),
    ],
)
def test_bad_requests_get_a_problem_document(server, change, status, code, text):
    response = server.post("/v1/evaluate", content=json.dumps(ISING | change))
    problem = response.json()
    assert (response.status_code, problem["code"], response.headers["content-type"]) == (
        status,
        code,
        "application/problem+json",
    )
    assert text in problem["detail"] and problem["error"] == problem["detail"]


def test_bodies_that_are_not_requests(server):
    for body, code in [
        (b"", "invalid_json"),
        (b"\xff{", "invalid_json"),
        (b"[1]", "invalid_request"),
        (b"[" * 10**5, "nesting_limit"),
    ]:
        assert server.post("/v1/evaluate", content=body).json()["code"] == code
    assert server.post("/v1/graphs", json={"edges": [["[" * 40, "b"]]}).is_success
    assert server.get("/v1/evaluate").json()["code"] == "method_not_allowed"


def test_every_documented_example_works_and_docs_are_offline(server):
    document = server.get("/openapi.json").json()
    for path, operations in document["paths"].items():
        if path.startswith("/v1/jobs"):  # a job's id cannot be known beforehand
            continue
        for method, operation in operations.items():
            values = {
                p["name"]: next(iter(p["examples"].values()))["value"]
                for p in operation.get("parameters", [])
                if p["in"] == "path"
            }
            body = None
            for content in operation.get("requestBody", {}).get("content", {}).values():
                schema = document["components"]["schemas"].get(content["schema"].get("$ref", "").split("/")[-1])
                body = json.dumps(schema["examples"][0]) if schema else content["example"]
            assert server.request(method, path.format(**values), content=body).is_success, path
            server.post("/v1/graphs", json=TRIANGLE)
    assert "https://" not in server.get("/docs").text


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(tmp_path):
    from serving import serve

    with serve(tmp_path, max_edges=60, max_batch=200, max_seconds=20) as server:
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{server.url}/openapi.json",
            "--checks",
            "not_a_server_error",
        ]
        run = subprocess.run(
            [*command, "--seed", "1", "--max-examples", "30"], cwd=tmp_path, capture_output=True, text=True, timeout=600
        )
        assert run.returncode == 0, run.stdout[-6000:]


def test_the_server_says_which_back_end_runs(server):
    assert server.get("/v2").json()["backend"] == backend_name()


def test_complex_marginals_with_evidence(server):
    square = {"edges": [[0, 1], [1, 2], [2, 3], [3, 0]]}
    request = {
        "model": "dimer",
        "graph": square,
        "weights": [1, 2, 3, "1+2j"],
        "given": {"0": 1},
        "outputs": ["marginals"],
    }
    (reply,) = server.post("/v1/evaluate-many", json={"requests": [request]}).json()["replies"]
    assert reply == server.evaluate(**request) and reply["marginals"] == [pytest.approx([1, 0, 1, 0])]
