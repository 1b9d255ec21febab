"""What the benchmarks share. They also use the tests' graphs and references."""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def seconds(work):
    """How long one call takes, and what it returns."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def side_by_side(works, rounds=5):
    """Median seconds of each, straight after a call that warms it. Taking turns spreads the machine's moods evenly."""
    times = [[[seconds(work)[0] for _ in range(2)][-1] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.median(times, axis=0), strict=True))


def report(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def run_sections(sections):
    """Those named on the command line, or all."""
    for name in sys.argv[1:] or sections:
        print(f"\n## {name}\n", flush=True)
        sections[name]()
