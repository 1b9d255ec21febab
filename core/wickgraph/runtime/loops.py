"""Loops over arrays, written once and run as Python or as machine code.

A loop takes one named tuple of integers and arrays, and returns an integer. It may only index those arrays, and call
the other functions of its module, or of one that it builds on. Small work runs as Python, on lists, so a first answer
does not wait for a compile. Machine code takes over once it is on the disk, or the work has added up to repay it.
"""

import ctypes
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeAlias, get_type_hints

import numpy as np

Cells: TypeAlias = Any
"""An array of integers to the caller, and a list or a pointer within a loop."""

Words: TypeAlias = Annotated[Any, "int32"]
"""The same with 32 bits for each, for large tables."""

Reals: TypeAlias = Annotated[Any, "float64"]
"""The same with floats."""

_ITEMS_TO_REPAY = 200_000
_FEWEST_ITEMS = 100  # fewer are not worth loading machine code for
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


@functools.cache
def _hints(record: Any) -> list[Any]:
    return list(get_type_hints(record, include_extras=True).values())


def compile_loop(loop: Callable[[Any], int], modules: tuple[str, ...]) -> Any:
    """A C function that takes the tuple's integers and addresses in an array."""
    import numba
    from numba.extending import intrinsic, register_jitable

    for helper in vars(sys.modules[loop.__module__]).values():
        if inspect.isfunction(helper) and helper.__module__ in modules and not hasattr(helper, "is_known"):
            register_jitable(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(helper)
            vars(helper)["is_known"] = True
    record, address = next(iter(get_type_hints(loop).values())), numba.types.CPointer(numba.int64)
    kinds = {int: numba.int64, Cells: address, Words: numba.types.CPointer(numba.int32)}
    kinds[Reals] = numba.types.CPointer(numba.float64)
    kind = numba.types.BaseTuple.from_types([kinds[hint] for hint in _hints(record)], record)

    def load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = context.get_value_type(kind)
        return builder.load(builder.bitcast(values[0], fields.as_pointer()), typ=fields)

    read = intrinsic(lambda _, words: (kind(words), load))
    return numba.cfunc(numba.int64(address), error_model="numpy")(lambda words: loop(read(words)))


class Loops:
    """The loops of one module, which are compiled together. With `has_spare`, each array has a spare cell at -1.

    `builds_on` names a module from which they import constants, or functions that call no others.
    """

    def __init__(self, *loops: Callable[[Any], int], has_spare: bool = False, builds_on: str | None = None) -> None:
        self._loops = loops
        self._modules = (loops[0].__module__, builds_on) if builds_on else (loops[0].__module__,)
        self._has_spare = has_spare
        self._items = 0  # that have been run as Python

    def __iter__(self) -> Iterator[Callable[[Any], int]]:
        return iter(self._loops)

    @functools.cached_property
    def sources(self) -> list[Any]:
        from wickgraph.runtime.machine_code import Source

        files = "runtime/loops.py", *(name.split(".", 1)[1].replace(".", "/") + ".py" for name in self._modules)
        return [
            Source(__name__, "compile_loop", (loop, self._modules), loop.__name__, files, _PROTOTYPE)
            for loop in self._loops
        ]

    def _machine_code(self, loop: Callable[[Any], int], items: int) -> Callable[..., int] | None:
        if items < _FEWEST_ITEMS:
            return None
        from wickgraph.runtime.machine_code import function_of, is_at_hand

        sources = self.sources
        source = sources[self._loops.index(loop)]
        return function_of(source, sources) if self._items + items >= _ITEMS_TO_REPAY or is_at_hand(source) else None

    def load(self) -> None:
        """Use machine code from now on, for work that is never small."""
        self._machine_code(self._loops[0], _ITEMS_TO_REPAY)

    def is_compiled_for(self, items: int) -> bool:
        """Only then may several threads run a loop on shared arrays."""
        return not self._has_spare and self._machine_code(self._loops[0], items) is not None

    def run_compiled(self, loop: Callable[[Any], int], state: Any) -> int:
        """Run work that is never small."""
        return self.run(loop, state, _ITEMS_TO_REPAY)

    def run(self, loop: Callable[[Any], int], state: Any, items: int) -> int:
        """The loop changes the arrays of `state` in place. `items` is the size of the work, such as its edges."""
        arrays = {place: field for place, field in enumerate(state) if isinstance(field, np.ndarray)}
        if (function := self._machine_code(loop, items)) is None:
            self._items += items
            lists = [[*field.tolist(), 0] if place in arrays else int(field) for place, field in enumerate(state)]
            outcome = loop(own := state._make(lists))
            for place, array in arrays.items():
                if array.flags.writeable:
                    array[:] = own[place][:-1]
            return outcome
        if self._has_spare:
            used = {place: np.concatenate([[0], array], dtype=np.int64)[1:] for place, array in arrays.items()}
        else:
            used, hints = arrays, _hints(state.__class__)
            if not all(a.flags.c_contiguous and a.itemsize == (4 if hints[n] == Words else 8) for n, a in used.items()):
                raise TypeError(f"{loop.__name__} got an array that it cannot use in place.")
        words = np.array([used[n].ctypes.data if n in used else field for n, field in enumerate(state)], np.int64)
        outcome = function(words.ctypes.data)
        for place, array in arrays.items() if self._has_spare else ():
            array[:] = used[place]
        return outcome
