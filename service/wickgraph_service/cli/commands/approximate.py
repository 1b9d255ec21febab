"""wickgraph approximate."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.hosting import read_real_row, require_memory
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    Runner,
    add_edge_tables,
    add_temperature,
    add_weights,
    betas_of,
    edge_tables_of,
    model_fields,
)
from wickgraph_service.cli.output import Rows, scalars
from wickgraph_service.operations import approximate
from wickgraph_service.wire.json_text import Content

_ESTIMATES = ("bethe", "wick", "log_z")


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_edge_tables(parser)
    add_temperature(parser)
    parser.add_argument("--no-corrections", action="store_true", help="stop at the nearest Wick model")


def spins_as_tables(graph: wg.Graph, couplings: Any, fields: Any) -> tuple[Content, float]:
    """A vertex copies its spin to its edges. Each table's largest entry is 1, and the rest is a term of ln Z."""
    degrees = np.bincount(graph.edge_indices.ravel(), minlength=graph.vertex_count)
    require_memory(8 * sum(2**degree for degree in degrees.tolist()), "These spins as tables")
    stops = np.cumsum(2**degrees)
    tables = np.zeros(stops[-1])
    tables[stops - 2**degrees] += np.exp(fields - np.abs(fields))
    tables[stops - 1] += np.exp(-fields - np.abs(fields))
    edge_tables = np.exp(couplings[:, None, None] * [[1, -1], [-1, 1]] - np.abs(couplings)[:, None, None])
    return {"tables": tables, "edge_tables": edge_tables}, np.abs(couplings).sum() + np.abs(fields).sum()


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    graph, model, betas = instance.graph, model_fields(arguments, instance), betas_of(arguments)
    if (betas if arguments.model == "tables" else arguments.edge_tables) is not None:
        raise wg.WickgraphError("invalid_request", "A temperature is for --model ising, and edge tables for tables.")
    content, offset = {"tables": model["weights"], "edge_tables": edge_tables_of(arguments)}, 0.0
    if arguments.model == "ising":
        (beta,) = betas or [1.0]
        couplings = beta * read_real_row(model["weights"], graph.edge_count, "one coupling for each edge")
        content, offset = spins_as_tables(
            graph, couplings, beta * np.array(model["fields"] or [0] * graph.vertex_count)
        )
        offset += beta * instance.log_offset
    reply = run("approximate", content | {"corrections": not arguments.no_corrections})
    return reply | {name: float(reply[name] + offset) for name in _ESTIMATES if reply[name] is not None}


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    return scalars(reply), []


def _plot(figure: Any, arguments: Namespace, graph: wg.Graph, replies: list[Content]) -> None:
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
