"""A checked function as JAX primitives, for `jit`, `vmap`, `grad`, `jvp`, `hessian`, `scan` and `shard_map`.

On a CPU they call back into the ladder. Elsewhere the first rungs run in the caller's program, and only the rows
that fail them go to the host. An exported program has no host, so there those rows give NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from wickgraph.accuracy.device import has_subnormals
from wickgraph.accuracy.settled import Demand
from wickgraph.autodiff.callbacks import Limits, call_host, has_host
from wickgraph.autodiff.first_rungs import Answers, first_rungs
from wickgraph.autodiff.row_function import Expansion, Operands, RowFunction, hessian_product, value_and_gradient
from wickgraph.autodiff.sharding import on_each_device
from wickgraph.kernel import places
from wickgraph.kernel.xla.executables import standard_numerics
from wickgraph.kernel.xla.tables import table_bytes

_FEW_ROWS = 32  # that fail on a device; if there are more, the whole batch is copied
_MOST_TABLE_BYTES = 1 << 30  # they are constants of the caller's program, so a larger graph goes to the host
_UNCHECKED_ERROR = 1e-9  # relative; beyond it, a derivative that only the JAX sweep has is NaN

_value_p = Primitive("wickgraph_checked")  # of the point and the operands; it gives the value and the gradient
_value_p.multiple_results = True
_hessian_p = Primitive("wickgraph_hessian_times")  # of the vectors, the point and the operands


def checked(function: RowFunction, operands: Operands, gradient: bool = False) -> tuple[jax.Array, jax.Array]:
    """Give the function's value, and if asked its gradient."""
    options = {"function": function, "gradient": gradient, "limits": Limits.current()}
    return tuple(_value_p.bind(operands.point, *lax.stop_gradient(operands), **options))


def _shapes(point: Any, *_: Any, gradient: bool, **__: Any) -> list[Any]:
    return jax.make_jaxpr(lambda rows: [rows.real.sum(axis=-1), rows[..., : None if gradient else 0]])(point).out_avals  # type: ignore[no-any-return]


def _from_host(
    function: RowFunction, gradient: bool, limits: Limits, operands: Operands, wanted: Any = None, batch_size: int = 0
) -> Any:
    """Settle flat rows on the host. With `wanted`, only so many first rows are settled, which come from a batch."""
    (count, width), dtype = operands.weights.shape, operands.weights.dtype

    def work(*arrays: Any) -> Any:
        """It outlives the trace, so it must not refer to `operands` or `wanted`."""
        if len(arrays) == len(Operands._fields):
            return value_and_gradient(function, Operands(*arrays), gradient)
        *parts, stop = arrays
        outputs = value_and_gradient(function, Operands(*(part[:stop] for part in parts)), gradient, batch_size)
        return [np.resize(each, (count, *each.shape[1:])) for each in outputs]

    shapes = [
        jax.ShapeDtypeStruct((count,), jnp.finfo(dtype).dtype),
        jax.ShapeDtypeStruct((count, width * gradient), dtype),
    ]
    return call_host(work, limits, shapes, *operands, *([] if wanted is None else [wanted]))


def _on_device(
    function: RowFunction, gradient: bool, platform: str | None, operands: Operands, may_fail: int
) -> Answers:
    """The first rungs in float64, or else the JAX sweep's own value where its error is small.

    Up to `may_fail` rows that fail without twins are not worth a sweep with them.
    """
    weights, beta, _, entry = operands
    wide = jnp.promote_types(weights.dtype, np.float64)
    point = weights.astype(wide) * beta.astype(wide) if beta.shape[1] else weights.astype(wide)
    if function.on_device is not None and weights.size:
        demand = Demand(function.tolerance, gradient)
        value, slopes, good = first_rungs(function.on_device, point, demand, platform, may_fail)
    else:
        value, error = function.unchecked(point, entry)
        slopes = _unchecked_gradient(function, point, entry) if gradient else point[:, :0]
        good = _is_sound(value, error)
    good &= ~(has_subnormals(weights) | has_subnormals(beta))
    if gradient and beta.shape[1]:  # rounding a huge exponent changes the odds between states
        good &= 2.0**-50 * jnp.abs(point).sum(axis=1) <= Demand().gradient_tolerance
    return Answers(value.astype(jnp.finfo(weights.dtype).dtype), slopes.astype(weights.dtype), good)


def _mended(function: RowFunction, gradient: bool, limits: Limits, operands: Operands, first: Answers) -> Any:
    """The device's answers, with the host's in place of those that are not good.

    A program's shapes are fixed, so it has one branch for no such rows, one that sends a few, and one that sends all.
    """
    failures = jnp.sum(~first.good, dtype=np.int32)

    def with_help(count: int) -> Any:
        failed_first = jnp.argsort(first.good, stable=True)[:count]
        sent = Operands(*(part[failed_first] for part in operands))
        values, gradients = _from_host(function, gradient, limits, sent, failures, len(first.good))
        place_sent = jnp.clip(jnp.cumsum(~first.good) - 1, 0, len(failed_first) - 1)
        return (
            jnp.where(first.good, first.value, values[place_sent]),
            jnp.where(first.good[:, None], first.gradient, gradients[place_sent]),
        )

    branch = (failures > 0).astype(np.int32) + (failures > _FEW_ROWS)
    few, all_rows = (functools.partial(with_help, count) for count in (_FEW_ROWS, len(first.good)))
    return lax.switch(branch, [lambda: (first.value, first.gradient), few, all_rows])


def _starts_on_device(function: RowFunction, platform: str | None) -> bool:
    if function.on_device is None or (platform == "cpu" and not places.uses_jax()):
        return False
    return table_bytes(function.on_device.network) <= _MOST_TABLE_BYTES


def _value_program(
    platform: str | None,
    can_call_host: bool,
    _: Any,
    *parts: Any,
    function: RowFunction,
    gradient: bool,
    limits: Limits,
) -> Any:
    """What the primitive compiles to."""
    batch, operands = parts[0].shape[:-1], Operands(*(lax.collapse(part[None], 0, part.ndim) for part in parts))
    if not can_call_host:
        first = _on_device(function, gradient, platform, operands, may_fail=0)
        value, slopes = (
            jnp.where(first.good, first.value, jnp.nan),
            jnp.where(first.good[:, None], first.gradient, jnp.nan),
        )
    elif parts[0].size and _starts_on_device(function, platform):
        first = _on_device(function, gradient, platform, operands, may_fail=_FEW_ROWS)
        value, slopes = _mended(function, gradient, limits, operands, first)
    else:
        value, slopes = _from_host(function, gradient, limits, operands)
    return [value.reshape(batch), slopes.reshape(*batch, slopes.shape[-1])]


def _value_lowering(platform: str | None, context: Any, *arguments: Any, **options: Any) -> Any:
    program = functools.partial(_value_program, platform, has_host(context))
    with jax.enable_x64(True), standard_numerics():
        return mlir.lower_fun(program)(context, *arguments, **options)


def _is_on_an_accelerator(point: Any) -> bool:
    return isinstance(point, jax.Array) and any(device.platform != "cpu" for device in point.devices())


def _concrete(point: Any, *operands: Any, function: RowFunction, gradient: bool, limits: Limits) -> Any:
    """Outside `jit` nobody has asked for a compile, so the rows of one device take the road of `evaluate`."""
    device = None
    if _is_on_an_accelerator(point):
        if places.uses_jax() or len(point.devices()) > 1:
            with jax.disable_jit(False):  # or `_compiled` would come straight back here
                return _compiled(point, *operands, function=function, gradient=gradient, limits=limits)
        (device,) = point.devices()
    with places.on_host(device is None):
        outputs = value_and_gradient(function, Operands(*map(np.asarray, operands)), gradient)
    return [jnp.asarray(output, device=device) for output in outputs]


def _is_sound(value: jax.Array, error: jax.Array) -> jax.Array:
    allowed = _UNCHECKED_ERROR * (jnp.finfo(value.dtype).eps / 2**-52) ** 0.75 * jnp.maximum(1, jnp.abs(value))
    return jnp.logical_and(jnp.isfinite(value), error <= allowed)


@functools.partial(jax.jit, static_argnums=0)
def _unchecked_gradient(function: RowFunction, point: jax.Array, entry: jax.Array) -> Any:
    def total(point: jax.Array) -> Any:
        value, error = function.unchecked(point, entry)
        return value.sum(), _is_sound(value, error)

    gradient, is_sound = jax.grad(total, has_aux=True)(point)
    return gradient * jnp.where(is_sound, 1, jnp.nan).astype(point.dtype)[..., None]


def _unchecked_product(vectors: Any, point: Any, *operands: Any, function: RowFunction, **_: Any) -> Any:
    entry = Operands(*operands).entry
    _, product = jax.jvp(lambda point: _unchecked_gradient(function, point, entry), (point,), (vectors,))
    return product


def _value_jvp(primals: Any, tangents: Any, *, function: RowFunction, gradient: bool, limits: Limits) -> Any:
    """d value = gradient . d point, and d gradient = Hessian x d point."""
    change = ad.instantiate_zeros(tangents[0])
    value, slopes = _value_p.bind(*primals, function=function, gradient=True, limits=limits)
    with standard_numerics():
        rise = (slopes * change).sum(axis=-1).real
        if not gradient:
            return [value, slopes[..., :0]], [rise, change[..., :0]]
        product = _hessian_p.bind if function.has_hessian and not jnp.iscomplexobj(slopes) else _unchecked_product
        return [value, slopes], [rise, product(change, *primals, function=function, limits=limits)]


def _hessian_program(vectors: Any, _: Any, *operands: Any, function: RowFunction, limits: Limits) -> Any:
    def work(vectors: Any, *operands: Any) -> Any:
        return [hessian_product(function, Operands(*operands), vectors)]

    return call_host(work, limits, [jax.ShapeDtypeStruct(vectors.shape, vectors.dtype)], vectors, *operands)[0]


def _hessian_lowering(context: Any, *arguments: Any, **options: Any) -> Any:
    program = _hessian_program if has_host(context) else _unchecked_product
    with standard_numerics():
        return mlir.lower_fun(program, multiple_results=False)(context, *arguments, **options)


def _hessian_concrete(vectors: Any, _: Any, *operands: Any, function: RowFunction, limits: Limits) -> jax.Array:
    return jnp.asarray(hessian_product(function, Operands(*map(np.asarray, operands)), np.asarray(vectors)))


def _along_vectors(change: Any, _: Any, *others: Any, **options: Any) -> Any:
    """The product is linear in its vectors."""
    return _hessian_p.bind(change, *others, **options)


def _third_order(change: Any, vectors: Any, point: Any, *operands: Any, **options: Any) -> Any:
    def hessian_times(function: RowFunction, *arguments: Any) -> Any:
        return _hessian_p.bind(*arguments, **options | {"function": function})

    with standard_numerics():
        at = Expansion(jnp, hessian_times, point, Operands(*operands))
        if (formula := options["function"].third_derivative(at, vectors, change)) is not None:
            return formula
        return jax.jvp(lambda point: _unchecked_product(vectors, point, *operands, **options), (point,), (change,))[1]


def _hessian_transposed(cotangent: Any, _: Any, *others: Any, **options: Any) -> list[Any]:
    """The Hessian is symmetric."""
    return [_hessian_p.bind(ad.instantiate_zeros(cotangent), *others, **options), *[None] * len(others)]


def _batched(primitive: Primitive, arguments: Any, axes: Any, **options: Any) -> Any:
    """Any leading axes are a batch already."""
    size = next(each.shape[axis] for each, axis in zip(arguments, axes, strict=True) if axis is not None)
    moved = [
        lax.broadcast(each, [size]) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in zip(arguments, axes, strict=True)
    ]
    outputs = on_each_device(functools.partial(primitive.bind, **options), *moved)
    return outputs, [0, 0] if primitive.multiple_results else 0


_compiled = jax.jit(_value_p.bind, static_argnames=("function", "gradient", "limits"))
_value_p.def_impl(_concrete)
_value_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_value_p] = _value_jvp
for _platform in (None, "cpu"):
    mlir.register_lowering(_value_p, functools.partial(_value_lowering, _platform), platform=_platform)

_hessian_p.def_impl(_hessian_concrete)
_hessian_p.def_abstract_eval(lambda vectors, *_, **__: vectors)
ad.defjvp(_hessian_p, _along_vectors, _third_order, *[None] * len(Operands._fields))
ad.primitive_transposes[_hessian_p] = _hessian_transposed
mlir.register_lowering(_hessian_p, _hessian_lowering)
for _primitive in (_value_p, _hessian_p):
    batching.primitive_batchers[_primitive] = functools.partial(_batched, _primitive)
