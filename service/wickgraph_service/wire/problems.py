"""A failure as the content of a problem document (RFC 9457)."""

from http import HTTPStatus
from typing import Any

from pydantic import BaseModel

from wickgraph import WickgraphError

JOB_STATE = "Job-State"
"""The header of a reply that a job has stored, so that asking for it again would give the same."""

_STATUS = {
    "invalid_json": 400,
    "unauthorized": 401,
    "unknown_graph": 404,
    "unknown_job": 404,
    "unknown_model": 404,
    "not_found": 404,
    "method_not_allowed": 405,
    "time_limit": 408,
    "cancelled": 408,
    "damaged_graph": 409,
    "job_cancelled": 409,
    "job_interrupted": 409,
    "body_limit": 413,
    "store_quota": 413,
    "unsupported_encoding": 415,
    "overloaded": 429,
    "internal_error": 500,
    "not_ready": 503,
    "storage_failed": 507,
}


class Problem(BaseModel):
    title: str
    status: int
    code: str
    detail: str
    error: str


def problem_document(error: WickgraphError) -> dict[str, Any]:
    """`error` repeats `detail` because it is the only member that Triton clients read."""
    status, details = (
        _STATUS.get(error.code, 422),
        {name: value for name, value in error.details.items() if name != "rows"},
    )
    return details | {
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": str(error),
        "error": str(error),
    }
