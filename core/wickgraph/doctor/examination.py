"""Running every path in every place, and saying what `auto` would make of the times."""

import math
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import distributions
from typing import Any

from wickgraph.kernel import places
from wickgraph.runtime import disk_cache, workers
from wickgraph.runtime.errors import WickgraphError

_HOST = "numba"
_PACKAGES = ("wickgraph", "numpy", "numba", "llvmlite", "python-flint", "jax", "jaxlib")


@dataclass(frozen=True)
class Finding:
    place: str
    path: str
    fault: str | None  # None if the answers were the known ones
    rows: int = 0
    first_seconds: float | None = None  # with any compile
    seconds: float | None = None
    is_gpu: bool = False


def versions() -> dict[str, str]:
    """Name what is installed, with any of JAX's plugins."""
    installed = {(each.name or "").lower().replace("_", "-"): each.version for each in distributions()}
    names = [*_PACKAGES, *sorted(name for name in installed if name.startswith(("jax-cuda", "jax-rocm")))]
    machine = f"{platform.system()} {platform.machine()}, {workers.core_count()} threads"
    found = {name: installed.get(name, "unknown") for name in names}
    return found | {"python": platform.python_version(), "machine": machine, "cache": str(disk_cache.folder())}


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__


def _findings_at(device: Any) -> Iterator[Finding]:
    """The host is None."""
    from wickgraph.doctor.paths import PATHS, UNCHECKED

    place = _HOST if device is None else f"jax {device.platform}:{device.id}"
    if device is not None and device.device_kind != device.platform:
        place += f" ({device.device_kind})"
    for name, prepare in PATHS.items():
        if device is None and name == UNCHECKED:  # that is always JAX
            continue
        times = []
        try:
            with places.on_host() if device is None else places.on_device(device):
                path = prepare()
                for _ in range(3):
                    start = time.perf_counter()
                    path.run()
                    times.append(time.perf_counter() - start)
        except Exception as error:
            yield Finding(place, name, _one_line(error))
        else:
            is_gpu = device is not None and device.platform == "gpu"
            yield Finding(place, name, None, path.rows, times[0], min(times[1:]), is_gpu)


def examine() -> Iterator[Finding]:
    """Check Numba, and then JAX on each of its devices."""
    devices, failures = [], []
    try:
        devices = places.jax_devices()  # before anything else loads JAX, which would then take most of a GPU's memory
    except WickgraphError as error:
        failures.append(Finding("jax", "devices", _one_line(error)))
    with suppress(RuntimeError, AssertionError):  # JAX_PLATFORMS may leave the CPU out
        import jax

        devices = [*devices, *jax.local_devices(backend="cpu")]
    for device in [None, *dict.fromkeys(devices)]:
        yield from _findings_at(device)
    yield from failures


def choice_of_auto(findings: Sequence[Finding]) -> str:
    """Say in a sentence or two where large batches would run."""
    from wickgraph.doctor.paths import LARGE_BATCH

    faulty = {each.place for each in findings if each.fault}
    timed = {each.place: each for each in findings if each.path == LARGE_BATCH and each.place not in faulty}
    gpus = [each for each in timed.values() if each.is_gpu]
    if not gpus or _HOST not in timed:
        advice = "auto would sweep with Numba alone, since no GPU was found or passed."
    else:
        rates = {each.place: each.rows / (each.seconds or math.inf) for each in (timed[_HOST], *gpus)}
        shares = ", ".join(f"{rate / sum(rates.values()):.0%} to {place}" for place, rate in rates.items())
        fewest = min(each.seconds or 0 for each in gpus) * rates[_HOST]
        advice = f"Of a large batch of {LARGE_BATCH}, auto would give {shares}. "
        advice += f"Batches of under {fewest:,.0f} rows would stay with Numba."
    asked = places.asked_backend()
    return advice if asked == "auto" else f"{advice} But WICKGRAPH_BACKEND asks for {asked}."
