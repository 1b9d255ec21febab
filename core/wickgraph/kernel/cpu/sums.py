"""The loop that does most of the sweep's arithmetic: two strips of a matrix product, with the twins' noise.

The twins get noise just where rounding falls: on each partial sum of each entry. Noise on the inputs or on the
factors would not do, since its effect can cancel where that of rounding does not. So each sum keeps a trail, the
total of its partial sums, and at the end takes the trail times its entry's noise. A row itself has noise 0.
"""

from wickgraph.kernel.cpu.binding import Heap, Numbers, inlined
from wickgraph.kernel.cpu.layout import (
    COLUMN_NOISE_AT,
    FLOOR_AT,
    NOISE_PERIOD,
    ROW_NOISE_AT,
    RUN_RATIOS_AT,
    RUNS_IN_A_CYCLE,
    TERMS_IN_A_RUN,
)
from wickgraph.kernel.cpu.primitives import load, load_strip, multiply_add, perturb, scale, stay_rolled, tally, tidy


@inlined
def run_ratio(heap: Heap, term: int) -> Numbers:
    """Each run of terms counts in the trail with its own factor near +-1, so that noise grows as rounding does."""
    return load(heap, RUN_RATIOS_AT + (term // TERMS_IN_A_RUN & RUNS_IN_A_CYCLE - 1))


@inlined
def add_products(
    heap: Heap,
    sums: tuple[Numbers, Numbers],
    left: tuple[int, int, int],
    right: tuple[int, int],
    terms: int,
    noise: tuple[int, int],
) -> tuple[Numbers, Numbers]:
    """`sums` plus, for each term, two cells of `left` times a strip of `right`.

    `left` is an address, the step to the next term and the step to the second cell. `right` is an address and the
    step to the next term. `noise` is the row and the column whose noise the first entry gets.
    """
    (upper, lower), (left_at, left_step, gap), (right_at, right_step) = sums, left, right
    floor = load(heap, FLOOR_AT)
    upper_trail, lower_trail = tally(upper, floor), tally(lower, floor)
    term = 0
    while term < terms:
        stay_rolled(heap)
        strip = load_strip(heap, right_at)
        upper = multiply_add(load(heap, left_at), strip, upper)
        lower = multiply_add(load(heap, left_at + gap), strip, lower)
        upper_trail, lower_trail = tally(upper_trail, upper), tally(lower_trail, lower)
        left_at, right_at, term = left_at + left_step, right_at + right_step, term + 1
        if term & TERMS_IN_A_RUN - 1 == 0:
            ratio, upper, lower = run_ratio(heap, term), tidy(upper), tidy(lower)
            upper_trail, lower_trail = scale(upper_trail, ratio), scale(lower_trail, ratio)
    by_row = ROW_NOISE_AT + (noise[0] & NOISE_PERIOD - 1)
    by_column = load_strip(heap, COLUMN_NOISE_AT + (noise[1] & NOISE_PERIOD - 1))
    return (
        perturb(scale(upper_trail, by_column), load(heap, by_row), upper),
        perturb(scale(lower_trail, by_column), load(heap, by_row + 1), lower),
    )


@inlined
def with_noise(heap: Heap, value: Numbers, trail: Numbers, row: int, column: int) -> Numbers:
    """The same noise for a single cell."""
    by_column = load(heap, COLUMN_NOISE_AT + (column & NOISE_PERIOD - 1))
    return perturb(scale(trail, by_column), load(heap, ROW_NOISE_AT + (row & NOISE_PERIOD - 1)), value)
