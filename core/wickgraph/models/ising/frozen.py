"""Ising models so cold that only their ground states count, which a warmer temperature shows at far less cost."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.weights import Weights
from wickgraph.topology.embedding import Embedding

_WARMEST = 64  # |K| from which a warmer model is worth trying


def common_unit(couplings: Array) -> float:
    """A number of which all couplings are small whole multiples, or 0."""
    sizes = np.unique(np.abs(couplings[couplings != 0]))
    if np.iscomplexobj(couplings) or len(sizes) == 0 or sizes[-1] / 2**20 >= sizes[0]:
        return 0.0
    unit = sizes[0]
    while unit > sizes[-1] / 2**20 and (rests := np.fmod(sizes, unit)).any():
        unit = rests[rests > 0].min()
    return float(unit) if unit > sizes[-1] / 2**20 else 0.0


def typical_coupling(row: Array) -> float:
    """Of |K|."""
    sizes = np.abs(row[:-1][row[:-1] != 0])
    return float(np.median(sizes)) * float(abs(row[-1])) if len(sizes) else 0.0


def freezing_coupling(embedding: Embedding) -> float:
    """Whole couplings give energies that differ by 2 or more. From this beta on, no excited state counts."""
    return 0.35 * embedding.vertex_count + 400


def no_colder_than_frozen(embedding: Embedding, row: Array) -> Array:
    """A row with the same distribution of states, to far beyond float64."""
    unit = common_unit(row[:-1])
    is_colder = unit and abs(row[-1]) > 2 * freezing_coupling(embedding) / unit
    return np.append(row[:-1], math.copysign(freezing_coupling(embedding) / unit, row[-1])) if is_colder else row


def _extrapolated(warm: Settled, row: Array, warm_beta: float, ground: Array, excess: Array, demand: Demand) -> Settled:
    """`ground` is minus the lowest energy of each sum. What ln Z has beyond beta times that can only shrink."""
    logs = np.c_[warm.log_z, warm.other_logs] + (row[-1] - warm_beta) * ground
    error = warm.error + excess + 2.0**-51 * np.abs(logs).max()
    gradient = warm.gradient[:, : demand.width if demand.gradient else 0] * (row[-1] / warm_beta)
    return replace(warm, log_z=logs[:, 0], other_logs=logs[:, 1:], error=error, gradient=gradient)


def _settle_at(reduction: Any, row: Array, demand: Demand) -> Settled:
    return settle(reduction, Weights(row[None], row[None]), demand)


def _by_unique_ground_state(reduction: Any, row: Array, demand: Demand) -> Settled | None:
    """Cool until one state has all the weight. The edges' means then show it."""
    factor = _WARMEST / typical_coupling(row)
    while factor <= 0.25:
        beta = row[-1] * factor
        warm = _settle_at(reduction, np.append(row[:-1], beta), Demand(1e-13, gradient=True))
        products = warm.gradient[0] / beta
        if (1 - np.abs(products)).sum() < 1:
            ground = math.fsum(row[:-1] * np.sign(products))
            free_spins = reduction.embedding.component_count - reduction.fixed_spins
            excess = abs(warm.log_z[0] - beta * ground - free_spins * math.log(2))
            cold = _extrapolated(
                replace(warm, log_z=warm.log_z - excess), row, beta, np.array([ground]), excess, demand
            )
            if cold.error[0] <= demand.allowed_error(cold.log_z[0]) and (excess < 1e-8 or not demand.gradient):
                return cold
        factor *= 3
    return None


@np.errstate(all="ignore")
def settle_frozen(reduction: Any, row: Array, demand: Demand) -> Settled | None:
    """For the high-temperature reduction and one row."""
    if np.iscomplexobj(row) or not 4 * _WARMEST <= typical_coupling(row) < math.inf:
        return None
    warmer, cold = no_colder_than_frozen(reduction.embedding, row), None
    if warmer is not row:
        # ln Z = beta x ground + the logarithm of a count below 2^n, and that leaves only one choice for ground.
        warm, unit, sign = _settle_at(reduction, warmer, demand), common_unit(row[:-1]), np.sign(row[-1])
        steps = np.floor(np.c_[warm.log_z, warm.other_logs] / abs(warmer[-1] * unit))
        whole = sum(int(Fraction(coupling) / Fraction(unit)) for coupling in row[:-1].tolist())
        cold = _extrapolated(warm, row, warmer[-1], sign * unit * (steps - (steps - whole) % 2), np.zeros(1), demand)
    elif not reduction.seams:
        cold = _by_unique_ground_state(reduction, row, demand)
    return cold if cold is not None and cold.error[0] <= demand.allowed_error(cold.log_z[0]) < math.inf else None
