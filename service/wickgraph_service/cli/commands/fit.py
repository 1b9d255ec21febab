"""wickgraph fit."""

from argparse import ArgumentParser, Namespace
from typing import Any

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import Command, Runner, number
from wickgraph_service.cli.output import Rows, by_item, scalars
from wickgraph_service.operations import fit
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument("--samples", metavar="FILE", help=".npy or CSV, a sample in each row")
    data.add_argument("--moments", metavar="FILE", help=".npy or CSV, a mean for each edge")
    parser.add_argument("--l2", type=number, default=0.0, help="the strength of a penalty on squared weights")


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    if instance.fields:
        raise wg.WickgraphError(
            "invalid_request", "The file has fields, and fit finds couplings only. Give the bare graph."
        )
    name = "samples" if arguments.samples else "moments"
    return run(
        "fit",
        {
            "model": arguments.model,
            name: wg.read_weights(getattr(arguments, name)).astype(float),
            "l2": arguments.l2,
        },
    )


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    return scalars(reply), by_item(graph, False, {"weight": reply["weights"]})


def _plot(figure: Any, arguments: Namespace, graph: wg.Graph, replies: list[Content]) -> None:
    plots.drawing(figure, graph, "Fitted weights", replies[0]["weights"])


COMMAND = Command("fit", "maximum-likelihood weights", fit.OPERATION, _add_options, _run, _tables, _plot)
