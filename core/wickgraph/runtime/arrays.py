"""Array aliases and the few index helpers that NumPy lacks."""

import hashlib
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Ints: TypeAlias = npt.NDArray[np.int64]


def namespace_of(values: Any) -> Any:
    """NumPy or `jax.numpy`."""
    return np if isinstance(values, np.ndarray) else values.__array_namespace__()


def largest_sizes(values: Any) -> Any:
    """Along the last axis. For real numbers it needs no second array, which would take longer than two passes."""
    xp = namespace_of(values)
    if values.dtype.kind == "c":
        return xp.abs(values).max(axis=-1, initial=0)
    return xp.maximum(values.max(axis=-1, initial=0), -values.min(axis=-1, initial=0))


def _holds_text(values: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, values))
    if kinds & {str, bytes}:
        return True
    return bool(kinds & {list, tuple}) and any(_holds_text(each) for each in values if isinstance(each, list | tuple))


def as_array(values: Any) -> Array:
    """As `np.asarray`, but ragged rows and text become objects. NumPy would pad all strings to the longest."""
    if isinstance(values, list | tuple) and _holds_text(values):
        return np.asarray(values, object)
    try:
        return np.asarray(values)
    except ValueError:
        return np.asarray(values, object)


def starts_of(lengths: Array) -> Ints:
    """Where each of several consecutive runs starts, followed by their total length."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def enumerate_runs(lengths: Array) -> tuple[Ints, Ints]:
    """For each element of consecutive runs, its run and its place in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - starts_of(lengths)[run]


def pairs_within_runs(lengths: Array) -> tuple[Ints, Ints]:
    """All pairs i < j of elements of one run, in lexicographic order."""
    run, place = enumerate_runs(lengths)
    later, elements = lengths[run] - place - 1, np.arange(len(run))
    second = np.repeat(elements + 1 - starts_of(later)[:-1], later)
    second += np.arange(len(second))
    return np.repeat(elements, later), second


def runs_of(values: Ints, keys: Array) -> list[Ints]:
    """Split the values wherever their keys change."""
    return np.split(values, np.flatnonzero(np.diff(keys)) + 1) if len(values) else []


def stable_order(keys: Ints) -> Ints:
    """As a stable `argsort`. NumPy sorts values several times faster, so each key carries its place in its low bits."""
    bits = len(keys).bit_length()
    if len(keys) < 1024 or np.abs(keys).max() >> 62 - bits:
        return np.argsort(keys, kind="stable")
    return np.sort(keys.astype(np.int64, copy=False) << bits | np.arange(len(keys))) & (1 << bits) - 1


def inverse_permutation(permutation: Array) -> Ints:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def digest_of(*parts: Array | str) -> str:
    """A hash of integer arrays and strings that is the same on every machine."""
    digest = hashlib.sha256()
    for part in parts:
        data: Any = (
            part.encode("utf-8", "surrogatepass") if isinstance(part, str) else np.ravel(np.asarray(part, "<i8"))
        )
        digest.update(memoryview(data).nbytes.to_bytes(8, "little"))
        digest.update(data)
    return digest.hexdigest()[:32]


def distinct_pairs(pairs: Ints) -> tuple[Ints, Ints]:
    """The distinct unordered pairs of numbers that are not negative, sorted, and the place of each pair among them.

    `np.unique` along an axis would be slower, and can turn a KeyboardInterrupt into a TypeError.
    """
    base = int(pairs.max(initial=0)) + 1
    keys, places = np.unique(np.sort(pairs, axis=1) @ [base, 1], return_inverse=True)
    return np.stack(np.divmod(keys, base), axis=1), places


def lists_by_key(keys: Ints, members: Ints, count: int) -> Ints:
    """Give [key, member] for keys below `count`, filled up with -1."""
    order, lengths = stable_order(keys), np.bincount(keys, minlength=count)
    lists = np.full((count, lengths.max(initial=1)), -1)
    lists[enumerate_runs(lengths)] = members[order]
    return lists
