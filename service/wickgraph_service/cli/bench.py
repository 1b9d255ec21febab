"""wickgraph bench."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from wickgraph.hosting import backend_name, device_names
from wickgraph.tooling import batch_table


def at_least(lowest: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < lowest:
            raise ValueError
        return int(text)

    return whole_number


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--sides", type=at_least(2), nargs="*", default=[16, 32, 64], help="of the grids")
    parser.add_argument("--no-mesh", action="store_true", help="leave out the mesh of 1,024 points")
    parser.add_argument("--rows", type=at_least(1), help="in a batch; by default enough to fill the device")
    parser.add_argument("--rounds", type=at_least(1), default=7)
    parser.add_argument("--json", action="store_true", help="one line for each graph")


def run(arguments: Namespace) -> None:
    print(f"The {backend_name()} back end on {', '.join(device_names())}, with the accuracy check.", file=sys.stderr)
    table = batch_table(arguments.sides, 0 if arguments.no_mesh else 1024, arguments.rows, arguments.rounds)
    for number, line in enumerate(table):
        cells = [f"{value:.3g}" if isinstance(value, float) else str(value) for value in line.values()]
        for texts in [[json.dumps(line)]] if arguments.json else [list(line), cells][bool(number) :]:
            print(
                *(text.rjust(max(len(name), 12 * (name == "graph"))) for text, name in zip(texts, line, strict=False)),
                sep="  ",
                flush=True,
            )
