"""The folder of compiled code. Each file has a checksum, and one that is damaged or missing is simply made again."""

import contextlib
import functools
import hashlib
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

from llvmlite import binding as llvm

_DIGEST_BYTES = 32


@functools.cache
def host_features() -> str:
    with contextlib.suppress(RuntimeError):
        return str(llvm.get_host_cpu_features().flatten())
    return ""


@functools.cache
def fingerprint(files: tuple[str, ...]) -> str:
    """Name the code that is made, for this kind of CPU, from the package's files with these patterns."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for pattern in files for path in sorted(package.glob(pattern))]
    host = (llvm.get_process_triple(), llvm.get_host_cpu_name(), host_features())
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


def prune(parent: Path, most_bytes: int) -> None:
    """Delete the files that have not been touched for the longest, until the others are within this size."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = [(path.stat(), path) for path in parent.iterdir() if path.is_file()]
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink()
