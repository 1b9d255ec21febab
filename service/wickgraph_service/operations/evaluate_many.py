"""Many evaluations in one request, each on its own graph."""

import json
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import orjson
from pydantic import BaseModel, Field, PrivateAttr, SkipValidation, field_validator

import wickgraph as wg
from wickgraph.hosting import checkpoint, counting, require_memory, settle_together
from wickgraph_service.logs import log
from wickgraph_service.operations import evaluate
from wickgraph_service.operations.evaluate import EvaluateReply, EvaluateRequest
from wickgraph_service.operations.models import model_and_weights
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import TRIANGLE, GraphRequest, Request, example
from wickgraph_service.wire.json_text import Content, to_json, validate
from wickgraph_service.wire.problems import Problem, problem_document

_FIELDS_TOGETHER = {"model", "graph", "weights", "log_weights", "beta", "outputs", "tolerance"}
_SECONDS_FOR_A_GRAPH = 2e-4
_BYTES_FOR_A_REQUEST = 5000  # beside its graph: when read, and as a reply or a problem
_OF_THE_WHOLE = ("time_limit", "cancelled")


class Item(NamedTuple):
    request: EvaluateRequest
    graph: wg.Graph
    cost: Cost


class ManyRequest(Request):
    model_config = example(
        requests=[
            {"model": "ising", "graph": TRIANGLE, "weights": [1, -1, 2]},
            {"model": "dimer", "graph": {"lattice": "square", "shape": [4, 4]}, "outputs": ["grad"]},
        ]
    )

    requests: SkipValidation[list[EvaluateRequest]] = Field(description="Each as for /v1/evaluate.")
    _items: list[Item | wg.WickgraphError] = PrivateAttr(default_factory=list)

    @field_validator("requests")
    @classmethod
    def _is_a_list(cls, requests: object) -> object:
        if not isinstance(requests, list):
            raise ValueError("give a list of requests")
        return requests

    def row_count(self) -> int:
        return len(self.requests)

    def resolve(self, admit: Callable[[GraphRequest], wg.Graph]) -> None:
        """Each request is read by itself, so that one fault does not refuse the others."""
        require_memory(_BYTES_FOR_A_REQUEST * len(self.requests), "This many requests")
        for content in self.requests:
            checkpoint()
            try:
                request = validate(EvaluateRequest, content)
                self._items.append(Item(request, graph := admit(request), evaluate.OPERATION.cost(request, graph)))
            except wg.WickgraphError as error:
                if error.code in _OF_THE_WHOLE:
                    raise
                self._items.append(type(error)(error.code, str(error), **error.details))  # its traceback holds a graph
        self.requests = []

    @property
    def items(self) -> list[Item | wg.WickgraphError]:
        return self._items


class ManyReply(BaseModel):
    replies: list[EvaluateReply | Problem] = Field(description="In order, with a problem for each request that fails.")


def _cost(request: ManyRequest, _: wg.Graph) -> Cost:
    costs = [item.cost for item in request.items if isinstance(item, Item)]
    rows, numbers, seconds = map(sum, zip(Cost(0, 0, _SECONDS_FOR_A_GRAPH * len(costs)), *costs, strict=True))
    return Cost(int(rows), int(numbers), seconds)


def _one_beta(request: EvaluateRequest) -> float | None:
    if request.beta is None:
        return 1.0
    beta = request.beta[0] if isinstance(request.beta, list) and len(request.beta) == 1 else request.beta
    return float(beta) if isinstance(beta, int | float) and abs(beta) < 1e9 else None


def _together(items: dict[int, Item]) -> dict[int, wg.Result]:
    groups = defaultdict(list)
    for number, (request, graph, _) in items.items():
        if (
            request.present(*request.model_fields_set).keys() <= _FIELDS_TOGETHER
            and (beta := _one_beta(request)) is not None
        ):
            with suppress(wg.WickgraphError):
                member = number, *model_and_weights(request, graph), beta
                groups[frozenset(request.outputs), request.tolerance].append(member)
    results: dict[int, wg.Result] = {}
    for (outputs, tolerance), members in groups.items():
        numbers, models, weights, betas = zip(*members, strict=True)
        results |= {
            numbers[place]: each
            for place, each in settle_together(models, weights, betas, set(outputs), tolerance).items()
        }
    return results


def _reply(item: Item | wg.WickgraphError, result: wg.Result | None) -> bytes:
    try:
        if not isinstance(item, Item):
            raise item
        request, graph, _ = item
        if result is not None:
            return to_json({"graph_id": graph.id} | evaluate.reply_of(request, graph, result))
        with wg.limits(seconds=request.time_limit):
            return to_json({"graph_id": graph.id} | evaluate.OPERATION.run(request, graph))
    except wg.WickgraphError as error:
        checkpoint()  # the limit that has passed may be the whole request's
        return json.dumps(problem_document(error), default=str).encode()
    except MemoryError:
        raise
    except Exception as fault:  # it must not take the other replies with it
        log(logging.ERROR, fault, event="internal_error")
        return json.dumps(
            problem_document(wg.WickgraphError("internal_error", "A fault in the service. See its log."))
        ).encode()


def _run(request: ManyRequest, _: wg.Graph) -> Content:
    replies = []
    with counting(len(request.items)) as advance:
        results = _together({number: item for number, item in enumerate(request.items) if isinstance(item, Item)})
        for number, item in enumerate(request.items):
            replies.append(orjson.Fragment(_reply(item, results.get(number))))
            if advance:
                advance(1)
    return {"replies": orjson.dumps(replies)}


def _result(reply: Content, _: Caller) -> Content:
    return reply


OPERATION = Operation(
    "evaluate-many", "Many evaluations, each on its own graph", ManyRequest, ManyReply, _cost, _run, None, _result
)
