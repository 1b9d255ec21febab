"""More families for `sweep_extremes.py`: Potts models, states on the edges, matrix product states and qubits."""

import itertools
from fractions import Fraction
from functools import partial

import mpmath
import numpy as np

import all_states
import references as ref
import wickgraph as wg
from extremes import Distribution, answered, is_close, mixed, small_graph
from graphs import grid, mesh


def _flat_graph(rng):
    return [grid(2, 2), grid(2, 3), mesh(4, 0), mesh(5, 1)][rng.integers(4)]


def potts(rng):
    graph, count = _flat_graph(rng), int(rng.integers(2, 4))
    model, states = wg.Potts(graph, count), all_states.assignments(graph.vertex_count, count)
    agree = np.equal(*states[:, graph.edge_indices].transpose(2, 0, 1))
    features = np.c_[agree, (states[..., None] == np.arange(count)).reshape(len(states), -1)]
    for method in ("auto", "mps"):
        couplings, fields = mixed(rng, graph.edge_count, 2.5), mixed(rng, graph.vertex_count * count, 2.5)
        exact = Distribution(features, np.r_[couplings, fields])
        options = {"fields": fields.reshape(-1, count), "method": method}
        found = answered(partial(model.evaluate, couplings, ["grad", "marginals"], **options))
        yield found and (
            is_close(found.log_z, exact.log_z, 1e-15, found.error[0])
            and is_close(np.r_[found.grad[0], found.marginals.ravel()], exact.derivative(), floor=1e-7)
        )
        best = answered(partial(wg.ground_state, model, couplings, **options))
        highest = max(exact.features @ np.array(ref.rationals(np.r_[couplings, fields])))
        yield best and abs(highest + Fraction(best.energy)) <= best.error + 1e-15 * abs(best.energy)
        drawn = answered(partial(wg.sample, model, couplings, 10, seed=0, **options))
        yield None if drawn is None else min(exact.chances[drawn @ count ** np.arange(drawn.shape[1])[::-1]]) > 1e-9


def edge_states(rng):
    """Signed Wick weights, in fractions."""
    graph = _flat_graph(rng) if rng.random() < 0.7 else small_graph(rng)
    if graph.edge_count > 8 or max(map(len, graph.rotation)) > 5:
        graph = grid(2, 3)
    model = wg.Wick(graph)
    for method in ("pfaffian", "auto"):
        weights = mixed(rng, model.weight_count, 30)
        terms = all_states.of_wick(graph, ref.rationals(weights))
        given = {int(edge): int(rng.integers(2)) for edge in rng.choice(graph.edge_count, rng.integers(3))}
        found = answered(partial(model.evaluate, weights, ["marginals"], given=given or None, method=method))
        if (own := terms.given(given)).z == 0:
            yield found and found.sign[0] == 0
        else:
            yield found and (
                is_close(found.log_z, ref.log_abs(Fraction(own.z)), 1e-10, 1e-10)
                and is_close(found.marginals, own.mean(own.states.astype(object)), floor=1e-7)
            )


def qubits(rng):
    """A tensor's entries are the amplitudes, and it goes through a second contraction."""
    for _ in range(2):
        matrix = np.zeros((4, 4))
        matrix[np.triu_indices(4, 1)] = mixed(rng, 6, 30).clip(-1e30, 1e30)
        (a, b, c), (d, e), f = matrix[0, 1:], matrix[1, 2:], matrix[2, 3]
        table = np.zeros((2,) * 4)
        for pair in itertools.combinations(range(4), 2):
            table[tuple(np.isin(range(4), pair).astype(int))] = matrix[pair]
        table[0, 0, 0, 0], table[1, 1, 1, 1] = (
            1,
            float(Fraction(a) * Fraction(f) - Fraction(b) * Fraction(e) + Fraction(c) * Fraction(d)),
        )
        state = wg.contract([wg.contract([table], ["abcd"])], ["abcd"])
        chances = np.array([mpmath.mpf(each) ** 2 for each in table.ravel().tolist()])
        marginals = chances @ all_states.assignments(4) / chances.sum()
        yield (
            is_close(state.log_norm, mpmath.log(chances.sum()) / 2, 1e-12, 1e-12)
            and is_close(state.marginals, marginals[["abcd".index(leg) for leg in state.legs]], floor=1e-12)
            and bool((np.abs(state.entry(state.sample(10, seed=0))) > 1e-6 * np.abs(table).max()).all())
        )
