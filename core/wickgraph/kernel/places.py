"""Where a float sweep runs: with Numba on the host, or with JAX on a device."""

import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any, ClassVar, NamedTuple

from wickgraph.runtime import workers
from wickgraph.runtime.errors import WickgraphError, brief


class _Place(NamedTuple):
    device: Any  # None for the host
    may_compile: bool = True


class NotCompiledError(Exception):
    """A sweep would have had to wait for a compile."""


class _Process:
    cannot_run_jax = False  # JAX's threads do not survive a fork
    dropped: ClassVar[set[Any]] = set()


_place: ContextVar[_Place | None] = ContextVar("wickgraph_place", default=None)


def _after_fork() -> None:
    """JAX has no public way to tell whether it has started its threads, so having loaded it counts."""
    _Process.cannot_run_jax = "jax" in sys.modules


workers.after_fork(_after_fork)


def jax_devices() -> list[Any]:
    if "jax" not in sys.modules:  # the program has no JAX of its own, so other processes may want the device too
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    asked = os.environ.get("JAX_PLATFORMS", "")
    try:
        devices, cause = list(jax.local_devices()), "only the CPU was found"
    except (RuntimeError, AssertionError) as error:
        devices, cause = [], str(error)
    # With "cuda,cpu" and no GPU, JAX goes on with the CPU in silence.
    if not devices or (devices[0].platform == "cpu" and asked.split(",")[0] not in ("", "cpu")):
        raise WickgraphError(
            "missing_device",
            f"JAX has no device of the platform {asked} ({cause}). Check the driver and the cuda extra, or unset "
            "JAX_PLATFORMS and WICKGRAPH_BACKEND to run on the CPU.",
        )
    return devices


@functools.cache
def _may_have_gpus() -> bool:
    """JAX takes a second to load, and without a plugin it has only the CPU."""
    platforms = os.environ.get("JAX_PLATFORMS")
    return platforms != "cpu" and bool(platforms or find_spec("jax_plugins") or entry_points(group="jax_plugins"))


def _gpus() -> list[Any]:
    return [device for device in jax_devices() if device.platform == "gpu"]


@contextmanager
def _at(place: _Place) -> Iterator[None]:
    token = _place.set(place)
    try:
        yield
    finally:
        with suppress(ValueError):  # an interrupt can leave this to the garbage collector, in another context
            _place.reset(token)


def on_host(is_wanted: bool = True) -> AbstractContextManager[None]:
    """Sweep with Numba: for a few rows or a network that is used once, and inside a callback from JAX."""
    return _at(_Place(None)) if is_wanted else nullcontext()


def on_device(device: Any, may_compile: bool = True) -> AbstractContextManager[None]:
    """Sweep with JAX on this device alone."""
    return _at(_Place(device, may_compile))


def chosen_device() -> Any:
    """Give the device of an `on_device` block, or None."""
    place = _place.get()
    return place.device if place else None


def require_leave_to_compile() -> None:
    if (place := _place.get()) and not place.may_compile:
        raise NotCompiledError


def asked_backend() -> str:
    asked = os.environ.get("WICKGRAPH_BACKEND") or "auto"
    if asked not in ("auto", "numba", "jax"):
        raise WickgraphError("invalid_setting", f"WICKGRAPH_BACKEND: got {brief(asked)}. Use auto, numba or jax.")
    return asked


def uses_jax() -> bool:
    """Say whether a sweep that starts here goes to JAX. With `auto` that is so only inside `on_device`."""
    if place := _place.get():
        return place.device is not None
    if asked_backend() != "jax":
        return False
    if _Process.cannot_run_jax:
        warnings.warn("JAX cannot run in a forked process, so this one sweeps with Numba. Use spawn.", stacklevel=1)
    return not _Process.cannot_run_jax


def may_have_helpers() -> bool:
    """Say, without loading JAX, whether `helping_devices` could find any."""
    return _may_have_gpus() and _place.get() is None and not _Process.cannot_run_jax and asked_backend() == "auto"


def may_use_devices() -> bool:
    """Say, without loading JAX, whether this process could sweep anywhere but on the host."""
    return asked_backend() == "jax" or may_have_helpers()


def helping_devices() -> list[Any]:
    """Give the devices with which `auto` may share a batch."""
    return [device for device in _gpus() if not is_dropped(device)] if may_have_helpers() else []


def drop(device: Any) -> None:
    """Keep `auto` from using a device again in this process."""
    _Process.dropped.add(device)


def is_dropped(device: Any) -> bool:
    return device in _Process.dropped


def backend_name() -> str:
    """The back end that a large batch can use: "numba" or "jax"."""
    return "jax" if uses_jax() or helping_devices() else "numba"


def device_names() -> list[str]:
    """What a large batch can run on."""
    if uses_jax():
        return [device.device_kind for device in jax_devices()]
    return [f"{workers.core_count()} CPU threads", *(device.device_kind for device in helping_devices())]
