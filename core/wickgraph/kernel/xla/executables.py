"""Compiled XLA programs, in memory and on disk."""

import hashlib
import os
import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.experimental import serialize_executable

from wickgraph.kernel import places
from wickgraph.runtime import budget, disk_cache
from wickgraph.runtime.cache import Cache, counters
from wickgraph.runtime.workers import ForkSafeLock

T = TypeVar("T")

_MOST_BYTES_ON_DISK = 1 << 30
_programs = Cache(256 * 4096)  # each entry counts about 4096
_building = ForkSafeLock()


@contextmanager
def standard_numerics() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextmanager
def own_settings() -> Iterator[None]:
    """A caller may be tracing, or may have set any precision. Neither must reach the programs that are kept."""
    with jax.core.eval_context(), jax.enable_x64(True), standard_numerics(), jax.disable_jit(False):
        yield


def name_for(*facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


def path_for(device: Any, key: Hashable) -> Path:
    """The key must have the same `repr` in every process. Any change to the library gives other names."""
    compiler = jax.__version__, version("jaxlib"), device.client.platform_version, os.environ.get("XLA_FLAGS", "")
    hardware = device.platform, device.device_kind, device.id
    return disk_cache.folder() / "xla" / name_for(disk_cache.fingerprint(("**/*.py",)), compiler, hardware, key)


def built_once(cache: Cache, key: Hashable, build: Callable[[], T]) -> T:
    """Look something up that takes a compile to make. Threads that need it at the same time wait for the first."""

    def in_turn() -> T:
        places.require_leave_to_compile()
        with _building:
            budget.checkpoint()
            return cache.get(key, build)

    return cache.get(key, in_turn)


def lowered_for(device: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Only the shapes and types of the arguments matter."""
    place = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place), arguments)
    return jax.jit(function).lower(*shapes)


def _loaded(path: Path, device: Any, arguments: tuple[Any, ...]) -> Any:
    if (content := disk_cache.read(path)) is None:
        return None
    with suppress(OSError):
        os.utime(path)
    code, results = pickle.loads(content)
    with suppress(jax.errors.JaxRuntimeError):  # XLA may refuse it, as after a change of driver
        parameters = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(code, parameters, results, device.client, [device])
    return None


def _store(path: Path, compiled: Any) -> None:
    # What JAX may have fetched from its own cache cannot be stored again.
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not every platform can
        code, _, results = serialize_executable.serialize(compiled)
        disk_cache.write(path, pickle.dumps((code, results)))
        disk_cache.prune(path.parent, _MOST_BYTES_ON_DISK)


def executable(key: Hashable, device: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Give the function compiled for arguments like these. The key stands for the function and for their shapes."""

    def build() -> Any:
        path = path_for(device, key)
        if (compiled := _loaded(path, device, arguments)) is None:
            counters["compiles"] += 1
            compiled = lowered_for(device, function, arguments).compile()
            _store(path, compiled)
        return compiled

    return built_once(_programs, (key, device), build)
