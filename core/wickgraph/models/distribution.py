"""A model with its weights as a probability distribution. It is a thin layer over the checked functions.

A state has the probability exp(point . statistics) / Z, where the point is beta times the couplings and fields, or the
dimers' log-weights. The gradient of ln Z by the point is the mean of the statistics.
"""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import Operands
from wickgraph.inputs.types import NumbersLike, PairsLike
from wickgraph.models.asking import Question
from wickgraph.runtime.errors import WickgraphError

if TYPE_CHECKING:
    import jax


class Distribution:
    """What a model's `distribution` returns. It is a JAX pytree, and `...` stands for the leading axes of its weights.

    States are floats: [vertex] spins of +-1, or for dimers [edge] of 0 or 1. All but `sample` and `mode` can be
    differentiated.

    >>> pair = wg.Ising([(0, 1)]).distribution(np.log([3.0]) / 2)
    >>> print(np.exp(pair.log_prob(np.array([[1, 1], [1, -1]]))))
    [0.375 0.125]
    """

    _framework: Framework
    _model: Any
    _question: Question
    _operands: Operands

    @classmethod
    def _of(cls, context: tuple[Framework, Any, Question], operands: Any) -> Distribution:
        distribution = cls()
        distribution._framework, distribution._model, distribution._question = context
        distribution._operands = Operands(*operands)
        return distribution

    def __repr__(self) -> str:
        return f"Distribution({self._model}, batch {tuple(getattr(self._operands.weights, 'shape', ()))[:-1]})"

    @property
    def _point(self) -> Any:
        weights, beta, _ = self._operands
        return weights * beta if beta.shape[-1] else weights

    def _log_z_and_means(self, gradient: bool = True) -> tuple[Any, Any]:
        return self._framework.checked(self._model._host(self._question), self._operands, gradient)

    def _dot(self, statistics: Any) -> Any:
        point, statistics = self._framework.broadcast([self._point, statistics])
        return (point * statistics).sum(axis=-1)

    def _is_against_evidence(self, states: Any) -> Any:
        if not self._question.has_evidence:
            return (states != states).any(axis=-1)
        states, given = self._framework.broadcast([states, self._operands.cases])
        return ((given != self._model._coding.free) & (given != states)).any(axis=-1)

    @property
    def log_z(self) -> jax.Array:
        """[...] ln Z, over the states that agree with the evidence."""
        return self._log_z_and_means(gradient=False)[0]  # type: ignore[no-any-return]

    def log_prob(self, states: NumbersLike) -> jax.Array:
        """Compute the logarithm of the probability of states.

        Args:
            states: [..., vertex or edge]. Their leading axes broadcast against the distribution's.

        Returns:
            [...], which is -inf for what is no state, or is against the evidence.

        >>> print(wg.Dimer([(0, 1), (0, 1)]).distribution().log_prob(np.array([[1, 0], [1, 1]])))
        [-0.6931    -inf]
        """
        framework, model = self._framework, self._model
        given = framework.array(states, self._operands.weights)
        if tuple(given.shape[-1:]) != (count := model._coding.count(model.graph),):
            message = f"states: expected {count} values on the last axis, got the shape {tuple(given.shape)}."
            raise WickgraphError("invalid_data", f"{message} Give one for each {model._coding.item}.")
        statistics, is_state = model._statistics(framework, self._question, given)
        is_allowed = framework.xp.broadcast_to(is_state, (dot := self._dot(statistics)).shape)
        is_allowed = is_allowed & ~framework.xp.broadcast_to(self._is_against_evidence(given), dot.shape)
        logs = dot - framework.xp.broadcast_to(self.log_z, dot.shape)
        return framework.xp.where(is_allowed, logs, -math.inf)  # type: ignore[no-any-return]

    def sample(self, key: jax.Array, shape: tuple[int, ...] | int = ()) -> jax.Array:
        """Draw exact, independent samples.

        Args:
            key: A key of `jax.random`.
            shape: How many to draw from each distribution of the batch.

        Returns:
            [*shape, ..., vertex or edge]. Under `jit`, a row that has no state gives NaN and a warning.

        >>> wg.Ising([(0, 1)]).distribution(np.ones((3, 1))).sample(jax.random.key(0), (5,)).shape
        (5, 3, 2)
        """
        axes, model = (shape,) if isinstance(shape, int) else tuple(shape), self._model
        count, width = math.prod(axes), model._coding.count(model.graph)
        states = self._framework.states(
            lambda rows, seeds: model._draw(self._question, rows, count, seeds, True),
            self._operands,
            key,
            (count, width),
        )
        states = self._framework.xp.moveaxis(states, -2, 0)
        return states.reshape((*axes, *states.shape[1:]))  # type: ignore[no-any-return]

    def mean(self) -> jax.Array:
        """Compute the mean of each spin, or the probability of each dimer.

        Returns:
            [..., vertex or edge].

        >>> print(wg.Ising([(0, 1)]).distribution(np.array([0.5]), given={0: -1}).mean())
        [-1.     -0.4621]
        """
        return self._model._means(self, None)  # type: ignore[no-any-return]

    def correlations(self, pairs: PairsLike) -> jax.Array:
        """Compute the means of products of an Ising model's spins.

        Args:
            pairs: Lists of vertex labels. Those that are edges of the graph cost one gradient together.

        Returns:
            [..., pair].

        >>> print(wg.Ising([(0, 1), (1, 2)]).distribution(np.ones(2)).correlations([(0, 1), (0, 2)]))
        [0.7616 0.58  ]
        """
        return self._model._means(self, pairs)  # type: ignore[no-any-return]

    def mode(self) -> jax.Array:
        """Find a most probable state, as `ground_state` does.

        Returns:
            [..., vertex or edge].

        >>> print(wg.Dimer([(0, 1), (0, 1)]).distribution(np.array([2.0, 3])).mode())
        [0. 1.]
        """
        shape = 1, self._model._coding.count(self._model.graph)
        states = self._framework.states(
            lambda rows, _: self._model._lowest(self._question, rows, False).states, self._operands, None, shape
        )
        return states[..., 0, :]  # type: ignore[no-any-return]

    def entropy(self) -> jax.Array:
        """Compute the entropy in nats. Its error is absolute; `thermodynamics` also has the digits of a tiny one.

        Returns:
            [...].

        >>> print(f"{np.exp(wg.Ising([(0, 1)]).distribution(np.zeros(1)).entropy()):.4f}")
        4.0000
        """
        log_z, means = self._log_z_and_means()
        return log_z - self._dot(means)  # type: ignore[no-any-return]

    def kl(self, other: Distribution) -> jax.Array:
        """Compute the Kullback-Leibler divergence, which is the mean of ln(this / other) over this distribution.

        Args:
            other: A distribution over the same states. An Ising model's edges and fields may be others.

        Returns:
            [...], which is infinite if the other's evidence forbids some of this one's states.

        >>> pair = wg.Ising([(0, 1)])
        >>> print(f"{pair.distribution(np.zeros(1)).kl(pair.distribution(np.ones(1))):.4f}")  # ln cosh 1
        0.4338
        """
        xp, (log_z, means) = self._framework.xp, self._log_z_and_means()
        if not isinstance(other, Distribution) or not self._model._has_states_of(other._model):
            raise WickgraphError(
                "invalid_data", "other: its states are not this model's. Give the same spins, or the same dimer edges."
            )
        theirs, is_forbidden = self._model._means_for(self, means, other)
        parts = other._dot(theirs), self._dot(means) - log_z, other.log_z, is_forbidden
        cross, own, other_log_z, is_forbidden = self._framework.broadcast([each[..., None] for each in parts])
        return xp.where(is_forbidden, math.inf, own - cross + other_log_z)[..., 0]  # type: ignore[no-any-return]


@cache
def register_distribution() -> None:
    import jax

    jax.tree_util.register_pytree_node(
        Distribution, lambda each: (each._operands, (each._framework, each._model, each._question)), Distribution._of
    )


def evidence_of(distribution: Distribution) -> Any:
    """[..., vertex or edge], also if it has none."""
    if distribution._question.has_evidence:
        return distribution._operands.cases
    model = distribution._model
    return distribution._framework.array(
        np.full(model._coding.count(model.graph), model._coding.free), distribution._point
    )
