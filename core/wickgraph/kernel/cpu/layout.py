"""What the compiled sweep and its Python callers agree on: the heap's first cells, and the rows of the tables.

constants and noise | inputs | zeros | entries | pivots | reciprocals | gradient | probes | multipliers | stacks
"""

from enum import IntFlag
from typing import NamedTuple

NOISE_PERIOD = 128
LONGEST_STRIP = 16
TERMS_IN_A_RUN = 8
RUNS_IN_A_CYCLE = 16

MOST_EDGES = 32  # in one front, so that a block of its multipliers stays in the first-level cache
RANGE_BITS = 256  # a product of pivots is kept within this power of two

ZERO_AT, ONE_AT, MINUS_ONE_AT, FLOOR_AT, RANGE_AT, INVERSE_RANGE_AT = range(6)
PRODUCT_AT, FACTOR_AT, SHARE_AT, CHANCE_AT, RUN_RATIOS_AT = range(6, 11)
MODULUS_AT, INVERSE_MODULUS_AT, STAND_IN_AT = RANGE_AT, INVERSE_RANGE_AT, FACTOR_AT  # of residues
ROW_NOISE_AT = RUN_RATIOS_AT + RUNS_IN_A_CYCLE
COLUMN_NOISE_AT = ROW_NOISE_AT + NOISE_PERIOD + 1
INPUTS_AT = COLUMN_NOISE_AT + NOISE_PERIOD + LONGEST_STRIP

# Before each row of a remainder are its three probes and its squared scale. An adjoint has its length and its probes.
CELLS_OF_PROBES = 4
PROBED_AT = ROW_NOISE_AT  # a sweep without twins has no noise, and keeps its summary here
ROW_LENGTHS_AT = COLUMN_NOISE_AT  # and here the total length of the rows of an adjoint

CACHED_FRONT = 40  # ends; a longer front is worked in blocks that fit the first-level cache
BLOCK_ROWS = 16
SUMMARY_LENGTH = 6
HYPERBOLIC_BLOCK = 16  # several vectors, so that the processor need not wait for each step


class Stage(IntFlag):
    """The parts of a sweep, in order. A large graph takes them in separate calls."""

    LOAD = 1
    FORWARD = 2
    SUMMARISE = 4
    MULTIPLY = 8  # the pivots of a single row, in full precision
    REVERSE = 16
    UNLOAD = 32
    TIMES_PRODUCT = 64  # with UNLOAD: the gradient of that product, and not of its logarithm
    APART = 128  # with any of them: each lane is the twin of another row, and no row is swept itself


class Areas(NamedTuple):
    inputs: int
    atoms: int  # of the gradient, so 0 without one
    zeros: int
    entries: int
    entries_at: int
    edges: int
    pivots_at: int
    reciprocals_at: int
    gradient_at: int  # without twins, each input has two cells: its slope and the size of that slope's error
    probes_at: int  # those of each pivot, as the forward sweep has left them


class Front(NamedTuple):
    """Entry (i, j) of each matrix is at its address + i x its stride + j."""

    size: int
    edges: int
    first_slot: int  # in the tables that have a word for each end of each front
    first_pivot: int
    first_entry: int  # the pairs of its children that are vertices, and then its bonds
    first_bond: int
    stride: int  # of the panel and the adjoint
    panel_at: int  # the rows x and y of its edges
    multipliers_at: int
    multipliers_stride: int
    remainder_at: int
    remainder_stride: int
    adjoint_at: int
    parent_adjoint_at: int
    parent_stride: int
    salt: int  # chooses its noise


class End(NamedTuple):
    """Entry (i, j) of a front is at the row of end i in the child of end j, plus the column of end j.

    In the child that it does not come from, an end has a row of zeros. Rows count doubles, and columns cells.
    """

    row_in_first: int
    row_in_second: int
    child: int
    column: int


class Entry(NamedTuple):
    """An entry of H is the product of three cells."""

    left: int
    right: int
    sign: int
    adjoint_at: int


class Pivot(NamedTuple):
    bond_at: int
    is_final: int  # of its component, so that nothing is computed from it


class Node(NamedTuple):
    """Of `kernel.minors`. Its ends are places in the order of the pivots.

    From `at` on it has four cells for each ancestor, from the root, and then for itself. They take the entries between
    that node's ends and its own. Three more cells hold what it keeps, its change and its value.
    """

    parent: int
    depth: int
    first: int
    second: int
    at: int


KEEP, CHANGE, VALUE, CELLS_OF_A_ROOT = 4, 5, 6, 7  # from a node's own four cells


class ColumnPair(NamedTuple):
    """Two columns of the inverse, and the run of a list that holds the nodes with those ends."""

    first: int
    second: int
    start: int
    stop: int
