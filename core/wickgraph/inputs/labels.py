"""Numbers that come with labels: dicts, pandas' Series and DataFrames, dimod's samples, and the columns of a file.

Labels decide wherever they name the vertices or edges, as text or as numbers, in any order. Columns count by place
only if they have pandas' default numbering, or if none of their labels names anything.
"""

import numbers
import re
import sys
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wickgraph.inputs.numbers import read_numbers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief


class Labelled(NamedTuple):
    labels: list[Any] | None  # None for pandas' default numbering
    cells: Array  # [..., column]
    is_dict: bool = False  # its keys are then labels, whatever they are


def as_text(label: Any) -> str:
    """Give a label as a file would hold it. An accent may be composed or not, and 1.0 is 1."""
    text = unicodedata.normalize("NFC", str(label)).strip()
    return whole[1] if (whole := re.fullmatch(r"(-?[0-9]+)\.0*", text)) else text


class Axis(ABC):
    """The vertices or the edges of a graph, as what the columns of an array stand for."""

    item: str
    count: int

    @abstractmethod
    def find(self, labels: Sequence[Any]) -> list[int | None]:
        """Give the place that each label names, or None."""

    @abstractmethod
    def label(self, place: int) -> Any: ...

    @abstractmethod
    def unknown(self, label: Any, name: str) -> WickgraphError:
        """Make the refusal of a label in the argument of this name."""

    def places(self, labels: Sequence[Any], name: str) -> Ints:
        found = self.find(labels)
        if None in found:
            raise self.unknown(labels[found.index(None)], name)
        return np.array(found, np.int64)

    def places_of_each(self, labels: Sequence[Any], name: str) -> Ints:
        """Do the same for labels that may be repeated, and then name the same thing."""
        return self.places(labels, name)


class Vertices(Axis):
    item = "vertex"

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self._labels = labels
        self.count = len(labels)

    @cached_property
    def _by_label(self) -> dict[Hashable, int]:
        return {label: place for place, label in enumerate(self._labels)}

    def _by(self, spelling: Callable[[Any], str]) -> dict[str, int | None]:
        places: dict[str, int | None] = {}
        for place, text in enumerate(map(spelling, self._labels)):
            places[text] = None if text in places else place
        return places

    @cached_property
    def _by_text(self) -> dict[str, int | None]:
        return self._by(as_text)

    @cached_property
    def _in_any_case(self) -> dict[str, int | None]:
        return self._by(lambda label: as_text(label).casefold())

    def place_of(self, label: Any) -> int | None:
        with suppress(TypeError, KeyError):
            return self._by_label[label]
        text = as_text(label)
        for spelling in (text, text.removeprefix("spin ")):
            if spelling in self._by_text:
                return self._by_text[spelling]
        return self._in_any_case.get(text.casefold())

    def find(self, labels: Sequence[Any]) -> list[int | None]:
        return list(map(self.place_of, labels))

    def label(self, place: int) -> Any:
        return self._labels[place]

    def unknown(self, label: Any, name: str) -> WickgraphError:
        return WickgraphError("unknown_vertex", f"{name}: {brief(label)} is not a vertex. Use the graph's own labels.")


class Edges(Axis):
    """An edge is named by its index, or by its two vertices either way round: as a pair, or as text such as a-b.

    Parallel edges go by their keys if they came with any, then by their direction, and then in turn.
    """

    item = "edge"

    def __init__(self, vertices: Vertices, ends: Ints, keys: Sequence[Hashable] | None = None) -> None:
        self._vertices = vertices
        self._ends = ends
        self._keys = keys
        self.count = len(ends)

    def _index(self, label: Any) -> int | None:
        index = None if isinstance(label, tuple) else re.fullmatch(r"(?:edge )?([0-9]{1,18})", as_text(label))
        return int(index[1]) if index and int(index[1]) < self.count else None

    def _pair(self, label: Any) -> tuple[int, int] | None:
        readings = [label[:2]] if isinstance(label, tuple) and len(label) in (2, 3) else []
        if isinstance(label, str):
            text = label.strip().removeprefix("(").removesuffix(")")
            gaps = re.finditer(r"\s*(?:--|[-,_:|])\s*|\s+", text)
            readings = [(text[: gap.start()].strip("'"), text[gap.end() :].strip("'")) for gap in gaps]
        pairs = {(a, b) for a, b in map(self._vertices.find, readings) if a is not None and b is not None}
        return pairs.pop() if len(pairs) == 1 else None

    def find(self, labels: Sequence[Any]) -> list[int | None]:
        found = list(map(self._index, labels))
        pairs = {
            column: pair for column, index in enumerate(found) if index is None and (pair := self._pair(labels[column]))
        }
        if not pairs:
            return found
        ends = list(map(tuple, self._ends.tolist()))
        unused = defaultdict(list)
        for edge, own in enumerate(ends):
            unused[frozenset(own)].append(edge)

        def has_key(column: int, edge: int) -> bool:
            return self._keys is not None and labels[column][2:] == (self._keys[edge],)

        for fits in (has_key, lambda column, edge: ends[edge] == pairs[column], lambda column, edge: True):
            for column in [column for column in pairs if found[column] is None]:
                parallel = unused[frozenset(pairs[column])]
                if (chosen := next((edge for edge in parallel if fits(column, edge)), None)) is not None:
                    found[column] = chosen
                    parallel.remove(chosen)
        return found

    def places_of_each(self, labels: Sequence[Any], name: str) -> Ints:
        labels = [tuple(label) if isinstance(label, list) else label for label in labels]
        distinct = {repr(label): label for label in labels}
        found = {text: self.places([label], name)[0] for text, label in distinct.items()}
        return np.array([found[repr(label)] for label in labels], np.int64)

    def label(self, place: int) -> Any:
        return tuple(map(self._vertices.label, self._ends[place].tolist()))

    def unknown(self, label: Any, name: str) -> WickgraphError:
        code = "wrong_weight_count" if isinstance(label, tuple) else "invalid_weights"
        return WickgraphError(
            {"given": "invalid_evidence", "pairs": "invalid_pairs"}.get(name, code),
            f"{name}: {brief(label)} is not an edge, or is given twice. Use a pair of vertices, or the index of an "
            f"edge from 0 to {self.count - 1}.",
        )


class Numbered(Axis):
    """Things that have only their numbers from 0, such as a code's errors. A label is 3, "error 3" or "E3"."""

    def __init__(self, item: str, count: int) -> None:
        self.item = item
        self.count = count

    def find(self, labels: Sequence[Any]) -> list[int | None]:
        pattern = re.compile(rf"(?:{self.item} ?|{self.item[0]})?([0-9]{{1,18}})", re.IGNORECASE)
        found = (pattern.fullmatch(as_text(label)) for label in labels)
        return [int(number[1]) if number and int(number[1]) < self.count else None for number in found]

    def label(self, place: int) -> Any:
        return place

    def unknown(self, label: Any, name: str) -> WickgraphError:
        message = f"{name}: {brief(label)} names no {self.item}. Use the numbers from 0 to {self.count - 1}."
        return WickgraphError("invalid_weights", message)


def is_one_number(values: Any) -> bool:
    if isinstance(values, str):
        with suppress(WickgraphError):
            return bool(read_numbers(values, "weights", may_mask=True))
    return isinstance(values, numbers.Number | Decimal) or getattr(values, "ndim", None) == 0


def _of_dict(values: Mapping[Any, Any], name: str) -> Labelled:
    """A value is one number, or an array with an entry for each row."""
    columns = list(values.values())
    if all(type(column) in (float, int, bool, str) for column in columns):
        return Labelled(list(values), np.array(columns, object), is_dict=True)
    arrays = [np.array(column.tolist() if hasattr(column, "tolist") else column, object) for column in columns]
    if len(shapes := {array.shape for array in arrays} - {()}) > 1:
        code = "invalid_evidence" if name == "given" else "invalid_weights"
        raise WickgraphError(
            code, f"{name}: its values have the shapes {sorted(shapes)}. Give one number, or one shape."
        )
    return Labelled(list(values), np.stack(np.broadcast_arrays(*arrays), axis=-1), is_dict=True)


def labelled_of(values: Any, name: str) -> Labelled | None:
    """Give None for numbers that have no labels."""
    if isinstance(values, Labelled):
        return values
    if isinstance(values, Mapping):
        return _of_dict(values, name)
    if hasattr(values, "record") and hasattr(values, "variables"):  # dimod's SampleSet
        cells = np.c_[values.record.sample, values.record.num_occurrences]
        return Labelled([*values.variables, "num_occurrences"], cells, is_dict=True)
    if not hasattr(values, "iloc"):
        return None
    if values.ndim == 2 and list(values.columns[:1]) == ["Unnamed: 0"]:  # the index that to_csv writes
        values = values.iloc[:, 1:]
    index = values.columns if values.ndim == 2 else values.index
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return Labelled(None if is_default else list(index), values.to_numpy())


def _warn_of_two_readings(axis: Axis, width: int, name: str, reading: str) -> None:
    places = axis.find(range(width))
    if None not in places and places != list(range(width)):
        warnings.warn(
            f"{name}: the columns 0, 1, 2, ... may be pandas' own numbering or the graph's labels, which are in "
            f"another order. They were read {reading}. To leave no doubt, give a plain array or a dict.",
            stacklevel=2,
        )


def places_of(axis: Axis, table: Labelled, name: str, is_partial: bool) -> Ints | None:
    """Find the place of each column, or None if they count by place. With `is_partial`, some may be left out."""
    width = table.cells.shape[-1]
    if table.labels is None:
        pandas = sys.modules.get("pandas")
        if pandas and int(pandas.__version__.split(".")[0]) >= 3:  # it makes its default numbering from dicts too
            if is_partial and width < axis.count:
                return axis.places(range(width), name)
            _warn_of_two_readings(axis, width, name, "by place")
        return None
    if not table.is_dict:
        found = axis.find(table.labels)
        if width == axis.count and list(map(as_text, table.labels)) == list(map(str, range(width))):
            if None in found:  # the default numbering, after a trip through a file
                return None
            _warn_of_two_readings(axis, width, name, "as labels")
        are_titles = found.count(None) == width and not any(isinstance(label, tuple) for label in table.labels)
        if are_titles and not is_partial:
            return None
    places = axis.places(table.labels, name)
    uses = np.bincount(places, minlength=axis.count)
    if (uses > 1).any():
        twice = brief(axis.label(int(uses.argmax())))
        raise WickgraphError("invalid_weights", f"{name}: the {axis.item} {twice} occurs twice. Give each one once.")
    if not (is_partial or uses.all()):
        missing = brief(axis.label(int(uses.argmin())))
        message = f"{name}: the {axis.item} {missing} has none. Give one for each {axis.item}."
        raise WickgraphError("wrong_weight_count", message)
    return places


def cells_in_order(axis: Axis, table: Labelled, name: str, filler: Any = ...) -> Array:
    """Give [..., vertex or edge]. Without a `filler` for those that are left out, each must have its column."""
    places = places_of(axis, table, name, is_partial=filler is not ...)
    if places is None:
        return table.cells
    if len(places) == axis.count:
        return table.cells[..., np.argsort(places)]
    cells = np.full((*table.cells.shape[:-1], axis.count), filler, object if filler is None else table.cells.dtype)
    cells[..., places] = table.cells
    return cells


def is_list_of_labelled(values: Any) -> bool:
    return type(values) in (list, tuple) and len(values) > 0 and hasattr(values[0], "items")


def _has_row_numbers(axis: Axis, index: Any, name: str) -> bool:
    """Say whether a Series is a column of some table, whose row numbers say nothing of the axis."""
    if isinstance(axis, Vertices) or index.dtype.kind not in "iu":
        return False
    if not np.array_equal(np.sort(index), np.arange(axis.count)):
        return True
    if isinstance(axis, Edges) and not index.is_monotonic_increasing:  # a sorted table of edges, which made the graph
        warnings.warn(
            f"{name}: this Series was read by place, since its index may number the rows of a table. If it numbers "
            "the graph's edges, give .to_dict(); if not, .to_numpy().",
            stacklevel=2,
        )
    return isinstance(axis, Edges)


def by_number(item: str, count: int, values: Any, name: str) -> Any:
    """Put the columns of a DataFrame or the like in order, where only numbers can name them."""
    has_labels = hasattr(values, "iloc") or isinstance(values, Mapping) or is_list_of_labelled(values)
    return in_order(Numbered(item, count), values, name) if has_labels else values


def in_order(axis: Axis, values: Any, name: str, filler: Any = ...) -> Any:
    """Put numbers in the order of the axis, if they have labels. One number stands for all."""
    if isinstance(values, np.ndarray) and values.ndim:
        return values
    if is_one_number(values) and not np.ma.is_masked(values):
        return [np.asarray(values).item() if hasattr(values, "ndim") else values] * axis.count
    if is_list_of_labelled(values):
        return [np.asarray(in_order(axis, row, name, filler), object).tolist() for row in values]
    if (table := labelled_of(values, name)) is None:
        return values
    if hasattr(values, "iloc") and values.ndim == 1 and _has_row_numbers(axis, values.index, name):
        return table.cells
    cells = cells_in_order(axis, table, name, filler)
    return cells.tolist() if cells.dtype == object else cells
