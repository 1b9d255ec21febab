"""The public distribution, which is a JAX pytree."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from wickgraph.autodiff.framework import Framework
from wickgraph.inputs.types import NumbersLike, PairsLike
from wickgraph.models.asking import Question
from wickgraph.models.distribution import quantities
from wickgraph.models.problem import Host
from wickgraph.models.traced import Parts, TracedProblem

if TYPE_CHECKING:
    import jax


class Distribution:
    """What a model's `distribution` returns. It is a JAX pytree, and `...` stands for the leading axes of its weights.

    States are floats, with a value for each vertex or for each edge, as the model's class says. All but `sample` and
    `mode` can be differentiated, but `entropy` and `kl` have no finite slope by a weight of 0, and give 0 for it. For
    tables and Wick models their slopes take a contraction, as do those of the means of tables.

    `log_z` and the means are as accurate as in `evaluate`. `log_prob`, `entropy` and `kl` are differences, and however
    large their terms are, they are right to `atol`, or to 10,000 x `tolerance` times max(1, |value|).

    >>> pair = wg.Ising([(0, 1)]).distribution(np.log([3.0]) / 2)
    >>> print(np.exp(pair.log_prob(np.array([[1, 1], [1, -1]]))))
    [0.375 0.125]
    """

    __problem__: TracedProblem

    def __repr__(self) -> str:
        solver, weights = self.__problem__.host.solver, self.__problem__.parts.weights
        return f"Distribution({solver.name}, {solver.graph}, batch {tuple(getattr(weights, 'shape', ()))[:-1]})"

    @property
    def log_z(self) -> jax.Array:
        """[...] ln Z, over the states that agree with the evidence."""
        return self.__problem__.log_z()  # type: ignore[no-any-return]

    def log_prob(self, states: NumbersLike) -> jax.Array:
        """Compute the logarithm of the probability of states.

        Args:
            states: [..., vertex or edge]. Their leading axes broadcast against the distribution's. They may
                have labels, spins may be coded as 0 and 1, and a value that is masked or empty is summed over.

        Returns:
            [...], which is -inf for what is no state, or is against the evidence.

        >>> print(wg.Dimer([(0, 1), (0, 1)]).distribution().log_prob(np.array([[1, 0], [1, 1]])))
        [-0.6931    -inf]
        """
        return quantities.log_prob(self.__problem__, states)  # type: ignore[no-any-return]

    def sample(self, key: jax.Array, shape: tuple[int, ...] | int = ()) -> jax.Array:
        """Draw exact, independent samples. They are discrete, so the gradient through them is 0.

        For the gradient of a mean over samples, use the score function: that of `log_prob`, times each sample's value.

        Args:
            key: A key of `jax.random`.
            shape: How many to draw from each distribution of the batch.

        Returns:
            [*shape, ..., vertex or edge]. Under `jit`, a row that has no state gives NaN and a warning.

        >>> wg.Ising([(0, 1)]).distribution(np.ones((3, 1))).sample(jax.random.key(0), (5,)).shape
        (5, 3, 2)
        """
        return quantities.sample(self.__problem__, key, shape)  # type: ignore[no-any-return]

    def mean(self) -> jax.Array:
        """Compute the marginals, as in `evaluate`.

        Returns:
            [..., vertex or edge], with a further axis where a marginal is listed for each value.

        >>> print(wg.Ising([(0, 1)]).distribution(np.array([0.5]), given={0: -1}).mean())
        [-1.     -0.4621]
        """
        return quantities.mean(self.__problem__)  # type: ignore[no-any-return]

    def correlations(self, pairs: PairsLike) -> jax.Array:
        """Compute the means of products of spins, or for other models the probabilities that `evaluate` gives.

        Args:
            pairs: Lists of vertex labels or edge indices. Spins that share an edge cost one gradient together.
                In the plane, the gradient of a weighted sum of many others also takes only a few sweeps.

        Returns:
            [..., pair].

        >>> print(wg.Ising([(0, 1), (1, 2)]).distribution(np.ones(2)).correlations([(0, 1), (0, 2)]))
        [0.7616 0.58  ]
        """
        return quantities.correlations(self.__problem__, pairs)  # type: ignore[no-any-return]

    def mode(self) -> jax.Array:
        """Find a most probable state, as `ground_state` does.

        Returns:
            [..., vertex or edge].

        >>> print(wg.Dimer([(0, 1), (0, 1)]).distribution(np.array([2.0, 3])).mode())
        [0. 1.]
        """
        return quantities.mode(self.__problem__)  # type: ignore[no-any-return]

    def entropy(self) -> jax.Array:
        """Compute the entropy in nats. Its error is absolute; `thermodynamics` also has the digits of a tiny one.

        Returns:
            [...].

        >>> print(f"{np.exp(wg.Ising([(0, 1)]).distribution(np.zeros(1)).entropy()):.4f}")
        4.0000
        """
        return quantities.entropy(self.__problem__)  # type: ignore[no-any-return]

    def kl(self, other: Distribution) -> jax.Array:
        """Compute the Kullback-Leibler divergence, which is the mean of ln(this / other) over this distribution.

        Args:
            other: A distribution over the same states. An Ising model's edges and fields may be others.

        Returns:
            [...], which is infinite if the other gives no chance to some of this one's states.

        >>> pair = wg.Ising([(0, 1)])
        >>> print(f"{pair.distribution(np.zeros(1)).kl(pair.distribution(np.ones(1))):.4f}")  # ln cosh 1
        0.4338
        """
        return quantities.divergence(self.__problem__, getattr(other, "__problem__", None))  # type: ignore[no-any-return]


def _of(problem: TracedProblem) -> Distribution:
    distribution = Distribution()
    distribution.__problem__ = problem
    return distribution


@cache
def _register() -> None:
    import jax

    def flattened(distribution: Distribution) -> tuple[Parts, tuple[Framework, Host, Question]]:
        problem = distribution.__problem__
        return problem.parts, (problem.framework, problem.host, problem.question)

    def unflattened(context: tuple[Framework, Host, Question], parts: Iterable[Any]) -> Distribution:
        return _of(TracedProblem(*context, Parts(*parts)))

    jax.tree_util.register_pytree_node(Distribution, flattened, unflattened)


def jax_distribution(problem: TracedProblem) -> Distribution:
    _register()
    return _of(quantities.as_distribution(problem))
