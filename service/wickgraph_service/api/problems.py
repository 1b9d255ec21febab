"""Every failure as a problem document (RFC 9457)."""

import json
import logging

from starlette.responses import Response

from wickgraph import WickgraphError
from wickgraph_service.logs import log, note
from wickgraph_service.wire.problems import problem_document

MEDIA_TYPE = "application/problem+json"

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


def problem(error: WickgraphError, headers: dict[str, str] | None = None) -> Response:
    note(code=error.code)
    status = (document := problem_document(error))["status"]
    return Response(json.dumps(document, default=str), status, _HEADERS.get(status, headers), MEDIA_TYPE)


def problem_for(error: Exception, request_id: str) -> Response:
    if isinstance(error, WickgraphError):
        return problem(error)
    if isinstance(error, MemoryError):
        return problem(WickgraphError("memory_limit", "The machine ran out of memory. Ask for less at once."))
    log(logging.ERROR, error, request_id=request_id, event="internal_error")
    return problem(WickgraphError("internal_error", f"A fault in the service. Its log has the request {request_id}."))
