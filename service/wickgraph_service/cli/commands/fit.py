"""wickgraph fit."""

import itertools
import math
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.tooling import fitted_spins, rows_from, samples_from, spins_of_states, terms_of
from wickgraph_service.cli import plots
from wickgraph_service.cli.command import (
    Command,
    Runner,
    add_accuracy,
    add_given,
    add_method,
    add_settings,
    number,
    settings_of,
    weighs_edges,
)
from wickgraph_service.cli.evidence import evidence_of, space_of
from wickgraph_service.cli.output import Rows, by_item, scalars
from wickgraph_service.operations import fit
from wickgraph_service.wire.json_text import Content


def _add_options(parser: ArgumentParser) -> None:
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument("--samples", metavar="FILE", help=".npy or CSV, a sample in each row")
    data.add_argument("--moments", metavar="FILE", help=".npy or CSV, a mean for each edge")
    parser.add_argument("--l2", type=number, default=0.0, help="the strength of a penalty on squared weights")
    parser.add_argument("--fields", nargs="?", const=True, metavar="LIST", help="also fit fields: all, or as in 3,7")
    parser.add_argument(
        "--missing", type=float, metavar="VALUE", help="a number that marks a missing value, as NA does"
    )
    parser.add_argument(
        "--standard-errors", action=BooleanOptionalAction, help="by default they come for up to 1,000 weights"
    )
    about = ".npy or CSV, a weight for each sample. Several rows give several fits"
    parser.add_argument("--sample-weights", metavar="FILE", help=about)
    parser.add_argument("--start", metavar="FILE", help=".npy or CSV, first weights, which fitted fields may follow")
    add_settings(parser)
    add_given(parser)
    add_method(parser)
    add_accuracy(parser, "the mismatch of the moments at which the fit ends")


def _data(arguments: Namespace, instance: wg.Instance, fields: Any) -> Content:
    graph = instance.graph
    if arguments.moments and arguments.model not in ("ising", "dimer"):
        return {"moments": rows_from(arguments.moments).astype(float)}
    if arguments.moments:
        spins = fitted_spins(graph, fields)
        terms = terms_of(graph, () if spins is None else tuple(sorted(set(spins.tolist()))))
        return {"moments": rows_from(arguments.moments, terms).astype(float)}
    space = space_of(arguments, graph)
    assert space is not None  # only models with states can be fitted
    samples = samples_from(arguments.samples, space, arguments.missing, (spins_of_states(instance) or (-1, 1))[0])
    is_missing = samples == space.free
    return {"samples": np.where(is_missing, np.array(None), samples).tolist() if is_missing.any() else samples}


def _run(arguments: Namespace, instance: wg.Instance, run: Runner) -> Content:
    if instance.fields and not arguments.fields:
        raise wg.WickgraphError("invalid_request", "The file has fields. Add --fields, or give the bare graph.")
    fields = arguments.fields
    if isinstance(fields, str):
        fields = [each.strip() for each in fields.split(",")]
    options = {
        each: getattr(arguments, each) for each in ("model", "l2", "method", "standard_errors", "tolerance", "atol")
    }
    for name in ("sample_weights", "start"):
        if path := getattr(arguments, name):
            options[name] = wg.read_weights(path).astype(float)
            options |= {"batched": True} if len(options[name]) > 1 else {}
    options |= settings_of(arguments) | {"fields": fields, "given": evidence_of(arguments, instance)}
    return run("fit", options | _data(arguments, instance, fields))


def _tables(arguments: Namespace, graph: wg.Graph, reply: Content) -> tuple[Rows, Rows]:
    """A field is listed as a loop, which is how an edge list gives one."""
    if isinstance(reply["converged"], list):
        by_row = [
            name for name, value in reply.items() if name in fit.FitReply.model_fields and isinstance(value, list)
        ]
        fits = [
            _tables(arguments, graph, {name: reply[name][row] for name in by_row})
            for row in range(len(reply["converged"]))
        ]
        summary, details = (
            [{"row": row} | line for row, each in enumerate(fits) for line in each[part]] for part in (0, 1)
        )
        return summary, details

    def columns(values: str, errors: str) -> Content:
        found = {"weight": np.ravel(reply[values]).tolist()}
        if errors in reply:
            found["standard_error"] = np.nan_to_num(np.array(reply[errors], float).ravel(), nan=math.inf).tolist()
        return found

    weights = columns("weights", "standard_errors")
    if weighs_edges(arguments):
        details = by_item(graph, False, weights)
    else:
        lines = enumerate(zip(*weights.values(), strict=True))
        details = [{"index": index} | dict(zip(weights, line, strict=True)) for index, line in lines]
    if "fields" in reply and arguments.model == "potts":
        details = [dict.fromkeys(("vertex", "state")) | row for row in details]
        fields = columns("fields", "field_standard_errors")
        for place, (vertex, state) in enumerate(itertools.product(graph.vertices, range(arguments.states))):
            details.append({"vertex": vertex, "state": state} | {name: each[place] for name, each in fields.items()})
    elif "fields" in reply:
        for row in by_item(graph, True, columns("fields", "field_standard_errors")):
            details.append(dict.fromkeys(("from", "to"), row.pop("vertex")) | row)
    return scalars(reply), details


def _plot(figure: Any, arguments: Namespace, instance: wg.Instance, replies: list[Content]) -> None:
    weights = np.atleast_2d(replies[0]["weights"])[0]
    if weighs_edges(arguments):
        plots.drawing(figure, instance.graph, "Fitted weights", weights)
    else:
        plots.curves(figure, "index", range(len(weights)), {"weight": weights})


COMMAND = Command("fit", "maximum-likelihood weights", fit.OPERATION, _add_options, _run, _tables, _plot)
