"""The sweep in numbers of several parts: sums of doubles (double-double arithmetic and longer), and dual numbers."""

import math
from typing import NamedTuple

import numpy as np

from wickgraph.kernel.cpu import layout, sweep
from wickgraph.kernel.cpu.doubles import DOUBLES
from wickgraph.kernel.cpu.dual_numbers import DUALS
from wickgraph.kernel.cpu.heaps import borrowed_heaps
from wickgraph.kernel.cpu.layout import Stage
from wickgraph.kernel.cpu.numbers import NumberType
from wickgraph.kernel.estimate import (
    DualSweep,
    Pivots,
    Sweep,
    combine,
    each_sector,
    finished,
    magnification,
    noise_size,
    scatter_of,
    sum_over_sectors,
)
from wickgraph.kernel.network import Lift, Network
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array

_AS_NOISE = magnification(float) / 8  # from a bound on rounding to the change that a twin would show


class Sectors(NamedTuple):
    """What the compiled sweep leaves. The first axis runs over the rows, and within each over its sectors."""

    summaries: Array
    products: Array  # [.., part]: of the pivots, without the power of two that the summary holds
    gradients: Array  # [.., row itself or twin, atom, part]


def chunking(network: Network, gradient: bool, parts: int, is_dual: bool, count: int) -> tuple[int, int]:
    sectors = len(network.constants)
    size, at_once = sweep.chunking_of(network, gradient, (DUALS if is_dual else DOUBLES)[parts], count * sectors)
    return max(size // sectors, 1), at_once


def sector_inputs(network: Network, atoms: Array) -> Array:
    """[row and sector, input, part] from [row, atom, part]."""
    inputs = np.zeros((len(atoms), len(network.constants), atoms.shape[1] + network.constants.shape[1], atoms.shape[2]))
    inputs[:, :, : atoms.shape[1]], inputs[:, :, atoms.shape[1] :, 0] = atoms[:, None], network.constants
    return inputs.reshape(-1, *inputs.shape[2:])


def _sweep_sectors(
    network: Network, number: NumberType, atoms: Array, gradient: bool, seed: int, extra: int
) -> Sectors:
    """`extra` holds further stages, which take one row at a time."""
    inputs = sector_inputs(network, atoms)
    count, (size, at_once) = len(inputs), sweep.chunking_of(network, gradient, number, len(inputs))
    summaries, products = np.empty((count, layout.SUMMARY_LENGTH)), np.empty((count, number.parts))
    gradients = np.empty((count, 2, network.atom_count * gradient, number.parts))

    def sweep_chunk(first: int) -> None:
        stop = min(first + size, count)
        schedule = sweep.arrangement(network, gradient, number, stop - first, may_share=True)
        step = 1 if extra else size if sweep.is_one_call(schedule) else schedule.packing.lanes // 2
        with borrowed_heaps(schedule.packing, schedule.cells, seed) as (heap,):
            for rows in (slice(start, min(start + step, stop)) for start in range(first, stop, step)):
                sweep.run(schedule, heap, inputs[rows], summaries[rows], gradients[rows], extra)
                products[rows] = heap[:, layout.PRODUCT_AT, 0]

    workers.share_out(sweep_chunk, range(0, count, size), at_once)
    return Sectors(summaries, products, gradients)


def _accurate_sum(terms: Array) -> Array:
    """Over the last axis, right to two ulps however much cancels: Priest's doubly compensated summation."""
    terms = np.moveaxis(np.take_along_axis(terms, np.argsort(-np.abs(terms)), -1), -1, 0)
    total, lost = terms[0], np.zeros_like(terms[0])
    for term in terms[1:]:
        corrected = lost + term
        rough = corrected + total
        errors = (term - (corrected - lost)) + (corrected - (rough - total))
        total = rough + errors
        lost = errors - (total - rough)
    return np.asarray(total)


def _product_rounding(network: Network, parts: int) -> float:
    """The relative error of adding the bonds and multiplying the pivots. A twin gets no noise there."""
    return float(2.0 ** -DOUBLES[parts].bits * network.edge_count)


class _SectorSum:
    """The network's sums over its sectors. They cancel, so they are rounded to float64 only once they are added."""

    def __init__(self, network: Network, swept: Sectors, parts: int) -> None:
        self.count = len(network.constants)
        products = swept.products[:, :parts].reshape(-1, 1, self.count, parts)
        exponents = swept.summaries[:, 1].reshape(-1, 1, self.count)
        largest = (exponents + np.frexp(products[..., 0])[1]).max(axis=2, keepdims=True)
        self.factors = network.sector_weights * np.exp2(exponents - largest)  # [row, sum, sector], powers of two
        self.terms = self.factors[..., None] * products  # [row, sum, sector, part]
        self.z = _accurate_sum(self.terms.reshape(*self.factors.shape[:2], -1))  # [row, sum], over 2^largest
        self.shares = self.terms[..., 0] / self.z[..., None]
        self.logs = np.log(np.abs(self.z)) + largest[..., 0] * math.log(2)
        self.rounding = _product_rounding(network, parts)

    def gradients(self, of_products: Array, drifts: Array) -> Array:
        """[row itself or twin, row, atom] for the first sum's logarithm, from those of the sectors' products."""
        by_sector = of_products.reshape(len(self.z), self.count, *of_products.shape[1:])
        own, twin = np.moveaxis(self.factors[:, 0, :, None, None, None] * by_sector, 2, 0)  # [row, sector, atom, part]
        terms_by_atom = own.swapaxes(1, 2).reshape(len(own), own.shape[2], self.count * own.shape[3])
        gradient = _accurate_sum(terms_by_atom) / self.z[:, :1]
        # The twin moves the quotient through its numerator, and through Z. The parts are added from the largest.
        numerator_gaps = np.cumsum(twin - own, axis=-1)[..., -1] / self.z[:, :1, None]
        pulls = numerator_gaps - (self.shares * drifts)[:, 0, :, None] * gradient[:, None]
        return np.stack([gradient, gradient + (scatter_of(self.count)[:, None] * pulls).sum(axis=1)])

    def total(self, each: Sweep, gradients_of_products: Array) -> Sweep:
        spreads, drifts = (values.reshape(-1, 1, self.count) for values in (each.spread, each.drift))
        has_failed = np.isnan(each.log_abs).reshape(-1, self.count).any(axis=1)
        return Sweep(
            log_abs=np.where(has_failed, np.nan, self.logs[:, 0]),
            sign=np.sign(self.z[:, 0]),
            spread=(np.abs(self.shares) * spreads).sum(axis=2).max(axis=1),
            drift=np.abs((scatter_of(self.count) * self.shares * drifts).sum(axis=2)).max(axis=1),
            rounding=(np.abs(self.shares).sum(axis=2) * self.rounding + 2.0**-50 * (1 + np.abs(self.logs))).max(axis=1),
            gradients=self.gradients(gradients_of_products, drifts + self.rounding * _AS_NOISE),
            other_logs=np.where(self.z > 0, self.logs, np.nan)[:, 1:],
        )


def rounded_sweep(network: Network, swept: Sectors, pivots: Pivots, parts: int) -> Sweep:
    total = each_sector(np, pivots, swept.gradients[..., 0].swapaxes(0, 1), DOUBLES[parts].bits)
    if len(network.constants) > 1:
        total = _SectorSum(network, swept, parts).total(total, swept.gradients)
    return finished(np, network, total, pivots)


def _with_rounding(gradients: Array, seed: int) -> Array:
    """The twin's gradient also has to show the rounding to float64, which the chain rule may magnify."""
    noise = noise_size(float) * np.random.default_rng(seed).normal(size=gradients.shape[-1])
    return np.stack([gradients[0], gradients[1] + noise * gradients[0]])


def _lifted(network: Network, atoms: Array, seed: int, lift: Lift) -> Sweep:
    """A lift takes each sector's gradient in float64, so the sectors are added in float64 too."""
    number = DOUBLES[atoms.shape[-1]]
    swept = _sweep_sectors(network, number, atoms, True, seed, 0)
    pivots = sweep.pivots_of(swept.summaries, network.edge_count)
    gradients = lift(np, _with_rounding(swept.gradients[..., 0].swapaxes(0, 1), seed))
    each = each_sector(np, pivots, gradients, number.bits)
    return finished(np, network, sum_over_sectors(np, network, each), pivots)


@np.errstate(all="ignore")
def sweep_rows(network: Network, atoms: Array, gradient: bool, seed: int, lift: Lift | None) -> Sweep:
    """`atoms` is [row, atom, part]."""
    if lift and gradient:
        return _lifted(network, atoms, seed, lift)
    parts, extra = atoms.shape[-1], (Stage.MULTIPLY | Stage.TIMES_PRODUCT) * (len(network.constants) > 1)
    swept = _sweep_sectors(network, DOUBLES[parts], atoms, gradient, seed, extra)
    total = rounded_sweep(network, swept, sweep.pivots_of(swept.summaries, network.edge_count), parts)
    return total._replace(gradients=_with_rounding(total.gradients, seed))


@np.errstate(all="ignore")
def sweep_duals(network: Network, atoms: Array, seed: int) -> DualSweep:
    """`atoms` is [row, atom, value or tangent, part]."""
    (count, _, _, parts), sectors = atoms.shape, len(network.constants)
    extra = Stage.MULTIPLY * (sectors > 1 and parts > 1)
    swept = _sweep_sectors(network, DUALS[parts], atoms.reshape(count, -1, 2 * parts), True, seed, extra)
    pivots, values_only = sweep.pivots_of(swept.summaries, network.edge_count), swept.gradients[:, :, :0]
    if parts == 1:
        total, logs = combine(np, network, pivots, np.zeros((2, count * sectors, 0))), pivots.log_abs.reshape(count, -1)
        signs = network.sector_weights[0] * pivots.sign.reshape(count, -1)
        terms = (signs * np.exp(logs - logs.max(axis=1)[:, None]))[..., None]
        rounding = pivots.rounding
    else:
        total = rounded_sweep(network, swept._replace(gradients=values_only), pivots, parts)
        terms = _SectorSum(network, swept, parts).terms[:, 0] if extra else np.ones((count, 1, 1))
        rounding = _product_rounding(network, parts)
    changes = (pivots.drift + rounding * _AS_NOISE).reshape(count, sectors)
    return DualSweep(total, terms, changes, np.moveaxis(swept.gradients.reshape(count, sectors, 2, -1, 2, parts), 2, 0))
