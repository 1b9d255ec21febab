"""Compiled steps, kept in memory and on disk.

JAX's own persistent cache is a global setting, which a library must not touch, and it would still trace and
lower each step in every new process.
"""

import contextlib
import functools
import hashlib
import os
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
from jax.extend.backend import get_compile_options
from jaxlib import xla_client

from wickgraph.runtime.cache import counters

_SOURCES = ("arithmetic.py", "elimination.py", "sizes.py", "steps.py", "programs.py", "executables.py")
_CPU_OPTIONS: dict[str, Any] = {
    # The steps are written and tuned for the older loop emitter.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Each core takes its own rows. Spreading one small step over cores costs more than it gains.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# LLVM would unroll the loop over the lanes before it could vectorise it, which makes the steps up to five times
# slower. JAX cannot pass the option against that, so it is merged in as a serialised CompileOptionsProto:
# executable_build_options (3) { debug_options (3) { xla_backend_extra_options (500) { key (1): ... } } }
_NO_UNROLLING = b"\x1a\x25\x1a\x23\xa2\x1f\x20\x0a\x1exla_cpu_disable_loop_unrolling"

_loaded: dict[Hashable, Any] = {}
_locks: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


@functools.cache
def _fingerprint() -> str:
    """Everything outside a step's key that its machine code depends on."""
    sources = [(Path(__file__).parent / name).read_bytes() for name in _SOURCES]
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    versions = (jax.__version__, jaxlib.version.__version__, platform.machine(), os.environ.get("XLA_FLAGS"))
    return hashlib.sha256(repr((sources, features, versions)).encode()).hexdigest()[:16]


def _path_for(key: Hashable) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wickgraph"
    directory = Path(os.environ.get("WICKGRAPH_CACHE_DIR") or default)
    return directory / _fingerprint() / hashlib.sha256(repr(key).encode()).hexdigest()[:32]


def _options(device: Any) -> Any:
    is_cpu = device.platform == "cpu"
    options = get_compile_options(1, 1, np.array([[device.id]]), dict(_CPU_OPTIONS) if is_cpu else None)
    return xla_client.CompileOptions.ParseFromString(options.SerializeAsString() + _NO_UNROLLING) if is_cpu else options


def _read(path: Path, device: Any) -> Any:
    # A missing, damaged or unloadable file only costs a compilation.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return device.client.deserialize_executable(content[32:], xla_client.DeviceList((device,)), None)
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (Path(scratch) / path.name).write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(Path(scratch) / path.name, path)


def _compile(function: Callable[..., Any], shapes: tuple[Any, ...], device: Any, updates_first: bool) -> Any:
    counters["compiles"] += 1
    sharding = jax.sharding.SingleDeviceSharding(device)
    arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
    ):
        lowered = jax.jit(function, donate_argnums=(0,) * updates_first, keep_unused=True).lower(*arguments)
    return device.client.compile_and_load(lowered.compiler_ir(), xla_client.DeviceList((device,)), _options(device))


def executable(
    name: Hashable,
    function: Callable[..., Any],
    shapes: tuple[Any, ...],
    device: Any,
    updates_first: bool = True,
) -> Callable[..., jax.Array]:
    """`function` compiled for arrays on `device` of these (shape, dtype) pairs. `name` must identify the function."""
    key = (name, shapes, device.platform, device.device_kind, device.id)
    with _locks[key]:
        if key not in _loaded:
            path = _path_for(key)
            compiled = _read(path, device)
            if compiled is None:
                compiled = _compile(function, shapes, device, updates_first)
                _write(path, device.client.serialize_executable(compiled))
            _loaded[key] = compiled
        loaded = _loaded[key]
    return lambda *arrays: loaded.execute_sharded(arrays).disassemble_into_single_device_arrays()[0][0]
