"""wickgraph planar-subgraph."""

from argparse import ArgumentParser, Namespace
from typing import Any

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import Command, Runner, add_weights, model_fields
from wickgraph_service.cli.output import Rows, by_item
from wickgraph_service.operations import structure
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    weights = model_fields(arguments, instance)["weights"]
    return run("planar-subgraph", {"weights": weights})


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    edges = by_item(graph, False, {"edge": list(range(graph.edge_count))})
    return [edges[index] for index in reply["edges"]] or [{"edge": None}], []


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    kept = set(replies[0]["edges"])
    plots.drawing(
        figure,
        instance.graph,
        "Edges that are kept",
        [float(edge in kept) for edge in range(instance.graph.edge_count)],
    )


COMMAND = Command(
    "planar-subgraph",
    "a planar subset of the edges, heavy ones first",
    structure.SUBGRAPH,
    _add_options,
    _run,
    _tables,
    _plot,
)
