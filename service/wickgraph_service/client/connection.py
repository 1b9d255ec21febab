"""HTTP to a running service: the key, backing off, and problem documents as exceptions."""

import os
import random
import time
from contextlib import suppress
from typing import Any

import httpx
import orjson

import wickgraph as wg
from wickgraph.hosting import checkpoint, counting
from wickgraph_service.wire.json_text import to_json

_LONGEST_WAIT_SECONDS = 30
_WORTH_ASKING_AGAIN = (429, 502, 503)


def _sleep(seconds: float) -> None:
    for _ in range(steps := 1 + int(seconds / 0.2)):
        time.sleep(seconds / steps)
        checkpoint()


def _refusal(response: httpx.Response) -> wg.WickgraphError:
    try:
        details = response.json()
        code, message = details.pop("code"), details.pop("detail")
    except (ValueError, KeyError, AttributeError, TypeError):
        return wg.WickgraphError(
            "bad_reply",
            f"{response.url} answered {response.status_code}. Check that it is a wickgraph service.",
        )
    return error_of(code, message, details)


def error_of(code: str, message: str, details: dict[str, Any]) -> wg.WickgraphError:
    kind = (
        wg.NotPlanarError if code == "not_planar" else wg.LimitError if code.endswith("_limit") else wg.WickgraphError
    )
    return kind(code, message, **{name: value for name, value in details.items() if name not in ("title", "error")})


class Connection:
    def __init__(self, url: str, api_key: str | None = None, retries: int = 8) -> None:
        key = api_key or os.environ.get("WICKGRAPH_API_KEY")
        self._url, self._retries = url.rstrip("/"), retries
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {key}"} if key else {}, timeout=httpx.Timeout(None, connect=10)
        )

    def post(self, path: str, body: bytes, headers: dict[str, str]) -> httpx.Response:
        """A long call becomes a job, which reports its progress and is cancelled if the caller gives up."""
        response = self._send("POST", path, body, headers | {"Prefer": "respond-async, wait=1"})
        if response.status_code != 202:
            return response
        job, pause, done = response.headers["Location"], 0.02, 0.0
        try:
            with counting(1) as advance:
                while response.status_code == 202:
                    if advance:
                        advance((progress := response.json()["progress"]) - done)
                        done = progress
                    _sleep(pause := min(1.3 * pause, 0.2))
                    response = self._send("GET", f"{job}/result")
            return response
        finally:
            with suppress(httpx.TransportError):
                self._http.delete(self._url + job, timeout=2)

    def _send(
        self, method: str, path: str, body: bytes | None = None, headers: dict[str, str] | None = None
    ) -> httpx.Response:
        """A service that is busy or stopping is asked again. So is one that has a job of ours, while it restarts."""
        is_known_to_exist = method == "GET"
        for attempt in range(self._retries + 1):
            is_last, pause = attempt == self._retries, 1.0
            try:
                response = self._http.request(method, self._url + path, content=body, headers=headers)
            except (httpx.TransportError, httpx.InvalidURL) as error:
                if attempt == 0 and not is_last and isinstance(error, httpx.RemoteProtocolError | httpx.ReadError):
                    continue  # a kept connection that the service has closed
                if is_last or not is_known_to_exist:
                    raise wg.WickgraphError(
                        "unreachable",
                        f"{self._url} cannot be reached ({error}). Start it with `wickgraph serve`.",
                    ) from None
            else:
                if response.status_code not in _WORTH_ASKING_AGAIN or is_last:
                    break
                is_known_to_exist, asked = True, response.headers.get("Retry-After", "")
                pause = int(asked) if asked.isdecimal() else pause
            _sleep(min(_LONGEST_WAIT_SECONDS, pause * 1.5**attempt) * random.uniform(1, 1.3))
        if not response.is_success:
            raise _refusal(response)
        return response

    def post_json(self, path: str, content: dict[str, Any]) -> dict[str, Any]:
        return dict(orjson.loads(self.post(path, to_json(content), {"Content-Type": "application/json"}).content))

    def close(self) -> None:
        self._http.close()
