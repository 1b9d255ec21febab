"""Variational fitting and fits to data: `python benchmarks/fitting.py [section ...]`."""

from functools import partial

import jax
import numpy as np

from timing import report, run_sections

# isort: split
import wickgraph as wg
from gradients import in_units, square
from graphs import mesh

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


def new_graphs():
    jax.config.update("jax_enable_x64", True)
    traces, batch = [], 32

    @jax.jit
    @jax.value_and_grad
    def step(weights, edges):
        traces.append(None)
        return wg.log_z_many(edges, weights, vertex_counts=np.full(batch, 170)).sum()

    def minibatch(number):
        lists = [mesh(170, batch * number + each).edge_indices for each in range(batch)]
        edges = np.array([np.pad(own, ((0, 510 - len(own)), (0, 0)), constant_values=-1) for own in lists])
        return RNG.normal(size=(batch, 510)) / 2, edges

    batches = iter([minibatch(number) for number in range(14)])
    (units,) = in_units({"step": lambda: jax.block_until_ready(step(*next(batches)))}, 7)
    report("a training step on 32 new meshes of 170 vertices, units for each", units / batch, "compiles", len(traces))


def digits():
    from sklearn.datasets import load_digits

    images = np.where(load_digits().data > 7, 1, -1)
    works = {
        "fit(fields=True) on the 8 x 8 grid": partial(wg.fit, square((8, 8)), images, fields=True, l2=1e-3),
        "learn_graph(fields=True)": partial(wg.learn_graph, images, fields=True),
    }
    for name, units in zip(works, in_units(works, 3), strict=True):
        report(f"{name}, units", units)


if __name__ == "__main__":
    run_sections({f.__name__: f for f in (bounds, new_graphs, digits)})
