"""How an Ising model reads its arguments, and answers what samples, distributions and frameworks ask of it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import RowFunction
from wickgraph.inputs.numbers import read_numbers, require_floats
from wickgraph.models.asking import Question
from wickgraph.models.distribution import Distribution, evidence_of
from wickgraph.models.evidence import SPINS, common_length, given_rows
from wickgraph.models.ising.conditioned import Conditioned, Part, in_parts, part_of
from wickgraph.models.ising.differentiable import means_beside, means_of_products
from wickgraph.models.ising.ground_states import lowest_spins
from wickgraph.models.ising.host import ProductFunction, SpinLogZ, with_evidence
from wickgraph.models.ising.products import in_model, read_products, single_spins
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.samples import draw_spins
from wickgraph.models.ising.twists import seams_of
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE, WickEstimate
from wickgraph.models.lowest import Lowest
from wickgraph.models.model import Estimate
from wickgraph.models.operands import NO_COLUMNS, field_operands, given_operands, read_fields
from wickgraph.models.states import StateModel, joined
from wickgraph.routes.choice import PFAFFIAN, is_automatic
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import embedding_of


def _read_betas(beta: Any) -> Array:
    if beta is None or (type(beta) is float and math.isfinite(beta)):  # the usual case needs no reader
        return np.array([[1.0 if beta is None else beta]])
    return require_floats(read_numbers(beta, "beta"), "beta").floats.reshape(-1, 1)


class SpinStates(StateModel):
    _layout = "one coupling for each edge"
    _coding = SPINS

    @cached_property
    def _reduction(self) -> HighTemperature:
        return HighTemperature(embedding_of(self.graph))

    def _pose(
        self, weights: Any, beta: Any, fields: Any, given: Any, method: str, asked: set[str] | None = None
    ) -> tuple[Question, Rows]:
        """With `asked`, a batch may stay on its device."""
        is_automatic(method)
        (spins, values), evidence = read_fields(self.graph, fields), given_rows(self.graph, given, SPINS)
        couplings, betas = (
            self._read(weights) if asked is None else self._read_in_place(weights, asked),
            _read_betas(beta),
        )
        count = common_length(weights=couplings.floats, beta=betas, fields=values, given=evidence)
        both = couplings.extended(values)
        rows = Rows(both, betas if len(both.floats) == count else np.broadcast_to(betas, (count, 1)), cases=evidence)
        return Question(method, spins, evidence is not None), rows

    def _operands(self, framework: Framework, weights: Any, **options: Any) -> tuple[Question, list[Any]]:
        is_automatic(method := options.get("method", PFAFFIAN))
        spins, fields = field_operands(framework, self.graph, options["fields"])
        beta = framework.array(1.0 if options["beta"] is None else options["beta"])[..., None]
        given = given_operands(framework, self.graph, options["given"], SPINS)
        return Question(method, spins, given.shape[-1] > 0), [self._rows_in(framework, weights), fields, beta, given]

    def _new_host(self, question: Question) -> RowFunction:
        if question.method == WICK_ESTIMATE:
            return WickEstimate(self.graph, question)
        if question == Question():
            return self._function(self._reduction)
        route = (
            None if question.has_evidence else Conditioned(self.graph, question.field_spins).way(question.method).route
        )
        return self._function(route) if isinstance(route, HighTemperature) else SpinLogZ(self.graph, question)

    def _approximate_log_z(self, framework: Framework, weights: Any, **options: Any) -> Any:
        question, parts = self._operands(framework, weights, **options)
        return self._value(framework, question._replace(method=WICK_ESTIMATE), parts)

    def _product_host(self, question: Question, products: Ints) -> RowFunction:
        if not question.has_evidence:  # so that a refusal comes now, and not from a compiled program
            Conditioned(self.graph, question.field_spins).way(question.method)
        return ProductFunction(self.graph, question, products)

    def _for_the_sweep(self, rows: Any, options: dict[str, Any]) -> tuple[Part, Any]:
        """The JAX sweep alone needs one topology. Returns the model with its signs, and a way to call a function."""
        question, (*parts, given) = self._operands(framework := self._jax(), rows, **options)
        if given.ndim != 1 or framework.is_traced(given):
            raise WickgraphError(
                "invalid_evidence", "given: the unchecked sweep takes one concrete row. Use the checked."
            )
        width = self.weight_count + len(question.field_spins)
        part = part_of(self.graph, question, Rows(Rows.of(np.zeros(width)).weights, cases=given[None]))

        def call(function: Any) -> Any:
            def at_point(*own: Any) -> Any:
                weights, beta, _ = joined(framework, *own)
                return function(
                    weights * beta * framework.xp.broadcast_to(part.signs[0], weights.shape).astype(beta.dtype)
                )

            return framework.together(at_point, *parts, NO_COLUMNS)

        return part, call

    def _estimated(self, rows: Any, twins: bool, options: dict[str, Any]) -> Estimate:
        part, call = self._for_the_sweep(rows, options)
        reduction = part.model.on_surface.for_batches if part.model.fixed_spins else self._reduction
        return call(lambda point: self._estimate(reduction, point, twins))  # type: ignore[no-any-return]

    def _correlated(self, rows: Any, products: Ints, checked: bool, options: dict[str, Any]) -> Any:
        from wickgraph.models.ising.jax_functions import ratio_for

        question, parts = self._operands(framework := self._jax(), rows, **options)
        if checked and not any(map(framework.xp.iscomplexobj, parts)):
            function = self._product_host(question, products)
            return framework.together(
                lambda *own: means_of_products(framework, function, len(products), joined(framework, *own)), *parts
            )
        part, call = self._for_the_sweep(rows, options)
        ratio = ratio_for(part.model.on_surface, *in_model(part.model, products))

        def means(point: Any) -> Any:
            values, error = ratio(point[..., None, :], np.arange(len(products), dtype=np.int32)[:, None], checked)
            signs = np.broadcast_to(part.spin_signs[0, products].prod(axis=1), values.shape).astype(values.dtype)
            return (framework.xp.where(error < 1e-7, values, np.nan) if checked else values) * signs

        return call(means)

    def _draw(self, question: Question, rows: Rows, count: int, seeds: Sequence[int | None], batched: bool) -> Array:
        def draw(part: Part) -> Array:
            rngs = [np.random.default_rng(seeds[place]) for place in np.arange(len(rows))[part.places]]
            return draw_spins(part, question.method, count, rngs, batched)

        return in_parts(self.graph, question, with_evidence(self.graph, question, rows, rows.cases), draw)

    def _lowest(self, question: Question, rows: Rows, twisted: bool) -> Lowest:
        seams = np.pad(seams_of(self.graph), ((1, 0), (0, 0))) if twisted else np.zeros((1, 0), bool)
        own = with_evidence(self.graph, question, rows, rows.cases)
        return in_parts(self.graph, question, own, lambda part: lowest_spins(part, question.method, seams))

    def _terms(self, question: Question) -> Ints:
        return np.array(Conditioned(self.graph, question.field_spins).terms)

    def _statistics(self, framework: Framework, question: Question, states: Any) -> tuple[Any, Any]:
        first, second = self._terms(question).T
        spins = framework.xp.concatenate([states, framework.xp.ones_like(states[..., :1])], axis=-1)
        return spins[..., first] * spins[..., second], (abs(states) == 1).all(axis=-1)

    def _means_of(self, distribution: Distribution, products: Ints, own_means: Any = None) -> Any:
        framework, question = distribution._framework, distribution._question

        def of_others(others: Ints) -> Any:
            return means_of_products(
                framework, self._product_host(question, others), len(others), distribution._operands
            )

        def of_terms() -> Any:
            return distribution._log_z_and_means()[1] if own_means is None else own_means

        return means_beside(self._terms(question), products, of_terms, of_others, framework.xp)

    def _means(self, distribution: Distribution, pairs: Any) -> Any:
        if pairs is None and not (distribution._question.field_spins or distribution._question.has_evidence):
            return 0 * distribution._operands.beta[..., np.zeros(self.graph.vertex_count, np.int64)]  # by symmetry
        return self._means_of(
            distribution, single_spins(self.graph) if pairs is None else read_products(self.graph, pairs)
        )

    def _has_states_of(self, other: Any) -> bool:
        return isinstance(other, SpinStates) and other.graph.vertices == self.graph.vertices

    def _means_for(self, distribution: Distribution, own_means: Any, other: Distribution) -> tuple[Any, Any]:
        own, theirs = distribution._framework.broadcast([evidence_of(each) for each in (distribution, other)])
        means = self._means_of(distribution, other._model._terms(other._question), own_means)
        return means, ((theirs != SPINS.free) & (theirs != own)).any(axis=-1)
