"""Merging concurrent small requests on one graph and model into one kernel call.

There is no timer. A request runs at once if its kind is idle, and those that arrive meanwhile form the next call.
A merged call stays in float64. A request that needs more, or fails, leaves the batch and runs alone.
"""

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

import wickgraph as wg
from wickgraph.hosting import MODELS, Array, as_array
from wickgraph_service import metrics
from wickgraph_service.operations import evaluate
from wickgraph_service.operations.evaluate import EvaluateRequest
from wickgraph_service.scheduling.queues import SHORT_SECONDS, Queue, Ticket
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.json_text import Content

_PLAIN_FIELDS = {"graph", "model", "weights", "beta", "outputs", "tolerance", "time_limit"}
_PLAIN_OUTPUTS = {"log_z", "sign", "error", "precision", "grad", "grad_z", "marginals"}
_MOST_REQUESTS = 256


@dataclass(frozen=True)
class _Member:
    request: EvaluateRequest
    ticket: Ticket
    reply: "asyncio.Future[Content | None]"


def can_merge(request: EvaluateRequest) -> bool:
    given = {name for name in request.model_fields_set if getattr(request, name) is not None}
    is_plain = "weights" in given and given <= _PLAIN_FIELDS and _PLAIN_OUTPUTS.issuperset(request.outputs)
    return is_plain and request.model not in ("tables", "potts")


def _plain_rows(request: EvaluateRequest, width: int) -> tuple[Array, Array] | None:
    """The rows and a beta for each, if they are ordinary floats of the right shape."""
    try:
        rows, beta = (
            np.atleast_2d(as_array(request.weights)),
            as_array(1.0 if request.beta is None else request.beta),
        )
        is_plain = all(part.dtype.kind in "if" and (np.abs(part) < 2**53).all() for part in (rows, beta))
        is_plain &= rows.shape[1:] == (width,) and (request.beta is None or request.model == "ising")
        return (rows, np.broadcast_to(beta, len(rows))) if is_plain else None
    except ValueError:
        return None


def _evaluate_together(requests: list[EvaluateRequest], graph: wg.Graph) -> list[Content | None]:
    first, replies = requests[0], list[Content | None]([None] * len(requests))
    width = MODELS[first.model](graph).weight_count
    parts = {number: part for number, request in enumerate(requests) if (part := _plain_rows(request, width))}
    while parts:
        rows, betas = (np.concatenate(column) for column in zip(*parts.values(), strict=True))
        starts = np.cumsum([0, *(len(beta) for _, beta in parts.values())])
        metrics.batch_rows.observe(len(rows))
        try:
            with wg.limits(max_bits=53):
                merged = evaluate.OPERATION.run(
                    first.model_copy(update={"weights": rows, "beta": betas if first.model == "ising" else None}),
                    graph,
                )
        except wg.LimitError as error:
            at_fault = np.searchsorted(starts, error.details.get("rows", np.arange(len(rows))), "right") - 1
            parts = {number: part for place, (number, part) in enumerate(parts.items()) if place not in at_fault}
            continue
        for number, start, end in zip(parts, starts, starts[1:], strict=False):
            replies[number] = {
                name: value if name == "rotation" else value[start:end] for name, value in merged.items()
            }
        break
    return replies


class Batcher:
    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._waiting: dict[Hashable, list[_Member]] = {}
        self._drains: set[asyncio.Task[None]] = set()

    async def submit(self, request: EvaluateRequest, known: Known, ticket: Ticket, merge: bool) -> Content | None:
        """The reply, or None if the request has to run alone."""
        has_rotation = getattr(request.graph, "rotation", None) is not None
        key = (
            (known.id, request.model, frozenset(request.outputs), request.tolerance, has_rotation)
            if merge
            else object()
        )
        member = _Member(request, ticket, asyncio.get_running_loop().create_future())
        with self._queue.place():
            if key not in self._waiting:
                self._waiting[key] = []
                self._drains.add(drain := asyncio.create_task(self._drain(key, known.graph)))
                drain.add_done_callback(self._drains.discard)
            self._waiting[key].append(member)
            return await member.reply

    async def _drain(self, key: Hashable, graph: wg.Graph) -> None:
        while waiting := self._waiting[key]:
            members, self._waiting[key] = (
                [m for m in waiting[:_MOST_REQUESTS] if not m.reply.done()],
                waiting[_MOST_REQUESTS:],
            )
            if members:
                await self._run(members, graph)
        del self._waiting[key]

    async def _run(self, members: list[_Member], graph: wg.Graph) -> None:
        ticket = members[0].ticket if len(members) == 1 else Ticket(max(member.ticket.deadline for member in members))
        try:
            replies = await self._queue.execute(
                ticket, lambda: _evaluate_together([m.request for m in members], graph), seconds=2 * SHORT_SECONDS
            )
        except Exception:  # each request now runs alone, and meets its own error if it has one
            replies = [None] * len(members)
        for member, reply in zip(members, replies, strict=True):
            if not member.reply.done():
                member.reply.set_result(reply)
