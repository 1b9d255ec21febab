"""Every failure as a problem document (RFC 9457)."""

import json
from collections.abc import Sequence
from http import HTTPStatus
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.responses import Response

from wickgraph import WickgraphError

Schema = TypeVar("Schema", bound=BaseModel)

MEDIA_TYPE = "application/problem+json"

_STATUS = {
    "invalid_json": 400,
    "unauthorized": 401,
    "unknown_graph": 404,
    "unknown_model": 404,
    "not_found": 404,
    "method_not_allowed": 405,
    "time_limit": 408,
    "cancelled": 408,
    "damaged_graph": 409,
    "body_limit": 413,
    "store_quota": 413,
    "unsupported_encoding": 415,
    "overloaded": 429,
    "internal_error": 500,
    "not_ready": 503,
    "storage_failed": 507,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


def problem(error: WickgraphError, headers: dict[str, str] | None = None) -> Response:
    status = _STATUS.get(error.code, 422)
    # `error` repeats `detail` because it is the only member that Triton clients read.
    body = {
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": str(error),
        "error": str(error),
    }
    details = {name: value for name, value in error.details.items() if name != "rows"}
    return Response(json.dumps(details | body, default=str), status, _HEADERS.get(status, headers), MEDIA_TYPE)


def from_validation(errors: Sequence[Any]) -> WickgraphError:
    """A misspelt field also leaves one missing, and the misspelling is the better thing to report."""
    error = min(errors, key=lambda error: (error["type"] != "extra_forbidden", -len(error["loc"])))
    steps = [step for step in error["loc"] if step not in ("body", "by id", "inline", "int", "str", "constrained-int")]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(".") or "body"
    if error["type"] == "extra_forbidden":
        return WickgraphError("unknown_field", f"{place}: there is no such field. Check its spelling against /docs.")
    return WickgraphError(
        "invalid_request", f"{place}: {error['msg'].removeprefix('Value error, ')}. See /docs for an example."
    )


def validate(schema: type[Schema], content: Any) -> Schema:
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        raise from_validation(error.errors(include_input=False, include_url=False)) from None
