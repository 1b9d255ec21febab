"""Independent errors with the detectors and observables that they flip, from stim's text or from a check matrix."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wickgraph.formats.packing import SUFFIX
from wickgraph.formats.reading import Source, content_of
from wickgraph.formats.text import characters_of
from wickgraph.inputs.numbers import read_numbers
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs
from wickgraph.runtime.errors import WickgraphError, brief

BOUNDARY = -1

_HEAD = re.compile(r"([A-Za-z_]+)(?:\[[^\]]*\])?(?:\(([^)]*)\))?([^#{\r]*)(\{?)")
_BLANKS = re.compile(r"\s*")
_TARGET = re.compile(r"([DL]?)([0-9]{1,12})")
_BYTES_PER_ERROR = 2000  # with its part of the plan
_BYTES_PER_CHARACTER = 40
_BYTES_PER_DETECTOR = 8  # in the copies of one shot
_BYTES_PER_OBSERVABLE = 100
_MOST_DETECTORS = 1 << 31


class Piece(NamedTuple):
    """What stands between two ^ in an error."""

    detectors: tuple[int, ...]  # rising
    observables: frozenset[int]


def together(pieces: Sequence[Piece]) -> Piece:
    detectors, observables = set[int](), frozenset[int]()
    for piece in pieces:
        detectors, observables = detectors.symmetric_difference(piece.detectors), observables ^ piece.observables
    return Piece(tuple(sorted(detectors)), observables)


class ErrorModel(NamedTuple):
    probabilities: Array
    ends: Ints  # [error, 2]: its highest detectors, the higher first, and `BOUNDARY` in place of a missing one
    flips: Array  # [error, observable] of bool
    detector_count: int
    compounds: dict[int, list[Piece]] | None = None  # the errors that have a ^ or more than two detectors

    @classmethod
    def of_pieces(cls, errors: list[tuple[float, list[Piece]]], detectors: int, observables: int) -> "ErrorModel":
        _require_room(len(errors), detectors, observables)
        flips, ends, compounds = np.zeros((len(errors), observables), bool), [], {}
        for number, (_, pieces) in enumerate(errors):
            whole = pieces[0] if len(pieces) == 1 else together(pieces)
            ends.append((*whole.detectors[::-1], BOUNDARY, BOUNDARY)[:2])
            if whole.observables:
                flips[number, list(whole.observables)] = True
            if len(pieces) > 1 or len(whole.detectors) > 2:
                compounds[number] = pieces
        probabilities = np.array([p for p, _ in errors], float)
        return cls(probabilities, np.array(ends, np.int64).reshape(-1, 2), flips, detectors, compounds)

    def pieces(self) -> list[list[Piece]]:
        """Of each error."""
        compounds = self.compounds or {}
        return [
            compounds.get(number)
            or [Piece(tuple(d for d in ends[::-1] if d >= 0), frozenset(flips.nonzero()[0].tolist()))]
            for number, (ends, flips) in enumerate(zip(self.ends.tolist(), self.flips, strict=True))
        ]

    def effects(self) -> list[Piece]:
        return list(map(together, self.pieces()))

    def hyperedges(self) -> list[int]:
        """The errors that can happen and flip more than two detectors."""
        compounds = (self.compounds or {}).items()
        return [n for n, pieces in compounds if self.probabilities[n] > 0 and len(together(pieces).detectors) > 2]

    def as_text(self) -> str:
        def words(piece: Piece) -> str:
            return "".join([*(f" D{each}" for each in piece.detectors), *(f" L{n}" for n in sorted(piece.observables))])

        errors = zip(self.probabilities.tolist(), self.pieces(), strict=True)
        lines = [f"error({p!r})" + " ^".join(filter(None, map(words, pieces))) for p, pieces in errors]
        lines += [f"detector D{self.detector_count - 1}"] * (self.detector_count > 0)
        lines += [f"logical_observable L{self.flips.shape[1] - 1}"] * (self.flips.shape[1] > 0)
        return "".join(f"{line}\n" for line in lines)


def hyperedge(place: str, detectors: Sequence[int]) -> WickgraphError:
    return WickgraphError(
        "hyperedge",
        f"{place}: this error flips the {len(detectors)} detectors {brief(list(detectors))} at once, so it is a "
        "hyperedge. The likelihood is a Pfaffian only if each error flips at most two. A small code is still decoded "
        'exactly by method="auto". method="passing" approximates errors that ^ splits among planar graphs.',
    )


@dataclass
class _Block:
    """The errors so far, with detectors counted from the block's start."""

    repeats: int = 1
    line: int = 0
    shift: int = 0
    detector_count: int = 0
    errors: list[tuple[float, list[Piece]]] = field(default_factory=list)

    def add(self, inner: "_Block") -> None:
        size = len(self.errors) + inner.repeats * len(inner.errors)
        width = max((sum(1 + len(piece.detectors) for piece in pieces) for _, pieces in inner.errors), default=0)
        budget.require_memory(
            size * (_BYTES_PER_ERROR + _BYTES_PER_CHARACTER * width), f"dem, line {inner.line}: this repeat block"
        )
        for turn in range(inner.repeats if inner.errors else 0):
            budget.checkpoint()
            by = self.shift + turn * inner.shift
            self.errors += [
                (p, [Piece(tuple([d + by for d in ds]), flips) for ds, flips in pieces]) for p, pieces in inner.errors
            ]
        if inner.repeats and inner.detector_count:
            reached = self.shift + (inner.repeats - 1) * inner.shift + inner.detector_count
            self.detector_count = max(self.detector_count, reached)
        self.shift += inner.repeats * inner.shift


class _Parser:
    def __init__(self, has_hyperedges: bool) -> None:
        self.has_hyperedges = has_hyperedges
        self.blocks, self.observable_count, self.line = [_Block()], 0, 0

    def fault(self, cause: str) -> WickgraphError:
        return WickgraphError("invalid_dem", f"dem, line {self.line}: {cause}", line=self.line)

    def _targets(self, words: list[str], kinds: tuple[str, ...], example: str) -> list[tuple[str, int]]:
        matches = [_TARGET.fullmatch(word.upper()) for word in words]
        for word, match in zip(words, matches, strict=True):
            if match is None or match[1] not in kinds:
                raise self.fault(f"{brief(word)} is no target of this instruction. Write it like `{example}`.")
        targets, block = [(match[1], int(match[2])) for match in matches if match], self.blocks[-1]
        block.detector_count = max([block.detector_count, *(block.shift + n + 1 for k, n in targets if k == "D")])
        self.observable_count = max([self.observable_count, *(n + 1 for kind, n in targets if kind == "L")])
        return targets

    def _only_target(self, words: list[str], kind: str, example: str) -> int:
        if len(words) != 1:
            raise self.fault(f"expected one target, got {len(words)}. Write it like `{example}`.")
        return self._targets(words, (kind,), example)[0][1]

    def _error(self, argument: str | None, words: list[str]) -> None:
        try:
            probability = float(argument or "")
        except ValueError:
            probability = np.nan
        if not 0 <= probability <= 1:
            raise self.fault(f"{brief(argument or '')} is no probability. Give 0 to 1, as in `error(0.1) D0 D1`.")
        block, pieces = self.blocks[-1], []
        for part in f" {' '.join(words)} ".split(" ^ "):
            flipped: dict[str, set[int]] = {"D": set(), "L": set()}
            for kind, number in self._targets(part.split(), ("D", "L"), "error(0.1) D0 D1 L0"):
                flipped[kind] ^= {number + block.shift * (kind == "D")}
            pieces.append(Piece(tuple(sorted(flipped["D"])), frozenset(flipped["L"])))
        if probability > 0 and not self.has_hyperedges and len(detectors := together(pieces).detectors) > 2:
            raise hyperedge(f"dem, line {self.line}", [detector - block.shift for detector in detectors])
        block.errors.append((probability, pieces))

    def _instruction(self, text: str, start: int) -> int:
        """Read the instruction at this place of a line, and return where it ends."""
        if text[start] == "}":
            if len(self.blocks) == 1:
                raise self.fault("this } closes no repeat block. Remove it.")
            inner = self.blocks.pop()
            self.blocks[-1].add(inner)
            return start + 1
        head = _HEAD.match(text, start)
        name, words = (head[1].lower(), head[3].split()) if head else ("", [])
        if head is None or bool(head[4]) != (name == "repeat"):
            raise self.fault(
                f"{brief(text[start:])} cannot be read. Write it like `error(0.1) D0 D1` or `repeat 3 {{`."
            )
        if name == "error":
            self._error(head[2], words)
        elif name == "repeat":
            self.blocks.append(_Block(self._only_target(words, "", "repeat 3 {"), self.line))
        elif name == "shift_detectors":
            self.blocks[-1].shift += self._only_target(words, "", "shift_detectors 4")
        elif name in ("detector", "logical_observable"):
            self._only_target(words, name[0].upper(), f"{name} {name[0].upper()}0")
        else:
            raise self.fault(
                f"{brief(head[1])} is not an instruction of a detector error model. If this is a circuit, convert it "
                "with `stim analyze_errors`."
            )
        return head.end()

    def read(self, text: str) -> _Block:
        for self.line, rest in enumerate(text.split("\n"), 1):  # as in stim, only a line feed ends a comment
            start = 0
            while (start := _BLANKS.match(rest, start).end()) < len(rest) and rest[start] != "#":  # type: ignore[union-attr]
                budget.checkpoint()
                start = self._instruction(rest, start)
        if "\n" not in text.rstrip() and "\r" in text.partition("#")[2].rstrip():
            warnings.warn("dem: it has no line feed, so all that follows its first # is one comment.", stacklevel=4)
        if len(self.blocks) > 1:
            self.line = self.blocks[-1].line
            raise self.fault("this repeat block is never closed. Add a }.")
        if self.blocks[0].detector_count > _MOST_DETECTORS:
            raise self.fault(f"there are more than {_MOST_DETECTORS:,} detectors. Check the shifts and repeats.")
        return self.blocks[0]


def _require_room(errors: int, detectors: int, observables: int) -> None:
    """One target such as D2000000000 declares all those below it."""
    table = (6 * errors + _BYTES_PER_OBSERVABLE) * observables
    budget.require_memory(
        table + _BYTES_PER_DETECTOR * detectors,
        f"A model of {errors:,} errors, {detectors:,} detectors and {observables:,} observables",
    )


def text_of_dem(source: Source) -> str:
    """The text of a file, which may be packed. It ends in a line feed, so `Decoder` cannot take it for a path."""
    return characters_of(content_of(source), []) + "\n"


def is_path(text: str) -> bool:
    """Whether a string names a file. One that holds a line feed never does."""
    is_one_name = "\n" not in text and "#" not in text and len(text) < 4096
    return is_one_name and (os.path.isfile(text) or bool(re.search(r"\.dem" + SUFFIX, text.lower())))


def from_text(text: str, has_hyperedges: bool = False) -> ErrorModel:
    budget.require_memory(_BYTES_PER_CHARACTER * len(text) + _BYTES_PER_ERROR * text.count("("), "Reading this dem")
    whole = (parser := _Parser(has_hyperedges)).read(text.removeprefix("\ufeff"))
    return ErrorModel.of_pieces(whole.errors, whole.detector_count, parser.observable_count)


def _binary_matrix(values: Any, name: str) -> Any:
    numbers = values if sparse.issparse(values) else np.atleast_2d(read_numbers(values, name).floats)
    matrix = sparse.csc_array(numbers, copy=True) if numbers.ndim == 2 else None
    if matrix is not None:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if matrix is None or (matrix.data != 1).any():
        raise WickgraphError("invalid_dem", f"{name}: give a matrix of 0 and 1, with a column for each error.")
    return matrix


def from_matrices(checks: Any, probabilities: Any, observables: Any, has_hyperedges: bool = False) -> ErrorModel:
    detectors, flips = _binary_matrix(checks, "checks"), _binary_matrix(observables, "observables")
    count, given = detectors.shape[1], read_numbers(probabilities, "probabilities").floats
    if flips.shape[1] != count or given.shape not in ((), (count,)):
        raise WickgraphError(
            "invalid_dem",
            f"checks has {count} columns, observables has {flips.shape[1]}, and probabilities has the shape "
            f"{given.shape}. Give one for each error, or one probability for all.",
        )
    _require_room(count, detectors.shape[0], flips.shape[0])
    given = np.array(np.broadcast_to(given, count))
    for error in np.flatnonzero(np.iscomplex(given) | (given < 0) | (given > 1))[:1]:
        raise WickgraphError("invalid_dem", f"probabilities[{error}] is {given[error]}. Give 0 to 1.")
    compounds = {}
    for error in np.flatnonzero(np.diff(detectors.indptr) > 2).tolist():
        own, flipped = (
            each.indices[each.indptr[error] : each.indptr[error + 1]].tolist() for each in (detectors, flips)
        )
        if given[error] > 0 and not has_hyperedges:
            raise hyperedge(f"checks, column {error}", own)
        compounds[error] = [Piece(tuple(own), frozenset(flipped))]
    ends, (column, place) = np.full((count, 2), BOUNDARY), enumerate_runs(np.diff(detectors.indptr))
    ends[column[place < 2], place[place < 2]] = detectors.indices[place < 2]
    return ErrorModel(given.real, -np.sort(-ends, axis=1), flips.toarray().T != 0, detectors.shape[0], compounds)
