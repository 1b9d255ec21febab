"""wickgraph density-of-states."""

from argparse import ArgumentParser, Namespace
from typing import Any

import flint

import wickgraph as wg
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import Command, Runner, add_given, add_weights, model_fields
from wickgraph_service.cli.output import Rows
from wickgraph_service.operations import density_of_states
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_given(parser)


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    reply = run("density-of-states", model_fields(arguments, instance))
    return reply | {"energies": [energy - instance.log_offset for energy in reply["energies"]]}


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    rows = [
        {"energy": energy, "count": count} for energy, count in zip(reply["energies"], reply["counts"], strict=True)
    ]
    return rows or [{"energy": None, "count": 0}], []


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    logs = [float(flint.arb(flint.fmpz(count)).log()) for count in replies[0]["counts"]]
    plots.curves(figure, "energy", replies[0]["energies"], {"ln of the number of states": logs})


COMMAND = Command(
    "density-of-states",
    "the exact number of states at each energy",
    density_of_states.OPERATION,
    _add_options,
    _run,
    _tables,
    _plot,
)
