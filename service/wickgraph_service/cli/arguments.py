"""The command's arguments."""

import argparse
import math
import re
from importlib.metadata import version
from typing import Any, NoReturn

_MOST_STEPS = 100_000


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e3 and -1:1:5 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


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


def _command(
    commands: Any, name: str, summary: str, models: list[str], temperature: bool = True
) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    command.add_argument("file", help="a graph or model in any known format, or - for standard input")
    command.add_argument("--model", choices=models, default="ising", type=str.lower, help="default: ising")
    if name != "fit":
        command.add_argument(
            "--weights", metavar="FILE", help="rows of weights from .npy or CSV, in place of the file's own"
        )
    if temperature:
        group, many = (
            command.add_mutually_exclusive_group(),
            "; a list such as 0.5,1 or START:STOP:COUNT" * (name == "eval"),
        )
        group.add_argument("--beta", type=sweep, metavar="B", help=f"inverse temperature (default 1){many}")
        group.add_argument("--temperature", type=sweep, metavar="T", help="in place of --beta")
    reading = command.add_argument_group("reading")
    reading.add_argument("--both-directions", choices=["add", "keep-one"], help="if every edge is listed twice")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first line is a header")
    output = command.add_argument_group("output")
    style = output.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="one line for each graph, as the service replies")
    style.add_argument("--csv", action="store_true")
    output.add_argument("--plot", metavar="IMAGE", help="write a curve or a drawing to a .png, .svg or .pdf file")
    command.add_argument("--url", help="use the service at this address; its key comes from WICKGRAPH_API_KEY")
    command.add_argument("--time-limit", type=number, metavar="SECONDS", help="for each graph")
    return command


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="wickgraph",
        description="Exact partition functions and their gradients for planar graphical models.",
    )
    top.add_argument("--version", action="version", version=version("wickgraph"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    command = _command(
        commands, "eval", "ln Z and its gradient", ["ising", "dimer", "wick", "ice", "x_matching", "tables"]
    )
    command.add_argument("--grad", action="store_true", help="also d ln Z / d weights")
    command.add_argument("--exact", action="store_true", help="also Z as an integer or a fraction")
    command.add_argument("--thermodynamics", action="store_true", help="also energy, entropy and specific heat")
    command.add_argument("--tolerance", type=number, default=1e-10, help="relative to max(1, |ln Z|); default 1e-10")

    command = _command(commands, "sample", "exact independent samples", ["ising", "dimer"])
    command.add_argument("--count", type=int, default=1)
    command.add_argument("--seed", type=int)

    command = _command(
        commands, "ground-state", "the lowest energy, or the heaviest matching", ["ising", "dimer"], False
    )
    command.add_argument(
        "--max-cut", action="store_true", help="reverse the couplings' signs and report the cut's weight"
    )

    command = _command(commands, "fit", "maximum-likelihood weights", ["ising", "dimer"], False)
    data = command.add_mutually_exclusive_group(required=True)
    data.add_argument("--samples", metavar="FILE", help=".npy or CSV, a sample in each row")
    data.add_argument("--moments", metavar="FILE", help=".npy or CSV, a mean for each edge")
    command.add_argument("--l2", type=number, default=0.0, help="the strength of a penalty on squared weights")

    command = _command(commands, "bound", "bounds on ln Z for any graph and any fields", ["ising"])
    command.add_argument("--count", type=int, default=2000, help="importance samples")
    command.add_argument("--seed", type=int, default=0)

    command = commands.add_parser(
        "serve", help="start the HTTP service", description="Other settings: docs/deployment.md."
    )
    command.add_argument("--host", help="default: 127.0.0.1")
    command.add_argument("--port", type=int, help="default: 8000")
    command.add_argument("--replicas", type=int, default=0, help="compute on this many Ray Serve replicas")
    command.add_argument("--ray-address", help="the Ray cluster to join; by default one starts on this machine")
    return top
