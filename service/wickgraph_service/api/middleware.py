"""What every request passes: an id, the key, the limit on its body, a log line, and a problem document on failure."""

import hmac
import json
import re
import time
import uuid

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wickgraph import WickgraphError
from wickgraph_service import metrics
from wickgraph_service.api.problems import MEDIA_TYPE, log, problem_for
from wickgraph_service.scheduling import admission
from wickgraph_service.settings import Settings

_OPEN_PATHS = {"/", "/v2/health/live", "/v2/health/ready"}
_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")


def _as_plain_json(headers: MutableHeaders) -> None:
    """Clients of the inference protocol read an error only under this type."""
    if headers.get("content-type") == MEDIA_TYPE:
        headers["content-type"] = "application/json"


class RequestGuard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings = app, settings

    def _check(self, path: str, headers: Headers) -> None:
        if (key := self._settings.api_key) and path not in _OPEN_PATHS and not path.startswith("/page/"):
            scheme, _, token = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(token.encode("latin-1"), key.encode()):
                raise WickgraphError("unauthorized", "This service needs its key. Send 'Authorization: Bearer KEY'.")
        if headers.get("content-encoding", "identity") != "identity":
            raise WickgraphError("unsupported_encoding", "Compressed bodies are not read. Send the body as it is.")
        self._check_size(int(headers.get("content-length", 0)))

    def _check_size(self, size: int) -> None:
        admission.require(self._settings, "body_bytes", size, "The size of the body in bytes")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, headers, received, status = time.monotonic(), Headers(scope=scope), 0, 0
        request_id = given if _REQUEST_ID.fullmatch(given := headers.get("x-request-id", "")) else uuid.uuid4().hex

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
                status, message["headers"] = (
                    message["status"],
                    [*message.get("headers", []), (b"x-request-id", request_id.encode())],
                )
            await send(message)

        try:
            self._check(scope["path"], headers)
            await self._app(scope, counted, labelled)
        except ClientDisconnect:
            status = 408
        except Exception as error:
            await problem_for(error, request_id)(scope, receive, labelled)
        seconds, route = time.monotonic() - started, getattr(scope.get("route"), "path", "other")
        metrics.latency.labels(route, status).observe(seconds)
        entry = {
            "time": round(time.time(), 3),
            "request_id": request_id,
            "method": scope["method"],
            "path": scope["path"],
        }
        log.info(json.dumps(entry | {"status": status, "seconds": round(seconds, 5)}))
