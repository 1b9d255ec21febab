"""A new quantity is one class. Batches, rungs, limits and progress come with the ladder."""

import threading

import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid
from wickgraph.accuracy.ladder import Outcome, climb
from wickgraph.accuracy.log_z import weights_in
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import Quantity, bits_short
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.exact.numbers import Undecided


class MeanBond(Quantity):
    """The mean of s s' over all edges, to 1e-7. An answer also says in how many bits it was found."""

    def in_floats(self, route, rows, parts):
        settled, good = route.in_floats(rows, Demand(gradient=True), parts)
        return Outcome(np.c_[settled.gradient.mean(axis=1), np.full(len(rows), 53 * parts)], good)

    def in_balls(self, route, row, numbers):
        (z,), slopes = route.in_numbers(weights_in(numbers, row), numbers, True)
        if not z > 0:
            raise Undecided
        mean = slopes.sum() / z / len(slopes)
        return np.array([[float(mean), numbers.bits]]), bits_short(mean.rad(), numbers.number(1e-7))


GRAPH = grid(4)
COUPLINGS = np.random.default_rng(3).choice([-1.0, 1], GRAPH.edge_count)
BETAS = np.r_[np.geomspace(0.1, 200, 40), np.full(20, 3000.1)]  # enough cold rows to be worth the long rungs


def mean_bonds():
    return climb(Rows.of(COUPLINGS, BETAS), wg.Ising(GRAPH).__host__.solver.reduction.rungs(MeanBond())).answers.T


def test_a_batch_takes_every_rung_and_reports_its_progress():
    fractions = []
    with wg.limits(progress=fractions.append):
        means, bits = mean_bonds()
    for beta, mean in zip(BETAS, means, strict=True):
        _, _, probabilities, products = ref.ising_enumeration(GRAPH, beta * COUPLINGS)
        assert mean == pytest.approx((probabilities @ products).mean(), abs=1e-7)
    assert {53, 106, 212, 424} < set(bits)
    assert fractions == sorted(fractions) and fractions[0] < 1 and fractions[-1] == 1


def test_limits_hold():
    with pytest.raises(wg.LimitError) as caught, wg.limits(max_bits=53):
        mean_bonds()
    assert caught.value.code == "precision_limit"
    assert caught.value.details["rows"] == np.flatnonzero(mean_bonds()[1] > 53).tolist()
    (cancel := threading.Event()).set()
    for limit, code in (
        ({"seconds": 0}, "time_limit"),
        ({"cancel": cancel}, "cancelled"),
        ({"memory_bytes": 100}, "memory_limit"),
    ):
        with pytest.raises(wg.LimitError) as caught, wg.limits(**limit):
            mean_bonds()
        assert caught.value.code == code
