"""The same service with its computation on replicas in a Ray cluster. Needs the `ray` extra.

The front reads, checks and stores. Each graph id has a home replica, chosen by rendezvous hashing, so caches stay
warm and the loss of a replica moves only its own graphs. A long batch is cut into one part for each replica.

They are plain actors, which end with the front. Whoever starts Ray Serve first would fix its options for the cluster.
"""

import asyncio
import hashlib
import time
from collections import OrderedDict
from itertools import chain, cycle, pairwise
from typing import Any

import numpy as np
import ray

import wickgraph as wg
from wickgraph_service import metrics
from wickgraph_service.operations.evaluate import EvaluateReply
from wickgraph_service.operations.operation import Cost
from wickgraph_service.scheduling.engine import LocalEngine, without_its_graph, work_pool
from wickgraph_service.scheduling.queues import Ticket
from wickgraph_service.scheduling.workers import Workers
from wickgraph_service.settings import Settings
from wickgraph_service.storage.graphs import Known
from wickgraph_service.wire.fields import Request, tensor_fields
from wickgraph_service.wire.json_text import Content

_SPLIT_FROM_SECONDS = 0.1
_REST_AFTER_FAILURE_SECONDS = 30
_PULSE_SECONDS = 5
_MOST_GRAPHS = 256


class ServeReplica:
    def __init__(self, settings: Settings) -> None:
        self._engine = LocalEngine(settings, work_pool(settings), Workers(settings))
        self._graphs: OrderedDict[int, Known] = OrderedDict()

    async def pulse(self) -> None:
        """Answers as long as the replica is there."""

    async def warm_up(self) -> None:
        await self._engine.warm_up(Ticket(np.inf))

    async def run(self, operation: str, request: Request, graph: int | Known, left: float, cost: Cost) -> Any:
        """The reply, or a refusal, or None if the graph has to be sent."""
        known = self._graphs.pop(graph, None) if isinstance(graph, int) else graph
        if known is None:
            return None
        self._graphs[known.key] = known
        if len(self._graphs) > _MOST_GRAPHS:
            self._graphs.popitem(last=False)
        ticket = Ticket(time.monotonic() + left)
        try:
            return await self._engine.run(operation, request, known, ticket, cost)
        except (wg.WickgraphError, MemoryError) as refusal:
            return refusal
        except asyncio.CancelledError:
            ticket.cancel.set()
            raise


def _parts(request: Request, count: int) -> list[Request]:
    rows, lengths = request.row_count(), request.row_counts()
    if rows < count or set(lengths.values()) - {1, rows}:
        return [request]
    cuts = [rows * part // count for part in range(count + 1)]
    return [
        request.model_copy(
            update={name: getattr(request, name)[start:end] for name in lengths if lengths[name] == rows}
        )
        for start, end in pairwise(cuts)
    ]


def _joined(replies: list[Content]) -> Content | None:
    """Give None unless the parts have the same members, and agree in those that are not by row."""
    first, by_row = replies[0], tensor_fields(EvaluateReply)
    if any(reply.keys() != first.keys() or reply.get("method") != first.get("method") for reply in replies):
        return None
    columns = {name: [reply[name] for reply in replies] for name in first.keys() & by_row.keys()}
    return first | {
        name: list(chain(*parts)) if isinstance(parts[0], list) else np.concatenate(parts)
        for name, parts in columns.items()
    }


def replica_resources(free_gpus: float, replicas: int) -> dict[str, Any]:
    """A GPU each, or an equal share of one. JAX would otherwise take most of its memory at once."""
    if free_gpus < 1:
        return {"num_cpus": 1}
    sharers = -(-replicas // int(free_gpus))
    environment = {"WICKGRAPH_BACKEND": "auto", "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{0.8 / sharers:.3f}"}
    return {"num_cpus": 1, "num_gpus": 1000 // sharers / 1000, "runtime_env": {"env_vars": environment}}


class ClusterEngine:
    def __init__(self, settings: Settings, replicas: int, address: str | None) -> None:
        """Joins the Ray cluster at `address`, or starts one on this machine."""
        ray.init(address or "local", include_dashboard=False, log_to_driver=False)
        resources = replica_resources(ray.available_resources().get("GPU", 0), replicas)
        actor = ray.remote(ServeReplica).options(
            max_restarts=-1, max_concurrency=4 * settings.max_queue + 8, **resources
        )
        self._names = [f"wickgraph-{number}" for number in range(replicas)]
        self._handles: dict[str, Any] = {name: actor.remote(settings) for name in self._names}
        self._resting_until = dict.fromkeys(self._names, 0.0)

    def _preference(self, graph_id: str) -> list[str]:
        def rank(name: str) -> tuple[bool, bytes]:
            return self._resting_until[name] > time.monotonic(), hashlib.sha256(f"{name} {graph_id}".encode()).digest()

        return sorted(self._names, key=rank)

    async def _call(self, name: str, *arguments: Any) -> Any:
        """Ray holds a call until a lost replica is replaced, so a slow call has to prove that its replica lives."""
        response = self._handles[name].run.remote(*arguments)
        answer = asyncio.ensure_future(response)
        try:
            while not (await asyncio.wait([answer], timeout=1))[0]:
                await asyncio.wait_for(self._handles[name].pulse.remote(), _PULSE_SECONDS)
            return answer.result()
        finally:
            if not answer.done():
                ray.cancel(response)
                answer.cancel()

    async def _on_first_alive(
        self,
        names: list[str],
        operation: str,
        request: Request,
        known: Known,
        ticket: Ticket,
        cost: Cost,
    ) -> Content:
        for number, name in enumerate(cycle(names) if ticket.is_watched else names):  # a job outwaits their restart
            await asyncio.sleep(0.5 * (number >= len(names)))
            try:
                reply = await self._call(name, operation, request, known.key, ticket.seconds_left, cost)
                reply = reply or await self._call(name, operation, request, known, ticket.seconds_left, cost)
            except (ray.exceptions.RayActorError, TimeoutError):
                self._resting_until[name] = time.monotonic() + _REST_AFTER_FAILURE_SECONDS
                continue
            metrics.replica_calls.labels(name).inc()
            if isinstance(reply, Exception):
                raise reply
            return dict(reply)
        raise wg.WickgraphError("overloaded", "No replica is answering. Try again after Retry-After seconds.")

    async def run(self, operation: str, request: Request, known: Known, ticket: Ticket, cost: Cost) -> Content:
        names, ticket.progress = self._preference(known.id), 0
        request = without_its_graph(request, known)
        parts = (
            _parts(request, len(names))
            if operation == "evaluate" and cost.seconds >= _SPLIT_FROM_SECONDS
            else [request]
        )
        calls = [
            self._on_first_alive(names[n:] + names[:n], operation, part, known, ticket, cost)
            for n, part in enumerate(parts)
        ]
        if len(calls) == 1:
            return await calls[0]
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        replies = [outcome for outcome in outcomes if isinstance(outcome, dict)]
        if len(replies) == len(parts) and (joined := _joined(replies)):
            return joined
        return await self._on_first_alive(names, operation, request, known, ticket, cost)  # its error counts all rows

    async def warm_up(self, ticket: Ticket) -> None:
        await asyncio.gather(*(handle.warm_up.remote() for handle in self._handles.values()))

    def close(self) -> None:
        ray.shutdown()
