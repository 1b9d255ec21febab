"""The sweep in several doubles. Its results are rounded to float64, but only after the sectors are summed."""

import math

import numpy as np

from wickgraph.kernel.cpu import layout, sweep
from wickgraph.kernel.cpu.doubles import DOUBLES
from wickgraph.kernel.cpu.heaps import borrowed_heaps
from wickgraph.kernel.cpu.layout import Stage
from wickgraph.kernel.estimate import Pivots, Sweep, each_sector, finished, noise_size, scatter_of
from wickgraph.kernel.network import Network
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array


def chunking(network: Network, gradient: bool, parts: int, count: int) -> tuple[int, int]:
    sectors = len(network.constants)
    size, at_once = sweep.chunking_of(network, gradient, DOUBLES[parts], count * sectors)
    return max(size // sectors, 1), at_once


def sector_inputs(network: Network, atoms: Array) -> Array:
    """[row and sector, input, part] from [row, atom, part]."""
    inputs = np.zeros((len(atoms), len(network.constants), atoms.shape[1] + network.constants.shape[1], atoms.shape[2]))
    inputs[:, :, : atoms.shape[1]], inputs[:, :, atoms.shape[1] :, 0] = atoms[:, None], network.constants
    return inputs.reshape(-1, *inputs.shape[2:])


def _sweep_chunk(network: Network, inputs: Array, gradient: bool, seed: int) -> tuple[Array, Array, Array]:
    """The summaries, the products of the pivots [row, part], and the gradients [row, itself or twin, atom, part]."""
    count, _, parts = inputs.shape
    schedule = sweep.arrangement(network, gradient, DOUBLES[parts], count, may_share=True)
    summaries, products = np.empty((count, layout.SUMMARY_LENGTH)), np.empty((count, parts))
    gradients = np.empty((count, 2, network.atom_count * gradient, parts))
    extra = Stage.MULTIPLY | Stage.TIMES_PRODUCT if len(network.constants) > 1 else 0
    with borrowed_heaps(schedule.packing, schedule.cells, seed) as (heap,):
        for row in range(count):
            sweep.run(schedule, heap, inputs[row, None], summaries[row], gradients[row], extra)
            products[row] = heap[:, layout.PRODUCT_AT, 0]
    return summaries, products, gradients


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


def _sum_over_sectors(network: Network, each: Sweep, exponents: Array, products: Array, gradients: Array) -> Sweep:
    sectors, parts = len(network.constants), products.shape[-1]
    spread, drift, exponents = (values.reshape(-1, 1, sectors) for values in (each.spread, each.drift, exponents))
    products = products.reshape(-1, 1, sectors, parts)
    largest = (exponents + np.frexp(products[..., 0])[1]).max(axis=2, keepdims=True)
    factors = network.sector_weights * np.exp2(exponents - largest)  # [row, sum, sector]
    z = _accurate_sum((factors[..., None] * products).reshape(*factors.shape[:2], -1))
    share, logs = factors * products[..., 0] / z[..., None], np.log(np.abs(z)) + largest[..., 0] * math.log(2)
    unit = 2.0 ** -DOUBLES[parts].bits * network.edge_count

    scaled = factors[:, 0, :, None, None, None] * gradients.reshape(len(z), sectors, *gradients.shape[1:])
    own = np.moveaxis(scaled[:, :, 0], 1, 2)
    gradient = _accurate_sum(own.reshape(*own.shape[:2], sectors * parts)) / z[:, :1]
    gaps = np.cumsum(scaled[:, :, 1] - scaled[:, :, 0], axis=-1)[..., -1] / z[:, :1, None]
    pulls = gaps - (share * drift)[:, 0, :, None] * gradient[:, None]
    return Sweep(
        np.where(np.isnan(each.log_abs).reshape(-1, sectors).any(axis=1), np.nan, logs[:, 0]),
        np.sign(z[:, 0]),
        (np.abs(share) * spread).sum(axis=2).max(axis=1),
        np.abs((scatter_of(sectors) * share * drift).sum(axis=2)).max(axis=1),
        (np.abs(share).sum(axis=2) * unit + 2.0**-50 * (1 + np.abs(logs))).max(axis=1),
        np.stack([gradient, gradient + (scatter_of(sectors)[:, None] * pulls).sum(axis=1)]),
        np.where(z > 0, logs, np.nan)[:, 1:],
    )


@np.errstate(all="ignore")
def sweep_rows(network: Network, atoms: Array, gradient: bool, seed: int) -> Sweep:
    """`atoms` is [row, atom, part]."""
    inputs, number = sector_inputs(network, atoms), DOUBLES[atoms.shape[-1]]
    size, at_once = sweep.chunking_of(network, gradient, number, len(inputs))
    chunks = workers.share_out(
        lambda start: _sweep_chunk(network, inputs[start : start + size], gradient, seed),
        range(0, len(inputs), size),
        at_once,
    )
    summaries, products, gradients = map(np.concatenate, zip(*chunks, strict=True))
    pivots: Pivots = sweep.pivots_of(summaries, network.edge_count)
    total = each_sector(np, pivots, gradients[..., 0].swapaxes(0, 1), number.bits)
    if len(network.constants) > 1:
        total = _sum_over_sectors(network, total, summaries[:, 1], products, gradients)
    # The twin's gradient also has to show the rounding to float64, which the chain rule may magnify.
    noise = noise_size(float) * np.random.default_rng(seed).normal(size=total.gradients.shape[-1])
    total.gradients[1] += noise * total.gradients[0]
    return finished(np, network, total, pivots)
