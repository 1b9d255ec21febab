"""Proving from a warmer sweep which edges of a very cold model are frozen.

A sweep loses bits in proportion to beta. Let some states together have odds r against one state, at a share of the true
beta. Each weight is raised to the power 1 / share on the way to the true beta, so there those odds are at most
r^(1 / share). A *stand-in* is a cheaper model that leaves such states out.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wickgraph.accuracy.ladder import Outcome
from wickgraph.accuracy.settled import NEGLIGIBLE, Demand, Settled
from wickgraph.runtime.arrays import Array

LARGEST_CHANCE = 1e-11  # of all the states that a stand-in leaves out
CHANCE_FOR_VARIANCES = 1e-22  # which are small in the cold, and have a relative accuracy
LEAST_COOLING = 4  # the true beta over the warmer one
CLEAR_COOLING = 16  # from here on, a stand-in is worth trying before long numbers, and not only before balls
FOR_ODDS = Demand(1e-8, gradient=True, gradient_tolerance=1e-12, gradient_scale=1)

_MOST_COOLING = 4096  # from the first share that is tried
_VERTICES_PER_BETA = 64  # the entropy of a glass is then about 10, and its ground state has a chance of e^-10
_WARMEST = 8  # times a typical weight
_FROZEN_ODDS = 0.1


def typical_size(weights: Array) -> float:
    """Give the median size of those that are not 0."""
    sizes = np.sort(np.abs(weights[weights != 0]))
    return float(sizes[len(sizes) // 2]) if len(sizes) else 0.0


def telling_beta(vertex_count: int, typical: float) -> float:
    """Give a power of two at which a glass with such weights shows most of its ground state."""
    return float(2.0 ** math.ceil(math.log2(max(vertex_count / _VERTICES_PER_BETA, _WARMEST)) - math.log2(typical)))


def is_cold_enough(vertex_count: int, typical: float, cooling: float) -> bool:
    """Say whether the first temperature to try is so many times warmer. `typical` has beta in it."""
    return telling_beta(vertex_count, typical) * cooling <= 1


def shares_to_try(vertex_count: int, typical: float) -> Iterator[float]:
    """Yield shares of the true beta, from the warmest. They are powers of two, which scale without rounding."""
    share = telling_beta(vertex_count, typical)
    coldest = min(share * _MOST_COOLING, 1 / LEAST_COOLING)
    while share <= coldest:
        yield share
        share *= 4 if 4 * share <= coldest else 2


def log_odds_against(log_weight: float, rounding: float, chances: Array, warm: Settled) -> Array:
    """Bound ln of the odds of events against one state. Their chances come from a sweep that meets `FOR_ODDS`."""
    log_chance = log_weight - warm.log_z[0] - 2 * warm.error[0] - rounding
    return np.asarray(np.log(np.abs(chances) + FOR_ODDS.gradient_tolerance) - log_chance)


@np.errstate(all="ignore")
def rare_events(log_odds: Array, share: float, largest_chance: float) -> tuple[Array, float]:
    """Choose events by their warm odds, and bound the chance that any of them happens at the true beta."""
    is_rare = log_odds < min(math.log(_FROZEN_ODDS), share * math.log(largest_chance / max(len(log_odds), 1)))
    return is_rare, float(np.exp(log_odds[is_rare] / share).sum())


def for_a_stand_in(demand: Demand) -> Demand:
    """Leave half of what the derivatives are allowed to the states that are left out."""
    return replace(
        demand,
        width=None,
        gradient_tolerance=demand.gradient_tolerance / 2,
        curvature_tolerance=demand.curvature_tolerance / 2,
    )


def with_states_left_out(settled: Settled, chance: float, directions: Array | None, demand: Demand) -> Outcome:
    """Judge a stand-in's answer. Their chance moves a mean by at most twice itself, and a covariance by six times."""
    length = 0.0 if directions is None else np.abs(np.asarray(directions, float)).sum()
    effects = np.array([2 * chance, 6 * chance * length])[: demand.order]
    settled.error += 2 * chance
    settled.derivatives = settled.derivatives[..., : demand.width]
    settled.derivative_errors = settled.derivative_errors + effects
    allowed = demand.allowed_in_derivatives(np.abs(settled.derivatives).max(axis=2, initial=0)) - NEGLIGIBLE / 2
    return Outcome(settled, (settled.error <= demand.allowed_error(settled.log_z)) & (2 * effects <= allowed).all())


def chance_for(demand: Demand) -> float:
    return CHANCE_FOR_VARIANCES if demand.curvature else LARGEST_CHANCE
