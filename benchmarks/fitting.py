"""Variational fitting and fits to data: `python benchmarks/fitting.py [section ...]`."""

import jax
import numpy as np

from timing import report, run_sections

# isort: split
from gradients import in_units, square

RNG = np.random.default_rng(0)


def _pairs_within(side, distance):
    points = np.indices((side, side)).reshape(2, -1).T
    reach = range(-min(int(distance), side), min(int(distance), side) + 1)
    steps = [(x, y) for x in reach for y in reach if (x, y) > (0, 0) and x * x + y * y <= distance**2]
    ends = [(points, points + step) for step in steps]
    return np.concatenate([np.c_[a @ [side, 1], b @ [side, 1]][((b >= 0) & (b < side)).all(axis=1)] for a, b in ends])


def _bound_with_gradient(side, distance):
    model, pairs = square((side, side)), _pairs_within(side, distance)
    target, weights = RNG.normal(size=len(pairs)) / 2, RNG.normal(size=model.weight_count) / 2

    @jax.jit
    @jax.value_and_grad
    def bound(weights):
        q = model.distribution(weights)
        return q.entropy() + target @ q.correlations(pairs)

    return len(pairs), lambda: jax.block_until_ready(bound(weights))


def bounds():
    jax.config.update("jax_enable_x64", True)
    report("side", "the target's pairs", "their number", "units for the bound with its gradient")
    near = ("edges", 1), ("with both diagonals", 1.5), ("within a distance of 3", 3)
    for side, (name, distance) in [*((32, each) for each in near), (12, ("all", 99)), (128, near[1])]:
        count, work = _bound_with_gradient(side, distance)
        report(side, name, count, *in_units({name: work}, 3 if side > 32 else 9))


if __name__ == "__main__":
    run_sections({f.__name__: f for f in (bounds,)})
