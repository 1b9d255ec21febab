"""The `wickgraph` command."""

import os
import signal
import sys
import warnings
from contextlib import suppress


def _run(argv: list[str] | None) -> int:
    """It imports the library itself, so that Ctrl-C is also quiet while that loads."""
    from wickgraph import WickgraphError
    from wickgraph_service.cli import bench, decode, doctor, precompile, running, serve, without_graphs
    from wickgraph_service.cli.arguments import parser
    from wickgraph_service.cli.commands import COMMANDS

    arguments = parser().parse_args(argv)
    try:
        if arguments.command not in COMMANDS:
            others = {"bench": bench, "compile": precompile, "decode": decode, "doctor": doctor, "serve": serve}
            others.get(arguments.command, without_graphs).run(arguments)
            return 0
        return running.run(COMMANDS[arguments.command], arguments)
    except (WickgraphError, MemoryError) as error:
        print(f"wickgraph: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return 1


def _status(argv: list[str] | None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"wickgraph: {message}", file=sys.stderr)
            return _run(argv)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130


def main(argv: list[str] | None = None) -> int:
    if os.getpid() == 1:  # a container's first process would ignore the signal, except while it serves
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    status, attending = _status(argv), sys.modules.get(f"{__name__}.attending")
    if argv is None and getattr(attending, "is_any_stuck", bool)():  # a program that passes argv keeps its process
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status
