"""From a caller's arrays and names of legs to matchgates on a planar graph, or to what is wrong with them."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from wickgraph.inputs.numbers import read_numbers, require_floats
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, stable_order
from wickgraph.runtime.errors import NotPlanarError, WickgraphError, brief
from wickgraph.topology.embedding import Embedding, components

_NEAR, _NEAR_IN_SINGLE = 1e-10, 1e-5  # to a matchgate, relative to the largest entry
_MOST_DESCRIBED = 3


class Read(NamedTuple):
    gates: list[Gaussian]
    misfits: Array  # [tensor]: how far each is from its matchgate, relative to its largest entry
    names: list[Hashable]  # of the legs, by number
    holders: Ints  # [leg, 2]: its tensors, with -1 for an open end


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


def read_network(tensors: Any, legs: Any) -> Read:
    if isinstance(tensors, str) or not isinstance(tensors, Iterable):
        raise _refusal(f"tensors: got {brief(tensors)}. Give a list of arrays.")
    names, numbered = number_legs(legs, len(tensors := list(tensors)))
    holders, degrees = _holders(names, numbered), np.array(list(map(len, numbered)))
    tables = [_table(each, number, len(numbered[number])) for number, each in enumerate(tensors)]
    kind, gates = complex if any(map(np.iscomplexobj, tables)) else float, dict[int, Gaussian]()
    nears = [
        _NEAR_IN_SINGLE if str(getattr(each, "dtype", "")).endswith(("32", "complex64")) else _NEAR for each in tensors
    ]
    worst, faults = np.zeros(len(tables)), {}
    for degree in np.unique(degrees).tolist():
        budget.checkpoint()
        members = np.flatnonzero(degrees == degree).tolist()
        own, bits = np.array([tables[each] for each in members], kind), vertex_tables.state_bits(degree).astype(bool)
        references = np.abs(own).argmax(axis=1)
        around = np.take_along_axis(own, np.arange(2**degree) ^ references[:, None], axis=1)
        scales, matrices = around[:, 0], np.zeros((len(own), degree, degree), kind)
        around = np.divide(
            around,
            scales[:, None],
            out=np.eye(1, 2**degree, dtype=kind).repeat(len(own), 0),
            where=scales[:, None] != 0,
        )
        matrices[:, *np.triu_indices(degree, 1)] = pairs = around[:, vertex_tables.pair_states(degree)]
        misfits = np.abs(around - vertex_tables.wick_table(np, degree, pairs))
        worst[members] = misfits.max(axis=1)
        for place, tensor in enumerate(members):
            gates[tensor] = Gaussian(
                numbered[tensor], bits[references[place]].copy(), matrices[place] - matrices[place].T, 0.0, 1.0
            )
            gates[tensor].times(scales[place].item())
            if worst[tensor] > nears[tensor]:
                faults[tensor] = _failed_identity(own[place], int(references[place]), misfits[place], nears[tensor])
    if faults := dict(sorted(faults.items())):
        described = [f"tensors[{tensor}] is not a matchgate: {why}." for tensor, why in faults.items()]
        rest = f" Nor are the tensors {brief(list(faults)[_MOST_DESCRIBED:], 400)}." * (len(faults) > _MOST_DESCRIBED)
        raise WickgraphError(
            "not_matchgate",
            f"{' '.join(described[:_MOST_DESCRIBED])}{rest} Correct them, or list their legs counter-clockwise.",
            tensors=list(faults),
            identities=list(faults.values()),
        )
    return Read([gates[each] for each in range(len(tables))], worst, names, holders)
