"""The matrix of one unit cell with the two Bloch phases z and w, and its determinant P(z, w).

ln Z of a cell is half the mean of ln P over both phases, plus for spins ln 2 for each and ln cosh K for each bond.
The matrix is Kac and Ward's for spins and Kasteleyn's for dimers.
"""

import itertools
import math
from typing import Any, NamedTuple

import flint
import numpy as np

from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.cells import Cell
from wickgraph.topology.embedding import Embedding, components, spanning_forest
from wickgraph.topology.lattices import build_lattice

SIZE_IN_THIS_PROCESS = 120  # for a larger matrix, one of FLINT's calls can hold the GIL for seconds


class Pencil(NamedTuple):
    """The matrix is `diagonal` times the identity plus its entries, each a sign times a bond's weight and phases."""

    size: int
    diagonal: int
    places: Ints  # [entry, 2]
    signs: Ints
    bonds: Ints
    steps: Ints  # [entry, 2]: the powers of z and w
    degrees: Ints  # of P, in z and in w
    site_count: int

    def matrix(self, kind: Any, values: Array, *modulus: int) -> Any:
        """Make the matrix with these entries, as one of FLINT's kinds."""
        matrix = kind(self.size, self.size, *modulus)
        for place in range(self.size):
            matrix[place, place] = self.diagonal
        for (row, column), value in zip(self.places.tolist(), values.tolist(), strict=True):
            matrix[row, column] += value
        return matrix


def kac_ward(cell: Cell) -> Pencil:
    """Over directed bonds. The turning angles' phases multiply to -1 each time that a direction passes pi."""
    torus = build_lattice(cell, (1, 1), True)
    vertex, ends = torus.edges.ravel(), np.arange(2 * len(cell.bonds))
    first, second = np.nonzero((vertex[ends ^ 1, None] == vertex) & (ends[:, None] ^ 1 != ends))
    signs = np.where(np.abs(torus.angles[second] - torus.angles[first]) > math.pi, 1, -1)
    steps = np.stack([cell.bonds[:, 2:], -cell.bonds[:, 2:]], axis=1).reshape(-1, 2)
    degrees = np.abs(cell.bonds[:, 2:]).sum(axis=0)
    return Pencil(len(ends), 1, np.c_[first, second], signs, second >> 1, steps[second], degrees, len(cell.sites))


def kasteleyn(cell: Cell) -> Pencil | None:
    """Of the cell, or of two if it is odd. None if the lattice has a finite piece with an odd number of sites."""
    for shape in ((1, 1), (1, 2), (2, 1), (2, 2)):
        torus = build_lattice(cell, shape, True)
        count = len(torus.positions)
        if not (np.bincount(components(count, torus.edges)[1]) % 2).any():
            break
    else:
        return None
    bonds = np.arange(len(cell.bonds)).repeat(math.prod(shape))
    steps = (np.tile(np.indices(shape).reshape(2, -1).T, (len(cell.bonds), 1)) + cell.bonds[bonds, 2:]) // shape
    # Round each face an odd number of bonds must point backwards. A spanning tree of the faces sees to that.
    face_count, face = Embedding.sorted_by(count, torus.edges, torus.angles).faces
    tree, signs = spanning_forest(face_count, face.reshape(-1, 2)), np.ones(len(bonds), np.int64)
    defects = tree.sum_from_leaves(1 - np.bincount(face[1::2], minlength=face_count) % 2)
    signs[tree.parent_edge[(tree.parent >= 0) & (defects == 1)]] = -1
    both = np.r_[torus.edges, torus.edges[:, ::-1]], np.r_[signs, -signs], np.r_[bonds, bonds], np.r_[steps, -steps]
    return Pencil(count, 0, *both, np.abs(steps).sum(axis=0), count)


def has_matching(pencil: Pencil, row: Array) -> bool:
    """Whether the bonds that have a weight can cover the lattice: whether P is not 0, exactly, at a random point."""
    rng = np.random.default_rng(0)
    phases = np.array([flint.fmpq(int(each)) for each in rng.integers(2, 1 << 62, 2)], object) ** pencil.steps.astype(
        object
    )
    return bool(pencil.matrix(flint.fmpq_mat, phases.prod(axis=1) * pencil.signs * (row[pencil.bonds] > 0)).det() != 0)


def support_of(pencil: Pencil) -> Array:
    """[power of z, power of w]: the terms that P has for some weights. They show exactly, modulo a large prime."""
    rng, prime = np.random.default_rng(0), (1 << 61) - 1
    weights = [flint.nmod(int(each), prime) for each in rng.integers(1, prime, pencil.bonds.max(initial=0) + 1)]
    points = [
        [flint.nmod(int(each), prime) for each in rng.integers(1, prime, 2 * degree + 1)] for degree in pencil.degrees
    ]
    samples = flint.nmod_mat(*map(len, points), prime)
    for (i, z), (j, w) in itertools.product(*map(enumerate, points)):
        budget.checkpoint()
        entries = zip(pencil.signs.tolist(), pencil.bonds.tolist(), pencil.steps.tolist(), strict=True)
        values = np.array([sign * weights[bond] * z**a * w**b for sign, bond, (a, b) in entries], object)
        samples[i, j] = pencil.matrix(flint.nmod_mat, values, prime).det()
    first, second = (
        flint.nmod_mat([[x ** (n - len(own) // 2) for n in range(len(own))] for x in own], prime).inv()
        for own in points
    )
    return np.array([[int(each) != 0 for each in line] for line in (first * samples * second.transpose()).tolist()])
