"""wickgraph ground-state."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.tooling import AS_WRITTEN, read_real_row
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
    add_weights,
    model_fields,
    row_count,
)
from wickgraph_service.cli.output import ON_VERTICES, TWISTS, Rows, by_item, scalars
from wickgraph_service.operations import ground_state
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_fields(parser)
    add_settings(parser)
    add_given(parser)
    add_method(parser)
    add_accuracy(parser, "the error of the energy beyond which a state is refused")
    parser.add_argument("--twisted", action="store_true", help="also the energy under the other boundary conditions")
    parser.add_argument(
        "--max-cut", action="store_true", help="reverse the couplings' signs and report the cut's weight"
    )


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    model = (
        model_fields(arguments, instance) | accuracy_of(arguments) | ({"twisted": True} if arguments.twisted else {})
    )
    if not arguments.max_cut:
        reply = run("ground-state", model | {"batched": row_count(model) > 1 or None})
        if instance.format == "UAI" and arguments.model == "ising":
            reply["uai_state"] = ((1 - np.array(reply["state"])) // 2).tolist()
        return reply | {
            name: np.subtract(reply[name], instance.log_offset).tolist()
            for name in ("energy", "twisted")
            if name in reply
        }
    if arguments.model != "ising" or model["fields"] or instance.convention != AS_WRITTEN:
        raise wg.WickgraphError("invalid_request", "--max-cut is for a weighted graph without fields. Leave it out.")
    weights = read_real_row(model["weights"], instance.graph.edge_count, "one weight for each edge")
    reply = run("ground-state", model | {"weights": -weights})
    return reply | {"cut": float(weights[np.array(reply["state"])[instance.graph.edge_indices].prod(axis=1) < 0].sum())}


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    is_batch, summary, columns = isinstance(reply["energy"], list), [], Content()
    for row in range(len(reply["energy"]) if is_batch else 1):
        own = {name: value[row] if is_batch and isinstance(value, list) else value for name, value in reply.items()}
        twisted = dict(zip(TWISTS, own.get("twisted", ())[1:], strict=False))
        summary += scalars({"row": row if is_batch else None} | own | twisted)
        columns |= {name + f"_{row}" * is_batch: own[name] for name in ("state", "uai_state") if name in own}
    return summary, by_item(graph, arguments.model in ON_VERTICES, columns)


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    state = np.atleast_2d(replies[0]["state"])[0]
    if arguments.max_cut:
        plots.drawing(figure, instance.graph, "A largest cut", vertices=state)
    else:
        plots.state(figure, arguments, instance, state)


COMMAND = Command(
    "ground-state",
    "the lowest energy, or the heaviest matching",
    ground_state.OPERATION,
    _add_options,
    _run,
    _tables,
    _plot,
)
