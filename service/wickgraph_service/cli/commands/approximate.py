"""wickgraph approximate."""

from argparse import ArgumentParser, Namespace
from typing import Any

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    Runner,
    add_edge_tables,
    add_fields,
    add_given,
    add_marginals,
    add_temperature,
    add_weights,
    betas_of,
    edge_tables_of,
    model_fields,
)
from wickgraph_service.cli.output import Rows, estimated_marginals, scalars
from wickgraph_service.operations import approximate
from wickgraph_service.wire.json_text import Content

_ESTIMATES = ("bethe", "wick", "log_z")


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_fields(parser)
    add_edge_tables(parser)
    add_temperature(parser)
    add_given(parser)
    add_marginals(parser)
    parser.add_argument("--no-corrections", action="store_true", help="stop at the nearest Wick model")


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    model, betas = model_fields(arguments, instance), betas_of(arguments)
    if (betas if arguments.model == "tables" else arguments.edge_tables) is not None:
        raise wg.WickgraphError("invalid_request", "A temperature is for --model ising, and edge tables for tables.")
    (beta,), is_ising = betas or [1.0], arguments.model == "ising"
    own = {"beta": beta} if is_ising else {"edge_tables": edge_tables_of(arguments)}
    reply = run("approximate", model | own | {"corrections": not arguments.no_corrections})
    offset = beta * instance.log_offset * is_ising
    return reply | {name: float(reply[name] + offset) for name in _ESTIMATES if reply[name] is not None}


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    return scalars(reply), estimated_marginals(arguments, graph, reply)


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    plots.curves(figure, "Bethe, Wick, corrected", range(3), {"log_z": [replies[0][name] for name in _ESTIMATES]})


COMMAND = Command(
    "approximate",
    "estimates of ln Z for any tables or fields on a planar graph",
    approximate.OPERATION,
    _add_options,
    _run,
    _tables,
    _plot,
)
