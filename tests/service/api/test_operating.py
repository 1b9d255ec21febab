"""What an operator meets: callers who stall, keys, logs, traces, and a client that is generated from the document."""

import http.server
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pytest

from serving import head_of, serve, stalled, wait_until, watching
from wickgraph_service import health
from wickgraph_service.settings import Settings

REQUEST = {"model": "ising", "graph": {"edges": [[0, 1]]}, "weights": 1}
MANY_ROWS = REQUEST | {"beta": [0.123] * 10**6, "outputs": ["grad"]}


def lines_of(server):
    return list(map(json.loads, server.log.read_text().splitlines()))


@pytest.mark.slow
def test_a_silent_connection_is_closed(tmp_path):
    with serve(tmp_path, idle_seconds=0.5) as server:
        links = [stalled(server, head) for head in (b"", b"POST /v1/eval", head_of("/v1/evaluate", 99) + b"{")]
        assert [link.recv(12) for link in links] == [b"", b"", b"HTTP/1.1 408"]


@pytest.mark.slow
def test_stalled_uploads_keep_nobody_waiting(tmp_path):
    with serve(tmp_path, max_memory_bytes=512 << 20, idle_seconds=600) as server, watching(server) as worst:
        links = [stalled(server, head_of("/v1/evaluate", 256 << 20), b" " * (20 << 20)) for _ in range(3)]
        links += [stalled(server, head_of("/v1/evaluate", 99), b"{") for _ in range(300)]
        assert server.evaluate(**REQUEST)["sign"] == [1]
        assert len(server.evaluate(**MANY_ROWS)["log_z"]) == 10**6
    assert worst["mib"] < 512 and server.process.returncode == -15 and len(links) == 303


@pytest.mark.slow
def test_replies_that_nobody_reads_are_counted_and_make_way(tmp_path):
    body = json.dumps(MANY_ROWS, separators=(",", ":")).encode()
    with serve(tmp_path, max_memory_bytes=512 << 20, idle_seconds=600) as server, watching(server) as worst:
        links = [stalled(server, head_of("/v1/evaluate", len(body)), body) for _ in range(8)]
        wait_until(lambda: server.metric('wickgraph_reserved_bytes{pool="replies"}') > 50e6)
        assert len(server.evaluate(**MANY_ROWS)["log_z"]) == 10**6
    assert worst["mib"] < 512 and server.process.returncode == -15 and len(links) == 8


def test_keys_docs_and_logs(tmp_path, monkeypatch):
    with serve(tmp_path, api_key="old", api_keys="new, newer") as server:
        for key, status in {"old": 200, "new": 200, "newer": 200, "new, newer": 401, "ne": 401}.items():
            assert server.get("/v2", headers={"Authorization": f"Bearer {key}"}).status_code == status
        needed = re.findall(r"""["'](/[\w./-]+\.(?:js|css|json))["']""", server.get("/docs").raise_for_status().text)
        assert len(needed) == 3 and all(server.get(path).is_success for path in needed)

        server.headers["Authorization"] = "Bearer new"
        graph_id = server.evaluate(**REQUEST, beta=[1, 2])["graph_id"]
        server.post("/v1/sample", json=REQUEST | {"weights": [1, 2]})
        server.evaluate(model="dimer", graph={"edges": [[0, 1], [1, 0]]})  # the library warns of it
        wait_until(lambda: lines_of(server)[-1].get("model") == "dimer")
        good, bad = (line for line in lines_of(server) if line.get("model") == "ising")
        assert good.items() >= {"level": "info", "graph_id": graph_id, "rows": 2, "status": 200}.items()
        assert (bad["level"], bad["code"]) == ("warning", "wrong_weight_count")

        monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
        monkeypatch.setenv("WICKGRAPH_PORT", server.url.rpartition(":")[2])
        assert health.is_ready()
    assert not health.is_ready()


def test_a_warning_is_a_line_of_json():
    script = "import numpy, wickgraph_service.logs as logs; logs.write_json_lines(); numpy.log([0.0])"
    line = json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60).stderr)
    assert line["level"] == "warning" and "divide by zero" in line["message"]


def test_the_link_that_kubernetes_sets_is_no_port(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_PORT", "tcp://127.0.0.1:80")
    assert Settings().port == 8000


@pytest.mark.slow
def test_a_trace_follows_its_parent(tmp_path, monkeypatch):
    protocol = pytest.importorskip("opentelemetry.proto.collector.trace.v1.trace_service_pb2")
    spans, trace, parent = [], "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"

    class Collector(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            export = protocol.ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["Content-Length"])))
            spans.extend(export.resource_spans[0].scope_spans[0].spans)
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Collector) as collector:
        threading.Thread(target=collector.serve_forever, daemon=True).start()
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{collector.server_port}")
        with serve(tmp_path) as server:
            httpx.post(f"{server.url}/v1/evaluate", json=REQUEST, headers={"traceparent": f"00-{trace}-{parent}-01"})
        collector.shutdown()
    (span,) = (each for each in spans if each.name == "POST /v1/evaluate")
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (trace, parent)
    assert {each.key: each.value.string_value for each in span.attributes}["wickgraph.model"] == "ising"
    assert trace in {line.get("trace_id") for line in lines_of(server)}


@pytest.mark.slow
def test_a_generated_client_has_every_route(server, tmp_path):
    pytest.importorskip("openapi_python_client")
    (tmp_path / "openapi.json").write_text((document := server.get("/openapi.json")).text)
    tools = Path(sys.executable).parent
    options = "--path=openapi.json", "--meta=none", "--output-path=made", "--fail-on-warning"
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([tools / "openapi-python-client", "generate", *options], cwd=tmp_path, env=environment, check=True)
    names = {path.stem for path in tmp_path.glob("made/api/*/[a-z]*.py")}
    assert len(names) == sum(map(len, document.json()["paths"].values()))
    assert {"evaluate_many", "read_file", "get_job", "model_version_infer"} <= names
    script = f"""from made import Client, models; from made.api.compute import evaluate
body = models.EvaluateRequest.from_dict({REQUEST | {"weights": [1]}})
print(evaluate.sync(client=Client("{server.url}"), body=body).sign)"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, timeout=60).strip() == b"[1]"
