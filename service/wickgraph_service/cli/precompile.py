"""wickgraph compile."""

import os
import platform
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import wickgraph as wg
from wickgraph.hosting import compile_everything
from wickgraph.tooling import LEVEL_TO_BUILD, LEVELS
from wickgraph_service.cli.attending import progress_bar

_COMPILE = f"import sys; from {__package__} import main; sys.exit(main(['compile']))"


def add_options(parser: ArgumentParser) -> None:
    about = "for any CPU of this architecture, into a folder to give as WICKGRAPH_PREBUILT_DIR"
    parser.add_argument("--prebuilt", metavar="FOLDER", type=Path, help=about)
    parser.add_argument("--levels", nargs="+", choices=LEVELS, default=list(LEVELS), help="of those, only these")


def _prebuild(folder: Path, levels: list[str]) -> None:
    """Each level of x86-64 takes a process of its own. Other architectures get the code for this very CPU."""
    for level in levels if platform.machine().lower() in ("x86_64", "amd64") else [""]:
        settings = {"WICKGRAPH_CACHE_DIR": str(folder.resolve()), "WICKGRAPH_PREBUILT_DIR": "", LEVEL_TO_BUILD: level}
        if subprocess.run([sys.executable, "-P", "-c", _COMPILE], env=os.environ | settings).returncode:
            raise wg.WickgraphError(
                "storage_failed", f"The code for {level or 'this CPU'} failed. Mend the cause above."
            )
    for path in folder.glob("[0-9a-f]" * 16):  # another user will run it
        path.chmod(0o755)


def run(arguments: Namespace) -> None:
    if arguments.prebuilt:
        return _prebuild(arguments.prebuilt, arguments.levels)
    with progress_bar("compile", 1) as show, wg.limits(progress=show):
        names = compile_everything()
    print(f"Compiled {len(names)} functions." if names else "Everything is compiled already.")
