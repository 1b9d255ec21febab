"""wickgraph sample."""

from argparse import ArgumentParser, Namespace
from typing import Any

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import Command, Runner, add_temperature, add_weights, betas_of, model_fields
from wickgraph_service.cli.output import Rows, by_item
from wickgraph_service.operations import sample
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_temperature(parser)
    parser.add_argument("--count", type=int, default=1)
    parser.add_argument("--seed", type=int)


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    options = {"beta": next(iter(betas_of(arguments) or []), None), "count": arguments.count, "seed": arguments.seed}
    return run("sample", model_fields(arguments, instance) | options)


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    is_ising = arguments.model == "ising"
    if not arguments.csv:
        return [], by_item(graph, is_ising, {f"sample_{n}": state for n, state in enumerate(reply["samples"])})
    # One in each row, as `fit --samples` reads them.
    names = [f"spin {each}" for each in graph.vertices] if is_ising else [f"edge {n}" for n in range(graph.edge_count)]
    return [], [dict(zip(names, state, strict=True)) for state in reply["samples"]]


def _plot(figure: Any, arguments: Namespace, graph: wg.Graph, replies: list[Content]) -> None:
    plots.state(figure, graph, "sample", next(iter(replies[0]["samples"]), None), arguments.model == "ising")


COMMAND = Command("sample", "exact independent samples", sample.OPERATION, _add_options, _run, _tables, _plot)
