"""Letting graphs of about one size share a program.

A program is compiled for a shape that has some room to spare. A new graph takes the cheapest known shape that it fits,
unless that would waste too much. The shapes are kept on disk, beside their programs.
"""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from wickgraph.kernel.xla.executables import name_for
from wickgraph.kernel.xla.phases import Costs, Phase
from wickgraph.kernel.xla.tables import Layout, Schedule, Shape
from wickgraph.runtime import disk_cache

# With this much room, most random meshes of one size fit each other's shapes.
_HEAP_ROOM = 1.12
_STEP_ROOM = 1.05
_WIDTH_ROOM = 1.15
_TERM_ROOM = 1.25
_TABLE_ROOM = 1.5

# Against a graph's own shape.
_MOST_WASTED_WORK = 1.5
_MOST_WASTED_MEMORY = 1.3
MOST_PADDED_MEMORY = _HEAP_ROOM * _MOST_WASTED_MEMORY

# All very small graphs then have one shape.
_LEAST_PHASE = Phase(steps=10, items=16, width=64, terms=8)
_LEAST_CELLS = 512
_LEAST_INPUTS = 64
_LEAST_LINES = 128
_LEAST_ADDRESSES = 4096
_LEAST_USES = 3

_in_memory: dict[Path, set[Shape]] = {}  # the disk may be read-only


def _more(count: int, room: float, least: int) -> int:
    return max(math.ceil(count * room), least)


def _roomy_phases(phases: tuple[Phase, ...]) -> tuple[Phase, ...]:
    least_steps = _LEAST_PHASE.steps // len(phases) ** 2
    return tuple(
        Phase(
            steps=max(int(phase.steps * _STEP_ROOM + 0.75), least_steps),
            items=_more(phase.items, _TABLE_ROOM, _LEAST_PHASE.items if len(phases) == 1 else 1),
            width=_more(phase.width, _WIDTH_ROOM, _LEAST_PHASE.width),
            terms=_more(phase.terms, _TERM_ROOM, _LEAST_PHASE.terms if len(phases) == 1 else 1),
        )
        for phase in phases
    )


def roomy_shape(layout: Layout, costs: Costs) -> Shape:
    least = layout.least_shape(costs)
    return Shape(
        input_count=_more(least.input_count, _HEAP_ROOM, _LEAST_INPUTS),
        tables=tuple(
            (*(max(uses, _LEAST_USES) for uses in sides[:-1]), _more(sides[-1], _HEAP_ROOM, _LEAST_LINES))
            for sides in least.tables
        ),
        lookups=tuple((_more(length, _TABLE_ROOM, _LEAST_ADDRESSES),) for (length,) in least.lookups),
        cell_counts=tuple(_more(count, _HEAP_ROOM, _LEAST_CELLS) for count in least.cell_counts),
        passes=tuple(map(_roomy_phases, least.passes)),
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _known_shapes(folder: Path) -> set[Shape]:
    shapes = set(_in_memory.get(folder, ()))
    with suppress(OSError):
        for text in filter(None, map(disk_cache.read, folder.iterdir())):
            shape = Shape(*_as_tuples(json.loads(text)))
            shapes.add(shape._replace(passes=tuple(tuple(map(Phase._make, phases)) for phases in shape.passes)))
    return shapes


def remember(folder: Path, shape: Shape) -> None:
    """Note that a program has been compiled for this shape. Each kind of program has its own folder."""
    _in_memory.setdefault(folder, set()).add(shape)
    disk_cache.write(folder / name_for(shape), json.dumps(shape).encode())


def shape_and_schedule(folder: Path, layout: Layout, costs: Costs) -> tuple[Shape, Schedule]:
    own = roomy_shape(layout, costs)
    for shape in sorted(_known_shapes(folder), key=lambda shape: (shape.cost(costs), shape)):
        is_quick = shape.cost(costs) <= _MOST_WASTED_WORK * own.cost(costs)
        is_small = sum(shape.cell_counts) <= _MOST_WASTED_MEMORY * sum(own.cell_counts)
        if is_quick and is_small and (schedule := layout.in_shape(shape)):
            return shape, schedule
    schedule = layout.in_shape(own)
    assert schedule is not None
    return own, schedule
