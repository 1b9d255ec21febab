"""The means of products of spins with `method="mps"`, which can give a field to any spin and no coupling to a far pair.

With the fields +-h on all but the last of some spins, each choice of signs has its own Z and its own mean of the last.
The sum of those products, each times its signs, is the mean of the whole product times Z (2 sinh h)^(their number).
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand, Settled
from wickgraph.models.asking import USUAL, Accuracy
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.conditioned import Conditioned, join_to_apex
from wickgraph.models.ising.correlations import SpinRows
from wickgraph.models.ising.routes import SpinRoute
from wickgraph.routes.choice import by_matrix_products
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import lacks

_FIELD = 2.0


class SpinSweep(SpinRoute):
    def __init__(self, model: Conditioned) -> None:
        self.model = model

    @cached_property
    def _with_fields(self) -> Route:
        count = self.model.free_count
        return by_matrix_products(Spins(1), count + 1, join_to_apex(count, self.model.edges, np.arange(count))).route

    def settle(self, rows: Rows, demand: Demand, fields: Array | None = None, along: Array | None = None) -> Settled:
        """The derivatives go on with those by a field on each free spin. `along` is a direction among those."""
        weights, count = np.broadcast_to(rows.scaled(), (len(rows), len(self.model.edges))), self.model.free_count
        longer = np.c_[weights, np.broadcast_to(0 if fields is None else fields, (len(rows), count))]
        directions = None if along is None else np.r_[np.zeros(weights.shape[1]), along][None]
        return self._with_fields.settle(Rows.of(longer, directions=directions), replace(demand, width=None))

    def _free_spins(self, spins: Ints) -> list[int]:
        """Give those that occur an odd number of times."""
        return np.flatnonzero(np.bincount(spins)[: self.model.free_count] % 2).tolist()

    def _terms(
        self, rows: Rows, firsts: tuple[int, ...], demand: Demand, along: Array | None = None
    ) -> list[tuple[Array, Settled]]:
        """Give each choice of signs with its factor [row, 1]."""
        if not firsts:
            return [(np.ones((1, 1)), self.settle(rows, demand, along=along))]
        budget.require_memory(
            2 ** min(len(firsts), 60) * 16 * len(rows) * (len(self.model.edges) + self.model.free_count),
            "This product of spins",
        )
        share = demand.gradient_tolerance / 4
        sharper = replace(demand, tolerance=share, log_scale=-math.inf, gradient_tolerance=share)
        log_z, terms = self.settle(rows, Demand(share, log_scale=-math.inf)).log_z, []
        for signs in itertools.product((1, -1), repeat=len(firsts)):
            own = self.settle(
                rows, sharper, np.bincount(firsts, np.array(signs) * _FIELD, self.model.free_count), along
            )
            terms.append(
                (math.prod(signs) * np.exp(own.log_z - log_z)[:, None] / (2 * math.sinh(_FIELD)) ** len(firsts), own)
            )
        return terms

    def means(self, rows: Rows, spins: Ints, accuracy: Accuracy) -> Array:
        uses, groups = np.bincount(spins.ravel()), dict[tuple[int, ...], list[tuple[int, int]]]()
        for number, own in enumerate(map(self._free_spins, spins)):
            if own:
                *firsts, last = sorted(own, key=lambda spin: -uses[spin])
                groups.setdefault(tuple(firsts), []).append((number, len(self.model.edges) + last))
        means = np.ones((len(rows), len(spins)))
        for key, members in groups.items():
            numbers, columns = np.transpose(members)
            terms = self._terms(rows, key, accuracy.for_probabilities)
            means[:, numbers] = sum(factor * own.gradient[:, columns] for factor, own in terms)
        return means.clip(-1, 1)

    def own_means(self, rows: SpinRows, order: int) -> Array:
        if order == 2:
            raise lacks("Without a Pfaffian, a correlation", "hvp", ["its value", "grad"], "unsupported_output")
        width = len(self.model.edges)
        answers = np.zeros((len(rows), width if order else 1))
        for spins in np.unique(rows.spins, axis=0):
            places = np.flatnonzero(np.broadcast_to((rows.spins == spins).all(axis=1), len(rows)))
            with renumbered(places):
                own = Rows.beside(rows[places])
                answers[places] = (
                    self._gradient(own, self._free_spins(spins)) if order else self.means(own, spins[None], USUAL)
                )
        return answers

    def _gradient(self, rows: Rows, spins: list[int]) -> Array:
        width = len(self.model.edges)
        if not spins:
            return np.zeros((1, width))
        *firsts, last = spins
        plain, demand = self.settle(rows, USUAL.for_probabilities).gradient, replace(CURVATURE_ALONE, gradient_scale=1)
        terms = self._terms(rows, tuple(firsts), demand, np.eye(1, self.model.free_count, last)[0])
        slopes = (
            factor * (own.curvature + own.gradient[:, width + last, None] * (own.gradient - plain))
            for factor, own in terms
        )
        return np.asarray(sum(slopes))[:, :width]
