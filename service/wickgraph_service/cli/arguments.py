"""The parser for all commands."""

import argparse
import re
from importlib.metadata import version
from typing import Any, NoReturn

from wickgraph.hosting import FORMATS, LATTICES
from wickgraph_service.cli import bench, decode, doctor, precompile, serve, without_graphs
from wickgraph_service.cli.command import Command, add_place_and_time
from wickgraph_service.cli.commands import COMMANDS
from wickgraph_service.operations import OPERATIONS
from wickgraph_service.wire.fields import model_names


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e3 and -1:1:5 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, re.split("[,x]", text)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"got {text!r}. Give whole numbers, as in 8,8") from None


def _add_options(parser: argparse.ArgumentParser, command: Command) -> None:
    models = model_names(command.operation.request)
    usual = "ising" if "ising" in models else models[0]
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", help="a graph or model in any known format, or - for standard input")
    source.add_argument(
        "--lattice", choices=LATTICES, metavar="NAME", help=f"in place of a file: {', '.join(LATTICES)}"
    )
    parser.add_argument("--shape", type=_shape, help="of the lattice, as in 8,8 or 8x8")
    about = "whether the lattice wraps round: along both axes, or only the first or the second"
    parser.add_argument("--periodic", nargs="?", const="both", choices=["both", "first", "second"], help=about)
    parser.add_argument("--model", choices=models, default=usual, type=str.lower, help="default: %(default)s")
    command.add_options(parser)
    reading = parser.add_argument_group("reading")
    reading.add_argument("--both-directions", choices=["add", "keep-one"], help="if every edge is listed twice")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first line is a header")
    reading.add_argument("--format", choices=FORMATS, metavar="NAME", help=f"if in doubt: {', '.join(FORMATS)}")
    reading.add_argument("--weight-attribute", metavar="NAME", help="the edge attribute or column to use, or none")
    about = "the file's numbers are those of the energy H = +sum J s s' + sum h s"
    reading.add_argument("--negate", action="store_true", help=about)
    reading.add_argument("--evidence", metavar="FILE", help="for a UAI model: the states of observed variables")
    output = parser.add_argument_group("output")
    style = output.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="one line for each graph, as the service replies")
    style.add_argument("--csv", action="store_true")
    output.add_argument("--plot", metavar="IMAGE", help="write a curve or a drawing to a .png, .svg or .pdf file")
    add_place_and_time(parser)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="wickgraph",
        description="Exact partition functions and their gradients for planar graphical models.",
    )
    top.add_argument("--version", action="version", version=version("wickgraph"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        _add_options(commands.add_parser(name, help=command.summary, description=command.summary), command)
    for name in without_graphs.COMMANDS:
        summary = OPERATIONS[name].summary
        without_graphs.add_options(
            name, commands.add_parser(name, help=summary[0].lower() + summary[1:], description=summary)
        )
    summary = "the most likely flips of a quantum code's observables, one line for each shot"
    decode.add_options(commands.add_parser("decode", help=summary, description=summary))
    description = "Other settings: docs/deployment.md."
    serve.add_options(commands.add_parser("serve", help="start the HTTP service", description=description))
    bench.add_options(commands.add_parser("bench", help="time batches on this machine's CPU or GPU"))
    summary = "check each back end and device against known answers, and say what auto would choose"
    doctor.add_options(commands.add_parser("doctor", help=summary, description=summary))
    summary = "compile every number type now, into WICKGRAPH_CACHE_DIR, so that no later call waits for one"
    precompile.add_options(commands.add_parser("compile", help=summary, description=summary))
    return top
