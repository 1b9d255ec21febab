"""A checked function for PyTorch's autograd, `torch.func` and `torch.vmap`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from wickgraph.autodiff.framework import Framework, StateWork, require_width, states_on_host
from wickgraph.autodiff.row_function import Expansion, Operands, RowFunction, hessian_product, value_and_gradient
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError

_OF_OPERANDS = (None,) * len(Operands._fields)  # they have no derivatives


def _array(tensor: torch.Tensor) -> Array:
    """NumPy has no bfloat16, and no lazy conjugate or negative."""
    wide = tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))
    return np.asarray(wide.resolve_conj().resolve_neg().cpu().numpy())


def _operands(weights: torch.Tensor, beta: torch.Tensor, given: torch.Tensor, entry: torch.Tensor) -> Operands:
    whole = _array(entry.double()) if entry.shape[-1] else _array(entry)
    return Operands(_array(weights), _array(beta), _array(given), whole)


def _tensor(array: Any, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(np.asarray(array)).to(like.device)


class _RowWise(torch.autograd.Function):
    """Its arguments are the checked function, one of its own, the point and the operands, all as a batch."""

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
        def batch_first(argument: Any, axis: int | None) -> Any:
            if not isinstance(argument, torch.Tensor):
                return argument
            return argument.expand(info.batch_size, *argument.shape) if axis is None else argument.movedim(axis, 0)

        outputs = cls.apply(*map(batch_first, arguments, axes))
        return outputs, (0,) * len(outputs) if isinstance(outputs, tuple) else 0


class _Dots(_RowWise):
    """The real part of a . b + c . d + ... for the arguments a, b, c, d, ...

    Inside a `jvp`, PyTorch hides its own operations from any further forward mode, which would then see a derivative
    of 0. It does not hide a function like this one.
    """

    @staticmethod
    def forward(*factors: torch.Tensor) -> torch.Tensor:
        products = [(a * b).sum(-1) for a, b in zip(factors[::2], factors[1::2], strict=True)]
        total = sum(products[1:], products[0])
        return total.real.clone() if total.is_complex() else total

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.save_for_backward(*inputs)
        context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        factors = context.saved_tensors
        return tuple(cotangent[..., None] * factors[place ^ 1].conj() for place in range(len(factors)))

    @staticmethod
    def jvp(context: Any, *changes: torch.Tensor) -> torch.Tensor:
        factors = context.saved_tensors
        return _Dots.apply(*(each for place, change in enumerate(changes) for each in (change, factors[place ^ 1])))


def _by_whole_hessian(
    function: RowFunction, vectors: torch.Tensor, point: torch.Tensor, operands: Operands
) -> torch.Tensor:
    """For `vectorize=True`, whose vectors do not show their numbers. It is used to ask for the whole Hessian anyway."""
    count = point.shape[-1]
    units = np.eye(count, dtype=operands.point.dtype).reshape(count, *[1] * (point.ndim - 1), count)
    repeated = Operands(*(np.broadcast_to(each, (count, *each.shape)) for each in operands))
    hessian = hessian_product(function, repeated, np.broadcast_to(units, repeated.point.shape))
    return (vectors.unsqueeze(-2) @ _tensor(hessian, point).movedim(0, -2)).squeeze(-2)


class _HessianTimes(_RowWise):
    """The Hessian is symmetric. Third derivatives are NaN, unless the function has a formula for them."""

    @staticmethod
    def forward(
        function: RowFunction, vectors: torch.Tensor, point: torch.Tensor, *operands: torch.Tensor
    ) -> torch.Tensor:
        if point.is_complex() or not function.has_hessian:
            raise WickgraphError(
                "unsupported_output",
                "This function has no second derivatives here: they need real weights, and a model that offers hvp. "
                "Take differences of its gradient.",
            )
        try:
            directions = _array(vectors)
        except RuntimeError:
            return _by_whole_hessian(function, vectors, point, _operands(*operands))
        return _tensor(hessian_product(function, _operands(*operands), directions), point)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.function = inputs[0]
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor | None) -> Any:
        if cotangent is None:
            return None, None, None, *_OF_OPERANDS
        by_vectors = _HessianTimes.apply(context.function, cotangent, *context.saved_tensors[1:])
        return None, by_vectors, _third_derivative(context, cotangent), *_OF_OPERANDS

    @staticmethod
    def jvp(context: Any, _: None, of_vectors: torch.Tensor | None, of_point: torch.Tensor | None, *__: Any) -> Any:
        vectors, *place = context.saved_tensors
        change = None if of_vectors is None else _HessianTimes.apply(context.function, of_vectors, *place)
        if of_point is None:
            return change
        third = _third_derivative(context, of_point)
        return _LastForward.apply(third if change is None else third + change, vectors, place[0], of_point)


def _third_derivative(context: Any, along: torch.Tensor) -> Any:
    vectors, point, *operands = context.saved_tensors
    at = Expansion(torch, _HessianTimes.apply, point, Operands(*operands))
    formula = context.function.third_derivative(at, vectors, along)
    return along * torch.nan if formula is None else formula


class _LastForward(_RowWise):
    """Its first argument, made from the others inside a `jvp`. A further forward mode gets NaN, and not a silent 0."""

    @staticmethod
    def forward(values: torch.Tensor, *_: torch.Tensor) -> torch.Tensor:
        return values.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.save_for_forward(output)

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        return cotangent, None, None, None

    @staticmethod
    def jvp(context: Any, *_: torch.Tensor) -> Any:
        return context.saved_tensors[0] * torch.nan


class _Gradient(_RowWise):
    """`known` is the gradient if it came with the value, and has no columns otherwise."""

    @staticmethod
    def forward(
        function: RowFunction, known: torch.Tensor, point: torch.Tensor, *operands: torch.Tensor
    ) -> torch.Tensor:
        if known.shape == point.shape:
            return known.clone()
        return _tensor(value_and_gradient(function, _operands(*operands), True)[1], point)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.function = inputs[0]
        context.save_for_backward(*inputs[2:])
        context.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> Any:
        return None, None, _HessianTimes.apply(context.function, cotangent, *context.saved_tensors), *_OF_OPERANDS

    @staticmethod
    def jvp(context: Any, _: None, __: Any, change: torch.Tensor, *___: Any) -> torch.Tensor:
        return _HessianTimes.apply(context.function, change, *context.saved_tensors)


class _Value(_RowWise):
    @staticmethod
    def forward(
        function: RowFunction, has_gradient: bool, point: torch.Tensor, *operands: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        return tuple(_tensor(each, point) for each in value_and_gradient(function, _operands(*operands), has_gradient))

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.function = inputs[0]
        context.mark_non_differentiable(outputs[1])
        context.save_for_backward(outputs[1], *inputs[2:])
        context.save_for_forward(outputs[1], *inputs[2:])

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor, _: Any) -> Any:
        """PyTorch descends along the conjugate of a complex derivative."""
        gradient = _Gradient.apply(context.function, *context.saved_tensors)
        return None, None, cotangent[..., None] * gradient.conj(), *_OF_OPERANDS

    @staticmethod
    def jvp(context: Any, _: None, __: None, change: torch.Tensor, *___: Any) -> Any:
        return _Dots.apply(_Gradient.apply(context.function, *context.saved_tensors), change), None


class _States(_RowWise):
    """It is a function of PyTorch's only so that `vmap` can reach the host."""

    @staticmethod
    def forward(work: StateWork, shape: tuple[int, int], words: torch.Tensor, *operands: torch.Tensor) -> torch.Tensor:
        states = states_on_host(work, shape, False, *_operands(*operands), _array(words))
        return _tensor(states, operands[0]).to(operands[0].dtype)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.mark_non_differentiable(output)


def _checked(function: RowFunction, operands: Operands, gradient: bool) -> tuple[torch.Tensor, torch.Tensor]:
    point = operands.point
    constants = [each.detach() for each in operands]
    value, known = _Value.apply(function, gradient or point.requires_grad, point, *constants)
    return value, _Gradient.apply(function, known, point, *constants) if gradient else known


class Torch(Framework):
    xp = torch

    def is_traced(self, values: Any) -> bool:
        """Under `torch.vmap`, a tensor refuses to show its numbers."""
        try:
            return isinstance(values, torch.Tensor) and (values.requires_grad or _array(values) is None)
        except RuntimeError:
            return True

    def array(self, values: Any, like: Any = None) -> Any:
        """Python's floats keep all their digits, which `torch.as_tensor` would round to float32."""
        if isinstance(values, list | tuple) and any(isinstance(each, torch.Tensor) for each in values):
            values = torch.stack([self.array(each) for each in values])
        tensor = values if isinstance(values, torch.Tensor) else torch.from_numpy(np.array(values))
        return tensor if like is None else tensor.to(like.device, like.dtype)

    def rows(self, weights: Any, count: int, layout: str) -> Any:
        rows = self.array(weights)
        is_whole = not (rows.is_floating_point() or rows.is_complex())
        rows = rows.to(torch.promote_types(rows.dtype, torch.float64 if is_whole else torch.float32))
        require_width(rows.shape, count, layout)
        return rows

    def together(self, function: Callable[..., Any], *parts: Any) -> Any:
        tensors = list(map(self.array, parts))
        dtype = torch.complex64 if any(map(torch.is_complex, tensors)) else torch.float32
        like = tensors[0].to(torch.promote_types(tensors[0].dtype, dtype))
        return function(*self.broadcast([self.array(each, like) for each in tensors]))

    def checked(self, function: RowFunction, operands: Operands, gradient: bool = False) -> tuple[Any, Any]:
        return _checked(function, operands, gradient)

    def constant(self, values: Any) -> Any:
        return values.detach()

    def where_needed(self, is_needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        return (
            torch.where(is_needed, compute(), otherwise) if self.is_traced(is_needed) or is_needed.any() else otherwise
        )

    def whole_numbers(self, count: int, like: Any) -> Any:
        return torch.arange(count, device=like.device)

    def random_words(self, key: Any, like: Any) -> Any:
        """They come from PyTorch's own generator."""
        if key is None:
            return like.new_zeros(0)
        words = torch.randint(1 << 32, (*like.shape[:-1], 2), device="cpu")
        return torch.stack([words >> 16, words & 0xFFFF], dim=-1).flatten(-2)

    def states(self, work: StateWork, operands: Operands, words: Any, shape: tuple[int, int]) -> Any:
        return _States.apply(work, shape, words, *(each.detach() for each in operands))
