"""The compiled functions of the CPU back end, for each number type."""

import ctypes
import functools
from collections.abc import Callable

from wickgraph.kernel.cpu.numbers import COMPLEX, PLAIN, REAL, NumberType, Packing
from wickgraph.kernel.cpu.residues import RESIDUE
from wickgraph.runtime.disk_cache import target
from wickgraph.runtime.machine_code import Source, function_of

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
SWEEP = ctypes.CFUNCTYPE(_COUNT, _POINTER, _COUNT, *[_POINTER] * 6, *[_COUNT] * 4, *[_POINTER] * 3)
"""The heap and its cells; the tables; the stages, the range of fronts and the rows; inputs, summaries, gradients."""

_FILES = ("kernel/cpu/*.py", "kernel/estimate.py", "kernel/probes.py")
_WITHOUT_TWINS = {RESIDUE: "residue_batch", PLAIN: "probe_batch"}
HYPERBOLIC = Source(
    f"{__package__}.hyperbolic",
    "compile_hyperbolic",
    (),
    "hyperbolic",
    _FILES,
    ctypes.CFUNCTYPE(None, _COUNT, _COUNT, *[_POINTER] * 3),
)


@functools.cache
def packings(number: NumberType) -> tuple[Packing, Packing]:
    """For a batch, a row and its twin in each pair of lanes. For a single row, several cells in each vector.

    Long arithmetic gains little from the first, and takes the second for both.
    """
    width = 8 if "+avx512f" in target().features.split(",") else 4
    return Packing(number, width if number.bits == 53 else 2, width), Packing(number, 2, width)


def _source(module: str, job: str, packing: Packing) -> Source:
    return Source(f"{__package__}.{module}", f"compile_{job}", (packing,), f"{job}-{packing.name}", _FILES, SWEEP)


def _sweeps(number: NumberType) -> list[Source]:
    return [HYPERBOLIC, *(_source("batch", "sweep", packing) for packing in packings(number))]


@functools.cache
def sweep_function(packing: Packing) -> Callable[..., int]:
    if packing.number in _WITHOUT_TWINS:
        return function_of(_source(_WITHOUT_TWINS[packing.number], "sweep", packing))
    return function_of(_source("batch", "sweep", packing), _sweeps(packing.number))


def draw_function(packing: Packing) -> Callable[..., int]:
    return function_of(_source("conditioning", "draws", packing))


def inverse_functions(packing: Packing) -> tuple[Callable[..., int], Callable[..., int]]:
    """The solves, and the minors."""
    solves, minors = (_source("solves", job, packing) for job in ("solves", "minors"))
    return function_of(solves, [minors]), function_of(minors)


def sandwich_function(packing: Packing) -> Callable[..., int]:
    return function_of(_source("solves", "sandwiches", packing))


@functools.cache
def hyperbolic_function() -> Callable[..., int]:
    return function_of(HYPERBOLIC, _sweeps(REAL))


def all_sources() -> list[Source]:
    from wickgraph.kernel.cpu.doubles import DOUBLES
    from wickgraph.kernel.cpu.dual_numbers import DUALS

    reals = (REAL, *DOUBLES.values())
    sources = [source for number in (*reals, COMPLEX, *DUALS.values()) for source in _sweeps(number)]
    sources += [_source("conditioning", "draws", packings(number)[0]) for number in reals]
    sources += [_source("solves", job, packings(number)[1]) for number in reals for job in ("solves", "minors")]
    sources.append(_source("solves", "sandwiches", packings(REAL)[1]))
    for number, module in _WITHOUT_TWINS.items():
        sources.append(_source(module, "sweep", packings(REAL)[0]._replace(number=number)))
    return list(dict.fromkeys(sources))
