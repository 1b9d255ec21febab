"""Turning a file's graphs into the service's requests, and running them here or at --url."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import orjson

import wickgraph as wg
from wickgraph.hosting import describe, most_lattice_edges, require_memory
from wickgraph.tooling import AS_WRITTEN
from wickgraph_service.cli import output, plots
from wickgraph_service.cli.attending import BackgroundWork, progress_bar
from wickgraph_service.cli.command import Command
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.operations.evaluate_many import ManyRequest
from wickgraph_service.wire.json_text import Content, describe_instance, to_json, validate

_NOT_ABOUT_ONE_GRAPH = {"unreachable", "unauthorized", "bad_reply", "invalid_file", "invalid_temperature"}
_NEGATED = "weights negated: the Ising weight is exp(-beta (sum J s s' + sum h s))"
_GRAPHS_AT_ONCE = 1000
_BYTES_PER_EDGE = 400
_SECONDS_TO_FINISH = 0.5  # for a search, after its own limit


class _Runner:
    def __init__(self, instance: wg.Instance, connection: Any, attempt: BackgroundWork, seconds: float | None) -> None:
        self._instance, self._connection, self._attempt, self._span = instance, connection, attempt, (0.0, 1.0)
        self._deadline = None if seconds is None else time.monotonic() + seconds

    def keep(self, reply: Content) -> None:
        self._attempt.keep(reply)

    def share(self, start: float, stop: float) -> None:
        self._span = start, stop
        self._report(0)

    def _report(self, fraction: float) -> None:
        self._attempt.report(self._span[0] + fraction * (self._span[1] - self._span[0]))

    def __call__(self, name: str, content: Content) -> Content:
        seconds = None if self._deadline is None else max(0, self._deadline - time.monotonic())
        content = {field: value for field, value in content.items() if value is not None} | {"time_limit": seconds}
        operation, graph = OPERATIONS[name], self._instance.graph
        with wg.limits(seconds=seconds if operation.search_seconds is None else None, progress=self._report):
            if self._connection is not None:
                content["graph"] = describe_instance(self._instance)["graph"]
                return dict(self._connection.post_json(f"/v1/{name}", content))
            request = validate(operation.request, content | {"graph": graph.id})
            return dict(orjson.loads(to_json({"graph_id": graph.id} | operation.run(request, graph))))


def _evaluate_many(connection: Any, requests: list[tuple[wg.Graph, Content]]) -> list[Content]:
    contents = [{name: value for name, value in content.items() if value is not None} for _, content in requests]
    for content, (graph, _) in zip(contents, requests, strict=True):
        content["graph"] = graph.id if connection is None else describe(graph)
    if connection is not None:
        return list(connection.post_json("/v1/evaluate-many", {"requests": contents})["replies"])
    request, graphs = validate(ManyRequest, {"requests": contents}), {graph.id: graph for graph, _ in requests}
    request.resolve(lambda part: graphs[str(part.graph)])
    return list(orjson.loads(OPERATIONS["evaluate-many"].run(request, wg.Graph([]))["replies"]))


def _answers_together(
    command: Command, arguments: Namespace, instances: list[wg.Instance], connection: Any
) -> dict[int, Content]:
    """By the places of those graphs that go through one request. A time limit is for each graph, so then none does."""
    if (run_many := command.run_many) is None or arguments.time_limit is not None or len(instances) == 1:
        return {}
    attempt = BackgroundWork(
        lambda _: {"found": run_many(arguments, instances, partial(_evaluate_many, connection))}, lambda _: None
    )
    try:
        attempt.run(None)
    except wg.WickgraphError as error:  # one at a time may pass a limit that all at once did not
        if error.code in _NOT_ABOUT_ONE_GRAPH:
            raise
    return dict(attempt.reply["found"]) if attempt.reply else {}


def _lattice(arguments: Namespace) -> wg.Instance:
    if arguments.shape is None:
        raise wg.WickgraphError("invalid_request", "--lattice needs a size. Add it, as in --shape 8,8.")
    periodic = arguments.periodic in ("both", "first"), arguments.periodic in ("both", "second")
    edge_count = most_lattice_edges(arguments.lattice, arguments.shape, periodic)
    require_memory(_BYTES_PER_EDGE * edge_count, "This lattice")
    return wg.Instance(wg.Graph.lattice(arguments.lattice, arguments.shape, periodic), f"{arguments.lattice} lattice")


def _read(arguments: Namespace) -> list[wg.Instance]:
    names = ("both_directions", "header", "format", "weight_attribute", "evidence")
    for name in names if arguments.lattice else ("shape", "periodic"):
        if getattr(arguments, name) is not None:
            owner = "a file" if arguments.lattice else "--lattice"
            raise wg.WickgraphError("invalid_request", f"--{name.replace('_', '-')} is for {owner}. Leave it out.")
    if arguments.lattice:
        return [_lattice(arguments)]
    source = sys.stdin.buffer.read() if arguments.file == "-" else arguments.file
    options = {name: getattr(arguments, name) for name in names}
    return wg.read(source, loops_are_fields=arguments.model == "ising", **options)


def _negated(arguments: Namespace, instance: wg.Instance) -> wg.Instance:
    if arguments.model != "ising" or arguments.command == "fit":
        raise wg.WickgraphError("invalid_request", "--negate is for an Ising model's own couplings. Leave it out.")
    if instance.convention != AS_WRITTEN:
        message = f"--negate: a {instance.format} file has a convention of its own, which is applied. Leave it out."
        raise wg.WickgraphError("invalid_request", message)
    return replace(
        instance,
        weights=[-weight for weight in instance.weights or [1] * instance.graph.edge_count],
        fields=None if instance.fields is None else [-field for field in instance.fields],
        log_offset=-instance.log_offset,
        convention=_NEGATED,
        notes=instance.notes if instance.weights else ["The file has no weights, so each J is 1.", *instance.notes],
    )


def _take_as_tables(arguments: Namespace) -> None:
    """For a file that holds tables and no Ising model."""
    is_heated = (getattr(arguments, "beta", None) or getattr(arguments, "temperature", None) or [1]) != [1]
    if (
        arguments.command != "eval"
        or is_heated
        or arguments.thermodynamics
        or arguments.marginals
        or arguments.given
        or arguments.model not in ("ising", "tables")
    ):
        raise wg.WickgraphError(
            "invalid_request",
            f"{arguments.file} has factors with zeros, which no couplings give, so only its ln Z is offered. Use eval "
            "without a model or a temperature.",
        )
    arguments.model, arguments.method = "tables", arguments.method or "auto"
    arguments.beta = arguments.temperature = None


def _take_as_potts(arguments: Namespace, instance: wg.Instance) -> None:
    """For a file whose variables have more than two states."""
    if not hasattr(arguments, "states") or arguments.model not in ("ising", "potts") or arguments.states:
        raise wg.WickgraphError(
            "invalid_request",
            f"{arguments.file} holds a Potts model with {instance.states} states. Use eval, sample or ground-state, "
            "without --model or --states.",
        )
    arguments.model, arguments.states, arguments.tables = "potts", instance.states, True


def _answer(
    command: Command,
    arguments: Namespace,
    instance: wg.Instance,
    connection: Any,
    report: Callable[[float], None],
    replies: list[Content],
) -> None:
    """Adds the reply, or as much of it as there is when the work fails or is stopped."""
    seconds, is_search = arguments.time_limit, command.operation.search_seconds is not None
    attempt = BackgroundWork(
        lambda own: command.run(arguments, instance, _Runner(instance, connection, own, seconds)), report
    )
    try:
        attempt.run(None if seconds is None else seconds + _SECONDS_TO_FINISH * is_search)
    except wg.LimitError as error:
        if not (is_search and error.code == "time_limit" and attempt.reply):  # that is how a search ends
            raise
    finally:
        replies += [] if attempt.reply is None else [attempt.reply]


def _plot(command: Command, arguments: Namespace, instances: list[wg.Instance], replies: list[Content]) -> None:
    answered = [(instance, reply) for instance, reply in zip(instances, replies, strict=True) if "code" not in reply]
    if arguments.plot and answered:
        first, replies = answered[0][0], [reply for _, reply in answered]
        plots.save(arguments.plot, lambda figure: command.plot(figure, arguments, first, replies))


def run(command: Command, arguments: Namespace) -> int:
    instances, connection, replies, failures = _read(arguments), None, list[Content](), 0
    if arguments.negate:
        instances = [_negated(arguments, instance) for instance in instances]
    if instances[0].model == "tables":
        _take_as_tables(arguments)
    elif instances[0].model == "potts":
        _take_as_potts(arguments, instances[0])
    if arguments.url:
        from wickgraph_service.client.connection import Connection

        connection = Connection(arguments.url)
    print(output.what_was_read(instances, arguments), file=sys.stderr)
    if arguments.time_limit is not None and connection is None:  # a first compile must not count against the limit
        BackgroundWork(lambda _: vars(wg.Ising([(0, 1)]).evaluate(1)), lambda _: None).run(None)
    try:
        with progress_bar(arguments.command, len(instances)) as show:
            for number, instance in enumerate(instances):
                if number % _GRAPHS_AT_ONCE == 0:
                    show(number)
                    known = _answers_together(
                        command, arguments, instances[number : number + _GRAPHS_AT_ONCE], connection
                    )
                if number % _GRAPHS_AT_ONCE in known:
                    replies.append(known[number % _GRAPHS_AT_ONCE])
                    continue

                def report(fraction: float, number: int = number) -> None:
                    show(number + fraction)

                try:
                    _answer(command, arguments, instance, connection, report, replies)
                except wg.WickgraphError as error:  # among many graphs, one that is refused does not stop the rest
                    if len(instances) == 1 or error.code in _NOT_ABOUT_ONE_GRAPH:
                        raise
                    failures, detail = failures + 1, " ".join(str(error).split())
                    replies += [{"code": error.code, "detail": detail}] * (len(replies) == number)
                    print(f"wickgraph: Graph {number + 1}: {detail}", file=sys.stderr)
    except BaseException:
        output.write(arguments, command.tables, instances, replies)  # what was finished is not lost
        raise
    try:
        output.write(arguments, command.tables, instances, replies)
    finally:  # the table's pipe may have closed
        _plot(command, arguments, instances, replies)
    return int(failures > 0)
