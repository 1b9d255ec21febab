"""The parts into which evidence splits a batch. The rows of one part share a graph, and so a route."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.asking import Asking, Question
from wickgraph.models.result import Lowest, Result, Settle, result_of
from wickgraph.routes.choice import MPS, Way
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation

T = TypeVar("T")


class Part(ABC):
    """Its rows are those of the model that the evidence leaves, and `by_weight` leads back to the caller's."""

    def __init__(self, question: Question, rows: Rows, width: int, places: Ints | slice = slice(None)) -> None:
        self.question = question
        self.rows = rows
        self.width = width  # of the weights that are not fields
        self.places = places  # in the batch

    @abstractmethod
    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        """Choose the route for so many rows."""

    def contraction(self, count: int, gradient: bool) -> Way[Reduction]:
        """Give a way in which no terms cancel, whatever it costs, if there is one."""
        return self.way(count, gradient)

    def by_weight(self, derivatives: Array) -> Array:
        """Turn [row, weight] derivatives by this part's weights into those by the caller's."""
        return derivatives

    def settle(self, rows: Rows, demand: Demand) -> tuple[Settled, str]:
        way = self.way(len(rows), demand.gradient)
        if way.method == MPS:  # its second derivatives are too costly to ignore what the caller allows
            demand = replace(demand, curvature_tolerance=max(demand.curvature_tolerance, self.question.accuracy.atol))
        return way.route.settle(rows, demand), way.method

    def sums(self, demand: Demand) -> tuple[Settled, str]:
        """Settle this part's rows, with derivatives by all the caller's scaled weights, and name the method."""
        settled, method = self.settle(self.rows, demand)
        if demand.order:
            by_order = [self.by_weight(each) for each in settled.derivatives.swapaxes(0, 1)]
            settled.derivatives = by_order[0][:, None] if demand.order == 1 else np.stack(by_order, axis=1)
        return settled, method

    def derivatives(self, demand: Demand) -> tuple[Array, Array]:
        """Give ln|Z|, and its highest derivative that is asked for, by the scaled weights. That is NaN where Z = 0."""
        settled, _ = self.sums(demand)
        if demand.order == 0:
            return settled.log_z, settled.gradient
        highest = settled.derivatives[:, -1]
        highest[settled.sign == 0] = np.nan
        return settled.log_z, highest

    def result(self, settle: Settle, asked: frozenset[str]) -> Result:
        """Compute the outputs that every model has."""
        result = result_of(settle, self.rows, asked, self.question.accuracy, self.width)
        by_weight: dict[str, Any] = {
            name: self.by_weight(getattr(result, name)) for name in asked & {"grad", "grad_z", "hvp"}
        }
        for name in by_weight.keys() - {"grad_z"}:
            by_weight[name][result.sign == 0] = np.nan
        return replace(result, **by_weight) if by_weight else result

    def result_from(self, settled: Settled, method: str, asked: frozenset[str]) -> Result:
        """Do the same from sums that have been found with more derivatives than those by the weights."""

        def settle(rows: Rows, demand: Demand) -> tuple[Settled, str]:
            if demand.curvature:
                return self.settle(rows, demand)
            return replace(settled, derivatives=settled.derivatives[:, : demand.order, : self.width].copy()), method

        return self.result(settle, asked)

    def evaluate(self, asking: Asking) -> Result:
        return self.result(self.settle, asking.outputs)


class StatePart(Part):
    """A part of a model whose terms are states."""

    @abstractmethod
    def draw(self, drawing: Drawing) -> Array:
        """Draw [row, sample, vertex or edge]."""

    @abstractmethod
    def lowest(self, twisted: bool) -> Lowest: ...


def _joined(parts: list[Any], order: Ints) -> Any:
    """Join arrays, lists and records of those. A name, such as that of a method, lists its variants."""
    first = parts[0]
    if first is None or isinstance(first, str):
        return first and ", ".join(dict.fromkeys(parts))
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)[order]
    if isinstance(first, list):
        flat = [each for part in parts for each in part]
        return [flat[place] for place in order]
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(_joined(list(each), order) for each in zip(*parts, strict=True))
    return replace(first, **{name: _joined([vars(each)[name] for each in parts], order) for name in vars(first)})


def by_pattern(patterns: Array, work: Callable[[Array, Ints | slice], T]) -> T:
    """Call `work` with each distinct row of masks and the places of its rows, and join what it returns."""
    groups: dict[bytes, list[int]] = {}
    for place, pattern in enumerate(np.packbits(patterns, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(place)
    if len(groups) <= 1:
        return work(np.asarray(patterns.any(axis=0)), slice(None))

    def work_on(places: Ints) -> Any:
        with renumbered(places):
            return work(patterns[places[0]], places)

    parts = workers.map_chunks(work_on, [np.array(places) for places in groups.values()])
    return _joined(parts, inverse_permutation(np.concatenate(list(groups.values()))))  # type: ignore[no-any-return]


def by_values(values: Array, work: Callable[[Array, Ints | slice], T]) -> T:
    """Do the same with each distinct row of small whole numbers."""
    values = np.ascontiguousarray(values, np.int8)

    def with_values(_: Array, places: Ints | slice) -> T:
        return work(values[places][0] if len(values) else np.full(values.shape[1], -1, np.int8), places)

    return by_pattern(np.unpackbits(values.view(np.uint8), axis=1), with_values)


def at_places(places: Ints, work: Callable[[Any], T], part: Part) -> T:
    """Do some work on a part of the rows that have these places in a larger batch."""
    part.places = places[part.places]
    return work(part)
