"""What the models have in common whose terms are states: evidence, samples, best states and distributions."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import Operands
from wickgraph.models.asking import Question
from wickgraph.models.distribution import Distribution, register_distribution
from wickgraph.models.evidence import Coding
from wickgraph.models.lowest import Lowest
from wickgraph.models.model import Model, register_with_jax
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError


class StateModel(Model):
    _coding: Coding
    _has_a_weight_for_each_edge = True

    @property
    def weight_count(self) -> int:
        return self.graph.edge_count

    @abstractmethod
    def _pose(self, weights: Any, beta: Any, fields: Any, given: Any, method: str) -> tuple[Question, Rows]:
        """Read a caller's concrete arguments."""

    @abstractmethod
    def _operands(self, framework: Framework, weights: Any, **options: Any) -> tuple[Question, list[Any]]:
        """The same for a framework: the weights, the fields, beta and the evidence, each [..., column]."""

    @abstractmethod
    def _draw(self, question: Question, rows: Rows, count: int, seeds: Sequence[int | None], batched: bool) -> Array:
        """[row, sample, spin or edge]."""

    @abstractmethod
    def _lowest(self, question: Question, rows: Rows, twisted: bool) -> Lowest: ...

    @abstractmethod
    def _statistics(self, framework: Framework, question: Question, states: Any) -> tuple[Any, Any]:
        """[..., weight] what each weight is multiplied by in these states, and [...] whether they are states."""

    @abstractmethod
    def _means(self, distribution: Distribution, pairs: Any) -> Any:
        """Of the products of spins, or with None of each spin or edge."""

    @abstractmethod
    def _has_states_of(self, other: Any) -> bool: ...

    @abstractmethod
    def _means_for(self, distribution: Distribution, own_means: Any, other: Distribution) -> tuple[Any, Any]:
        """The means of another distribution's statistics, and whether its evidence forbids any of these states."""

    def _checked_log_z(self, framework: Framework, weights: Any, **options: Any) -> Any:
        return self._value(framework, *self._operands(framework, weights, **options))

    def _value(self, framework: Framework, question: Question, parts: list[Any]) -> Any:
        function = self._host(question)
        return framework.together(lambda *own: framework.checked(function, joined(framework, *own))[0], *parts)

    def _distribution_in(self, framework: Framework, weights: Any, **options: Any) -> Distribution:
        question, parts = self._operands(framework, weights, **options)
        operands = framework.together(lambda *own: joined(framework, *own), *parts)
        if "complex" in str(operands.weights.dtype):
            raise WickgraphError("invalid_weights", "weights: a distribution needs real numbers. Use log_z for others.")
        return Distribution._of((framework, self, question), operands)

    def _jax(self) -> Framework:
        from wickgraph.autodiff.jax_framework import JAX

        register_with_jax(type(self))
        register_distribution()
        return JAX


def joined(framework: Framework, weights: Any, fields: Any, beta: Any, given: Any) -> Operands:
    return Operands(framework.xp.concatenate([weights, fields], axis=-1), beta, given)


def posed(
    model: object, work: str, weights: Any, beta: Any, fields: Any, given: Any, method: str, batched: bool
) -> tuple[Question, Rows]:
    """For an operation on the states of real rows."""
    if not isinstance(model, StateModel):
        raise WickgraphError("unsupported_model", f"{work} is for Ising and dimer models, not {type(model).__name__}.")
    question, rows = model._pose(weights, beta, fields, given, method)
    if rows.is_complex or not np.isfinite(rows.weights.floats).all():
        raise WickgraphError("invalid_weights", "weights: give real numbers within float64's range, and a real beta.")
    if len(rows) != 1 and not batched:
        message = f"weights: {work} got {len(rows)} rows of weights, beta, fields or evidence. Give a single row"
        raise WickgraphError("invalid_weights", message + ("." if work == "fit" else ", or batched=True."))
    return question, rows
