"""Turning a file's graphs into the service's requests, and running them here or at --url."""

import sys
from argparse import Namespace
from typing import Any

import orjson
from rich.console import Console
from rich.progress import Progress

import wickgraph as wg
from wickgraph_service.cli import output, plots
from wickgraph_service.cli.command import Command, Runner
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.wire.json_text import Content, describe_instance, to_json, validate

_NOT_ABOUT_ONE_GRAPH = {"unreachable", "unauthorized", "bad_reply", "invalid_file", "invalid_temperature"}


def _runner(arguments: Namespace, instance: wg.Instance, connection: Any) -> Runner:
    def run(name: str, content: Content) -> Content:
        content = {field: value for field, value in content.items() if value is not None}
        content["time_limit"] = arguments.time_limit
        if connection is not None:
            return dict(connection.post_json(f"/v1/{name}", content | {"graph": describe_instance(instance)["graph"]}))
        operation, graph = OPERATIONS[name], instance.graph
        request = validate(operation.request, content | {"graph": graph.id})
        with wg.limits(seconds=arguments.time_limit if operation.search_seconds is None else None):
            return dict(orjson.loads(to_json({"graph_id": graph.id} | operation.run(request, graph))))

    return run


def _read(arguments: Namespace) -> list[wg.Instance]:
    source = sys.stdin.buffer.read() if arguments.file == "-" else arguments.file
    options = {name: getattr(arguments, name) for name in ("both_directions", "header", "format", "weight_attribute")}
    try:
        return wg.read(source, loops_are_fields=arguments.model == "ising", **options)
    except wg.WickgraphError as error:
        raise wg.WickgraphError(
            error.code, str(error) if str(error).startswith(arguments.file) else f"{arguments.file}, {error}"
        ) from None


def _answer(command: Command, arguments: Namespace, instance: wg.Instance, connection: Any, is_alone: bool) -> Content:
    """Among many graphs, one that is refused gets its error in place of a reply."""
    try:
        return command.run(arguments, instance, _runner(arguments, instance, connection))
    except wg.WickgraphError as error:
        if is_alone or error.code in _NOT_ABOUT_ONE_GRAPH:
            raise
        return {"code": error.code, "detail": " ".join(str(error).split())}


def run(command: Command, arguments: Namespace) -> int:
    instances, connection, replies = _read(arguments), None, list[Content]()
    if arguments.url:
        from wickgraph_service.client.connection import Connection

        connection = Connection(arguments.url)
    print(output.what_was_read(instances, arguments), file=sys.stderr)
    console = Console(stderr=True)
    try:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task(arguments.command, total=len(instances) if len(instances) > 1 else None)
            for number, instance in enumerate(instances, 1):
                replies.append(reply := _answer(command, arguments, instance, connection, len(instances) == 1))
                if "code" in reply:
                    print(f"wickgraph: Graph {number}: {reply['detail']}", file=sys.stderr)
                progress.advance(task)
    finally:
        output.write(arguments, command.tables, instances, replies)  # what was finished is not lost
    answered = [(instance, reply) for instance, reply in zip(instances, replies, strict=True) if "code" not in reply]
    if arguments.plot and answered:
        graph, replies = answered[0][0].graph, [reply for _, reply in answered]
        plots.save(arguments.plot, lambda figure: command.plot(figure, arguments, graph, replies))
    return int(len(answered) < len(instances))
