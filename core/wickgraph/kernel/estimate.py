"""From pivots to ln|Z|, its sign and its error. `xp` is NumPy or `jax.numpy`."""

import functools
from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.network import Network

NOISE_ULPS = 8
LINEAR_RANGE = 0.1  # beyond this, a twin's difference no longer measures the error


@functools.cache
def magnification(dtype: Any) -> int:
    """A twin's noise is this many times `NOISE_ULPS`, and its differences are scaled back by as much.

    Noise of a few ulps has only a few values, so the noise on two terms that cancel would often cancel too.
    """
    return 1024 if np.finfo(dtype).bits >= 64 else 1


def noise_size(dtype: Any) -> float:
    return NOISE_ULPS * magnification(dtype) * float(np.finfo(dtype).eps) / 2


def noise_floor(dtype: Any) -> float:
    """A smaller sum gets the noise of this one, which is a little above underflow."""
    precision = np.finfo(dtype)
    return 128 * float(precision.tiny / precision.eps)


def noise_factors(count: int, seed: int) -> Any:
    """[count, 2] numbers near +-1 for a row and its twin. With seed 0 the row gets none; otherwise both are twins."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.7, 1.3, (count, 2)) * rng.choice([-1, 1], (count, 2)) * [seed > 0, 1]


def vanished_pivot(dtype: Any) -> float:
    """What stands in for a pivot of exactly zero.

    If it is the last pivot, Pfaffian times inverse is still the right adjugate. That keeps the gradient of a
    sum over sectors right where one sector vanishes, as on a critical torus.
    """
    return float(2.0 ** (np.finfo(dtype).minexp // 4))


class Pivots(NamedTuple):
    """What a back end reports of the pivots of each row and sector."""

    log_abs: Any  # of their product
    sign: Any
    rounding: Any  # the error of taking that product
    drift: Any  # the twin's product over the row's, minus 1
    departure: Any  # the sum of |twin / pivot - 1|; infinite if one that is used later is past `LINEAR_RANGE`
    cancellation: Any  # the sum of |bond / pivot|
    vanished: Any  # how many were exactly zero; infinite if one of those is used later


class Sweep(NamedTuple):
    """The kernel's answer for each row. A row that it could not do has a value or `spread` that is not finite."""

    log_abs: Any
    sign: Any  # or phase
    spread: Any  # the error if the twin's differences, pivot by pivot, all added up
    drift: Any  # the twin's Z over the row's, minus 1
    rounding: Any  # the error of multiplying the pivots, which the twin does not show
    gradients: Any  # [row itself or twin, row, atom]; the twin's difference is still magnified
    other_logs: Any = None  # [row, sum] for a network's further sums, which are positive; the errors cover them too


class DualSweep(NamedTuple):
    """A sweep in dual numbers. The last axes hold parts, which the caller adds up in its own precision."""

    values: Sweep  # without gradients
    terms: Any  # [row, sector, part]: each sector's term of Z, but for a factor for each row
    changes: Any  # [row, sector]: the twin's term over the row's, minus 1
    gradients: Any  # [row itself or twin, row, sector, atom, value or tangent, part], of each term's logarithm


def sector_inputs(xp: Any, network: Network, atoms: Any) -> Any:
    """[row and sector, input]: the atoms, followed by each sector's constants."""
    sectors, constants = len(network.constants), network.constants.astype(atoms.dtype)
    repeated = atoms if sectors == 1 else atoms.repeat(sectors, axis=0)
    return xp.concatenate([repeated, constants if len(atoms) == 1 else xp.tile(constants, (len(atoms), 1))], axis=1)


def without_edges(xp: Any, inputs: Any, atom_count: int) -> tuple[Pivots, Any]:
    zeros, gradients = xp.zeros_like(inputs[:, 0].real), xp.zeros((2, len(inputs), atom_count), inputs.dtype)
    return Pivots(zeros, xp.ones_like(inputs[:, 0]), zeros, zeros, zeros, zeros, zeros), gradients


def scatter_of(sectors: int) -> Any:
    """All sectors get the same noise but not the same rounding, so their changes must not cancel as they do."""
    return np.resize([1.3, -0.6, 0.9, -1.6, -1.1], sectors)


def sum_over_sectors(xp: Any, network: Network, each: Sweep) -> Sweep:
    if (sectors := len(network.constants)) == 1:
        return each
    log_abs, sign, spread, drift, rounding = (values.reshape(-1, 1, sectors) for values in each[:5])
    gradients = each.gradients.reshape(len(each.gradients), len(log_abs), sectors, each.gradients.shape[-1])
    largest = log_abs.max(axis=2, keepdims=True)
    terms = xp.asarray(network.sector_weights, sign.dtype)[None] * sign * xp.exp(log_abs - largest)
    z = terms.sum(axis=2)  # [row, sum]
    share, logs = terms / z[..., None], largest[..., 0] + xp.log(xp.abs(z))
    scatter = xp.asarray(scatter_of(sectors), spread.dtype)[None, None] * share
    gradient = (share[:, 0, :, None] * gradients[0]).sum(axis=1)
    # A sector pulls the gradient by its share times its own gradient's distance. The twin changes both.
    twin_share = (1 + drift + rounding * (magnification(z.dtype) / 8))[:, 0, :, None]
    pull, twin_pull = gradients[0] - gradient[:, None], twin_share * (gradients[-1] - gradient[:, None])
    return Sweep(
        logs[:, 0],
        z[:, 0] / xp.abs(z[:, 0]),
        (xp.abs(share) * spread).sum(axis=2).max(axis=1),
        xp.abs((scatter * drift).sum(axis=2)).max(axis=1),
        (xp.abs(share) * (rounding + 4 * float(np.finfo(z.dtype).eps))).sum(axis=2).max(axis=1),
        xp.stack([gradient, gradient + (scatter[:, 0, :, None] * (twin_pull - pull)).sum(axis=1)]),
        xp.where(z.real > 0, logs, xp.nan)[:, 1:],
    )


def each_sector(xp: Any, pivots: Pivots, gradients: Any, bits: int) -> Sweep:
    spread = 2 / magnification(pivots.sign.dtype) * pivots.departure + 2.0 ** (2 - bits) * pivots.cancellation
    log_abs = xp.where(pivots.vanished == xp.inf, xp.nan, pivots.log_abs)
    return Sweep(log_abs, pivots.sign, spread, pivots.drift, pivots.rounding, gradients)


def finite_only(xp: Any, total: Sweep) -> Sweep:
    """Make the spread infinite where it no longer measures the error."""
    return total._replace(spread=xp.where(total.spread + total.rounding < LINEAR_RANGE, total.spread, xp.inf))


def finished(xp: Any, network: Network, total: Sweep, pivots: Pivots) -> Sweep:
    log_abs, sign, spread, drift, *others = finite_only(xp, total)
    if len(network.constants) == 1:
        log_abs = xp.where(pivots.vanished > 0, log_abs - xp.inf, log_abs)
    sign = xp.where(log_abs == -xp.inf, 0, sign)
    return Sweep(log_abs, sign, spread, drift / magnification(pivots.sign.dtype), *others)


def combine(xp: Any, network: Network, pivots: Pivots, gradients: Any) -> Sweep:
    """`gradients` is [row itself or twin, row and sector, atom]. The twin may be left out."""
    total = each_sector(xp, pivots, gradients, np.finfo(pivots.sign.dtype).nmant + 1)
    return finished(xp, network, sum_over_sectors(xp, network, total), pivots)
