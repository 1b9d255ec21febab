"""The rows of an Ising batch that fix the same spins, and all that can be asked of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import Rows
from wickgraph.models.asking import Asking, Question, single_values
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.models.ising.correlations import SpinRows
from wickgraph.models.ising.ground_states import lowest_spins
from wickgraph.models.ising.products import in_model
from wickgraph.models.ising.routes import SpinRoute, spin_route
from wickgraph.models.ising.swept import SpinSweep
from wickgraph.models.ising.twists import twisted_sum
from wickgraph.models.part import Part, StatePart
from wickgraph.models.result import Lowest, Result
from wickgraph.models.seams import seams_of, with_twists
from wickgraph.models.solver import Solver
from wickgraph.routes.choice import MPS, PFAFFIAN, Way, by_pfaffians
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import require_memory


class SpinPart(StatePart):
    """The values of the given spins are in the signs of its rows' weights."""

    def __init__(
        self,
        solver: Solver[Part],
        question: Question,
        rows: Rows,
        given: Array | None = None,
        places: Ints | slice = slice(None),
    ) -> None:
        super().__init__(question, rows, solver.weight_count, places)
        self._solver = solver
        self._given = given if given is None or (given != given[0]).any() else given[:1]
        if given is not None:
            self.rows = replace(rows, beta=np.broadcast_to(rows.betas, (len(rows), 1)))
            self.rows = Rows.beside(self.rows).times(self.signs)

    @cached_property
    def model(self) -> Conditioned:
        is_given = None if self._given is None else self._given[0] != 0
        return Conditioned(self._solver.graph, self.question.field_spins, is_given)

    @cached_property
    def spin_signs(self) -> Array:
        """[row or 1, vertex and apex]: the given values, and 1 for the others."""
        if self._given is None:
            return np.ones((1, self._solver.graph.vertex_count + 1), np.int8)
        return np.pad(self._given + (self._given == 0), ((0, 0), (0, 1)), constant_values=1).astype(np.int8)

    @cached_property
    def signs(self) -> Array:
        """[row or 1, weight]: what the weights were multiplied by."""
        first, second = self.model.terms.T
        return np.asarray(self.spin_signs[:, first] * self.spin_signs[:, second])

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        if self.question.is_plain:
            return by_pfaffians(PFAFFIAN, self._solver.reduction)
        return self.model.way(self.question.method, count, gradient, may_split)

    def contraction(self, count: int, gradient: bool) -> Way[Reduction]:
        return self.model.contraction(count, gradient)

    def _route(self, gradient: bool, may_split: bool = True) -> SpinRoute:
        if self.question.method == MPS and may_split:
            return SpinSweep(self.model)
        return spin_route(self.model, self.model.way(self.question.method, len(self.rows), gradient, may_split))

    def by_weight(self, derivatives: Array) -> Array:
        return derivatives if self._given is None else derivatives * self.signs[:, : derivatives.shape[1]]

    def _twisted(self, asked: frozenset[str]) -> Result:
        seams = seams_of(self._solver.graph)
        rows = Rows(self.rows.weights, self.rows.beta)
        way = self.model.way(self.question.method, len(rows), bool(asked & {"grad", "grad_z"}))
        route = way.route if "hvp" in asked else spin_route(self.model, way).with_seams(seams, rows)
        result = self.result(lambda own, demand: (route.settle(own, demand), way.method), asked)
        if result.twisted is not None:
            return result
        return with_twists(
            result, seams, partial(twisted_sum, way, rows, result.log_z, self.question.accuracy.tolerance)
        )

    def _in_groups(self, products: Ints) -> Iterator[tuple[Array, Ints]]:
        """Give masks of the pairs and of the longer products whose means need not be 0, each with the model's spins."""
        spins, may_count = in_model(self.model, products)
        is_pair = (products[:, 2:] == self.model.graph.vertex_count).all(axis=1)
        for is_chosen, own in ((may_count & is_pair, spins[:, :2]), (may_count & ~is_pair, spins)):
            if is_chosen.any():
                yield is_chosen, own[is_chosen]

    def means(self, products: Ints, is_listed: bool = False) -> Array:
        """Give [row, product] for products of the graph's spins. A listed set of them will be asked for again."""
        rows = Rows(self.rows.weights, self.rows.beta)
        require_memory(8 * len(rows) * len(products), "These correlations")
        route = self._route(gradient=False)
        means, means_of = (
            np.zeros((len(rows), len(products)), rows.dtype),
            route.listed_means if is_listed else route.means,
        )
        for is_chosen, spins in self._in_groups(products):
            means[:, is_chosen] = means_of(rows, spins, self.question.accuracy) if self.model.free_count else 1
        return np.asarray(means * self.spin_signs[:, products].prod(axis=2))

    def gradient_of_sum(self, products: Ints, factors: Array) -> tuple[Array, Array]:
        """Give [row, weight] for those of the [row, product] terms that can be taken together, and say which."""
        rows, route = Rows(self.rows.weights, self.rows.beta), self._route(gradient=True)
        gradient, is_taken = np.zeros((len(rows), len(self.model.edges))), np.ones(factors.shape, bool)
        factors = factors * self.spin_signs[:, products].prod(axis=2)
        for is_chosen, spins in self._in_groups(products):
            own, is_taken[:, is_chosen] = route.gradient_of_sum(rows, spins, factors[:, is_chosen])
            gradient += own
        return self.by_weight(gradient), is_taken

    def own_means(self, products: Ints, order: int) -> Array:
        """For a product in each row, give [row, 1] its mean, or [row, weight] its derivative of this order."""
        spins, may_count = in_model(self.model, products)
        factors = np.take_along_axis(self.spin_signs, products, axis=1).prod(axis=1) * may_count
        answers = (
            self._route(gradient=True).own_means(SpinRows.beside(self.rows, spins=spins), order) * factors[:, None]
        )
        return self.by_weight(answers) if order else answers

    def _swept_with_marginals(self, asked: frozenset[str]) -> Result:
        """The same sweeps give ln Z, its gradient and the means."""
        settled = SpinSweep(self.model).settle(self.rows, self.question.accuracy.with_probabilities(self.rows))
        means = settled.gradient[:, len(self.model.edges) :].clip(-1, 1)
        padded = np.pad(means, ((0, 0), (0, 1)), constant_values=1)
        marginals = padded[:, self.model.spin_of[:-1]] * self.spin_signs[:, :-1]
        return replace(self.result_from(settled, MPS, asked), marginals=marginals)

    def evaluate(self, asking: Asking) -> Result:
        if "twisted" in asking.outputs:
            result = self._twisted(asking.outputs)
        elif self.question.method == MPS and "marginals" in asking.outputs:
            result = self._swept_with_marginals(asking.outputs)
        else:
            result = super().evaluate(asking)
        if asking.products is not None:
            result = replace(result, correlations=self.means(asking.products))
        if "marginals" in asking.outputs and result.marginals is None:
            result = replace(result, marginals=self.means(single_values(self._solver.graph.vertex_count)))
        return result

    def _on_all_spins(self, states: Array) -> Array:
        return self.model.spins_of_graph(states, self.spin_signs[:, None, :-1])

    def draw(self, drawing: Drawing) -> Array:
        return self._on_all_spins(self._route(gradient=True, may_split=False).draw(self.rows, drawing))

    def lowest(self, twisted: bool) -> Lowest:
        seams = np.pad(seams_of(self._solver.graph), ((1, 0), (0, 0))) if twisted else np.zeros((1, 0), bool)
        lowest = lowest_spins(self.model, self.rows, self.question.method, seams)
        return lowest._replace(states=self._on_all_spins(lowest.states))
