"""Energy, entropy and specific heat of an Ising model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.hessian import hessian_times
from wickgraph.accuracy.ladder import settle
from wickgraph.accuracy.settled import Demand
from wickgraph.models.ising.model import Ising, prepare_row
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.weights import Weights, read_numbers


@dataclass(frozen=True)
class Thermodynamics:
    """Totals for the whole graph, with Boltzmann's constant 1, and one entry for each temperature."""

    beta: Array
    log_z: Array
    energy: Array  # the mean of -(sum J s s' + sum h s)
    entropy: Array
    specific_heat: Array


def thermodynamics(
    model: Ising, weights: Any, *, beta: Any = None, temperatures: Any = None, fields: Any = None
) -> Thermodynamics:
    """For one row of couplings, at a list of `temperatures` or of their inverses `beta`."""
    if (beta is None) == (temperatures is None):
        raise WickgraphError("invalid_temperature", "Give either beta or temperatures.")
    name = "temperatures" if beta is None else "beta"
    given = read_numbers(temperatures if beta is None else beta, name).floats.ravel()
    reduction, row = prepare_row(model, weights, 1.0, fields)
    with np.errstate(all="ignore"):
        betas = 1 / given if beta is None else given
        scaled = betas[:, None] * row[:-1]
    if np.iscomplexobj(betas) or not (np.isfinite(betas).all() and np.isfinite(scaled).all()):
        raise WickgraphError(
            "invalid_temperature", f"{name}: beta x J must be real and finite. For T = 0 use ground_state."
        )
    rows = np.concatenate([scaled, np.ones((len(betas), 1))], axis=1)
    settled = settle(reduction, Weights(rows, rows), Demand(gradient=True, width=len(row) - 1))
    energy = -settled.gradient @ row[:-1]
    specific_heat = (hessian_times(reduction, rows, scaled) * scaled).sum(axis=1)
    return Thermodynamics(betas, settled.log_z, energy, settled.log_z + betas * energy, specific_heat)
