"""wickgraph bulk, critical-temperature, contract and learn-graph, whose inputs are cells, networks and samples."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

import wickgraph as wg
from wickgraph.remote import as_cell, describe_cell, number_legs
from wickgraph.tooling import CELL_NAMES, content_of, decode, naming, samples_from, spins_in, state_space
from wickgraph_service.cli.attending import BackgroundWork, progress_bar
from wickgraph_service.cli.command import add_place_and_time, add_temperature, betas_of, number, sweep
from wickgraph_service.cli.output import Rows, write_rows
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.wire.json_text import Content, to_json, validate


class _Command(NamedTuple):
    add_options: Callable[[ArgumentParser], None]
    request: Callable[[Namespace], Content]
    table: Callable[[Content, Content], Rows]  # from the request and the reply


def _json_object(path: str, advice: str) -> Content:
    try:
        with naming(path):
            document = orjson.loads(decode(content_of(sys.stdin.buffer.read() if path == "-" else path), []))
    except orjson.JSONDecodeError as error:
        raise wg.WickgraphError("invalid_file", f"{path}: {error}. {advice}") from None
    except wg.WickgraphError as error:
        raise wg.WickgraphError(error.code, f"{error} {advice}") from None
    if not isinstance(document, dict):
        raise wg.WickgraphError("invalid_file", f"{path} holds no JSON object. {advice}")
    return document


def _add_cell(parser: ArgumentParser) -> None:
    parser.add_argument("cell", help=f"{', '.join(CELL_NAMES)}, or a JSON file with sites, bonds and axes")
    parser.add_argument(
        "--weights", metavar="LIST", help="one for each bond, as in 1,-0.5, or for all; or a file of rows"
    )


def _cell(arguments: Namespace) -> Any:
    advice = f"Give a JSON file with sites, bonds and axes, or one of {', '.join(CELL_NAMES)}."
    if arguments.cell in CELL_NAMES:
        return arguments.cell
    document = _json_object(arguments.cell, advice)
    with naming(arguments.cell):
        return describe_cell(as_cell(document))


def _weights(arguments: Namespace) -> Any:
    try:
        listed = sweep(arguments.weights or "1")
    except ValueError:
        return wg.read_weights(arguments.weights).astype(float)
    return listed[0] if len(listed) == 1 else listed


def _add_bulk(parser: ArgumentParser) -> None:
    _add_cell(parser)
    parser.add_argument("--model", choices=["ising", "dimer"], default="ising", type=str.lower)
    add_temperature(parser, many=True)
    parser.add_argument("--grad", action="store_true", help="also the gradient by each bond's weight")
    parser.add_argument("--thermodynamics", action="store_true", help="also energy, entropy and specific heat")


def _bulk(arguments: Namespace) -> Content:
    return {
        "cell": _cell(arguments),
        "weights": _weights(arguments),
        "model": arguments.model,
        "beta": betas_of(arguments) or [1.0],
        "thermodynamics": arguments.thermodynamics,
    }


def _bulk_table(request: Content, reply: Content) -> Rows:
    betas = request["beta"] * (len(reply["log_z"]) // len(request["beta"]))
    rows = []
    for row, log_z in enumerate(reply["log_z"]):
        line = {"beta": betas[row]} if request["model"] == "ising" or set(betas) != {1} else {}
        line |= {"log_z": float("-inf") if log_z is None else log_z, "error": reply["error"][row]}
        line |= {name: reply[name][row] for name in ("energy", "entropy", "specific_heat") if name in reply}
        rows.append(line | {f"grad_{bond}": slope for bond, slope in enumerate(reply["grad"][row]) if request["grad"]})
    return rows


def _add_network(parser: ArgumentParser) -> None:
    parser.add_argument("file", help="JSON with tensors, legs and perhaps tensors_imag, or - for standard input")
    parser.add_argument("--entry", action="append", metavar="BITS", help="such as 0110, by open leg; may be repeated")
    parser.add_argument("--marginals", action="store_true", help="each leg's probability of a 1, by Born's rule")
    parser.add_argument("--count", type=int, help="draw so many samples by Born's rule")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--entropy", action="append", metavar="LEGS", help="of a run such as a,b,c; may be repeated")


def _network(arguments: Namespace) -> Content:
    if any(set(bits) - {"0", "1"} for bits in arguments.entry or ()):
        raise wg.WickgraphError("invalid_bits", "--entry: give a 0 or 1 for each open leg, as in 0110.")
    bits = {"bits": [list(map(int, each)) for each in arguments.entry]} if arguments.entry else {}
    asked = {name: value for name in ("count", "seed") if (value := getattr(arguments, name)) is not None}
    asked |= {"marginals": True} if arguments.marginals else {}
    network = _json_object(arguments.file, "Give a JSON file with tensors and legs.")
    if arguments.entropy:
        names = {str(name): name for name in number_legs(network.get("legs"), len(network.get("legs") or ()))[0]}
        asked["runs"] = [[names.get(name, name) for name in run.split(",")] for run in arguments.entropy]
    request = network | bits | asked
    if not arguments.json and sum(bool(request.get(name)) for name in ("bits", "marginals", "count", "runs")) > 1:
        raise wg.WickgraphError(
            "invalid_request", "Entries, marginals, samples and entropies are separate tables. Add --json."
        )
    return request


def _network_table(request: Content, reply: Content) -> Rows:
    print(f"Open legs, in order: {', '.join(map(str, reply['legs'])) or 'none'}.", file=sys.stderr)
    if "marginals" in reply:
        chances = zip(reply["legs"], reply["marginals"], strict=True)
        return [{"leg": leg, "marginal": chance, "log_norm": reply["log_norm"]} for leg, chance in chances] or [
            {"log_norm": reply["log_norm"]}
        ]
    if reply.get("samples"):
        return [{"bits": "".join(map(str, bits))} for bits in reply["samples"]]
    if reply.get("entropies"):
        runs = zip(request["runs"], reply["entropies"], strict=True)
        return [{"legs": ",".join(map(str, run)), "entropy": entropy} for run, entropy in runs]
    if "entries" not in reply:
        names = [name for name in ("log_scale", "phase", "phase_imag") if name in reply]
        return [
            {
                "reference": "".join(map(str, reply["reference"])),
                **{name: reply[name] for name in names},
                "log_error": reply["log_error"],
            }
        ]
    parts = {name.replace("entries", "entry"): reply[name] for name in ("entries", "entries_imag") if name in reply}
    return [
        {"bits": "".join(map(str, bits)), **{name: part[row] for name, part in parts.items()}}
        for row, bits in enumerate(request["bits"])
    ]


def _add_samples(parser: ArgumentParser) -> None:
    parser.add_argument("file", help=".npy or CSV, a sample of spins in each row")
    parser.add_argument("--fields", action="store_true", help="let spins have fields, which are listed as loops")
    parser.add_argument("--most-edges", type=int, metavar="COUNT")
    parser.add_argument("--l2", type=number, help="a penalty on squared weights; by default 1 over the samples")
    parser.add_argument("--sample-weights", metavar="FILE", help=".npy or CSV, a weight for each sample")


def _samples(arguments: Namespace) -> Content:
    arguments.spins = spins_in(arguments.file)
    space = state_space("ising", wg.Graph([], arguments.spins))
    assert space is not None
    states = samples_from(arguments.file, space, None, -1)
    request = {name: getattr(arguments, name) for name in ("fields", "most_edges", "l2")}
    if arguments.sample_weights:
        request["sample_weights"] = wg.read_weights(arguments.sample_weights).astype(float).tolist()
    return request | {"samples": np.where(states == space.free, np.array(None), states).tolist()}


def _edge_list(request: Content, reply: Content) -> Rows:
    print(f"Mean log-likelihood: {reply['log_likelihood']}.", file=sys.stderr)
    fields = [((spin, spin), field) for spin, field in enumerate(reply.get("fields", ())) if field]
    terms = [*zip(reply["edges"], reply["weights"], strict=True), *fields]
    rows = [{"from": request["spins"][a], "to": request["spins"][b], "weight": weight} for (a, b), weight in terms]
    return rows or [dict.fromkeys(("from", "to", "weight"))]


COMMANDS = {
    "bulk": _Command(_add_bulk, _bulk, _bulk_table),
    "critical-temperature": _Command(
        _add_cell,
        lambda arguments: {"cell": _cell(arguments), "couplings": _weights(arguments)},
        lambda _, reply: [reply],
    ),
    "contract": _Command(_add_network, _network, _network_table),
    "learn-graph": _Command(_add_samples, _samples, _edge_list),
}


def add_options(name: str, parser: ArgumentParser) -> None:
    COMMANDS[name].add_options(parser)
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="as the service replies")
    style.add_argument("--csv", action="store_true")
    add_place_and_time(parser)


def _reply(arguments: Namespace, request: Content) -> Content:
    if arguments.url:
        from wickgraph_service.client.connection import Connection

        return dict(
            Connection(arguments.url).post_json(
                f"/v1/{arguments.command}", request | {"time_limit": arguments.time_limit}
            )
        )
    operation = OPERATIONS[arguments.command]
    return dict(orjson.loads(to_json(operation.run(validate(operation.request, request), wg.Graph([])))))


def run(arguments: Namespace) -> None:
    request = (command := COMMANDS[arguments.command]).request(arguments)
    with progress_bar(arguments.command, 1) as report:
        (attempt := BackgroundWork(lambda _: _reply(arguments, request), report)).run(arguments.time_limit)
    if arguments.json:
        print(to_json(attempt.reply).decode())
    else:
        write_rows(command.table(vars(arguments) | request, attempt.reply or {}), arguments.csv)
