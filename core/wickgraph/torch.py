"""The checked ln|Z| and distributions for PyTorch, with first and second derivatives. It needs the `torch` extra."""

from dataclasses import replace
from typing import Any, ClassVar

import torch

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.autodiff.torch_functions import Torch
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike
from wickgraph.models.asking import USUAL_METHOD, Accuracy
from wickgraph.models.distribution import quantities
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.many_graphs import ManyGraphs, log_z_of_graphs
from wickgraph.models.model import Model
from wickgraph.models.problem import host_of
from wickgraph.models.traced import Parts, TracedProblem, pose_traced
from wickgraph.runtime.isolation import isolated

__all__ = ["approximate_log_z", "distribution", "log_z", "log_z_many"]

_TORCH = Torch()


class _Distribution(torch.distributions.Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = torch.distributions.constraints.independent(torch.distributions.constraints.real, 1)

    def __init__(self, problem: TracedProblem) -> None:
        self.__problem__ = problem
        event = torch.Size([problem.host.states.space.axis.count])
        super().__init__(problem.parts.weights.shape[:-1], event, validate_args=False)

    @property
    @isolated
    def log_z(self) -> Any:
        return self.__problem__.log_z()

    @property
    @isolated
    def mean(self) -> Any:
        return quantities.mean(self.__problem__)

    @property
    @isolated
    def variance(self) -> Any:
        return quantities.variance(self.__problem__)

    @property
    @isolated
    def mode(self) -> Any:
        return quantities.mode(self.__problem__)

    @isolated
    def correlations(self, pairs: PairsLike) -> Any:
        return quantities.correlations(self.__problem__, pairs)

    @isolated
    def log_prob(self, value: Any) -> Any:
        return quantities.log_prob(self.__problem__, value)

    @isolated
    def sample(self, sample_shape: Any = ()) -> Any:
        return quantities.sample(self.__problem__, torch.default_generator, sample_shape)

    @isolated
    def entropy(self) -> Any:
        return quantities.entropy(self.__problem__)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Distribution":
        parts = (None if part is None else part.expand(*batch_shape, part.shape[-1]) for part in self.__problem__.parts)
        return _Distribution(replace(self.__problem__, parts=Parts(*parts)))


@torch.distributions.register_kl(_Distribution, _Distribution)  # type: ignore[untyped-decorator]
@isolated
def _divergence(first: _Distribution, second: _Distribution) -> Any:
    return quantities.divergence(first.__problem__, second.__problem__)


@isolated
def log_z(
    model: Model,
    weights: NumbersLike,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    method: str = USUAL_METHOD,
    given: GivenLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    atol: float = 0.0,
) -> torch.Tensor:
    """Compute ln|Z| as accurately as `evaluate` does, for autograd, `torch.func` and `torch.vmap`.

    Args:
        model: Any model, also one of a client.
        weights: [..., weight].
        beta: The inverse temperature of a model that has one, once or [...]. It may have a gradient.
        fields: As in `Ising.log_z` or `Potts.log_z`. They may have a gradient.
        method, given, tolerance, atol: As in the model's `evaluate`.

    Returns:
        [...] ln|Z|, which is NaN for a row that cannot be settled.

    >>> import torch
    >>> couplings = torch.tensor([0.5], requires_grad=True)
    >>> wg.torch.log_z(wg.Ising([(0, 1)]), couplings).backward()
    >>> couplings.grad
    tensor([0.4621])
    """
    options = {"beta": beta, "fields": fields, "given": given}
    return pose_traced(
        _TORCH, host_of(model), weights, method=method, accuracy=Accuracy(tolerance, atol), **options
    ).log_z()


@isolated
def log_z_many(
    edges: NumbersLike,
    weights: NumbersLike,
    fields: NumbersLike | None = None,
    *,
    vertex_counts: NumbersLike,
    method: str = USUAL_METHOD,
) -> torch.Tensor:
    """Compute ln Z of Ising models on many graphs, for autograd.

    Args:
        edges, weights, fields, vertex_counts, method: As in `wickgraph.log_z_many`.

    Returns:
        [graph] ln Z.

    >>> import torch
    >>> wg.torch.log_z_many(torch.tensor([[[0, 1]], [[-1, -1]]]), torch.zeros(2, 1), vertex_counts=[2, 1]).exp()
    tensor([4., 2.])
    """
    return log_z_of_graphs(_TORCH, ManyGraphs(method), edges, weights, fields, vertex_counts)


@isolated
def distribution(
    model: Model,
    weights: NumbersLike | None = None,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    method: str = USUAL_METHOD,
    given: GivenLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    atol: float = 0.0,
) -> torch.distributions.Distribution:
    """Make a model's distribution for PyTorch.

    Args:
        model, weights, beta, fields, method, given, tolerance, atol: As in `log_z`.

    Returns:
        A distribution with `log_prob`, `sample`, `mean`, `variance`, `mode` and `entropy`, which works with
        `torch.distributions.kl_divergence`. It also has `log_z` and `correlations`, as `Distribution` does.

    >>> import torch
    >>> wg.torch.distribution(wg.Ising([(0, 1)]), torch.tensor([0.5]), given={0: 1}).mean
    tensor([1.0000, 0.4621])
    """
    host = host_of(model, "distribution")
    options = {"beta": beta, "fields": fields, "given": given}
    problem = pose_traced(_TORCH, host, weights, method=method, accuracy=Accuracy(tolerance, atol), **options)
    return _Distribution(quantities.as_distribution(problem))


@isolated
def approximate_log_z(
    model: Model,
    weights: NumbersLike,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    given: GivenLike | None = None,
) -> torch.Tensor:
    """Estimate ln Z of an Ising model with any fields, for autograd.

    Args:
        model: An Ising model, also one of a client.
        weights, beta, fields, given: As in `Ising.approximate_log_z`.

    Returns:
        [...], with first derivatives.

    >>> import torch
    >>> wg.torch.approximate_log_z(wg.Ising([(0, 1)]), torch.ones(1), fields=torch.full([2], 0.5))
    tensor(2.2110)
    """
    problem = pose_traced(_TORCH, host_of(model, "approximate_log_z"), weights, beta=beta, fields=fields, given=given)
    return problem.asking(method=WICK_ESTIMATE).log_z()
