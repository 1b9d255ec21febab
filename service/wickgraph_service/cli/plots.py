"""What --plot draws. matplotlib is slow to load, so it waits until it is needed."""

from collections.abc import Callable
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph.hosting import positions_for


def curves(figure: Any, x_name: str, x: Any, by_name: dict[str, Any]) -> None:
    for axes, (name, values) in zip(
        figure.subplots(len(by_name), sharex=True, squeeze=False)[:, 0], by_name.items(), strict=True
    ):
        axes.plot(
            x, np.array(values, float), ".-" if x_name in ("beta", "temperature") and len(set(x)) == len(x) else "."
        )
        axes.set_ylabel(name.replace("log_z", "ln Z").replace("_", " "))
    figure.axes[-1].set_xlabel(x_name)


def drawing(figure: Any, graph: wg.Graph, title: str, on_edges: Any = None, on_vertices: Any = None) -> None:
    from matplotlib.collections import LineCollection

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


def state(figure: Any, graph: wg.Graph, title: str, values: Any, are_spins: bool) -> None:
    drawing(figure, graph, title, *((None, values) if are_spins else (values, None)))


def save(path: str, draw: Callable[[Any], None]) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure((7, 6), layout="constrained"))
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise wg.WickgraphError(
            "invalid_file", f"--plot {path}: {error}. Give a writable .png, .svg or .pdf path."
        ) from None
