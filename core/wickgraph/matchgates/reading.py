"""From a caller's arrays and names of legs to matchgates on a planar graph, or to what is wrong with them."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from wickgraph.inputs.numbers import read_numbers, require_floats
from wickgraph.matchgates.matchgate import Matchgate
from wickgraph.matchgates.nearest import nearest_matchgates
from wickgraph.matchgates.pieces import Piece, pieces_of
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, stable_order
from wickgraph.runtime.errors import NotPlanarError, WickgraphError, brief
from wickgraph.topology.embedding import Embedding, components

_NEAR, _NEAR_IN_SINGLE = 1e-10, 1e-5  # to a matchgate, relative to the largest entry
_MOST_DESCRIBED = 3


class Block(NamedTuple):
    """The tensors of one degree."""

    tensors: list[int]
    tables: Array  # [table, state]: the different ones
    table_of: Ints  # [tensor]


class TensorNetwork(NamedTuple):
    blocks: list[Block]
    legs: list[Ints]  # of each tensor
    names: list[Hashable]  # of the legs, by number
    holders: Ints  # [leg, 2]: its tensors, with -1 for an open end
    dtype: type
    pieces: list[Piece]  # the tensors that were given as matchgates


def _refusal(message: str) -> WickgraphError:
    return WickgraphError("invalid_network", message)


def number_legs(legs: Any, count: int) -> tuple[list[Hashable], list[Ints]]:
    """The names in the order in which they first appear, and each tensor's legs as places among them."""
    if isinstance(legs, str) or not isinstance(legs, Iterable) or len(legs := list(legs)) != count:
        raise _refusal(f"legs: got {brief(legs)}. Give a list of names for each of the {count} tensors.")
    numbers: dict[Hashable, int] = {}
    found = []
    for tensor, own in enumerate(legs):
        try:
            names = own.tolist() if hasattr(own, "tolist") else own
            found.append(np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64))
        except TypeError:
            raise _refusal(f"legs[{tensor}]: got {brief(own)}. Give a list of names, such as strings.") from None
    return list(numbers), found


def _holders(names: list[Hashable], legs: list[Ints]) -> Ints:
    """Also checks that the network is planar, with the open legs of each connected part in one face."""
    slots, tensor = np.concatenate([np.zeros(0, np.int64), *legs]), np.arange(len(legs)).repeat(list(map(len, legs)))
    uses = np.bincount(slots)
    for leg in np.flatnonzero(uses > 2)[:1]:
        raise _refusal(f"legs: {brief(names[leg])} occurs {uses[leg]} times. A leg joins two tensors, or is open.")
    order = stable_order(slots)
    ends = (2 * slots[order] + np.r_[False, np.diff(slots[order]) == 0][: len(slots)])[inverse_permutation(order)]
    holders, opened = np.full(2 * len(names), -1), np.flatnonzero(uses == 1)
    holders[ends] = tensor
    edges = holders.reshape(-1, 2).copy()
    edges[opened, 1] = len(legs) + np.arange(len(opened))
    embedding = Embedding(len(legs) + len(opened), edges, np.r_[ends, 2 * opened + 1])
    if embedding.genus:
        raise NotPlanarError(
            "not_planar",
            f"legs: in these orders they form a surface of genus {embedding.genus}, and not a plane. List each "
            "tensor's legs counter-clockwise. A gate has its inputs left to right, then its outputs right to left.",
        )
    part, face = components(embedding.vertex_count, edges)[1][edges[opened, 0]], embedding.faces[1][2 * opened]
    _, first, number = np.unique(part, return_index=True, return_inverse=True)
    for leg in np.flatnonzero(face != face[first[number]])[:1]:
        one, other = (brief(names[each]) for each in opened[[first[number[leg]], leg]])
        raise NotPlanarError(
            "not_planar",
            f"legs: the open legs {one} and {other} lie in different faces, so the result is no matchgate. Close one "
            "with a tensor, or check that each tensor's legs are listed counter-clockwise.",
        )
    return holders.reshape(-1, 2)


def _failed_identity(table: Array, reference: int, misfits: Array, near: float) -> str:
    """That of the fewest flips from the reference."""
    degree, states = len(table).bit_length() - 1, np.flatnonzero(misfits > near)
    flips = int(states[np.bitwise_count(states).argmin()])

    def name(own: int) -> str:
        return f"T[{own ^ reference:0{degree}b}]"

    if flips.bit_count() % 2:
        return f"{name(0)} and {name(flips)} differ in parity, so one of them must be 0"
    first, *others = (1 << bit for bit in range(degree)[::-1] if flips >> bit & 1)
    terms = " ".join(f"{'+-'[n % 2]} {name(first | bit)} {name(flips ^ first ^ bit)}" for n, bit in enumerate(others))
    right = sum(
        (-1) ** n * table[reference ^ first ^ bit] * table[reference ^ flips ^ first ^ bit]
        for n, bit in enumerate(others)
    )
    left = table[reference] * table[reference ^ flips]
    return f"{name(0)} {name(flips)} = {left:.12g} must equal {terms[2:]} = {right:.12g}"


def _table(values: Any, number: int, degree: int) -> Array:
    table = require_floats(read_numbers(values, name := f"tensors[{number}]"), name).floats
    if table.shape not in ((2,) * degree, (2**degree,)) or degree > vertex_tables.MAX_DEGREE:
        raise _refusal(
            f"{name} has the shape {table.shape} and {degree} legs. Give it an axis of length 2 for each, and at most "
            f"{vertex_tables.MAX_DEGREE}."
        )
    return table.ravel()


def _nearness_for(tensor: Any) -> float:
    is_single = str(getattr(tensor, "dtype", "")).endswith(("32", "complex64"))
    return _NEAR_IN_SINGLE if is_single else _NEAR


def _not_matchgates(identities: dict[int, str]) -> WickgraphError:
    """`identities` holds, for each tensor at fault, one that it breaks."""
    tensors = sorted(identities)
    sentences = [f"tensors[{each}] is not a matchgate: {identities[each]}." for each in tensors[:_MOST_DESCRIBED]]
    if others := tensors[_MOST_DESCRIBED:]:
        sentences.append(f"Nor are the tensors {brief(others, 400)}.")
    message = f"{' '.join(sentences)} Correct them, or list their legs counter-clockwise."
    return WickgraphError("not_matchgate", message, tensors=tensors, identities=[identities[each] for each in tensors])


def read_network(tensors: Any, legs: Any) -> TensorNetwork:
    if isinstance(tensors, str) or not isinstance(tensors, Iterable):
        raise _refusal(f"tensors: got {brief(tensors)}. Give a list of arrays.")
    tensors = list(tensors)
    names, legs_of = number_legs(legs, len(tensors))
    pieces: list[Piece] = []
    tables = {}
    for number, tensor in enumerate(tensors):
        if not isinstance(tensor, Matchgate):
            tables[number] = _table(tensor, number, len(legs_of[number]))
            continue
        first, *others = own = pieces_of(tensor, number, legs_of[number], len(legs_of))
        legs_of[number] = first.gate.legs
        legs_of += [piece.gate.legs for piece in others]
        pieces += own
    holders = _holders(names, legs_of)
    numbers = np.array(list(tables), np.int64)
    degrees = np.array([len(legs_of[number]) for number in tables])
    arrays = [*tables.values(), *(piece.gate.matrix for piece in pieces)]
    dtype = complex if any(map(np.iscomplexobj, arrays)) else float

    blocks, broken_identities = [], {}
    for degree in np.unique(degrees).tolist():
        budget.checkpoint()
        members = numbers[degrees == degree].tolist()
        stacked = np.array([tables[tensor] for tensor in members], dtype)
        different, table_of = np.unique(stacked, axis=0, return_inverse=True)
        blocks.append(Block(members, different, table_of.ravel()))
        nearest = nearest_matchgates(different)
        misfits = np.abs(nearest.misfits)
        for tensor, table in zip(members, table_of.ravel().tolist(), strict=True):
            near = _nearness_for(tensors[tensor])
            if misfits[table].max() > near:
                reference = int(nearest.references[table])
                broken_identities[tensor] = _failed_identity(different[table], reference, misfits[table], near)
    if broken_identities:
        raise _not_matchgates(broken_identities)
    return TensorNetwork(blocks, legs_of, names, holders, dtype, pieces)
