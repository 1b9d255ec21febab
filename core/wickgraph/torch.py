"""The checked ln|Z| for PyTorch, with first and second derivatives. It needs the `torch` extra."""

from typing import Any

import numpy as np
import torch

from wickgraph.accuracy.functions import RowFunction, hessian_product, value_and_gradient
from wickgraph.models.ising.model import Ising
from wickgraph.models.model import Model
from wickgraph.runtime.errors import WickgraphError

__all__ = ["log_z"]


def _array(tensor: torch.Tensor) -> Any:
    return tensor.detach().resolve_conj().cpu().numpy()


def _tensor(array: Any, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(np.asarray(array)).to(like.device)


class _HessianTimes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: RowFunction, rows: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
        if rows.is_complex() or not function.has_hessian:
            raise WickgraphError("unsupported_output", "Second derivatives need real weights and no tables. Use JAX.")
        context.function, context.rows = function, rows.detach()
        return _tensor(hessian_product(function, _array(rows), _array(vectors)), rows)

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        """The Hessian is symmetric. Third derivatives are not offered, and are NaN."""
        return None, cotangent * torch.nan, _HessianTimes.apply(context.function, context.rows, cotangent)


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: RowFunction, rows: torch.Tensor, known: torch.Tensor) -> torch.Tensor:
        context.function = function
        context.save_for_backward(rows)
        return known.clone()

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        return None, _HessianTimes.apply(context.function, *context.saved_tensors, cotangent), None


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: RowFunction, rows: torch.Tensor) -> torch.Tensor:
        value, gradient = value_and_gradient(function, _array(rows), context.needs_input_grad[1])
        context.function = function
        context.save_for_backward(rows, _tensor(gradient, rows))
        return _tensor(value, rows)

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        """PyTorch descends along the conjugate of a complex derivative."""
        return None, cotangent[..., None] * _Gradient.apply(context.function, *context.saved_tensors).conj()


def log_z(model: Model, weights: torch.Tensor, beta: Any = None, fields: Any = None) -> torch.Tensor:
    """As `model.log_z`: [..., weight] in and [...] out. `beta` may have a gradient, and `fields` may not."""
    rows = torch.as_tensor(weights)
    is_whole = not (rows.is_floating_point() or rows.is_complex())
    rows = rows.to(torch.promote_types(rows.dtype, torch.float64 if is_whole else torch.float32))
    if rows.shape[-1:] != (model.weight_count,):
        raise WickgraphError(
            "wrong_weight_count",
            f"weights: expected {model.weight_count} numbers on the last axis, got the shape {tuple(rows.shape)}. "
            f"Give {model._layout}.",
        )
    if not isinstance(model, Ising):
        if beta is not None or fields is not None:
            raise WickgraphError("unsupported_model", "beta and fields are for Ising models. Leave them out.")
        return _Value.apply(model._kept_function, rows)
    if getattr(fields, "requires_grad", False):
        raise WickgraphError(
            "invalid_weights", "fields: they cannot have a gradient. Add a vertex that is joined to those spins."
        )
    reduction, apex = model._with_fields(fields)
    further = (apex[0] if len(apex) == 1 else apex, 1.0 if beta is None else beta)
    apex_part, betas = (torch.as_tensor(each, dtype=rows.dtype, device=rows.device) for each in further)
    parts = [rows, apex_part, betas[..., None]]
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    joined = torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], dim=-1)
    return _Value.apply(model._function(reduction), joined)
