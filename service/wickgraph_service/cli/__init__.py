"""The `wickgraph` command. JAX is loaded only after the arguments are read, so `--help` answers at once."""

import os
import sys
import warnings

from wickgraph_service.cli.arguments import parser


def main(argv: list[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        from wickgraph import WickgraphError
        from wickgraph_service.cli import commands

        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: print(f"wickgraph: {message}", file=sys.stderr)
                return commands.run(arguments)
        except (WickgraphError, MemoryError) as error:
            print(f"wickgraph: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
            return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
