"""The checked ln|Z| and distributions for PyTorch, with first and second derivatives. It needs the `torch` extra."""

from typing import Any, ClassVar

import torch

from wickgraph.autodiff.row_function import Operands
from wickgraph.autodiff.torch_functions import Torch
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike
from wickgraph.models.asking import Question
from wickgraph.models.distribution import Distribution
from wickgraph.models.model import Model
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.errors import WickgraphError

__all__ = ["approximate_log_z", "distribution", "log_z"]

_TORCH = Torch()


class _Distribution(torch.distributions.Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = torch.distributions.constraints.dependent(is_discrete=True, event_dim=1)

    def __init__(self, inner: Distribution) -> None:
        self._inner = inner
        event = torch.Size([inner._model._coding.count(inner._model.graph)])
        super().__init__(inner._operands.weights.shape[:-1], event, validate_args=False)

    @property
    def log_z(self) -> Any:
        return self._inner.log_z

    @property
    def mean(self) -> Any:
        return self._inner.mean()

    @property
    def variance(self) -> Any:
        (low, high), mean = self._inner._model._coding.values, self.mean
        return (high - mean) * (mean - low)

    @property
    def mode(self) -> Any:
        return self._inner.mode()

    def correlations(self, pairs: PairsLike) -> Any:
        return self._inner.correlations(pairs)

    def log_prob(self, value: Any) -> Any:
        return self._inner.log_prob(value)

    def sample(self, sample_shape: Any = ()) -> Any:
        key: Any = True  # PyTorch has one generator for all
        return self._inner.sample(key, sample_shape)

    def entropy(self) -> Any:
        return self._inner.entropy()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Distribution":
        inner = self._inner
        operands = [each.expand(*batch_shape, each.shape[-1]) for each in inner._operands]
        return _Distribution(Distribution._of((_TORCH, inner._model, inner._question), operands))


torch.distributions.register_kl(_Distribution, _Distribution)(lambda first, second: first._inner.kl(second._inner))


def log_z(
    model: Model,
    weights: NumbersLike,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    method: str = PFAFFIAN,
    given: GivenLike | None = None,
) -> torch.Tensor:
    """Compute ln|Z| as accurately as `evaluate` does, for autograd, `torch.func` and `torch.vmap`.

    Args:
        model: Any model, also one of a client.
        weights: [..., weight].
        beta: An Ising model's inverse temperature, once or [...]. It may have a gradient.
        fields: An Ising model's, as in `Ising.log_z`. They may have a gradient.
        method, given: As in the model's `evaluate`.

    Returns:
        [...] ln|Z|, which is NaN for a row that cannot be settled.

    >>> import torch
    >>> couplings = torch.tensor([0.5], requires_grad=True)
    >>> wg.torch.log_z(wg.Ising([(0, 1)]), couplings).backward()
    >>> couplings.grad
    tensor([0.4621])
    """
    own: Any = getattr(model, "_local", model)
    if hasattr(own, "distribution"):
        return own._checked_log_z(_TORCH, weights, beta=beta, fields=fields, method=method, given=given)
    if not (beta is None and fields is None and given is None):
        raise WickgraphError("unsupported_model", "beta, fields and given are not for this model. Leave them out.")
    rows = own._rows_in(_TORCH, weights)
    return _TORCH.checked(own._host(Question(method)), Operands(rows, rows[..., :0], rows[..., :0]))[0]


def distribution(
    model: Model,
    weights: NumbersLike | None = None,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    *,
    method: str = PFAFFIAN,
    given: GivenLike | None = None,
) -> torch.distributions.Distribution:
    """Make an Ising or dimer model's distribution for PyTorch.

    Args:
        model, weights, beta, fields, method, given: As in `log_z`.

    Returns:
        A distribution with `log_prob`, `sample`, `mean`, `variance`, `mode` and `entropy`, which works with
        `torch.distributions.kl_divergence`. It also has `log_z` and `correlations`, as `Distribution` does.

    >>> import torch
    >>> wg.torch.distribution(wg.Ising([(0, 1)]), torch.tensor([0.5]), given={0: 1}).mean
    tensor([1.0000, 0.4621])
    """
    own: Any = getattr(model, "_local", model)
    if not hasattr(own, "distribution"):
        raise WickgraphError("unsupported_model", "Only Ising and dimer models have a distribution. Use log_z.")
    return _Distribution(own._distribution_in(_TORCH, weights, beta=beta, fields=fields, method=method, given=given))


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
    if not hasattr(own := getattr(model, "_local", model), "_approximate_log_z"):
        raise WickgraphError(
            "unsupported_model", "approximate_log_z is for Ising models. Use `approximate` for tables."
        )
    return own._approximate_log_z(_TORCH, weights, beta=beta, fields=fields, given=given)
