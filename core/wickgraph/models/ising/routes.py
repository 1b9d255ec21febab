"""What is asked of an Ising model's route, in terms of its spins. A Pfaffian has quicker ways than other routes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.accuracy.route import Drawing, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE
from wickgraph.models.asking import Accuracy
from wickgraph.models.ising.complex_means import complex_means
from wickgraph.models.ising.conditioned import Conditioned, spins_from_products
from wickgraph.models.ising.correlations import Correlation, SpinRows, settle_pairs
from wickgraph.models.ising.many_pairs import pair_correlations
from wickgraph.models.ising.products import as_slopes, in_model, with_more_weights
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.samples import draw_spins, require_finite
from wickgraph.models.ising.sums import PairList
from wickgraph.models.ising.twists import with_seams
from wickgraph.models.ising.unsatisfied import lowest_products
from wickgraph.routes.choice import PFAFFIAN, Way
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.runtime.errors import LimitError, lacks

Ratio = Callable[[Any, Any, bool], tuple[Any, Any]]
"""From a point, the number of a product and whether twins are wanted, to that product's mean and its error in JAX."""


class SpinRoute:
    """It works on any route. Spins are those of the conditioned model."""

    def __init__(self, model: Conditioned, route: Route) -> None:
        self.model = model
        self.route = route

    def means(self, rows: Rows, spins: Ints, accuracy: Accuracy) -> Array:
        """Give [row, product] for [product, even number] spins."""
        return as_slopes(self.model, rows, spins)

    def own_means(self, rows: SpinRows, order: int) -> Array:
        """Give [row, 1] the mean of each row's own product, or [row, weight] its derivative of this order."""
        if order == 2:
            raise lacks("Without a Pfaffian, a correlation", "hvp", ["its value", "grad"], "unsupported_output")
        width = len(self.model.edges)
        answers = np.zeros((len(rows.spins), width if order else 1))
        for spins in np.unique(rows.spins, axis=0):
            places = np.flatnonzero((rows.spins == spins).all(axis=1))
            own = Rows.beside(rows[places])
            if order == 0:
                answers[places] = as_slopes(self.model, own, spins[None])
            else:
                route, longer = with_more_weights(self.model, own, spins[None])
                along = replace(longer, directions=np.eye(1, width + 1, width))
                answers[places] = route.settle(along, CURVATURE_ALONE).curvature[:, :width]
        return answers

    def listed_means(self, rows: Rows, spins: Ints, accuracy: Accuracy) -> Array:
        """As `means`, for a list that will be asked for again, so that it is worth a set-up of its own."""
        return self.means(rows, spins, accuracy)

    def gradient_of_sum(self, rows: Rows, spins: Ints, factors: Array) -> tuple[Array, Array]:
        """Give [row, weight] for those of the [row, product] terms that can be taken together, and say which."""
        return np.zeros((len(rows), len(self.model.edges))), np.zeros(factors.shape, bool)

    def ratio(self, products: Ints) -> Ratio | None:
        """Give the means of the graph's products by the JAX sweep alone, if that can compute them."""
        return None

    def with_seams(self, seams: list[Array], rows: Rows) -> Route:
        """Give a route that also sums with the couplings along each seam negated, if that comes cheaply."""
        return self.route

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        """Draw [row, sample, free spin]."""
        require_finite(rows)
        return np.asarray(1 - 2 * self.route.draw(rows, drawing))

    def likeliest(self, cases: Array, method: str) -> tuple[Array, float]:
        """For couplings [case, weight] that differ only by seams, give the free spins of each case, and the error."""
        bits, errors = self.route.likeliest(cases)
        return 1 - 2 * bits, float(errors.max())


class SpinPfaffian(SpinRoute):
    route: HighTemperature

    def means(self, rows: Rows, spins: Ints, accuracy: Accuracy) -> Array:
        if rows.is_complex:
            tolerance = max(accuracy.tolerance * self.model.vertex_count, accuracy.atol)
            return complex_means(self.route, rows, spins, min(tolerance, 1))
        return pair_correlations(self.route, rows, spins, accuracy.tolerance, accuracy.atol)

    def own_means(self, rows: SpinRows, order: int) -> Array:
        return settle_pairs(self.route, Correlation(order), rows)

    def _listed(self, spins: Ints) -> tuple[PairList, Ints, Ints] | None:
        """Give a list of the distinct pairs that suit one, their places, and which of the list each of those is."""
        if spins.shape[1] != 2 or len(places := np.flatnonzero(PairList.can_take(self.route, spins))) == 0:
            return None
        distinct, which = distinct_pairs(spins[places])
        return PairList(self.route, distinct), places, which

    def listed_means(self, rows: Rows, spins: Ints, accuracy: Accuracy) -> Array:
        if (listed := self._listed(spins)) is None or not listed[0].is_covered.any():
            return self.means(rows, spins, accuracy)
        pairs, places, which = listed
        means, is_other = np.zeros((len(rows), len(spins))), np.ones(len(spins), bool)
        means[:, places], is_other[places] = pairs.values(rows, accuracy)[:, which], False
        if is_other.any():
            means[:, is_other] = self.means(rows, spins[is_other], accuracy)
        return means

    def gradient_of_sum(self, rows: Rows, spins: Ints, factors: Array) -> tuple[Array, Array]:
        gradient, is_taken = super().gradient_of_sum(rows, spins, factors)
        if (listed := self._listed(spins)) is not None:
            pairs, places, which = listed
            gradient, is_in_sum = pairs.gradient(rows, np.array([np.bincount(which, own[places]) for own in factors]))
            is_taken[:, places] = is_in_sum[:, which]
        return gradient, is_taken

    def ratio(self, products: Ints) -> Ratio:
        from wickgraph.models.ising.jax_functions import ratio_for

        return ratio_for(self.route, *in_model(self.model, products))

    def with_seams(self, seams: list[Array], rows: Rows) -> Route:
        return with_seams(self.route, seams, rows)

    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        return draw_spins(self.route, rows, drawing)

    def likeliest(self, cases: Array, method: str) -> tuple[Array, float]:
        embedding = self.route.embedding
        if embedding.genus > (limit := budget.current().max_genus):
            other_way = ', or use method="auto" (--method auto)' if method == PFAFFIAN else ""
            raise LimitError(
                "genus_limit",
                f"given: a ground state needs a surface of genus {embedding.genus} to join these spins, and the limit "
                f"is {limit}. Fix fewer separate spins{other_way}.",
            )
        products, errors = map(np.array, zip(*lowest_products(self.route, cases), strict=True))
        roots = np.ones((len(products), embedding.vertex_count))
        return spins_from_products(embedding, products, roots, self.model.free_count), float(errors.max())


def spin_route(model: Conditioned, way: Way[HighTemperature]) -> SpinRoute:
    return SpinPfaffian(model, way.pfaffian) if way.pfaffian else SpinRoute(model, way.route)
