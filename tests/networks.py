"""Matchgate networks, for tests and benchmarks."""

import itertools

import numpy as np
from scipy.stats import unitary_group


def pfaffian(matrix):
    if len(matrix) % 2 or not len(matrix):
        return 1 - len(matrix) % 2
    rests = (np.delete(np.arange(1, len(matrix)), other - 1) for other in range(1, len(matrix)))
    return sum((-1) ** n * matrix[0, n + 1] * pfaffian(matrix[np.ix_(rest, rest)]) for n, rest in enumerate(rests))


def random_matchgate(rng, degree, kind):
    """Even or odd. The whole ones have many zeros and exact cancellations."""
    shape = degree, degree
    upper = (
        rng.integers(-1, 2, shape)
        if kind is int
        else rng.normal(size=shape) + (kind is complex) * 1j * rng.normal(size=shape)
    )
    upper, table = upper if kind is complex else upper.real, np.zeros((2,) * degree, kind)
    flips = rng.integers(2, size=degree)
    for bits in itertools.product((0, 1), repeat=degree):
        table[bits] = pfaffian(upper[np.ix_(*[np.flatnonzero(bits != flips)] * 2)])
    return table


def random_gate(rng):
    """[output, output, input, input]: a unitary on each parity, with equal determinants."""
    even, odd = unitary_group.rvs(2, 2, rng)
    gate = np.zeros((4, 4), complex)
    gate[np.ix_([0, 3], [0, 3])], gate[1:3, 1:3] = even, odd * np.sqrt(np.linalg.det(even) / np.linalg.det(odd))
    return gate.reshape(2, 2, 2, 2)


def brickwork(bits, depth, make_gate):
    """The tensors, their legs, the last leg of each qubit, and the gates with their places."""
    wires = [(qubit, 0) for qubit in range(len(bits))]
    tensors, legs, gates = [np.eye(2)[bit] for bit in bits], [[wire] for wire in wires], []
    for layer in range(1, depth + 1):
        for left in range(layer % 2, len(bits) - 1, 2):
            gates.append((left, make_gate()))
            tensors.append(gates[-1][1].transpose(2, 3, 1, 0))
            legs.append([wires[left], wires[left + 1], (left + 1, layer), (left, layer)])
            wires[left : left + 2] = (left, layer), (left + 1, layer)
    return tensors, legs, wires, gates


def sheet(side, make_tensor):
    """A square network that is open at the top and the bottom."""
    legs = [
        [
            name
            for name in (("v", r, c), ("h", r, c + 1), ("v", r + 1, c), ("h", r, c))
            if name[0] == "v" or 0 < name[2] < side
        ]
        for r in range(side)
        for c in range(side)
    ]
    return [make_tensor(len(own)) for own in legs], legs
