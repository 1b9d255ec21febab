"""Second derivatives: the reduction, both sweeps and the chain rule in dual numbers, beside their twins.

The tangent of the gradient along v is H v. On a surface, Z is a sum of terms with shares s and gradients g_s, so

    g = sum s g_s        H v = sum s (H_s v + ((g_s - g) . v) (g_s - g))

The chain rule may cancel as much as the sweep does. So on the long rungs, all but the sweep is done in balls.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import flint
import numpy as np

from wickgraph.accuracy.atoms import AtomMap, as_doubles
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun, measured
from wickgraph.inputs.numbers import as_floats
from wickgraph.kernel import backends
from wickgraph.kernel.duals import DualArray, tangent_of, value_of
from wickgraph.kernel.estimate import DualSweep, scatter_of
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.runtime.arrays import Array


def _as_balls(doubles: Array) -> Any:
    """Add up the last axis without rounding."""
    return sum(np.moveaxis(doubles[..., 1:], -1, 0), np.frompyfunc(flint.arb, 1, 1)(doubles[..., 0]))


def _gradient_of_sum(swept: DualSweep, atom_tangents: Array, joined: Callable[[Array], Any]) -> DualArray:
    """[row itself or twin, row, atom]. `joined` adds up the parts of the sweep's numbers."""
    slopes, turns = np.moveaxis(joined(swept.gradients), -1, 0)
    if slopes.shape[2] == 1:
        return DualArray(slopes[:, :, 0], turns[:, :, 0])
    scatter, terms = scatter_of(slopes.shape[2]), joined(swept.terms)
    slopes, turns = (np.stack([own, own + scatter[:, None] * (twin - own)]) for own, twin in (slopes, turns))
    terms = np.stack([terms, terms + terms * (scatter * swept.changes)])[..., None]
    shares = terms / terms.sum(axis=2, keepdims=True)
    gradient = (shares * slopes).sum(axis=2)
    deviations = slopes - gradient[:, :, None]
    along = (deviations * atom_tangents[:, None]).sum(axis=3, keepdims=True)
    return DualArray(gradient, (shares * (turns + along * deviations)).sum(axis=2))


def run_in_duals(model: AtomMap, rows: Rows, demand: Demand, parts: int, seed: int) -> TwinRun:
    """Sweep real rows along their directions, in dual numbers whose halves are sums of so many doubles."""
    numbers, directions, network = Numbers(128 * parts), np.asarray(rows.directions), model.network

    def run(weights: DualArray, sweep: Callable[[Array], DualSweep], joined: Callable[[Array], Any]) -> TwinRun:
        reduced = model.reduce(np, weights)
        atoms = np.stack([value_of(reduced.atoms), tangent_of(reduced.atoms)], axis=2)
        if network.edge_count:
            swept = sweep(atoms[..., None] if parts == 1 else as_doubles(atoms, parts))
            values, gradients = swept.values, _gradient_of_sum(swept, atoms[..., 1], joined)
        else:
            values = backends.sweep(network, atoms[..., 0], True)
            gradients = DualArray(values.gradients, 0.0)
        by_weight = model.pull_back(weights, reduced, gradients, 1)
        derivatives = np.stack([value_of(by_weight), tangent_of(by_weight)], axis=2).astype(float)
        return measured(np, reduced.rounded(), values, derivatives, demand)

    def sweep(atoms: Array) -> DualSweep:
        return backends.dual_sweep(network, atoms, seed)

    if parts == 1:
        return run(DualArray(np.asarray(rows.scaled()), as_floats(directions)), sweep, lambda doubles: doubles[..., 0])
    return numbers.compute(
        lambda: run(
            DualArray(rows.scaled_in(numbers), numbers.array(directions)), partial(numbers.aside, sweep), _as_balls
        )
    )
