"""The one reader of states: samples, evidence, and the states whose probability is asked for."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wickgraph.inputs.labels import Axis, Labelled, as_text, cells_in_order, is_list_of_labelled, labelled_of
from wickgraph.inputs.numbers import (
    MASKED_TYPES,
    as_untraced_array,
    from_torch,
    place_in,
    read_numbers,
    read_rows,
    require_row_lengths,
)
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import checkpoint, require_memory
from wickgraph.runtime.errors import WickgraphError, brief

_COUNTS = ("count", "counts", "num_occurrences", "occurrences", "frequency")
_BESIDE_COUNTS = ("energy", "chain_break_fraction")  # as dimod writes them
MOST_VALUES = 127  # states are held in int8
GAPS = ("", "na", "n/a", "nan", "<na>", "null", "none", "?")


class StateSpace(NamedTuple):
    """How a model's states and evidence are written."""

    axis: Axis
    values: tuple[int, ...]  # in rising order
    free: int  # in place of a value that is not known

    @property
    def has_spins(self) -> bool:
        return self.values[0] < 0

    @property
    def choices(self) -> str:
        return f"{self.values[0]} {'or' if len(self.values) == 2 else 'to'} {self.values[-1]}"

    def wrong_shape(self, shape: Any, name: str) -> WickgraphError:
        item, count = self.axis.item, self.axis.count
        if name == "given":
            remedy = f"Give a dict by {item}, or {count} numbers in each row, with {self.free} for a free one."
            return WickgraphError("invalid_evidence", f"given: got the shape {tuple(shape)}. {remedy}")
        message = f"{name}: expected {count} values on the last axis, got the shape {tuple(shape)}."
        return WickgraphError(
            "wrong_weight_count" if name == "samples" else "invalid_data", f"{message} Give one for each {item}."
        )


def spins_on(vertices: Axis) -> StateSpace:
    return StateSpace(vertices, (-1, 1), 0)


def values_on(axis: Axis, count: int = 2) -> StateSpace:
    if count > MOST_VALUES:
        message = f"alphabet: states and evidence can have at most {MOST_VALUES} values. Ask for log_z and grad."
        raise WickgraphError("invalid_alphabet", message)
    return StateSpace(axis, tuple(range(count)), -1)


def agree_with(xp: Any, states: Any, count: int, patterns: Ints) -> Any:
    """Say [..., pattern] whether states of `count` values have all of a pattern's, in NumPy, JAX or PyTorch.

    `patterns` is [pattern, member], each a value times the number of places plus a place, or -1 for none.
    """
    always = states.sum(axis=-1)[..., None] * 0 == 0
    return xp.concatenate([*(states == value for value in range(count)), always], axis=-1)[..., patterns].all(axis=-1)


def has_labels_or_gaps(values: Any) -> bool:
    """Say whether states need this reader, or can go straight into an array of JAX or PyTorch."""
    if isinstance(values, list | tuple) and not isinstance(values, Labelled):
        return any(has_labels_or_gaps(each) for each in values if type(each) not in (int, float))
    if isinstance(values, np.ndarray):
        return np.ma.isMA(values) or values.dtype.kind in "OU"
    return (
        values is None
        or isinstance(values, Mapping | Labelled | str)
        or hasattr(values, "iloc")
        or hasattr(values, "record")
    )


def _with_none_for_masks(values: Any) -> Any:
    if type(values) in MASKED_TYPES:
        return values.tolist()
    if isinstance(values, list | tuple) and set(map(type, values)) & {list, tuple, *MASKED_TYPES}:
        return list(map(_with_none_for_masks, values))
    return values


def _meaning(low: int, cell: Any) -> Any:
    """Give None for a gap, and a number for a truth value."""
    if type(cell) is int:
        return cell
    text = str(cell).strip().lower()
    return None if text in GAPS else {"false": low, "true": 1}.get(text, cell)


def _numbers(space: StateSpace, values: Any, name: str, nan_is_gap: bool) -> tuple[Array, Array]:
    """Give floats, with 1 in the gaps, and a mask of those."""
    is_gap = np.ma.getmask(values)
    if np.ma.isMA(values):
        values = values.data
    cells = from_torch(values) if hasattr(values, "detach") else as_untraced_array(_with_none_for_masks(values), name)
    if cells.dtype.kind in "OU":
        checkpoint()
        cells = np.asarray(np.frompyfunc(partial(_meaning, space.values[0]), 1, 1)(cells), object)
        is_gap = is_gap | np.equal(cells, np.array(None))
    elif cells.dtype == bool:
        cells = np.where(cells, 1, space.values[0])
    elif nan_is_gap:
        is_gap = is_gap | np.isnan(cells)
    filled = np.where(is_gap, 1, cells) if is_gap.any() else cells
    floats = read_numbers(filled.tolist() if filled.dtype == object else filled, name).floats
    if floats.shape[-1:] != (space.axis.count,):
        raise space.wrong_shape(floats.shape, name)
    return floats, np.broadcast_to(is_gap, floats.shape)


def read_given(space: StateSpace, given: Any) -> Array:
    """Read evidence as [..., vertex or edge] int8. Whatever is masked, empty or left out is free."""
    if is_list_of_labelled(given):
        return np.array([read_given(space, row) for row in given])
    table = labelled_of(given, "given")
    cells = given if table is None else cells_in_order(space.axis, table, "given", filler=None)
    values, is_gap = _numbers(space, cells, "given", nan_is_gap=table is not None)
    if len(wrong := np.argwhere(~np.isin(values, (*space.values, space.free)))):
        place = (
            f"vertex {brief(space.axis.label(wrong[0, -1]))}"
            if space.axis.item == "vertex"
            else f"edge index {wrong[0, -1]}"
        )
        raise WickgraphError(
            "invalid_evidence",
            f"given: {place} has {values[tuple(wrong[0])]:g}. Give {space.choices}, or {space.free} to leave it free.",
        )
    return np.where(is_gap, space.free, values.real).astype(np.int8)


def given_rows(space: StateSpace, given: Any) -> Array:
    """Read evidence as [row, vertex or edge]."""
    if (values := read_given(space, given)).ndim > 2:
        raise space.wrong_shape(values.shape, "given")
    return np.atleast_2d(values)


class States(NamedTuple):
    values: Array  # [..., vertex or edge] floats as they came, with 1 in the gaps
    is_gap: Array
    counts: Array | None = None  # [...] how often each was seen


def is_about_counts(label: Any) -> bool:
    return as_text(label).lower() in _COUNTS + _BESIDE_COUNTS


def _without_counts(space: StateSpace, table: Labelled) -> tuple[Labelled, Array | None]:
    labels = table.labels or []
    others = {as_text(label).lower(): n for n, label in enumerate(labels) if is_about_counts(label)}
    others = {name: column for name, column in others.items() if space.axis.find([labels[column]]) == [None]}
    if (counted := next((others[name] for name in _COUNTS if name in others), None)) is None:
        return table, None
    kept = [n for n in range(len(labels)) if n != counted and n not in map(others.get, _BESIDE_COUNTS)]
    return Labelled([labels[n] for n in kept], table.cells[..., kept], table.is_dict), table.cells[..., counted]


def read_states(space: StateSpace, states: Any, name: str) -> States:
    if is_list_of_labelled(states):
        values, gaps, counts = zip(*(read_states(space, row, name) for row in states), strict=True)
        has_counts = any(count is not None for count in counts)
        each = [1 if count is None else count.item() for count in counts]
        return States(np.array(values), np.array(gaps), np.array(each) if has_counts else None)
    if (table := labelled_of(states, name)) is None:
        return States(*_numbers(space, states, name, nan_is_gap=True))
    table, column = _without_counts(space, table)
    return States(*_numbers(space, cells_in_order(space.axis, table, name), name, nan_is_gap=True), column)


def _counts_in(column: Array, width: int) -> Ints:
    counts = np.atleast_1d(read_numbers(column.tolist(), "samples: their counts").floats)
    require_none(
        (counts.real < 0) | (counts != counts.real.round()),
        "samples",
        "has a count that is no whole number of 0 or more. Correct it",
    )
    require_memory(int(min(counts.real.sum(), 1e18)) * (4 * width + 1), "These samples, each as often as it is counted")
    return np.asarray(counts.real.astype(np.int64))


def require_none(is_bad: Array, name: str, complaint: str) -> None:
    if is_bad.any():
        raise WickgraphError("invalid_data", f"{place_in(name, np.argwhere(is_bad)[0])} {complaint}.")


def read_samples(space: StateSpace, samples: Any) -> Array:
    """Read [sample, vertex or edge] int8, in which a missing value is a free one. Spins may be coded as 0 and 1."""
    return read_weighted_samples(space, samples, None)[0]


def _sample_weights(values: Any, count: int, batched: bool) -> Array:
    values = values.to_numpy() if hasattr(values, "iloc") else values
    rows = read_rows(values, count, "one for each sample", "sample_weights").floats
    if len(rows) != 1 and not batched:
        raise WickgraphError("invalid_data", "sample_weights: got several rows. Give one, or to fit give batched=True.")
    is_bad = ~(np.isreal(rows) & (rows.real >= 0) & np.isfinite(rows.real.sum(axis=1, keepdims=True)))
    require_none(
        is_bad if batched else is_bad[0], "sample_weights", "is not allowed. Give a finite number of 0 or more"
    )
    return np.asarray(rows.real)


def _in_order_of(samples: Any, weights: Any) -> Any:
    """Weights in a pandas Series go with the rows of a DataFrame by their index."""
    if getattr(weights, "ndim", 0) != 1 or not (hasattr(weights, "iloc") and hasattr(samples, "iloc")):
        return weights
    if weights.index.equals(samples.index):
        return weights
    if not (weights.index.is_unique and len(weights) == len(samples) and samples.index.isin(weights.index).all()):
        raise WickgraphError("invalid_data", "sample_weights: its index is not the samples'. Give that, or an array.")
    return weights.loc[samples.index]


def read_weighted_samples(
    space: StateSpace, samples: Any, weights: Any, batched: bool = False
) -> tuple[Array, Array | None]:
    """Do as `read_samples` does, and also read any [row, sample] weights. Unless `batched`, there must be one row."""
    if not isinstance(samples, Labelled):
        require_row_lengths(samples, space.axis.count, f"one value for each {space.axis.item}", "samples")
    values, is_gap, counts = read_states(space, samples, "samples")
    if values.ndim > 2:
        raise WickgraphError("invalid_data", f"samples: got the shape {values.shape}. Give one sample in each row.")
    values = np.atleast_2d(values)
    if space.has_spins and not (values == -1).any():
        values = np.where(values == 0, -1, values)
    complaint = f"is not allowed. Give {space.choices}, or mask a missing value"
    require_none(~np.isin(values, space.values), "samples", complaint)
    states = np.where(is_gap, space.free, values.real).astype(np.int8)
    weights = None if weights is None else _sample_weights(_in_order_of(samples, weights), len(states), batched)
    if counts is not None:
        repeats = _counts_in(counts, states.shape[1])
        states, weights = states.repeat(repeats, axis=0), None if weights is None else weights.repeat(repeats, axis=1)
    if len(states) == 0:
        raise WickgraphError("invalid_data", "samples is empty. Give at least one.")
    if weights is not None:
        require_none(
            ~weights.any(axis=1) if batched else ~weights.any(),
            "sample_weights",
            "has only zeros. Give a sample some weight",
        )
    return states, weights
