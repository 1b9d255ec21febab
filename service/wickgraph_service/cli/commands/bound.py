"""wickgraph bound."""

from argparse import ArgumentParser, Namespace
from typing import Any

import wickgraph as wg
from wickgraph.hosting import changed
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    Runner,
    add_fields,
    add_given,
    add_marginals,
    add_temperature,
    add_weights,
    betas_of,
    model_fields,
)
from wickgraph_service.cli.output import Rows, estimated_marginals, scalars
from wickgraph_service.operations import bound
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_fields(parser)
    add_temperature(parser)
    parser.add_argument("--count", type=int, default=2000, help="Markov chains behind the estimate")
    parser.add_argument("--planar-only", action="store_true", help="give the lower bound of the planar model")
    add_given(parser)
    add_marginals(parser)
    parser.add_argument("--seed", type=int, default=0)


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    (beta,) = betas_of(arguments) or [1.0]

    def with_offset(reply: Content) -> Content:
        return reply | {
            name: reply[name] + beta * instance.log_offset
            for name in ("lower", "upper", "estimate", "planar_lower")
            if name in reply
        }

    with changed(on_best=lambda best: run.keep(with_offset(best))):
        options = {"beta": beta, "count": arguments.count, "seed": arguments.seed, "planar_only": arguments.planar_only}
        return with_offset(run("bound", model_fields(arguments, instance) | options))


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    method = {"method": reply["method"]} if "method" in reply else {}
    return [scalars(reply)[0] | method], estimated_marginals(arguments, graph, reply)


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    planar = replies[0]["planar_model"]
    plots.drawing(
        figure, wg.Graph(planar["edges"], instance.graph.vertices), "The planar model's couplings", planar["weights"]
    )


COMMAND = Command(
    "bound", "bounds on ln Z for any graph and any fields", bound.OPERATION, _add_options, _run, _tables, _plot
)
