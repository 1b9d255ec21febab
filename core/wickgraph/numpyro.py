"""A model's distribution for NumPyro, as a site of a model or of a guide. It needs the `numpyro` extra."""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from numpyro import distributions

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.models.asking import USUAL_METHOD, Accuracy
from wickgraph.models.distribution import quantities
from wickgraph.models.distribution.in_jax import Distribution, jax_distribution
from wickgraph.models.model import Model, in_jax
from wickgraph.models.problem import host_of
from wickgraph.models.traced import Parts
from wickgraph.runtime.isolation import isolated

__all__ = ["distribution"]


class _Distribution(distributions.Distribution):  # type: ignore[misc]
    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = False  # NumPyro would take a distribution without declared parameters to have it
    pytree_data_fields = ("own",)

    def __init__(self, own: Distribution) -> None:
        self.own = own
        problem = own.__problem__
        super().__init__(problem.parts.weights.shape[:-1], (problem.host.states.space.axis.count,))

    @property
    def support(self) -> Any:
        """It is discrete, so that NumPyro does not take the site for one that it may move by gradients."""
        low, *_, high = self.own.__problem__.host.states.space.values
        return distributions.constraints.independent(distributions.constraints.integer_interval(low, high), 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.own.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Any:
        return self.own.log_prob(value)

    def entropy(self) -> Any:
        return self.own.entropy()

    def correlations(self, pairs: PairsLike) -> Any:
        return self.own.correlations(pairs)

    def expand(self, batch_shape: tuple[int, ...]) -> "_Distribution":
        problem = self.own.__problem__
        parts = (
            part if part is None else jnp.broadcast_to(part, (*batch_shape, part.shape[-1])) for part in problem.parts
        )
        return _Distribution(jax_distribution(replace(problem, parts=Parts(*parts))))

    @property
    def log_z(self) -> Any:
        return self.own.log_z

    @property
    def mean(self) -> Any:
        return self.own.mean()

    @property
    def variance(self) -> Any:
        return quantities.variance(self.own.__problem__)

    @property
    def mode(self) -> Any:
        return self.own.mode()


@distributions.kl_divergence.register(_Distribution, _Distribution)  # type: ignore[untyped-decorator]
def _divergence(first: _Distribution, second: _Distribution) -> Any:
    return first.own.kl(second.own)


@isolated
def distribution(
    model: Model,
    weights: WeightsLike | None = None,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    method: str = USUAL_METHOD,
    given: GivenLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    atol: float = 0.0,
) -> distributions.Distribution:
    """Make a model's distribution for `numpyro.sample`.

    Its states are discrete, so no gradient passes through a sample. Train a guide with `TraceGraph_ELBO`, which uses
    the score function. `Trace_ELBO` would silently get a wrong gradient.

    Args:
        model: A model, also one of a client.
        weights, beta, fields, method, given, tolerance, atol: As in the model's own `distribution`.

    Returns:
        A NumPyro distribution with `sample`, `log_prob`, `mean`, `variance`, `mode` and `entropy`, which works with
        `kl_divergence`. It also has `log_z` and `correlations`, as `Distribution` does.

    >>> import numpyro
    >>> pair = wg.numpyro.distribution(wg.Ising([(0, 1)]), np.array([20.0]), given={0: -1})
    >>> print(numpyro.sample("spins", pair, rng_key=jax.random.key(0)))
    [-1. -1.]
    """
    host_of(model, "distribution")
    options = {"beta": beta, "fields": fields, "given": given}
    problem = in_jax(model, weights, method=method, accuracy=Accuracy(tolerance, atol), **options)
    return _Distribution(jax_distribution(problem))
