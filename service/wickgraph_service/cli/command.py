"""What a command declares, and the options and request fields that several commands share."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

import wickgraph as wg
from wickgraph.tooling import AS_WRITTEN, edges_of, rows_from, vertices_of
from wickgraph_service.cli.evidence import evidence_of
from wickgraph_service.cli.output import ON_VERTICES, Rows
from wickgraph_service.operations.operation import Operation
from wickgraph_service.wire.json_text import Content, plain_numbers

_MOST_STEPS = 100_000


class Runner(Protocol):
    def __call__(self, name: str, content: Content) -> Content:
        """Runs an operation on the graph in hand, here or at --url."""

    def keep(self, reply: Content) -> None:
        """What to print if the command is stopped now."""

    def share(self, start: float, stop: float) -> None:
        """Which part of the graph's progress the next operations are."""


ManyRunner = Callable[[list[tuple[wg.Graph, Content]]], list[Content]]
"""Runs requests to evaluate, each with its graph, here or at --url."""


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    operation: Operation  # its request decides the choices of --model
    add_options: Callable[[ArgumentParser], None]
    run: Callable[[Namespace, wg.Instance, Runner], Content]
    tables: Callable[[Namespace, wg.Graph, Content], tuple[Rows, Rows]]  # a summary, and details by vertex or edge
    plot: Callable[[Any, Namespace, wg.Instance, list[Content]], None]  # on a matplotlib figure
    run_many: Callable[[Namespace, list[wg.Instance], ManyRunner], dict[int, Content]] | None = None  # those it can


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value


def sweep(text: str) -> list[float]:
    if ":" not in text:
        return [number(part) for part in text.split(",")]
    start, stop, count = text.split(":")
    if not 2 <= int(count) <= _MOST_STEPS:
        raise ValueError
    return [number(start) + (number(stop) - number(start)) * step / (int(count) - 1) for step in range(int(count))]


def add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights", metavar="FILE", help="rows of weights from .npy or CSV, in place of the file's own"
    )


def add_given(parser: ArgumentParser) -> None:
    about = "fixed spins or states, as in 3=+1,7=-1, or values by edge index, as in 0=1; or a file with one row"
    parser.add_argument("--given", metavar="LIST", help=about)


def add_marginals(parser: ArgumentParser) -> None:
    parser.add_argument("--marginals", action="store_true", help="also list an estimate of each spin's mean")


def add_method(parser: ArgumentParser) -> None:
    about = "auto: the cheapest exact way, on any graph; mps: any planar model, with a checked error"
    parser.add_argument("--method", choices=["pfaffian", "auto", "mps"], help=about)


def add_accuracy(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--tolerance", type=number, help=meaning)
    parser.add_argument("--atol", type=number, help="the same, as an absolute error that is enough")


def accuracy_of(arguments: Namespace) -> Content:
    return {"tolerance": arguments.tolerance, "atol": arguments.atol}


def row_count(model: Content) -> int:
    """Of the weights that `model_fields` gave."""
    weights = model["weights"]
    return len(weights) if weights is not None and len(weights) and np.ndim(weights[0]) else 1


def add_edge_tables(parser: ArgumentParser) -> None:
    parser.add_argument("--edge-tables", metavar="FILE", help="for tables: a row of alphabet^2 numbers for each edge")


def edge_tables_of(arguments: Namespace) -> Any:
    if arguments.edge_tables is None:
        return None
    rows, size = wg.read_weights(arguments.edge_tables), getattr(arguments, "alphabet", None) or 2
    if rows.shape[1] != size**2:
        raise wg.WickgraphError(
            "wrong_weight_count",
            f"{arguments.edge_tables}: a row has {rows.shape[1]} numbers. Give {size**2} for each edge.",
        )
    return [[plain_numbers(line) for line in table] for table in rows.reshape(-1, size, size).tolist()]


def add_settings(parser: ArgumentParser) -> None:
    """What the models' classes take beside the graph."""
    add_edge_tables(parser)
    parser.add_argument("--alphabet", type=int, metavar="Q", help="for tables: how many values an edge has (default 2)")
    parser.add_argument("--states", type=int, metavar="Q", help="for potts: how many states a vertex has")
    parser.add_argument("--tables", action="store_true", default=None, help="for potts: Q^2 weights for each edge")


def settings_of(arguments: Namespace) -> Content:
    if not hasattr(arguments, "states"):
        return {}
    sizes = {name: getattr(arguments, name) for name in ("alphabet", "states", "tables")}
    return sizes | {"edge_tables": edge_tables_of(arguments)}


def add_fields(parser: ArgumentParser) -> None:
    about = "in place of the file's own: one for all spins, or a file with one for each, or for potts a row for each"
    parser.add_argument("--fields", dest="field_source", metavar="H", help=about)


def _fields(arguments: Namespace, instance: wg.Instance) -> Any:
    if (source := getattr(arguments, "field_source", None)) is None:
        return plain_numbers(instance.fields)
    try:
        rows = np.full((1, instance.graph.vertex_count), number(source))
    except ValueError:
        rows = rows_from(source, None if arguments.model == "potts" else vertices_of(instance.graph))
    if arguments.model != "potts" and len(rows) > 1:
        raise wg.WickgraphError("invalid_request", f"--fields: {source} has {len(rows)} rows. Give one.")
    rows = -rows if arguments.negate else rows
    return plain_numbers((rows if arguments.model == "potts" else rows[0]).tolist())


def add_place_and_time(parser: ArgumentParser) -> None:
    parser.add_argument("--url", help="use the service at this address; its key comes from WICKGRAPH_API_KEY")
    parser.add_argument("--time-limit", type=number, metavar="SECONDS", help="for each graph or model")


def add_temperature(parser: ArgumentParser, many: bool = False) -> None:
    group, lists = parser.add_mutually_exclusive_group(), "; a list such as 0.5,1 or START:STOP:COUNT" * many
    group.add_argument("--beta", type=sweep, metavar="B", help=f"inverse temperature (default 1){lists}")
    group.add_argument("--temperature", type=sweep, metavar="T", help="in place of --beta")


def betas_of(arguments: Namespace) -> list[float] | None:
    if 0 in (arguments.temperature or []):
        raise wg.WickgraphError("invalid_temperature", "--temperature: 0 has no beta. Use the ground-state command.")
    betas: list[float] | None = arguments.temperature and [1 / value for value in arguments.temperature]
    betas = betas or arguments.beta
    if betas and len(betas) > 1 and arguments.command not in ("eval", "bulk"):
        raise wg.WickgraphError(
            "invalid_temperature", f"{arguments.command} takes one temperature. Only eval takes a list."
        )
    return betas


def weighs_edges(arguments: Namespace) -> bool:
    """Whether the model has one weight for each edge."""
    return arguments.model in ("ising", "dimer") or (arguments.model == "potts" and not arguments.tables)


def model_fields(arguments: Namespace, instance: wg.Instance) -> Content:
    weights: Any = plain_numbers(instance.weights)
    if arguments.weights is not None:
        rows = rows_from(arguments.weights, edges_of(instance.graph) if weighs_edges(arguments) else None)
        rows = -rows if arguments.negate else rows
        weights = rows if rows.dtype == float else [plain_numbers(row) for row in rows.tolist()]
    elif arguments.model == instance.model:
        pass
    elif arguments.model != "ising" and instance.convention != AS_WRITTEN:
        raise wg.WickgraphError("invalid_request", f"A {instance.format} file holds an Ising model. Use --model ising.")
    elif not weighs_edges(arguments) and (arguments.model != "ice" or weights):
        advice = (
            "no weights. Remove them from the file"
            if arguments.model == "ice"
            else "its own layout of weights. Give them with --weights"
        )
        raise wg.WickgraphError("wrong_weight_count", f"The {arguments.model} model takes {advice}.")
    elif weights is None and arguments.model in ON_VERTICES:
        weights = [1] * instance.graph.edge_count
    content = {"model": arguments.model, "weights": weights, "fields": _fields(arguments, instance)}
    options = {"given": evidence_of(arguments, instance), "method": getattr(arguments, "method", None)}
    return content | {name: value for name, value in (options | settings_of(arguments)).items() if value is not None}
