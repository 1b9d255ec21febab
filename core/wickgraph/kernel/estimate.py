"""From pivots to ln|Z|, its sign and its error. `xp` is NumPy or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np

from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.arithmetic import magnification, vanished_pivot

_LINEAR_RANGE = 0.1  # beyond this, a twin's difference no longer measures the error


class Sweep(NamedTuple):
    """The kernel's answer for each row. A row that it could not do has a value or `spread` that is not finite."""

    log_abs: Any
    sign: Any  # or phase
    spread: Any  # the error if the twin's differences, pivot by pivot, all added up
    drift: Any  # the twin's Z over the row's, minus 1
    rounding: Any  # the error of taking and adding the logarithms, which the twin does not show
    gradient: Any  # [row, atom]
    twin_gradient: Any


def sector_inputs(xp: Any, network: Network, atoms: Any) -> Any:
    """[row and sector, input]: the atoms, followed by each sector's constants."""
    sectors = len(network.constants)
    constants = xp.tile(xp.asarray(network.constants, atoms.dtype), (len(atoms), 1))
    return xp.concatenate([xp.repeat(atoms, sectors, axis=0), constants], axis=1)


def _sectors(xp: Any, network: Network, inputs: Any, pivots: Any) -> Sweep:
    own, twin = pivots[0], pivots[-1]
    unit = float(xp.finfo(own.dtype).eps) / 2
    size = xp.abs(own)
    logs, reciprocal = xp.log(size), 1 / size
    ratio = twin / own
    departure = xp.abs(ratio - 1)
    bonds = network.factors[0, network.pair_count :]
    cancellation = reciprocal if (bonds >= network.atom_count).all() else reciprocal * xp.abs(inputs[:, bonds])
    spread = 2 / magnification(own.dtype) * departure.sum(axis=1) + 4 * unit * cancellation.sum(axis=1)

    # Only a component's last pivot may vanish: no later one is computed from it.
    is_final = np.zeros(network.edge_count, bool)
    is_final[network.plan.final_edges] = True
    vanished = own == vanished_pivot(own.dtype)
    log_abs = xp.where((vanished & ~is_final).any(axis=1), xp.nan, logs.sum(axis=1))
    if len(network.constants) == 1:
        log_abs = xp.where(vanished.any(axis=1), log_abs - xp.inf, log_abs)
    spread = xp.where(((departure > _LINEAR_RANGE) & ~is_final).any(axis=1), xp.inf, spread)
    sign = (own * reciprocal).prod(axis=1) if xp.iscomplexobj(own) else 1 - 2 * ((own < 0).sum(axis=1) % 2)
    rounding = 8 * unit * xp.abs(logs).sum(axis=1)
    return Sweep(log_abs, sign.astype(own.dtype), spread, ratio.prod(axis=1) - 1, rounding, None, None)


def combine(xp: Any, network: Network, inputs: Any, pivots: Any, gradients: Any) -> Sweep:
    """`pivots` and `gradients` are [row itself or twin, row and sector, :]. The twin may be left out."""
    each = _sectors(xp, network, inputs, pivots)
    sectors = len(network.constants)
    if sectors == 1:
        total = each._replace(gradient=gradients[0], twin_gradient=gradients[-1])
    else:
        log_abs, sign, spread, drift, rounding = (values.reshape(-1, sectors) for values in each[:5])
        gradients = gradients.reshape(len(gradients), *log_abs.shape, gradients.shape[-1])
        largest = log_abs.max(axis=1, keepdims=True)
        coefficients = xp.asarray(network.sector_signs / network.sector_divisor, sign.dtype)
        terms = coefficients[None] * sign * xp.exp(log_abs - largest)
        z = terms.sum(axis=1)
        share = terms / z[:, None]
        # All sectors get the same noise but not the same rounding, so their changes must not cancel as they do.
        scatter = xp.asarray(np.resize([1.3, -0.6, 0.9, -1.6, -1.1], sectors), spread.dtype)[None] * share
        gradient, total_drift = (share[:, :, None] * gradients[0]).sum(axis=1), (scatter * drift).sum(axis=1)
        twin_share = 1 + drift + rounding * (magnification(z.dtype) / 8)
        change = twin_share[:, :, None] * (gradients[-1] - gradient[:, None]) - (gradients[0] - gradient[:, None])
        total = Sweep(
            largest[:, 0] + xp.log(xp.abs(z)),
            z / xp.abs(z),
            (xp.abs(share) * spread).sum(axis=1),
            total_drift,
            (xp.abs(share) * (rounding + 4 * float(xp.finfo(z.dtype).eps))).sum(axis=1),
            gradient,
            gradient + (scatter[:, :, None] * change).sum(axis=1),
        )
    scale = magnification(pivots.dtype)
    return total._replace(
        drift=total.drift / scale,
        twin_gradient=total.gradient + (total.twin_gradient - total.gradient) / scale,
        sign=xp.where(total.log_abs == -xp.inf, 0, total.sign),
        spread=xp.where(total.spread + total.rounding < _LINEAR_RANGE, total.spread, xp.inf),
    )
