"""The loops of `kernel.chains`. All arrays of floats are row-major runs of one heap.

A site is [left bond, value, right bond]. The sites left of the centre have orthonormal columns, and those right of it
orthonormal rows, so that cutting a bond at the centre loses as little as it can. Every inner loop adds a multiple of
one row to another, which a compiler may turn into vectors without changing any sum.
"""

import math
from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Reals

LENGTH, CENTRE, SLOTS_TAKEN, CLOCK, LEFT_LEVELS, RIGHT_LEVELS, CUT_BONDS, WORDS_OF_A_STATE = 0, 1, 2, 3, 4, 5, 6, 7
LOG_NORM, SIGN, CORRECTION, CONDITION, LOG_OVERLAP, NUMBERS_OF_A_STEP = 0, 1, 2, 3, 4, 5
BLOCKS = 7  # before and after a gate, three for any step, the surroundings, and the lengths of columns
_ROUNDING = 2.0**-102  # of a column's squared length
_MUCH_CANCELLED = 1e-6  # of the same
_SMALLEST = 1e-290


class Pass(NamedTuple):
    start: int
    stop: int
    is_forward: int  # the backward pass comes first, and keeps every chain
    gate_count: int
    gates: Cells  # for each, its first site, and how many it takes and leaves
    starts: Cells  # of its entries
    inputs: Cells  # of each entry of a gate, as the digits of one number
    outputs: Cells
    entries: Reals
    slopes: Reals  # of ln Z by each entry
    steps: Reals  # what each gate did to ln Z
    size: int  # the values of a site
    bond: int
    width: int  # the most sites in a chain
    state: Cells
    chain: Cells  # the slot of each site
    kept: Cells  # [step, site]: the chains of the backward pass
    shapes: Cells  # [slot]: its two bonds, and when it was written
    spare: Cells  # the forward pass's free slots, after their number
    marks: Cells  # [side, level]: when the two sites of an overlap were written
    log_scales: Reals  # [side, level]: of those overlaps
    heap: Reals  # the blocks, the overlaps, and then the slots
    block_size: int
    overlaps_at: int
    slots_at: int


def _multiply(
    heap: Reals, to: int, left: int, down: int, across: int, right: int, rows: int, inner: int, columns: int
) -> None:
    """The left matrix has the strides `down` and `across`, so that it may be transposed."""
    for row in range(rows):
        out, own = to + row * columns, left + row * down
        for column in range(columns):
            heap[out + column] = 0.0
        for term in range(0, inner - 3, 4):
            at, first = right + term * columns, own + term * across
            a, b, c, d = heap[first], heap[first + across], heap[first + 2 * across], heap[first + 3 * across]
            for column in range(columns):
                early = a * heap[at + column] + b * heap[at + columns + column]
                late = c * heap[at + 2 * columns + column] + d * heap[at + 3 * columns + column]
                heap[out + column] += early + late
        for term in range(inner - inner % 4, inner):
            at, a = right + term * columns, heap[own + term * across]
            for column in range(columns):
                heap[out + column] += a * heap[at + column]


def _transpose(heap: Reals, to: int, source: int, rows: int, columns: int, stride: int) -> None:
    for column in range(columns):
        for row in range(rows):
            heap[to + column * rows + row] = heap[source + row * stride + column]


def _copy(heap: Reals, to: int, source: int, count: int) -> None:
    for place in range(count):
        heap[to + place] = heap[source + place]


def _dot(heap: Reals, first: int, second: int, count: int) -> float:
    even, odd = 0.0, 0.0
    for place in range(0, count - 1, 2):
        even += heap[first + place] * heap[second + place]
        odd += heap[first + place + 1] * heap[second + place + 1]
    return even + odd + (heap[first + count - 1] * heap[second + count - 1] if count % 2 else 0.0)


def _take_out(heap: Reals, matrix: int, rows: int, columns: int, basis: int, shares: int, lengths: int) -> None:
    """Subtract a column times a row, and measure the columns that are left."""
    for column in range(columns):
        heap[lengths + column] = 0.0
    for row in range(0, rows - 1, 2):
        at, a, b = matrix + row * columns, heap[basis + row], heap[basis + row + 1]
        for column in range(columns):
            upper = heap[at + column] - a * heap[shares + column]
            lower = heap[at + columns + column] - b * heap[shares + column]
            heap[at + column], heap[at + columns + column] = upper, lower
            heap[lengths + column] += upper * upper + lower * lower
    at = matrix + (rows - 1) * columns
    for column in range(columns * (rows % 2)):
        heap[at + column] -= heap[basis + rows - 1] * heap[shares + column]
        heap[lengths + column] += heap[at + column] * heap[at + column]


def _straighten(heap: Reals, basis: int, rank: int, rows: int) -> None:
    """Take the earlier vectors out of a new one again. What is left of a column that has cancelled leans on them."""
    own = basis + rank * rows
    for earlier in range(rank):
        share = _dot(heap, basis + earlier * rows, own, rows)
        for row in range(rows):
            heap[own + row] -= share * heap[basis + earlier * rows + row]
    _normalise(heap, own, rows)


def _factor(run: Pass, matrix: int, rows: int, columns: int, basis: int, shares: int) -> int:
    """Gram and Schmidt, longest column first. It leaves [rank, row] and [rank, column], and uses the matrix up.

    A column is measured against its own length alone, since in the cold a tiny one may matter most.
    """
    heap, lengths = run.heap, 6 * run.block_size
    floors, rank = lengths + columns, 0
    for column in range(columns):
        heap[shares + column] = 0.0
    for row in range(rows):
        heap[basis + row] = 0.0
    _take_out(heap, matrix, rows, columns, basis, shares, lengths)
    for column in range(columns):
        heap[floors + column] = max(heap[lengths + column] * _ROUNDING, _SMALLEST)
    while rank < min(rows, columns):
        best, longest = -1, 0.0
        for column in range(columns):
            if heap[lengths + column] > max(longest, heap[floors + column]):
                best, longest = column, heap[lengths + column]
        if best < 0:
            break
        if rank == run.bond:
            run.state[CUT_BONDS] += 1
            break
        own, scale = basis + rank * rows, 1 / math.sqrt(longest)
        for row in range(rows):
            heap[own + row] = heap[matrix + row * columns + best] * scale
        if longest * _ROUNDING < heap[floors + best] * _MUCH_CANCELLED:
            _straighten(heap, basis, rank, rows)
        _multiply(heap, shares + rank * columns, own, 0, 1, matrix, 1, rows, columns)
        _take_out(heap, matrix, rows, columns, own, shares + rank * columns, lengths)
        heap[floors + best] = math.inf
        rank += 1
    return max(rank, 1)


def _place_of(run: Pass, gate: int) -> tuple[int, int, int]:
    return run.gates[3 * gate], run.gates[3 * gate + 1], run.gates[3 * gate + 2]


def _values(run: Pass, count: int) -> int:
    values = 1
    for _ in range(count):
        values *= run.size
    return values


def _at(run: Pass, slot: int) -> int:
    return run.slots_at + slot * run.bond * run.bond * run.size


def _new_slot(run: Pass) -> int:
    if run.is_forward and run.spare[0] > 0:
        run.spare[0] -= 1
        return int(run.spare[run.spare[0] + 1])
    run.state[SLOTS_TAKEN] += 1
    return int(run.state[SLOTS_TAKEN] - 1)


def _rewrite(run: Pass, site: int, left: int, right: int, since: int) -> int:
    """Give the place for a site's new numbers. A slot from before `since` belongs to a chain that is kept."""
    slot = run.chain[site]
    if slot < 0 or run.shapes[3 * slot + 2] < since:
        slot = run.chain[site] = _new_slot(run)
    run.state[CLOCK] += 1
    run.shapes[3 * slot], run.shapes[3 * slot + 1], run.shapes[3 * slot + 2] = left, right, run.state[CLOCK]
    return _at(run, slot)


def _split_left(run: Pass, site: int, matrix: int, left: int, columns: int, since: int) -> int:
    """Make a site of the first value of [left, value, columns]. The rest is then in block 3, with the rank as rows."""
    rows, basis = left * run.size, 2 * run.block_size
    rank = _factor(run, matrix, rows, columns, basis, 3 * run.block_size)
    _transpose(run.heap, _rewrite(run, site, left, rank, since), basis, rank, rows, rows)
    return rank


def _split_right(run: Pass, site: int, matrix: int, rows: int, right: int, since: int) -> int:
    """Make a site of the last value of [rows, value, right]. The rest is then in block 3, with the rank as columns."""
    columns, basis, turned = run.size * right, 2 * run.block_size, 4 * run.block_size
    _transpose(run.heap, 3 * run.block_size, matrix, rows, columns, columns)
    rank = _factor(run, 3 * run.block_size, columns, rows, basis, turned)
    _copy(run.heap, _rewrite(run, site, rank, right, since), basis, rank * columns)
    _transpose(run.heap, 3 * run.block_size, turned, rank, rows, rows)
    return rank


def _move_centre(run: Pass, first: int, last: int, since: int) -> None:
    heap, shapes, rest = run.heap, run.shapes, 3 * run.block_size
    while not first <= run.state[CENTRE] <= last:
        site = run.state[CENTRE]
        step = 1 if site < first else -1
        own, other = run.chain[site], run.chain[site + step]
        left, right, outer = shapes[3 * own], shapes[3 * own + 1], shapes[3 * other + (step > 0)]
        _copy(heap, 0, _at(run, own), left * run.size * right)
        if step > 0:
            rank = _split_left(run, site, 0, left, right, since)
            _multiply(heap, 0, rest, right, 1, _at(run, other), rank, right, run.size * outer)
            to = _rewrite(run, site + 1, rank, outer, since)
        else:
            rank = _split_right(run, site, 0, left, right, since)
            _multiply(heap, 0, _at(run, other), left, 1, rest, outer * run.size, left, rank)
            to = _rewrite(run, site - 1, outer, rank, since)
        _copy(heap, to, 0, rank * run.size * outer)
        run.state[CENTRE] = site + step


def _merge(run: Pass, chain: Cells, first: int, count: int, to: int) -> tuple[int, int, int]:
    """Multiply some sites into one block. Gives its left bond, its number of values and its right bond."""
    if count == 0:
        run.heap[to] = 1.0
        return 1, 1, 1
    left, right, values = run.shapes[3 * chain[first]], run.shapes[3 * chain[first] + 1], run.size
    source = _at(run, chain[first])
    if count == 1:
        _copy(run.heap, to, source, left * values * right)
    for number in range(1, count):
        slot, target = chain[first + number], to if (count - number) % 2 else 2 * run.block_size
        further = run.shapes[3 * slot + 1]
        _multiply(run.heap, target, source, right, 1, _at(run, slot), left * values, right, run.size * further)
        source, values, right = target, values * run.size, further
    return left, values, right


def _make_room(run: Pass, position: int, old: int, new: int) -> None:
    chain, length = run.chain, run.state[LENGTH]
    for site in range(position + new, position + old if run.is_forward else 0):
        run.spare[0] += 1
        run.spare[run.spare[0]] = chain[site]
    for site in range(position + old, length if new < old else 0):
        chain[site + new - old] = chain[site]
    for site in range(length - 1, position + old - 1 if new > old else length, -1):
        chain[site + new - old] = chain[site]
    for site in range(position + old, position + new):
        chain[site] = -1
    run.state[LENGTH] = length + new - old


def _split(run: Pass, position: int, count: int, left: int, right: int, goes_right: bool, since: int) -> None:
    """Make sites of block 1, and leave the centre at the side where the next gate is."""
    block, values = run.block_size, _values(run, count)
    for number in range(count - 1):
        values //= run.size
        if goes_right:
            left = _split_left(run, position + number, block, left, values * right, since)
        else:
            right = _split_right(run, position + count - 1 - number, block, left * values, right, since)
        _copy(run.heap, block, 3 * block, left * values * right)
    run.state[CENTRE] = position + (count - 1) * goes_right
    _copy(run.heap, _rewrite(run, run.state[CENTRE], left, right, since), block, left * values * right)


def _normalise(heap: Reals, at: int, count: int) -> float:
    """Give ln of the length that is taken out."""
    length = math.sqrt(_dot(heap, at, at, count))
    if not length > 1e-140:
        return math.nan
    scale = 1 / length
    for place in range(count):
        heap[at + place] *= scale
    return math.log(length)


def _overlap(run: Pass, side: int, count: int, others: int, other_length: int) -> int:
    """Give the place of the overlap of so many sites at one end of the two chains, and make what is missing of it.

    At the left it is [this chain's bond, the other's], and at the right the other way round.
    """
    heap, shapes, size, area = run.heap, run.shapes, run.size, run.bond * run.bond
    base, scratch, turned = side * (run.width + 1), 2 * run.block_size, 3 * run.block_size
    heap[run.overlaps_at + base * area] = 1.0
    for level in range(count):
        own = run.chain[run.state[LENGTH] - 1 - level if side else level]
        other = run.kept[others + (other_length - 1 - level if side else level)]
        mark = 2 * (base + level)
        if (
            level < run.state[LEFT_LEVELS + side]
            and run.marks[mark] == shapes[3 * own + 2]
            and run.marks[mark + 1] == other
        ):
            continue
        before = run.overlaps_at + (base + level) * area
        a, b, c, d = shapes[3 * own], shapes[3 * own + 1], shapes[3 * other], shapes[3 * other + 1]
        if side:
            _multiply(heap, scratch, _at(run, other), d, 1, before, c * size, d, b)
            _transpose(heap, turned, _at(run, own), a, size * b, size * b)
            _multiply(heap, before + area, scratch, size * b, 1, turned, c, size * b, a)
        else:
            _multiply(heap, scratch, before, c, 1, _at(run, other), a, c, size * d)
            _multiply(heap, before + area, _at(run, own), 1, b, scratch, b, a * size, d)
        run.log_scales[base + level + 1] = run.log_scales[base + level] + _normalise(
            heap, before + area, c * a if side else b * d
        )
        run.marks[mark], run.marks[mark + 1], run.state[LEFT_LEVELS + side] = shapes[3 * own + 2], other, level + 1
    return run.overlaps_at + (base + count) * area


def _surroundings(run: Pass, gate: int, left: int, right: int) -> float:
    """Put into block 5 what the rest of the network makes of each entry of block 1. Gives ln of its scale."""
    position, old, new = _place_of(run, gate)
    others, beyond, block = (gate + 1) * run.width, run.state[LENGTH] - position - old, run.block_size
    before = _overlap(run, 0, position, others, position + new + beyond)
    after = _overlap(run, 1, beyond, others, position + new + beyond)
    inner, values, outer = _merge(run, run.kept, others + position, new, 5 * block)
    _multiply(run.heap, 2 * block, 5 * block, outer, 1, after, inner * values, outer, right)
    _multiply(run.heap, 5 * block, before, inner, 1, 2 * block, left, inner, values * right)
    return float(run.log_scales[position] + run.log_scales[run.width + 1 + beyond])


def _measure(run: Pass, gate: int, left: int, old_values: int, new_values: int, right: int) -> float:
    """Find the slopes by the gate's entries, from the block before it. Gives the overlap with the block after it."""
    heap, around, step = run.heap, 5 * run.block_size, NUMBERS_OF_A_STEP * gate
    log_scale, total, sizes = _surroundings(run, gate, left, right), 0.0, 0.0
    for entry in range(run.starts[gate], run.starts[gate + 1]):
        slope = 0.0
        for row in range(left):
            source = (row * old_values + run.inputs[entry]) * right
            slope += _dot(heap, source, around + (row * new_values + run.outputs[entry]) * right, right)
        run.slopes[entry] = slope
        total += slope * run.entries[entry]
    overlap = _dot(heap, run.block_size, around, left * new_values * right)
    if total == 0 or overlap == 0:
        return math.nan
    for entry in range(run.starts[gate], run.starts[gate + 1]):
        run.slopes[entry] /= total
    for place in range(left * new_values * right):
        sizes += abs(heap[run.block_size + place] * heap[around + place])
    run.steps[step + CONDITION], run.steps[step + LOG_OVERLAP] = (
        sizes / abs(overlap),
        log_scale + math.log(abs(overlap)),
    )
    return overlap


def _apply(run: Pass, gate: int, left: int, old_values: int, new_values: int, right: int) -> None:
    """Go from block 0 to block 1."""
    heap, to = run.heap, run.block_size
    for place in range(left * new_values * right):
        heap[to + place] = 0.0
    for entry in range(run.starts[gate], run.starts[gate + 1]):
        old, new, factor = run.inputs[entry], run.outputs[entry], run.entries[entry]
        if not run.is_forward:
            old, new = new, old
        for row in range(left if factor else 0):
            source, target = (row * old_values + old) * right, to + (row * new_values + new) * right
            for column in range(right):
                heap[target + column] += factor * heap[source + column]


def pass_gates(run: Pass) -> int:
    """Take the chain through some gates. Returns 0 if it, or its overlap with the other, has vanished."""
    for turn in range(run.start, run.stop):
        gate = turn if run.is_forward else run.gate_count - 1 - turn
        following = min(gate + 1, run.gate_count - 1) if run.is_forward else max(gate - 1, 0)
        position, old, new = _place_of(run, gate)
        if not run.is_forward:
            old, new = new, old
        since, step = 0 if run.is_forward else run.state[CLOCK] + 1, NUMBERS_OF_A_STEP * gate
        if old:
            _move_centre(run, position, position + old - 1, since)
        left, values, right = _merge(run, run.chain, position, old, 0)
        count = left * _values(run, new) * right
        _apply(run, gate, left, values, _values(run, new), right)
        run.steps[step + LOG_NORM] = _normalise(run.heap, run.block_size, count)
        run.steps[step + SIGN] = 1.0 if new else run.heap[run.block_size]
        overlap = _measure(run, gate, left, values, _values(run, new), right) if run.is_forward else 1.0
        if math.isnan(run.steps[step + LOG_NORM] + overlap):
            return 0
        _make_room(run, position, old, new)
        if new:
            _split(run, position, new, left, right, _place_of(run, following)[0] > position, since)
        if run.is_forward and new > 1:
            _merge(run, run.chain, position, new, 0)
            share = _dot(run.heap, 0, 5 * run.block_size, count) / overlap
            if not share > 0:
                return 0
            run.steps[step + CORRECTION] = -math.log(share)
        for site in range(0 if run.is_forward else run.state[LENGTH]):
            run.kept[gate * run.width + site] = run.chain[site]
    return 1


LOOPS = Loops(pass_gates)
