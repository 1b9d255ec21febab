"""Watching, fetching and cancelling jobs."""

from collections.abc import AsyncIterator
from typing import Any, Literal

import orjson
from fastapi import FastAPI, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from wickgraph import WickgraphError
from wickgraph_service.api.problems import problem_for
from wickgraph_service.scheduling.jobs import Jobs
from wickgraph_service.storage.jobs import Job, Outcome
from wickgraph_service.wire.problems import JOB_STATE, Problem


class JobReply(BaseModel):
    id: str
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    progress: float = Field(ge=0, le=1)
    result: dict[str, Any] | None = Field(None, description="The usual reply, unless it has binary tensors.")
    problem: Problem | None = None


AS_A_JOB: dict[int | str, dict[str, Any]] = {202: {"model": JobReply, "description": "With `Prefer: respond-async`"}}


def outcome_of(response: Response) -> Outcome:
    return Outcome(response.status_code, bytes(response.body), dict(response.headers))


def outcome_of_error(error: Exception) -> Outcome:
    return outcome_of(problem_for(error, "of a job"))


def _summary(job: Job) -> bytes:
    return orjson.dumps(
        {"id": job.id, "state": job.state, "progress": 1 if job.state == "done" else float(job.progress)}
    )


def accepted(job: Job) -> Response:
    headers = {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"}
    return Response(_summary(job), 202, headers, "application/json")


def add_routes(app: FastAPI, jobs: Jobs) -> None:
    async def with_reply(job: Job) -> AsyncIterator[bytes]:
        yield _summary(job)[:-1] + (b',"result":' if job.state == "done" else b',"problem":')
        async for piece in jobs.reply_of(job):
            yield piece
        yield b"}"

    @app.get("/v1/jobs/{job_id}", response_model=JobReply, tags=["jobs"])
    async def get_job(job_id: str) -> Response:
        job = await jobs.get(job_id)
        if job.headers is not None and "json" in orjson.loads(job.headers)["content-type"]:
            return StreamingResponse(with_reply(job), media_type="application/json")
        return Response(_summary(job), media_type="application/json")

    @app.get("/v1/jobs/{job_id}/result", tags=["jobs"], responses=AS_A_JOB)
    async def get_result(job_id: str) -> Response:
        """The reply just as the request would have had it, or 202 while there is none."""
        job = await jobs.get(job_id)
        if job.state == "cancelled":
            raise WickgraphError("job_cancelled", "The job was cancelled, so it has no result. Send the request again.")
        if job.status is None or job.headers is None:
            return accepted(job)
        headers = orjson.loads(job.headers) | {JOB_STATE: job.state}
        return StreamingResponse(jobs.reply_of(job), job.status, headers)

    @app.delete("/v1/jobs/{job_id}", response_model=JobReply, tags=["jobs"])
    async def cancel_job(job_id: str) -> Response:
        """Stop it. If it has ended, forget it."""
        return Response(_summary(await jobs.cancel(job_id)), media_type="application/json")
