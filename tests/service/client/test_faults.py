"""The client after a fork or a pickle, and behind a proxy that misbehaves."""

import http.server
import json
import pickle
import threading
from contextlib import contextmanager

import numpy as np
import pytest

import wickgraph as wg
from processes import run_python
from wickgraph_service.client import Client

FORKED = """
import math, multiprocessing, os
from wickgraph_service.client import Client
model = Client(os.environ["URL"]).Ising([(0, 1)])
def is_right(coupling):
    return math.isclose(model.evaluate(coupling).log_z[0], math.log(4 * math.cosh(coupling)))
assert is_right(0.5)
with multiprocessing.get_context("fork").Pool(4) as pool:
    print(all(pool.map(is_right, range(200), 1)), is_right(0.7))
"""
ANSWER = 200, {}, {"temperature": 2.5}
ACCEPTED = 202, {"Location": "http://127.0.0.1:9/elsewhere/v1/jobs/7"}, {"id": "7", "progress": 0}
HTML = {"Content-Type": "text/html"}, "<html>Sign in</html>"


@contextmanager
def scripted(*replies):
    """A stand-in that gives these replies in turn, and is then silent. It lists what it was asked."""
    asked, waiting, is_over = [], list(replies), threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            asked.append(f"{self.command} {self.path}")
            if self.command != "DELETE" and not waiting:
                return is_over.wait()
            status, headers, body = (200, {}, {}) if self.command == "DELETE" else waiting.pop(0)
            self.send_response(status)
            for header in (headers | {"Retry-After": "0"}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        do_GET = do_POST = do_DELETE = answer

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield Client(f"http://127.0.0.1:{server.server_port}/prefix", retries=2), asked
        finally:
            is_over.set()
            server.shutdown()


def test_forked_children_get_their_own_answers(server):
    assert run_python(FORKED, URL=server.url) == ["True", "True"]


def test_what_is_remote_can_be_pickled(server):
    client = pickle.loads(pickle.dumps(Client(server.url)))
    models = client.Dimer([(0, 1)], log_weights=True), client.Tables([(0, 1)], [[[2, 0], [0, 3]]])
    dimers, tables, decoder = pickle.loads(pickle.dumps((*models, client.Decoder("error(0.1) D0 L0"))))
    before = server.metric("wickgraph_request_seconds_count")
    assert (dimers.evaluate([2.0]).log_z[0], tables.evaluate([1] * 4).log_z[0]) == pytest.approx([2, np.log(5)])
    assert decoder.decode_batch([[1]]).tolist() == [[1]]
    assert server.metric("wickgraph_request_seconds_count") >= before + 3


def test_a_job_outlives_a_proxy_s_faults(monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    with scripted(ACCEPTED, (504, *HTML), ACCEPTED, ANSWER) as (client, asked):
        assert client.critical_temperature("square") == 2.5
        assert asked[1:] == ["GET /prefix/v1/jobs/7/result"] * 3 + ["DELETE /prefix/v1/jobs/7"]
    with scripted(ACCEPTED, *[(504, *HTML)] * 3) as (client, asked), pytest.raises(wg.WickgraphError, match="504"):
        client.critical_temperature("square")
    assert not any(each.startswith("DELETE") for each in asked)


def test_a_job_that_was_turned_away_is_sent_again():
    stored = 429, {"Job-State": "failed"}, {"code": "overloaded", "detail": "Full."}
    with scripted(ACCEPTED, stored, ANSWER) as (client, asked):
        assert client.critical_temperature("square") == 2.5
    assert [each.split()[0] for each in asked] == ["POST", "GET", "DELETE", "POST"]


@pytest.mark.parametrize("status", [200, 202, 302, 403])
def test_a_page_is_no_reply(status):
    for call in (lambda client: client.bulk("square"), lambda client: client.Ising([(0, 1)]).evaluate(1)):
        with scripted((status, *HTML)) as (client, _), pytest.raises(wg.WickgraphError, match="text/html"):
            call(client)


def test_limits_hold_while_the_service_is_silent():
    threading.Timer(0.6, (cancel := threading.Event()).set).start()
    for limits, code in (({"seconds": 0.1}, "time_limit"), ({"cancel": cancel}, "cancelled")):
        with scripted() as (client, _), wg.limits(**limits), pytest.raises(wg.LimitError) as refusal:
            client.bulk("square")
        assert refusal.value.code == code
