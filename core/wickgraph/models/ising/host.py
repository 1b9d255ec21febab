"""An Ising model's checked functions for JAX and PyTorch, with any evidence and method."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand
from wickgraph.autodiff.row_function import RowFunction
from wickgraph.models.asking import Question
from wickgraph.models.evidence import SPINS, given_rows
from wickgraph.models.ising.conditioned import Conditioned, Part, in_parts
from wickgraph.models.ising.products import in_model, own_product
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph


def with_evidence(graph: Graph, question: Question, rows: Rows, given: Any) -> Rows:
    """A framework's evidence has not been checked yet."""
    return replace(rows, cases=given_rows(graph, given, SPINS) if question.has_evidence else None)


class SpinLogZ(RowFunction):
    """A row's case is its evidence."""

    def __init__(self, graph: Graph, question: Question) -> None:
        self._graph = graph
        self._question = question

    def _settled(self, rows: Rows, demand: Demand) -> tuple[Array, Array]:
        """The values, and the highest derivatives that are asked for."""

        def settle(part: Part) -> tuple[Array, Array]:
            route = part.model.way(self._question.method, len(part.rows), demand.gradient).route
            settled = route.settle(part.rows, demand)
            settled.derivatives[settled.sign == 0] = np.nan
            return settled.log_z, settled.derivatives[:, -1] * part.signs if demand.order else settled.gradient

        return in_parts(
            self._graph, self._question, with_evidence(self._graph, self._question, rows, rows.cases), settle
        )

    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        return self._settled(rows, Demand(gradient=gradient))

    def hessian_times(self, rows: Rows) -> Array:
        return self._settled(rows, CURVATURE_ALONE)[1]


class ProductFunction(RowFunction):
    """The mean of a product of spins. A row's case is the number of its product, and then its evidence."""

    def __init__(self, graph: Graph, question: Question, products: Ints) -> None:
        self._graph = graph
        self._question = question
        self._products = products

    def _settled(self, rows: Rows, order: int) -> Array:
        numbers = np.broadcast_to(rows.cases[:, 0].astype(np.int64), len(rows))

        def settle(part: Part) -> Array:
            route = part.model.way(self._question.method, len(part.rows), True).route
            return own_product(part, route, self._products[numbers[part.places]], order)

        own = with_evidence(self._graph, self._question, rows, rows.cases[:, 1:])
        return in_parts(self._graph, self._question, own, settle)

    def settle(self, rows: Rows, gradient: bool) -> tuple[Array, Array]:
        return self._settled(rows, 0)[:, 0], self._settled(rows, 1) if gradient else np.zeros((len(rows), 0))

    def hessian_times(self, rows: Rows) -> Array:
        return self._settled(rows, 2)

    @cached_property
    def by_sweep(self) -> Callable[[Any, Any, bool], tuple[Any, Any]] | None:
        """`jax_functions.ratio` for these products, if the model is a Pfaffian."""
        from wickgraph.models.ising.jax_functions import ratio_for

        model = Conditioned(self._graph, self._question.field_spins)
        route = None if self._question.has_evidence else model.way(self._question.method).route
        return ratio_for(route, *in_model(model, self._products)) if isinstance(route, HighTemperature) else None

    def unchecked(self, point: Any, cases: Any) -> tuple[Any, Any]:
        return self.by_sweep(point, cases, True) if self.by_sweep else super().unchecked(point, cases)
