"""wickgraph eval."""

import math
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.tooling import in_row
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    ManyRunner,
    Runner,
    accuracy_of,
    add_fields,
    add_given,
    add_method,
    add_settings,
    add_temperature,
    add_weights,
    betas_of,
    model_fields,
    number,
    row_count,
    weighs_edges,
)
from wickgraph_service.cli.output import ON_VERTICES, TWISTS, Rows, by_item
from wickgraph_service.operations import evaluate
from wickgraph_service.wire.json_text import Content

_MOST_PIECES = 64
_TOLERANCE_OF_HEAT = 1e-7
_MOST_EDGES_AMONG_MANY = 400
_BY_ROW = ("row", "beta", "log_z", "sign", "phase", "error", "precision", "exact", "energy", "entropy", "specific_heat")


def _add_options(parser: ArgumentParser) -> None:
    add_weights(parser)
    add_fields(parser)
    add_settings(parser)
    add_temperature(parser, many=True)
    parser.add_argument("--product", action="store_true", help="take each row of weights at every temperature")
    add_given(parser)
    add_method(parser)
    parser.add_argument("--marginals", action="store_true", help="also each spin's mean, or each value's probability")
    parser.add_argument("--grad", action="store_true", help="also d ln Z / d weights")
    parser.add_argument("--exact", action="store_true", help="also Z as an integer or a fraction")
    parser.add_argument("--thermodynamics", action="store_true", help="also energy, entropy and specific heat")
    parser.add_argument("--correlations", action="store_true", help="also the correlation of every two spins or edges")
    about = "also the correlation of these vertices, or edges by index, as in 0,5; may be repeated"
    parser.add_argument("--pair", action="append", metavar="LIST", help=about)
    about = "for dimers: also Z without these vertices over Z, as in 0,5; may be repeated"
    parser.add_argument("--monomers", action="append", metavar="LIST", help=about)
    parser.add_argument("--twisted", action="store_true", help="also ln Z under the other boundary conditions")
    parser.add_argument("--tolerance", type=number, default=1e-10, help="relative to max(1, |ln Z|); default 1e-10")
    parser.add_argument("--atol", type=number, help="an absolute error that is enough for --grad and the means")


def _entries(texts: list[str], are_vertices: bool) -> list[list[Any]]:
    """A vertex is found by its text, and an edge by its number."""
    entries = [[name.strip() for name in text.split(",")] for text in texts]
    return [[int(name) if name.isdecimal() and not are_vertices else name for name in each] for each in entries]


def _request(arguments: Namespace, model: Content, betas: Any) -> Content:
    outputs = ["log_z", *(name for name in ("grad", "exact", "twisted", "marginals") if getattr(arguments, name))]
    if arguments.correlations and arguments.pair:
        raise wg.WickgraphError("invalid_request", "--correlations gives every pair. Leave out it or --pair.")
    if arguments.correlations or arguments.pair:
        outputs.append("correlations")
        model = model | {"pairs": _entries(arguments.pair, arguments.model in ON_VERTICES) if arguments.pair else "all"}
    if arguments.monomers:
        outputs.append("monomers")
        model = model | {"monomers": _entries(arguments.monomers, True)}
    return model | accuracy_of(arguments) | {"beta": betas, "outputs": outputs}


def _run_piece(arguments: Namespace, instance: wg.Instance, run: Runner, model: Content, betas: Any) -> Content:
    rows, own, each = row_count(model), model, betas
    if arguments.product and rows > 1 and betas:
        own, each = model | {"weights": [row for row in model["weights"] for _ in betas]}, betas * rows
    reply = run("evaluate", _request(arguments, own, each))
    if arguments.thermodynamics:
        loosely = {"tolerance": arguments.tolerance} if arguments.tolerance > _TOLERANCE_OF_HEAT else {}
        extra = run("thermodynamics", model | loosely | {"beta": betas or [1.0], "batched": True})
        reply |= {"energy": (np.ravel(extra["energy"]) - instance.log_offset).tolist()}
        reply |= {name: np.ravel(extra[name]).tolist() for name in ("entropy", "specific_heat")}
    return _with_offset(arguments, instance, each, reply)


def _run_many(arguments: Namespace, instances: list[wg.Instance], run: ManyRunner) -> dict[int, Content]:
    """A graph that fails is left out, and is then run by itself for its error."""
    betas = betas_of(arguments)
    if (
        arguments.weights
        or len(betas or ()) > 1
        or arguments.thermodynamics
        or arguments.correlations
        or arguments.product
    ):
        return {}
    requests = {}
    for place, instance in enumerate(instances):
        with suppress(wg.WickgraphError):
            if instance.graph.edge_count <= _MOST_EDGES_AMONG_MANY:
                requests[place] = instance.graph, _request(arguments, model_fields(arguments, instance), betas)
    replies = zip(requests, run(list(requests.values())), strict=True)
    return {n: _with_offset(arguments, instances[n], betas, reply) for n, reply in replies if "code" not in reply}


def _with_offset(arguments: Namespace, instance: wg.Instance, betas: Any, reply: Content) -> Content:
    if arguments.model in ON_VERTICES or (arguments.model == "dimer" and betas):
        scale = np.broadcast_to(betas or 1.0, len(reply["log_z"]))
        reply["beta"] = scale.tolist()
    if instance.log_offset:
        scale = np.array(reply.get("beta", 1.0))
        logs = np.array(reply["log_z"], float) + scale * instance.log_offset
        reply["log_z"] = [None if math.isnan(each) else each for each in logs.tolist()]
        reply["error"] = (reply["error"] + np.abs(scale * instance.log_offset) * 2**-51).tolist()
        if arguments.twisted:
            reply["twisted"] = (reply["twisted"] + scale[:, None] * instance.log_offset).tolist()
    return reply


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    """A sweep goes in pieces, so that its finished rows can be printed if it is stopped."""
    model, betas = model_fields(arguments, instance), betas_of(arguments)
    rows, temperatures, reply = row_count(model), len(betas or [1]), dict[str, Any]()
    is_product = arguments.product and rows > 1
    count = rows if is_product else max(rows, temperatures)
    if min(rows, temperatures) > 1 and not is_product:
        if rows != temperatures or arguments.thermodynamics:
            message = (
                f"There are {rows} rows of weights and {temperatures} temperatures. Add --product to take each row "
            )
            raise wg.WickgraphError("invalid_weights", message + "at every temperature.")
        warnings.warn("Each row was paired with one temperature. --product takes each at all of them.", stacklevel=1)
    for start in range(0, count, size := -(-count // _MOST_PIECES)):
        run.share(start / count, min(start + size, count) / count)
        own = model | {"weights": model["weights"][start : start + size]} if rows > 1 else model
        own_betas = betas[start : start + size] if betas and temperatures > 1 and not is_product else betas
        try:
            piece = _run_piece(arguments, instance, run, own, own_betas)
        except wg.WickgraphError as error:
            if "row" not in error.details:
                raise
            first_row = start * temperatures if is_product else start
            raise in_row(error, first_row + error.details["row"]) from None
        if arguments.product:
            piece["row"] = (start * is_product + np.arange(len(piece["log_z"])) // temperatures).tolist()
        reply = {
            name: value if name in ("graph_id", "rotation", "method") else reply.get(name, []) + value
            for name, value in piece.items()
        }
        run.keep(reply)
    return reply


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    rows = range(len(reply["log_z"]))
    summary = [{name: reply[name][row] for name in _BY_ROW if name in reply} for row in rows]
    summary = [row | {"method": reply["method"]} for row in summary] if "method" in reply else summary
    for row, logs in zip(summary, reply.get("twisted", ()), strict=False):
        row |= dict(zip(TWISTS, logs[1:], strict=True))
    for name, texts in (("correlations", arguments.pair), ("monomers", arguments.monomers)):
        for part in (name, f"{name}_imag") if texts else ():
            for row, values in zip(summary, reply.get(part, ()), strict=False):
                row |= {f"{part}_{text.replace(',', '_')}": value for text, value in zip(texts, values, strict=True)}
    summary = [row | {"log_z": float("-inf")} if row["log_z"] is None else row for row in summary]
    on_vertices = arguments.model in ON_VERTICES
    by_weight = _columns(reply, "grad")
    by_place = _columns(reply, "marginals")
    by_place = _with_chances(by_place) if arguments.model == "ising" else by_place
    if arguments.correlations:
        names = graph.vertices if on_vertices else range(graph.edge_count)
        by_place |= _columns(reply, "correlations", lambda column: f"with_{names[column]}")
    if by_weight and by_place and arguments.model != "dimer":
        raise wg.WickgraphError("invalid_request", "--grad and the means are two tables. Add --json for both.")
    if by_place:
        return summary, by_item(graph, on_vertices, by_weight | by_place)
    return summary, by_item(graph, False if weighs_edges(arguments) else None, by_weight) if by_weight else []


def _columns(reply: Content, output: str, name_of: Callable[[int], str] = "probability_{}".format) -> Content:
    """An output has a column for each row, for its imaginary part, and for each place on any last axis."""
    columns: Content = {}
    for name in (output, f"{output}_imag"):
        for row, values in enumerate(reply.get(name, ())):
            suffix = name.removeprefix(output) + f"_{row}" * (len(reply["log_z"]) > 1)
            if values and isinstance(values[0], list):
                columns |= {name_of(n) + suffix: list(each) for n, each in enumerate(zip(*values, strict=True))}
            else:
                columns[output + suffix] = values or []
    return columns


def _with_chances(marginals: Content) -> Content:
    """A mean comes with the chance of +1, which is state 0 of a UAI variable."""
    columns = {}
    for name, means in marginals.items():
        columns[name.replace("marginals", "mean")] = means
        if "imag" not in name:
            columns[name.replace("marginals", "probability_up")] = [(1 + mean) / 2 for mean in means]
    return columns


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    reply = replies[0]
    if len(replies) > 1:
        plots.curves(figure, "graph", range(1, len(replies) + 1), {"log_z": [each["log_z"][0] for each in replies]})
    elif len(reply["log_z"]) > 1:
        name = next((name for name in ("temperature", "beta") if len(getattr(arguments, name) or ()) > 1), "row")
        places = np.resize(getattr(arguments, name, range(len(reply["log_z"]))), len(reply["log_z"]))
        curves: Content = {key: reply[key] for key in ("log_z", "energy", "entropy", "specific_heat") if key in reply}
        plots.curves(figure, name, places, curves)
    else:
        title = f"ln Z = {reply['log_z'][0]}"
        if marginals := reply.get("marginals", [None])[0]:
            place = "vertices" if arguments.model in ON_VERTICES else "edges"
            plots.drawing(figure, instance.graph, f"{title}; marginals", **{place: marginals})
        else:
            gradient = reply.get("grad", [None])[0] if weighs_edges(arguments) else None
            plots.drawing(figure, instance.graph, title + "; d ln Z / d weight" * bool(gradient), gradient)


COMMAND = Command("eval", "ln Z and its gradient", evaluate.OPERATION, _add_options, _run, _tables, _plot, _run_many)
