"""HTTP to a running service: the key, backing off, and problem documents as exceptions."""

import ipaddress
import math
import os
import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote, urlsplit

import httpx
import orjson

import wickgraph as wg
from wickgraph.hosting import checkpoint, counting, current
from wickgraph_service.wire.json_text import to_json
from wickgraph_service.wire.problems import JOB_STATE

_LONGEST_WAIT_SECONDS = 30
_WORTH_ASKING_AGAIN = (429, 502, 503, 504)
_TICK_SECONDS = 0.05
_SECONDS_TO_CANCEL = 0.5


def _sleep(seconds: float) -> None:
    for _ in range(steps := 1 + int(seconds / _TICK_SECONDS)):
        time.sleep(seconds / steps)
        checkpoint()


def _back_off(attempt: int, response: httpx.Response | None) -> None:
    asked = response.headers.get("Retry-After", "") if response else ""
    pause = int(asked) if asked.isdecimal() else 1
    _sleep(min(_LONGEST_WAIT_SECONDS, pause * 1.5**attempt) * random.uniform(1, 1.3))


def _stoppably(request: Callable[[], httpx.Response]) -> httpx.Response:
    """A silent service must not keep the caller past its limits, so under any limit another thread does the waiting."""
    if current().cancel is None and current().deadline == math.inf:
        return request()
    checkpoint()
    outcome: Future[httpx.Response] = Future()

    def ask() -> None:
        try:
            outcome.set_result(request())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    while not wait([outcome], _TICK_SECONDS).done:
        checkpoint()
    checkpoint()
    return outcome.result()


def _is_on_this_machine(url: str) -> bool:
    with suppress(ValueError):
        host = urlsplit(url).hostname or ""
        return host == "localhost" or (address := ipaddress.ip_address(host)).is_loopback or address.is_unspecified
    return False


def _bad_reply(response: httpx.Response) -> wg.WickgraphError:
    kind = response.headers.get("content-type", "no type")
    message = f"{response.url} answered {response.status_code} with {kind}. Check that it is a wickgraph service."
    return wg.WickgraphError("bad_reply", message)


def content_of(response: httpx.Response, text: bytes | None = None, *members: str) -> dict[str, Any]:
    """Give the JSON object in a reply, or in this part of it. It must have these members."""
    with suppress(orjson.JSONDecodeError):
        content = orjson.loads(response.content if text is None else text)
        if isinstance(content, dict) and content.keys() >= set(members):
            return content
    raise _bad_reply(response)


def _refusal(response: httpx.Response) -> wg.WickgraphError:
    details = content_of(response, None, "code", "detail")
    return error_of(str(details.pop("code")), str(details.pop("detail")), details)


def error_of(code: str, message: str, details: dict[str, Any]) -> wg.WickgraphError:
    kind = (
        wg.NotPlanarError if code == "not_planar" else wg.LimitError if code.endswith("_limit") else wg.WickgraphError
    )
    return kind(code, message, **{name: value for name, value in details.items() if name not in ("title", "error")})


class Connection:
    """Each process has sockets of its own, so a connection may be forked or pickled."""

    def __init__(self, url: str, api_key: str | None = None, retries: int = 8) -> None:
        self._url = url.rstrip("/")
        self._api_key = api_key
        self._retries = retries
        key = api_key or os.environ.get("WICKGRAPH_API_KEY")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._clients: dict[int, httpx.Client] = {}  # by process. A child leaves its parent's alone

    def __reduce__(self) -> tuple[Any, ...]:
        """A key that came from the environment is taken from there again."""
        return type(self), (self._url, self._api_key, self._retries)

    @property
    def _http(self) -> httpx.Client:
        if (pid := os.getpid()) not in self._clients:
            transport = httpx.HTTPTransport() if _is_on_this_machine(self._url) else None  # with one, it knows no proxy
            self._clients[pid] = httpx.Client(headers=self._headers, transport=transport)
        return self._clients[pid]

    def post(self, path: str, body: bytes, headers: dict[str, str]) -> httpx.Response:
        """A long call becomes a job, which reports its progress and is cancelled if the caller gives up."""
        for attempt in range(self._retries + 1):
            response = self._send("POST", path, body, headers | {"Prefer": "respond-async, wait=1"})
            if response.status_code == 202:
                response = self._follow(response)
            if JOB_STATE not in response.headers or response.status_code not in _WORTH_ASKING_AGAIN:
                break
            if attempt < self._retries:  # the job itself was turned away, so it takes a new one
                _back_off(attempt, response)
        if not response.is_success:
            raise _refusal(response)
        return response

    def _follow(self, response: httpx.Response) -> httpx.Response:
        """The job is found by its id. A proxy may have rewritten `Location`, or left it pointing past itself."""
        job = f"/v1/jobs/{quote(str(content_of(response, None, 'id')['id']), safe='')}"
        pause, done, is_over = 0.02, 0.0, True
        try:
            with counting(1) as advance:
                while response.status_code == 202:
                    if advance:
                        advance((progress := content_of(response, None, "progress")["progress"]) - done)
                        done = progress
                    _sleep(pause := min(1.3 * pause, 0.2))
                    response = self._send("GET", f"{job}/result")
            is_over = JOB_STATE in response.headers or response.status_code < 500
            return response
        except wg.WickgraphError as error:
            is_over = error.code != "unreachable"
            raise
        finally:
            with suppress(httpx.TransportError):
                if is_over:  # a fault on the way says nothing of the job
                    self._http.delete(self._url + job, timeout=_SECONDS_TO_CANCEL)

    def _send(
        self, method: str, path: str, body: bytes | None = None, headers: dict[str, str] | None = None
    ) -> httpx.Response:
        """A service that is busy or stopping is asked again. So is one that has a job of ours, while it restarts."""
        is_known_to_exist = method == "GET"
        attempt = -1
        while True:
            attempt += 1
            is_last, response = attempt >= self._retries, None
            seconds = max(current().deadline - time.monotonic(), 0) + 1
            timeout = httpx.Timeout(None if seconds == math.inf else seconds, connect=10)
            request = partial(
                self._http.request, method, self._url + path, content=body, headers=headers, timeout=timeout
            )
            try:
                response = _stoppably(request)
            except (httpx.TransportError, httpx.InvalidURL) as error:
                if attempt == 0 and not is_last and isinstance(error, httpx.RemoteProtocolError | httpx.ReadError):
                    continue  # a kept connection that the service has closed
                if is_last or not is_known_to_exist:
                    message = f"{self._url} cannot be reached ({error}). Start it with `wickgraph serve`."
                    raise wg.WickgraphError("unreachable", message) from None
            else:
                if response.status_code not in _WORTH_ASKING_AGAIN or JOB_STATE in response.headers or is_last:
                    return response
                is_known_to_exist = True
            _back_off(attempt, response)

    def post_json(self, path: str, content: dict[str, Any]) -> dict[str, Any]:
        return content_of(self.post(path, to_json(content), {"Content-Type": "application/json"}))

    def close(self) -> None:
        if client := self._clients.pop(os.getpid(), None):
            client.close()
