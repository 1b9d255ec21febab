"""Compiled steps, kept in memory and on disk.

JAX's own persistent cache is a global setting, which a library must not touch, and it would still trace and
lower each step in every new process.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from wickgraph.cache import counters

_CPU_OPTIONS: dict[str, Any] = {
    # The older loop emitter compiles these steps twice as fast, and they run two to four times as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Each core takes its own rows. Spreading one small step over cores costs more than it gains.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

_loaded: dict[Hashable, Any] = {}
_locks: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


@functools.cache
def _fingerprint() -> str:
    """Everything outside a step's key that its machine code depends on."""
    here = Path(__file__).parent
    sources = [(here / name).read_bytes() for name in ("tiles.py", "merge.py", "steps.py", "programs.py")]
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    versions = (jax.__version__, jaxlib.version.__version__, platform.machine(), os.environ.get("XLA_FLAGS"))
    return hashlib.sha256(repr((sources, features, versions, _CPU_OPTIONS)).encode()).hexdigest()[:16]


def _path_for(key: Hashable) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wickgraph"
    directory = Path(os.environ.get("WICKGRAPH_CACHE_DIR") or default)
    return directory / _fingerprint() / hashlib.sha256(repr(key).encode()).hexdigest()[:32]


def _read(path: Path, device: Any) -> Any:
    # A missing, damaged or unloadable file only costs a compilation.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            payload, inputs, outputs = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(payload, inputs, outputs, device.client, [device])
    return None


def _write(path: Path, compiled: Any) -> None:
    content = pickle.dumps(serialize_executable.serialize(compiled))
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (Path(scratch) / path.name).write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(Path(scratch) / path.name, path)


def executable(
    name: Hashable,
    function: Callable[..., Any],
    shapes: tuple[Any, ...],
    device: Any,
    updates_first: bool = True,
) -> Any:
    """`function` compiled for arguments of these (shape, dtype) pairs. `name` must identify the function."""
    key = (name, shapes, device.platform, device.device_kind, device.id)
    with _locks[key]:
        if key not in _loaded:
            path = _path_for(key)
            compiled = _read(path, device)
            if compiled is None:
                counters["compiles"] += 1
                sharding = jax.sharding.SingleDeviceSharding(device)
                arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
                with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
                    lowered = jax.jit(function, donate_argnums=(0,) * updates_first).lower(*arguments)
                    compiled = lowered.compile(dict(_CPU_OPTIONS) if device.platform == "cpu" else None)
                _write(path, compiled)
            _loaded[key] = compiled
        return _loaded[key]
