"""From pivots to ln|Z|, its sign and its error. `xp` is NumPy or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.network import Network

NOISE_ULPS = 8
LINEAR_RANGE = 0.1  # beyond this, a twin's difference no longer measures the error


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
    ratio: Any  # the twin's product over the row's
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


def sector_inputs(xp: Any, network: Network, atoms: Any) -> Any:
    """[row and sector, input]: the atoms, followed by each sector's constants."""
    sectors, constants = len(network.constants), network.constants.astype(atoms.dtype)
    repeated = atoms if sectors == 1 else atoms.repeat(sectors, axis=0)
    return xp.concatenate([repeated, constants[np.arange(len(repeated)) % sectors]], axis=1)


def _sum_over_sectors(xp: Any, network: Network, each: Sweep) -> Sweep:
    sectors = len(network.constants)
    log_abs, sign, spread, drift, rounding = (values.reshape(-1, sectors) for values in each[:5])
    gradients = each.gradients.reshape(len(each.gradients), *log_abs.shape, each.gradients.shape[-1])
    largest = log_abs.max(axis=1, keepdims=True)
    coefficients = xp.asarray(network.sector_signs / network.sector_divisor, sign.dtype)
    terms = coefficients[None] * sign * xp.exp(log_abs - largest)
    z = terms.sum(axis=1)
    share = terms / z[:, None]
    # All sectors get the same noise but not the same rounding, so their changes must not cancel as they do.
    scatter = xp.asarray(np.resize([1.3, -0.6, 0.9, -1.6, -1.1], sectors), spread.dtype)[None] * share
    gradient = (share[:, :, None] * gradients[0]).sum(axis=1)
    # A sector pulls the gradient by its share times its own gradient's distance. The twin changes both.
    twin_share = 1 + drift + rounding * (magnification(z.dtype) / 8)
    pull, twin_pull = gradients[0] - gradient[:, None], twin_share[:, :, None] * (gradients[-1] - gradient[:, None])
    return Sweep(
        largest[:, 0] + xp.log(xp.abs(z)),
        z / xp.abs(z),
        (xp.abs(share) * spread).sum(axis=1),
        (scatter * drift).sum(axis=1),
        (xp.abs(share) * (rounding + 4 * float(np.finfo(z.dtype).eps))).sum(axis=1),
        xp.stack([gradient, gradient + (scatter[:, :, None] * (twin_pull - pull)).sum(axis=1)]),
    )


def combine(xp: Any, network: Network, pivots: Pivots, gradients: Any) -> Sweep:
    """`gradients` is [row itself or twin, row and sector, atom]. The twin may be left out."""
    scale, unit = magnification(pivots.sign.dtype), float(np.finfo(pivots.sign.dtype).eps) / 2
    spread = 2 / scale * pivots.departure + 4 * unit * pivots.cancellation
    log_abs = xp.where(pivots.vanished == xp.inf, xp.nan, pivots.log_abs)
    total = Sweep(log_abs, pivots.sign, spread, pivots.ratio - 1, pivots.rounding, gradients)
    if len(network.constants) == 1:
        total = total._replace(log_abs=xp.where(pivots.vanished > 0, log_abs - xp.inf, log_abs))
    else:
        total = _sum_over_sectors(xp, network, total)
    return total._replace(
        drift=total.drift / scale,
        sign=xp.where(total.log_abs == -xp.inf, 0, total.sign),
        spread=xp.where(total.spread + total.rounding < LINEAR_RANGE, total.spread, xp.inf),
    )
