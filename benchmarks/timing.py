"""What the benchmarks share. They also use the tests' graphs and references."""

import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def seconds(work):
    """How long one call takes, and what it returns."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def report(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def run_sections(sections):
    """Those named on the command line, or all."""
    for name in sys.argv[1:] or sections:
        print(f"\n## {name}\n", flush=True)
        sections[name]()
