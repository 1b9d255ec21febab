"""The folder of compiled code. Each file has a checksum, and one that is damaged or missing is simply made again."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from llvmlite import binding as llvm

LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 ssse3 sse4.1 sse4.2",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
"""The features that each adds to those before it."""

LEVEL_TO_BUILD = "WICKGRAPH_LEVEL_TO_BUILD"  # set only for a process that compiles for a CPU which it may not have

_DIGEST_BYTES = 32
_MAKERS = ("runtime/machine_code.py", "runtime/disk_cache.py")
_UNUSED_SECONDS = 14 * 86400


class Target(NamedTuple):
    """The kind of CPU that machine code is made for, in LLVM's terms."""

    name: str
    features: str


def _features_of(level: str) -> list[str]:
    return [f"+{name}" for each in LEVELS if each <= level for name in LEVELS[each].split()]


def prebuilt_folder() -> Path | None:
    return Path(name) if (name := os.environ.get("WICKGRAPH_PREBUILT_DIR")) else None


@functools.cache
def target() -> Target:
    """Give this very CPU, or beside prebuilt code the highest level of x86-64 that it has."""
    features = ""
    with contextlib.suppress(RuntimeError):
        features = str(llvm.get_host_cpu_features().flatten())
    met = [level for level in LEVELS if prebuilt_folder() and set(_features_of(level)) <= set(features.split(","))]
    if level := os.environ.get(LEVEL_TO_BUILD) or max(met, default=None):
        return Target(level, ",".join(_features_of(level)))
    return Target(llvm.get_host_cpu_name(), features)


@functools.cache
def fingerprint(files: tuple[str, ...]) -> str:
    """Name the code that is made, for this kind of CPU, from the package's files with these patterns."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for pattern in (*files, *_MAKERS) for path in sorted(package.glob(pattern))]
    host = (llvm.get_process_triple(), *target())
    return hashlib.sha256(repr((sources, host, version("numba"), version("llvmlite"))).encode()).hexdigest()[:16]


def folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wickgraph"
    return Path(os.environ.get("WICKGRAPH_CACHE_DIR") or default)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + code).digest()


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if _checksum(path, content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
            return content[_DIGEST_BYTES:]
    return None


def write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (Path(scratch) / path.name).write_bytes(_checksum(path, code) + code)
            os.replace(Path(scratch) / path.name, path)


def note_use(path: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(path.parent)


def prune_code() -> None:
    """Delete the machine code that no process has loaded for two weeks, such as that of earlier versions."""
    with contextlib.suppress(OSError):
        for own in folder().iterdir():
            if re.fullmatch("[0-9a-f]{16}", own.name) and time.time() > own.stat().st_mtime + _UNUSED_SECONDS:
                shutil.rmtree(own, ignore_errors=True)


def prune(parent: Path, most_bytes: int) -> None:
    """Delete the files that have not been touched for the longest, until the others are within this size."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = [(path.stat(), path) for path in parent.iterdir() if path.is_file()]
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink()
