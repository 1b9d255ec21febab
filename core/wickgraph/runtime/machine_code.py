"""The compiled functions, in memory and on disk. They release the GIL.

Numba compiles them, and the disk keeps plain object files. Numba's own cache would cost each new process a
second to load Numba, does not notice a change in another source file, and has no checksum.
"""

import contextlib
import importlib
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from wickgraph.runtime import budget, disk_cache, workers
from wickgraph.runtime.cache import counters
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.stoppable import stoppable
from wickgraph.runtime.workers import ForkSafeLock

_SYMBOL = "wickgraph_sweep"
_SOURCES_IN_A_HELPER = 3
_C_LIBRARY = ("memset", "memcpy", "memmove", "fma", "sqrt", "exp", "log1p")


class Source(NamedTuple):
    """`builder` in `module` takes the `arguments`, and returns a C function of Numba's."""

    module: str
    builder: str
    arguments: tuple[Any, ...]
    name: str  # of its file, which no other source may share
    files: tuple[str, ...]  # patterns, within the package, of all that its code depends on
    prototype: Callable[[int], Callable[..., int]]  # from ctypes


_loaded: dict[Source, tuple[Callable[..., int], Any]] = {}
_lock = ForkSafeLock()


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*disk_cache.target(), opt=3, jit=True)


def path_for(source: Source) -> Path:
    return disk_cache.folder() / disk_cache.fingerprint(source.files) / source.name


def _places_of(source: Source) -> list[Path]:
    own, prebuilt = path_for(source), disk_cache.prebuilt_folder()
    return [own] if prebuilt is None else [prebuilt / own.parent.name / own.name, own]


def _from_disk(source: Source) -> bytes | None:
    disk_cache.note_use(path_for(source))
    return next(filter(None, map(disk_cache.read, _places_of(source))), None)


def _object_code(function: Any) -> bytes:
    module = llvm.parse_assembly(function.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration:
            value.linkage = "internal"
    entry = module.get_function(function.native_name)
    entry.name, entry.linkage = _SYMBOL, "external"
    # LLVM can now see that nothing raises, and drops Numba's handling of errors.
    machine, passes = _target_machine(), llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    if foreign := [name for name in needed if not (name.startswith("llvm.") or name in _C_LIBRARY)]:
        raise RuntimeError(f"Compiled code calls {foreign}. Please report this, with the version of Numba.")
    return bytes(machine.emit_object(module))


def _linked(code: bytes) -> tuple[int, Any]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(_SYMBOL), (engine, code)


def _compiled(module: str, builder: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(importlib.import_module(module), builder)(*arguments)


def _object_codes(recipes: list[tuple[str, str, tuple[Any, ...]]]) -> list[bytes]:
    if (target := disk_cache.target()).name in disk_cache.LEVELS:  # Numba optimises the code first
        os.environ.update(NUMBA_CPU_NAME=target.name, NUMBA_CPU_FEATURES=target.features)
    return [_object_code(_compiled(*recipe)) for recipe in recipes]


def _in_a_helper(sources: list[Source]) -> list[bytes]:
    return stoppable(_object_codes, [source[:3] for source in sources], keeps_helper=False)


def _announce(sources: list[Source]) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no standard error
        if sys.stderr.isatty():
            print(f"wickgraph: compiling {sources[-1].name}, once on this machine.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _unstoppable() -> Iterator[None]:
    """Under a short time limit, a compile would never finish."""
    tell = budget.current().on_compile or (lambda _: None)
    tell(True)
    try:
        with budget.changed(deadline=math.inf, cancel=None):
            yield
    finally:
        tell(False)


def _load(sources: list[Source]) -> list[tuple[int, Any]]:
    """Each function's address, and what owns its memory.

    A helper process compiles, so that Ctrl-C is safe meanwhile and the caller's settings of Numba play no part.
    """
    if os.environ.get("NUMBA_BOUNDSCHECK") == "1" and os.environ.get("NUMBA_DISABLE_JIT", "0") == "0":
        checked = [_compiled(*source[:3]) for source in sources]  # Numba reports the faults
        return [(function.address, function) for function in checked]
    codes = {source: _from_disk(source) for source in sources}
    if missing := [source for source in sources if codes[source] is None]:
        counters["compiles"] += len(missing)
        _announce(missing)
        helpers = min(len(missing), workers.worker_count())
        groups = [missing[::-1][start::helpers] for start in range(helpers)]
        with _unstoppable():
            for group, found in zip(groups, workers.share_out(_in_a_helper, groups, helpers), strict=True):
                codes.update(zip(group, found, strict=True))
            for source in missing:
                disk_cache.write(path_for(source), codes[source] or b"")
            disk_cache.prune_code()
    return [_linked(code or b"") for code in codes.values()]


def is_at_hand(source: Source) -> bool:
    """Whether it has probably been compiled already."""
    return source in _loaded or any(map(os.path.isfile, _places_of(source)))


def function_of(source: Source, companions: Sequence[Source] = ()) -> Callable[..., int]:
    """Its companions are made with it, so that no later graph, batch or model compiles."""
    if source not in _loaded:
        with _lock:
            sources = [each for each in dict.fromkeys((*companions, source)) if each not in _loaded]
            for each, (address, owner) in zip(sources, _load(sources), strict=True):
                _loaded[each] = each.prototype(address), owner
    return _loaded[source][0]


def compile_ahead(sources: Sequence[Source]) -> list[str]:
    """Put them all on the disk, with every core. Returns the names of those that were not there."""
    missing = [source for source in sources if _from_disk(source) is None]

    def compile_group(group: list[Source]) -> None:
        for source, code in zip(group, _in_a_helper(group), strict=True):
            disk_cache.write(path := path_for(source), code)
            if disk_cache.read(path) is None:
                message = f"{path.parents[1]} cannot be written. Set WICKGRAPH_CACHE_DIR to a folder that can."
                raise WickgraphError("storage_failed", message)

    workers.map_chunks(compile_group, workers.chunks_of(missing, _SOURCES_IN_A_HELPER), workers.worker_count())
    disk_cache.prune_code()
    return [source.name for source in missing]
