"""The JAX sweep alone, in the caller's program.

It is a primitive so that `vmap` can put its batch on the last axis, where a device wants it. On concrete arrays it
calls the back end that `evaluate` would use for one row.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from wickgraph.accuracy.reduction import Reduction
from wickgraph.autodiff.sharding import on_each_device
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import Sweep
from wickgraph.kernel.network import Lift, Network
from wickgraph.kernel.xla import program
from wickgraph.kernel.xla.arithmetic import Arithmetic, twin_noise
from wickgraph.kernel.xla.executables import standard_numerics
from wickgraph.kernel.xla.sweep import rows_in_a_program
from wickgraph.kernel.xla.tables import bytes_per_row


def in_chunks(function: Callable[[jax.Array], Any], rows: jax.Array, most_rows: int) -> Any:
    chunks = -(-len(rows) // most_rows)
    if chunks <= 1:
        return function(rows)
    padded = jnp.concatenate([rows, rows[: -len(rows) % chunks]]).reshape(chunks, -1, *rows.shape[1:])
    return jax.tree.map(lambda values: lax.collapse(values, 0, 2)[: len(rows)], lax.map(function, padded))


def _outputs(xp: Any, sweep: Sweep) -> list[Any]:
    error = xp.where(xp.isfinite(sweep.log_abs), sweep.spread + sweep.rounding, xp.inf)
    return [sweep.log_abs, sweep.sign, error, sweep.gradients[0]]


def _traced(
    platform: str | None, atoms: jax.Array, *, network: Network, gradient: bool, twins: bool, lift: Lift | None
) -> Any:
    arithmetic = Arithmetic(platform == "cpu", jnp.asarray(twin_noise(0, atoms.dtype)) if twins else None)
    row_bytes = bytes_per_row(network, gradient, False, 1 + twins, atoms.dtype) * len(network.constants)
    with standard_numerics():
        return in_chunks(
            lambda chunk: _outputs(jnp, program.sweep(network, chunk, gradient, arithmetic, lift)),
            atoms,
            rows_in_a_program(platform, row_bytes),
        )


def _shapes(atoms: Any, *, gradient: bool, lift: Lift | None, **_: Any) -> Any:
    def alike(atoms: jax.Array) -> list[jax.Array]:
        sign = atoms.sum(axis=1)
        with standard_numerics():
            return [sign.real, sign, sign.real, atoms[:, :0] if not gradient else lift(jnp, atoms) if lift else atoms]

    return [shape.update(weak_type=False) for shape in jax.make_jaxpr(alike)(atoms).out_avals]


def _concrete(atoms: jax.Array, **options: Any) -> list[jax.Array]:
    shapes = _shapes(atoms, **options)
    if len(atoms) == 0:
        return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    wide = np.asarray(atoms, np.result_type(atoms.dtype, np.float64))
    with np.errstate(all="ignore"):
        outputs = _outputs(np, backends.sweep(options["network"], wide, options["gradient"], lift=options["lift"]))
        outputs[2] = outputs[2] * (jnp.finfo(atoms.dtype).eps / np.finfo(float).eps)  # the atoms' own rounding
        return [jnp.asarray(output.astype(shape.dtype)) for output, shape in zip(outputs, shapes, strict=True)]


def _batched(arguments: Any, axes: Any, **options: Any) -> tuple[list[jax.Array], list[int]]:
    def sweep(atoms: jax.Array) -> list[jax.Array]:
        outputs = _sweep_p.bind(lax.collapse(atoms, 0, 2), **options)
        return [output.reshape(atoms.shape[:2] + output.shape[1:]) for output in outputs]

    outputs = on_each_device(sweep, jnp.moveaxis(arguments[0], axes[0], 0))
    return outputs, [0] * len(outputs)


def _second_order(primals: Any, tangents: Any, **options: Any) -> Any:
    """Only derivatives of the gradient come here, and they differentiate the two sweeps themselves, in a GPU's form."""
    return jax.jvp(functools.partial(_compiled, None, **options), primals, (ad.instantiate_zeros(tangents[0]),))


_compiled = jax.jit(_traced, static_argnums=0, static_argnames=("network", "gradient", "twins", "lift"))
_sweep_p = Primitive("wickgraph_sweep")
_sweep_p.multiple_results = True
_sweep_p.def_impl(_concrete)
_sweep_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_sweep_p] = _batched
ad.primitive_jvps[_sweep_p] = _second_order
for _platform in (None, "cpu"):
    mlir.register_lowering(_sweep_p, mlir.lower_fun(functools.partial(_traced, _platform)), platform=_platform)


def lifted_gradient(network: Network, lift: Lift, atoms: jax.Array) -> Any:
    return _sweep_p.bind(atoms, network=network, gradient=True, twins=False, lift=lift)[3]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_pfaffian(network: Network, twins: bool, atoms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """ln|Z|, the sign or phase, and with `twins` the error, for [row, atom]."""
    log_abs, sign, error, _ = _sweep_p.bind(atoms, network=network, gradient=False, twins=twins, lift=None)
    return log_abs, sign, error


@log_pfaffian.defjvp
def _first_order(network: Network, twins: bool, primals: Any, tangents: Any) -> Any:
    """d ln Z = gradient . d atoms, with the gradient from the reverse sweep in `kernel.xla.reverse`."""
    log_abs, sign, error, gradient = _sweep_p.bind(primals[0], network=network, gradient=True, twins=twins, lift=None)
    change = (gradient * tangents[0]).sum(axis=1)
    turn = 1j * sign * change.imag.astype(sign.dtype) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (log_abs, sign, error), (change.real, turn, jnp.zeros_like(error))


def warn_of_float32(rows: jax.Array) -> None:
    if jnp.finfo(rows.dtype).bits < 64:
        warnings.warn(
            "The unchecked sweep is running in float32, which can be far off even for mild weights. "
            'Call jax.config.update("jax_enable_x64", True) and pass float64, or use the checked log_z.',
            stacklevel=4,
        )


def estimate(reduction: Reduction, rows: jax.Array, twins: bool) -> list[jax.Array]:
    """A model's ln|Z|, sign and error for [..., weight]."""
    with standard_numerics():
        reduced = reduction.reduce(jnp, lax.collapse(rows[None], 0, rows.ndim))
        log_z, sign, error = reduced.with_prefactor(jnp, *log_pfaffian(reduction.network, twins, reduced.atoms))
        return [value.reshape(rows.shape[:-1]) for value in (log_z, sign, lax.stop_gradient(error))]
