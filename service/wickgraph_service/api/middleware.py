"""What every request passes: an id, the key, the limit on its body, a log line, and a problem document on failure."""

import hmac
import logging
import re
import time
import uuid
from typing import Any

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wickgraph import WickgraphError
from wickgraph_service import metrics
from wickgraph_service.api.exchange import Exchange
from wickgraph_service.api.problems import MEDIA_TYPE, problem_for
from wickgraph_service.logs import facts_of_request, log
from wickgraph_service.scheduling import admission
from wickgraph_service.settings import Settings
from wickgraph_service.tracing import Tracing

DOCS_ASSETS = "/static-offline-docs"
_OPEN_PATHS = {"/", "/docs", "/openapi.json", "/v2/health/live", "/v2/health/ready"}
_OPEN_FOLDERS = ("/page/", f"{DOCS_ASSETS}/")
_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_PIECE_BYTES = 1 << 20


def _as_plain_json(headers: MutableHeaders) -> None:
    """Clients of the inference protocol read an error only under this type."""
    if headers.get("content-type") == MEDIA_TYPE:
        headers["content-type"] = "application/json"


async def _in_pieces(send: Send, message: Message) -> None:
    """Each piece waits until the caller has taken the last, so that a reply is held once, and is counted until then."""
    body = message.get("body", b"")
    if len(body) <= _PIECE_BYTES:
        return await send(message)
    for start in range(0, len(body), _PIECE_BYTES):
        has_more = start + _PIECE_BYTES < len(body) or message.get("more_body", False)
        await send(message | {"body": body[start : start + _PIECE_BYTES], "more_body": has_more})  # type: ignore[operator]


class RequestGuard:
    def __init__(self, app: ASGIApp, settings: Settings, tracing: Tracing) -> None:
        self._app = app
        self._settings = settings
        self._tracing = tracing
        self._keys = [key.encode() for key in settings.keys]

    def _check(self, path: str, headers: Headers) -> None:
        if self._keys and path not in _OPEN_PATHS and not path.startswith(_OPEN_FOLDERS):
            scheme, _, token = headers.get("authorization", "").partition(" ")
            matches = [hmac.compare_digest(token.encode("latin-1"), key) for key in self._keys]
            if scheme.lower() != "bearer" or not any(matches):
                raise WickgraphError("unauthorized", "This service needs its key. Send 'Authorization: Bearer KEY'.")
        if headers.get("content-encoding", "identity") != "identity":
            raise WickgraphError("unsupported_encoding", "Compressed bodies are not read. Send the body as it is.")
        self._check_size(int(headers.get("content-length", 0)))

    def _check_size(self, size: int) -> None:
        admission.require(self._settings, "body_bytes", size, "The size of the body in bytes")

    async def _serve(self, scope: Scope, receive: Receive, send: Send, headers: Headers, request_id: str) -> int:
        """Give the status of the reply."""
        received = status = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            self._check_size(received)
            return message

        async def labelled(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                if scope["path"].startswith("/v2") and MEDIA_TYPE not in headers.get("accept", ""):
                    _as_plain_json(MutableHeaders(scope=message))
                status = message["status"]
                message["headers"] = [*message.get("headers", []), (b"x-request-id", request_id.encode())]
            await _in_pieces(send, message)

        try:
            self._check(scope["path"], headers)
            await self._app(scope, counted, labelled)
        except ClientDisconnect:
            return 408
        except Exception as error:
            response = problem_for(error, request_id)
            if not status:  # or else the reply breaks off, which its caller sees
                await response(scope, receive, labelled)
        return status

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, headers = time.monotonic(), Headers(scope=scope)
        request_id = given if _REQUEST_ID.fullmatch(given := headers.get("x-request-id", "")) else uuid.uuid4().hex
        facts: dict[str, Any] = {"request_id": request_id, "method": scope["method"], "path": scope["path"]}
        facts_of_request.set(facts)
        state = scope.setdefault("state", {})
        exchange = state["exchange"] = Exchange()
        with exchange.held, self._tracing.span(headers, facts):
            if "connection" in state:
                state["connection"].begin(exchange)
            status = facts["status"] = await self._serve(scope, receive, send, headers, request_id)
            route = facts["route"] = getattr(scope.get("route"), "path", "other")
        del facts["route"]
        seconds = time.monotonic() - started
        metrics.latency.labels(route, status).observe(seconds)
        level = logging.INFO if status < 400 else logging.ERROR if status in (500, 507) else logging.WARNING
        log(level, **facts, seconds=round(seconds, 5))
