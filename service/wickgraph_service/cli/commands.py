"""Each command turns a file's graphs into the service's requests, and runs them here or at --url."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson
from pydantic import ValidationError
from rich.console import Console
from rich.progress import Progress

import wickgraph as wg
from wickgraph.formats.instance import AS_WRITTEN
from wickgraph.runtime.weights import read_real_row
from wickgraph_service import problems, work
from wickgraph_service.cli import output

Runner = Callable[[str, dict[str, Any]], work.Reply]


def _runner(arguments: Namespace, instance: wg.Instance, connection: Any) -> Runner:
    def run(job: str, content: dict[str, Any]) -> work.Reply:
        content = {name: value for name, value in content.items() if value is not None} | {
            "time_limit": arguments.time_limit
        }
        if connection is not None:
            return dict(
                connection.post_json(f"/v1/{job}", content | {"graph": work.describe_instance(instance)["graph"]})
            )
        request = problems.validate(work.JOBS[job].request, content | {"graph": instance.graph.id})
        with wg.limits(seconds=None if work.JOBS[job].has_best_effort else arguments.time_limit):
            return dict(
                orjson.loads(
                    work.to_json({"graph_id": instance.graph.id} | work.JOBS[job].run(request, instance.graph))
                )
            )

    return run


def _betas(arguments: Namespace) -> list[float] | None:
    if 0 in (arguments.temperature or []):
        raise wg.WickgraphError("invalid_temperature", "--temperature: 0 has no beta. Use the ground-state command.")
    betas: list[float] | None = arguments.temperature and [1 / value for value in arguments.temperature]
    betas = betas or arguments.beta
    if betas and len(betas) > 1 and arguments.command != "eval":
        raise wg.WickgraphError(
            "invalid_temperature", f"{arguments.command} takes one temperature. Only eval takes a list."
        )
    return betas


def _model(arguments: Namespace, instance: wg.Instance) -> dict[str, Any]:
    weights: Any = work.plain_numbers(instance.weights)
    if arguments.weights is not None:
        rows = wg.read_weights(arguments.weights)
        weights = rows if rows.dtype == float else [work.plain_numbers(row) for row in rows.tolist()]
    elif arguments.model != "ising" and instance.convention != AS_WRITTEN:
        raise wg.WickgraphError("invalid_request", f"A {instance.format} file holds an Ising model. Use --model ising.")
    elif arguments.model not in ("ising", "dimer") and (arguments.model != "ice" or weights):
        advice = (
            "no weights. Remove them from the file"
            if arguments.model == "ice"
            else "its own layout of weights. Give them with --weights"
        )
        raise wg.WickgraphError("wrong_weight_count", f"The {arguments.model} model takes {advice}.")
    elif weights is None and arguments.model == "ising":
        weights = [1] * instance.graph.edge_count
    return {"model": arguments.model, "weights": weights, "fields": instance.fields}


def _evaluate(arguments: Namespace, instance: wg.Instance, run: Runner) -> work.Reply:
    model, betas = _model(arguments, instance), _betas(arguments)
    outputs = ["log_z", *["grad"] * arguments.grad, *["exact"] * arguments.exact]
    reply = run("evaluate", model | {"beta": betas, "outputs": outputs, "tolerance": arguments.tolerance})
    if arguments.thermodynamics:
        extra = run("thermodynamics", model | {"beta": betas or [1.0]})
        reply |= {"energy": [energy - instance.log_offset for energy in extra["energy"]]}
        reply |= {name: extra[name] for name in ("entropy", "specific_heat")}
    if arguments.model == "ising":
        scale = np.broadcast_to(betas or 1.0, len(reply["log_z"]))
        reply |= {"beta": scale.tolist(), "log_z": (reply["log_z"] + scale * instance.log_offset).tolist()}
        reply["error"] = (reply["error"] + np.abs(scale * instance.log_offset) * 2**-51).tolist()
    return reply


def _sample(arguments: Namespace, instance: wg.Instance, run: Runner) -> work.Reply:
    options = {"beta": next(iter(_betas(arguments) or []), None), "count": arguments.count, "seed": arguments.seed}
    return run("sample", _model(arguments, instance) | options)


def _ground_state(arguments: Namespace, instance: wg.Instance, run: Runner) -> work.Reply:
    model = _model(arguments, instance)
    if not arguments.max_cut:
        reply = run("ground-state", model)
        return reply | {"energy": reply["energy"] - instance.log_offset}
    if arguments.model != "ising" or instance.fields or instance.convention != AS_WRITTEN:
        raise wg.WickgraphError("invalid_request", "--max-cut is for a weighted graph without fields. Leave it out.")
    weights = read_real_row(model["weights"], instance.graph.edge_count, "one weight for each edge")
    reply = run("ground-state", model | {"weights": -weights})
    return reply | {"cut": float(weights[np.array(reply["state"])[instance.graph.edge_indices].prod(axis=1) < 0].sum())}


def _fit(arguments: Namespace, instance: wg.Instance, run: Runner) -> work.Reply:
    if instance.fields:
        raise wg.WickgraphError(
            "invalid_request", "The file has fields, and fit finds couplings only. Give the bare graph."
        )
    name = "samples" if arguments.samples else "moments"
    return run(
        "fit",
        {
            "model": arguments.model,
            name: wg.read_weights(getattr(arguments, name)).astype(float),
            "l2": arguments.l2,
        },
    )


def _bound(arguments: Namespace, instance: wg.Instance, run: Runner) -> work.Reply:
    (beta,) = _betas(arguments) or [1.0]
    reply = run(
        "bound",
        _model(arguments, instance) | {"beta": beta, "count": arguments.count, "seed": arguments.seed},
    )
    return reply | {name: reply[name] + beta * instance.log_offset for name in ("lower", "upper", "estimate")}


_COMMANDS = {
    "eval": _evaluate,
    "sample": _sample,
    "ground-state": _ground_state,
    "fit": _fit,
    "bound": _bound,
}


def _serve(arguments: Namespace) -> None:
    from wickgraph_service import server
    from wickgraph_service.settings import Settings

    try:
        settings = Settings(
            **{name: value for name in ("host", "port") if (value := getattr(arguments, name)) is not None}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise wg.WickgraphError(
            "invalid_setting", f"WICKGRAPH_{str(fault['loc'][0]).upper()}: {fault['msg']}."
        ) from None
    with server.listen(settings) as listener:
        if arguments.replicas <= 0:
            return server.serve(settings, listener)
        try:
            from wickgraph_service.cluster import ClusterEngine
        except ImportError:
            raise wg.WickgraphError(
                "invalid_setting", '--replicas needs Ray. Run pip install ".[ray]" in the source.'
            ) from None
        server.serve(settings, listener, ClusterEngine(settings, arguments.replicas, arguments.ray_address))


def _read(arguments: Namespace) -> list[wg.Instance]:
    source = sys.stdin.buffer.read() if arguments.file == "-" else arguments.file
    options = {"both_directions": arguments.both_directions, "header": arguments.header}
    try:
        return wg.read(source, loops_are_fields=arguments.model == "ising", **options)
    except wg.WickgraphError as error:
        raise wg.WickgraphError(
            error.code, str(error) if str(error).startswith(arguments.file) else f"{arguments.file}, {error}"
        ) from None


def run(arguments: Namespace) -> int:
    if arguments.command == "serve":
        _serve(arguments)
        return 0
    instances, connection, replies = _read(arguments), None, []
    if arguments.url:
        from wickgraph_service.connection import Connection

        connection = Connection(arguments.url)
    print(output.what_was_read(instances, arguments), file=sys.stderr)
    console = Console(stderr=True)
    try:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task(arguments.command, total=len(instances) if len(instances) > 1 else None)
            for instance in instances:
                replies.append(
                    _COMMANDS[arguments.command](arguments, instance, _runner(arguments, instance, connection))
                )
                progress.advance(task)
    except wg.WickgraphError as error:
        raise wg.WickgraphError(
            error.code, f"Graph {len(replies) + 1}: {error}" if len(instances) > 1 else str(error)
        ) from None
    finally:
        output.write(arguments, instances[: len(replies)], replies)  # what was finished is not lost
    if arguments.plot:
        from wickgraph_service.cli.plots import plot

        plot(arguments, instances, replies)
    return 0
