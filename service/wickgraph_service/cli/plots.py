"""--plot: a curve for a sweep or for many graphs, and otherwise a drawing of the graph."""

from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import wickgraph as wg
from wickgraph_service.drawing import positions_for
from wickgraph_service.work import Reply


def _curves(figure: Figure, x_name: str, x: Any, curves: dict[str, Any]) -> None:
    for axes, (name, values) in zip(
        figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0], curves.items(), strict=True
    ):
        axes.plot(x, np.array(values, float), ".-" if x_name in ("beta", "temperature") else ".")
        axes.set_ylabel(name.replace("log_z", "ln Z").replace("_", " "))
    figure.axes[-1].set_xlabel(x_name)


def _drawing(figure: Figure, graph: wg.Graph, title: str, on_edges: Any = None, on_vertices: Any = None) -> None:
    axes, positions = figure.subplots(), positions_for(graph)
    lines = LineCollection(list(positions[graph.edge_indices]), colors="0.8", linewidths=2, zorder=1)
    if on_edges is not None:
        values = np.array(on_edges, float)
        largest, is_signed = np.abs(values).max(initial=1e-300), (values < 0).any()
        lines = LineCollection(
            lines.get_segments(), array=values, cmap="coolwarm" if is_signed else "Blues", linewidths=2.5
        )
        lines.set_clim(-largest if is_signed else -largest / 6, largest)
        figure.colorbar(lines, ax=axes, shrink=0.7)
    axes.add_collection(lines)
    size = min(80, 30_000 / max(graph.vertex_count, 1))
    colours = "0.3" if on_vertices is None else np.where(np.array(on_vertices) > 0, "#c43c39", "#3b6bc0")
    axes.scatter(positions[:, 0], positions[:, 1], s=size / 10 if on_vertices is None else size, c=colours, zorder=2)
    axes.set(title=title, aspect="equal")
    axes.set_axis_off()


def plot(arguments: Namespace, instances: list[wg.Instance], replies: list[Reply]) -> None:
    figure, graph, reply = Figure((7, 6), layout="constrained"), instances[0].graph, replies[0]
    state = reply.get("state") or next(iter(reply.get("samples", [])), None)
    if arguments.command == "eval" and len(replies) > 1:
        _curves(figure, "graph", range(1, len(replies) + 1), {"log_z": [each["log_z"][0] for each in replies]})
    elif arguments.command == "eval" and len(reply["log_z"]) > 1:
        name = next((name for name in ("temperature", "beta") if len(getattr(arguments, name) or ()) > 1), "row")
        curves: Reply = {key: reply[key] for key in ("log_z", "energy", "entropy", "specific_heat") if key in reply}
        _curves(figure, name, getattr(arguments, name, range(len(reply["log_z"]))), curves)
    elif arguments.command == "eval":
        gradient = reply.get("grad", [None])[0] if arguments.model in ("ising", "dimer") else None
        _drawing(figure, graph, f"ln Z = {reply['log_z'][0]}" + "; d ln Z / d weight" * bool(gradient), gradient)
    elif arguments.command == "bound":
        planar = reply["planar_model"]
        _drawing(
            figure,
            wg.Graph(planar["edges"], graph.vertices),
            "The planar model's couplings",
            planar["weights"],
        )
    elif arguments.command == "fit":
        _drawing(figure, graph, "Fitted weights", reply["weights"])
    else:
        _drawing(
            figure,
            graph,
            arguments.command,
            *((None, state) if arguments.model == "ising" else (state, None)),
        )
    try:
        figure.savefig(arguments.plot, dpi=130)
    except (OSError, ValueError) as error:
        raise wg.WickgraphError(
            "invalid_file", f"--plot {arguments.plot}: {error}. Give a writable .png, .svg or .pdf path."
        ) from None
