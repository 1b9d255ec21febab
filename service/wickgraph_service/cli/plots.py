"""What --plot draws. matplotlib is slow to load, so it waits until it is needed."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import wickgraph as wg
from wickgraph_service.cli.command import model_fields
from wickgraph_service.cli.output import ON_VERTICES


def curves(figure: Any, x_name: str, x: Any, by_name: dict[str, Any]) -> None:
    for axes, (name, values) in zip(
        figure.subplots(len(by_name), sharex=True, squeeze=False)[:, 0], by_name.items(), strict=True
    ):
        axes.plot(
            x, np.array(values, float), ".-" if x_name in ("beta", "temperature") and len(set(x)) == len(x) else "."
        )
        axes.set_ylabel(name.replace("log_z", "ln Z").replace("_", " "))
    figure.axes[-1].set_xlabel(x_name)


def drawing(figure: Any, graph: wg.Graph, title: str, edges: Any = None, vertices: Any = None) -> None:
    wg.draw(graph, vertices=vertices, edges=edges, ax=figure.subplots()).set_title(title)


def state(figure: Any, arguments: Namespace, instance: wg.Instance, values: Any) -> None:
    """Spins are drawn with their couplings, so that the frustrated ones show."""
    if arguments.model not in ON_VERTICES:
        drawing(figure, instance.graph, arguments.command, values)
        return
    couplings = None
    if arguments.model == "ising" and values is not None:
        couplings = np.array(model_fields(arguments, instance)["weights"], object)
        couplings = np.atleast_2d(couplings)[0].tolist()
    drawing(figure, instance.graph, arguments.command, couplings, values)


def save(path: str, draw: Callable[[Any], None]) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure((7, 6), layout="constrained"))
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise wg.WickgraphError(
            "invalid_file", f"--plot {path}: {error}. Give a writable .png, .svg or .pdf path."
        ) from None
