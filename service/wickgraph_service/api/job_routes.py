"""Watching, fetching and cancelling jobs."""

import asyncio
from typing import Any, Literal

import orjson
from fastapi import FastAPI, Response
from pydantic import BaseModel, Field

from wickgraph import WickgraphError
from wickgraph_service.api.problems import Problem, problem, problem_for
from wickgraph_service.scheduling.jobs import Job, Jobs, Outcome


class JobReply(BaseModel):
    id: str
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    progress: float = Field(ge=0, le=1)
    result: dict[str, Any] | None = Field(None, description="The usual reply, unless it has binary tensors.")
    problem: Problem | None = None


AS_A_JOB: dict[int | str, dict[str, Any]] = {202: {"model": JobReply, "description": "With `Prefer: respond-async`"}}


def _outcome_of(response: Response) -> Outcome:
    return Outcome(response.status_code, bytes(response.body), dict(response.headers))


async def as_outcome(task: "asyncio.Future[Response]") -> Outcome:
    try:
        return _outcome_of(await task)
    except Exception as error:
        return _outcome_of(problem_for(error, "of a job"))


def _outcome(job: Job) -> Outcome | None:
    return _outcome_of(problem(job.outcome)) if isinstance(job.outcome, WickgraphError) else job.outcome


def _described(job: Job, status: int = 200, headers: dict[str, str] | None = None, in_full: bool = True) -> Response:
    document: dict[str, Any] = {
        "id": job.id,
        "state": job.state,
        "progress": 1 if job.state == "done" else job.ticket.progress or 0,
    }
    if in_full and (outcome := _outcome(job)) and "json" in outcome.headers["content-type"]:
        document["result" if job.state == "done" else "problem"], job.was_seen = orjson.Fragment(outcome.body), True
    return Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, "application/json")


def accepted(job: Job) -> Response:
    return _described(job, 202, {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"})


def add_routes(app: FastAPI, jobs: Jobs) -> None:
    @app.get("/v1/jobs/{job_id}", response_model=JobReply, tags=["jobs"])
    async def get_job(job_id: str) -> Response:
        return _described(jobs.get(job_id))

    @app.get("/v1/jobs/{job_id}/result", tags=["jobs"], responses=AS_A_JOB)
    async def get_result(job_id: str) -> Response:
        """The reply just as the request would have had it, or 202 while there is none."""
        job = jobs.get(job_id)
        if job.state == "cancelled":
            raise WickgraphError("job_cancelled", "The job was cancelled, so it has no result. Send the request again.")
        if (outcome := _outcome(job)) is None:
            return accepted(job)
        job.was_seen = True
        return Response(outcome.body, outcome.status, outcome.headers)

    @app.delete("/v1/jobs/{job_id}", response_model=JobReply, tags=["jobs"])
    async def cancel_job(job_id: str) -> Response:
        """Stop it. If it has ended, forget it."""
        return _described(jobs.cancel(job_id), in_full=False)
