"""wickgraph sample."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    Runner,
    accuracy_of,
    add_accuracy,
    add_fields,
    add_given,
    add_method,
    add_settings,
    add_temperature,
    add_weights,
    betas_of,
    model_fields,
    row_count,
)
from wickgraph_service.cli.output import ON_VERTICES, Rows, by_item
from wickgraph_service.operations import sample
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_fields(parser)
    add_settings(parser)
    add_temperature(parser)
    add_given(parser)
    add_method(parser)
    add_accuracy(parser, "the total variation that rounding may cause")
    parser.add_argument("--count", type=int, default=1)
    parser.add_argument("--seed", type=int)


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    options = {"beta": next(iter(betas_of(arguments) or []), None), "count": arguments.count, "seed": arguments.seed}
    model = model_fields(arguments, instance)
    return run("sample", model | options | accuracy_of(arguments) | {"batched": row_count(model) > 1 or None})


def _by_row(reply: Content) -> list[Any]:
    samples = reply["samples"]
    return list(samples) if np.ndim(samples) == 3 else [samples]


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    on_vertices, rows = arguments.model in ON_VERTICES, _by_row(reply)
    if not arguments.csv:
        columns = {
            f"row_{row}_" * (len(rows) > 1) + f"sample_{number}": state
            for row, states in enumerate(rows)
            for number, state in enumerate(states)
        }
        return [], by_item(graph, on_vertices, columns)
    # One in each row, as `fit --samples` reads them.
    names = (
        [f"spin {each}" for each in graph.vertices] if on_vertices else [f"edge {n}" for n in range(graph.edge_count)]
    )
    return [], [
        ({"row": row} if len(rows) > 1 else {}) | dict(zip(names, state, strict=True))
        for row, states in enumerate(rows)
        for state in states
    ]


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    plots.state(figure, arguments, instance, next(iter(_by_row(replies[0])[0]), None))


COMMAND = Command("sample", "exact independent samples", sample.OPERATION, _add_options, _run, _tables, _plot)
