"""The kernel as a JAX function.

It is a primitive so that `vmap` can put its batch in the heap's lanes, where XLA vectorises it. Under `jit` it
lowers to the JAX sweep. On concrete arrays it calls the back end that `evaluate` uses, which is already compiled.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from wickgraph.accuracy.reduction import Reduction
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import Sweep, combine, sector_inputs
from wickgraph.kernel.network import Network
from wickgraph.kernel.xla.elimination import overwrite
from wickgraph.kernel.xla.pivots import summarise
from wickgraph.kernel.xla.programs import twin_noise
from wickgraph.kernel.xla.schedule import ATOMS_AT, HeapLayout, Step, build_schedule
from wickgraph.kernel.xla.steps import ONE_CELL, numbers_at_once, run_step
from wickgraph.runtime.arrays import starts_of
from wickgraph.runtime.errors import WickgraphError

_MOST_LANES = 32


def _outputs(xp: Any, sweep: Sweep) -> list[Any]:
    error = xp.where(xp.isfinite(sweep.log_abs), sweep.spread + sweep.rounding, xp.inf)
    return [sweep.log_abs, sweep.sign, error, sweep.gradients[0]]


def _run_by_class(steps: list[Step], heap: jax.Array, noise: jax.Array, numbers: int) -> Any:
    """A loop over the steps, in which each operation is compiled only once."""
    operations = list(dict.fromkeys(step.operation for step in steps))
    words = jnp.asarray(np.concatenate([step.table.ravel() for step in steps]))
    starts = starts_of(np.array([step.table.size for step in steps]))
    calls = [
        (operations.index(step.operation), start, len(step.table))
        for step, start in zip(steps, starts[:-1], strict=True)
    ]

    def call(heap: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        for number, operation in enumerate(operations):  # `lax.switch` would copy the heap
            heap = run_step(operation, heap, words, row[1], row[2] * (row[0] == number), noise, numbers)
        return heap, None

    return lax.scan(call, heap, jnp.array(calls, np.int32))[0]


def _run_one_by_one(steps: list[Step], heap: jax.Array, noise: jax.Array) -> jax.Array:
    """The same with loops of known length, which JAX can differentiate in reverse."""
    for operation, table in steps:
        heap = run_step(operation, heap, jnp.asarray(table.ravel()), 0, len(table), noise, numbers_at_once(None))
    return heap


def _traced(run_steps: Any, atoms: jax.Array, *, network: Network, gradient: bool, twins: bool) -> list[Any]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        schedule = build_schedule(HeapLayout(network, 1, gradient))
        inputs = sector_inputs(jnp, network, atoms)
        runs = 1 + twins
        rows = min(1 << max(len(inputs) - 1, 0).bit_length(), _MOST_LANES // runs)
        noise = jnp.asarray(twin_noise(rows * runs, 0) * twins, jnp.finfo(atoms.dtype).dtype)
        result_count = network.edge_count + network.atom_count * gradient

        def sweep_chunk(chunk: jax.Array) -> jax.Array:
            heap = jnp.zeros((schedule.cells, rows * runs), atoms.dtype).at[ONE_CELL].set(1)
            heap = overwrite(heap, jnp.repeat(chunk.T, runs, axis=1), ATOMS_AT)
            heap = run_steps(schedule.steps, heap, noise) if schedule.steps else heap
            results = heap[schedule.results_at : schedule.results_at + result_count]
            return results.reshape(result_count, rows, runs).transpose(1, 2, 0)

        padded = jnp.pad(inputs, ((0, -len(inputs) % rows), (0, 0)), mode="wrap")
        results = lax.map(sweep_chunk, padded.reshape(-1, rows, inputs.shape[1]))
        results = results.reshape(len(padded), runs, result_count)[: len(inputs)].swapaxes(0, 1)
        pivots, gradients = jnp.split(results, [network.edge_count], axis=2)
        return _outputs(jnp, combine(jnp, network, summarise(jnp, network, inputs, pivots), gradients))


def _shapes(atoms: Any, *, network: Network, gradient: bool, twins: bool) -> list[Any]:
    rows, real = atoms.shape[:1], jnp.finfo(atoms.dtype).dtype
    shapes = [
        (rows, real),
        (rows, atoms.dtype),
        (rows, real),
        ((*rows, network.atom_count * gradient), atoms.dtype),
    ]
    return [jax.core.ShapedArray(*shape) for shape in shapes]


def _concrete(atoms: jax.Array, **options: Any) -> list[jax.Array]:
    shapes = _shapes(atoms, **options)
    if len(atoms) == 0:
        return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    wide = np.asarray(atoms, np.result_type(atoms.dtype, np.float64))
    with np.errstate(all="ignore"):
        outputs = _outputs(np, backends.sweep(options["network"], wide, options["gradient"]))
        outputs[2] = outputs[2] * (jnp.finfo(atoms.dtype).eps / np.finfo(float).eps)  # the atoms' own rounding
        return [jnp.asarray(output.astype(shape.dtype)) for output, shape in zip(outputs, shapes, strict=True)]


def _batched(arguments: Any, axes: Any, **options: Any) -> tuple[list[jax.Array], list[int]]:
    atoms = jnp.moveaxis(arguments[0], axes[0], 0)
    outputs = _sweep_p.bind(lax.collapse(atoms, 0, 2), **options)
    return [output.reshape(atoms.shape[:2] + output.shape[1:]) for output in outputs], [0] * len(outputs)


def _second_order(primals: Any, tangents: Any, **options: Any) -> Any:
    """Only derivatives of the gradient come here, and they differentiate the two sweeps themselves."""
    return jax.jvp(
        functools.partial(_traced, _run_one_by_one, **options), primals, (ad.instantiate_zeros(tangents[0]),)
    )


_sweep_p = Primitive("wickgraph_sweep")
_sweep_p.multiple_results = True
_sweep_p.def_impl(_concrete)
_sweep_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_sweep_p] = _batched
ad.primitive_jvps[_sweep_p] = _second_order
for _platform in (None, "cpu"):
    _lowered = functools.partial(_traced, functools.partial(_run_by_class, numbers=numbers_at_once(_platform)))
    mlir.register_lowering(_sweep_p, mlir.lower_fun(_lowered, multiple_results=True), platform=_platform)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_pfaffian(network: Network, twins: bool, atoms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """ln|Z|, the sign or phase, and with `twins` the error, for [row, atom]."""
    log_abs, sign, error, _ = _sweep_p.bind(atoms, network=network, gradient=False, twins=twins)
    return log_abs, sign, error


@log_pfaffian.defjvp
def _first_order(network: Network, twins: bool, primals: Any, tangents: Any) -> Any:
    """d ln Z = gradient . d atoms, with the gradient from the reverse sweep in `elimination.adjoint_rows`."""
    log_abs, sign, error, gradient = _sweep_p.bind(primals[0], network=network, gradient=True, twins=twins)
    change = (gradient * tangents[0]).sum(axis=1)
    turn = 1j * sign * change.imag.astype(sign.dtype) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (log_abs, sign, error), (change.real, turn, jnp.zeros_like(error))


def as_rows(weights: Any, count: int, layout: str) -> jax.Array:
    rows = jnp.asarray(weights)
    rows = rows.astype(jnp.promote_types(rows.dtype, "float32") if jnp.issubdtype(rows.dtype, jnp.inexact) else float)
    if rows.shape[-1:] != (count,):
        raise WickgraphError(
            "wrong_weight_count",
            f"weights: expected {count} numbers on the last axis, got the shape {rows.shape}. Give {layout}.",
        )
    if jnp.finfo(rows.dtype).bits < 64:
        warnings.warn(
            "log_z is running in float32, which can be far off even for mild weights. "
            'Call jax.config.update("jax_enable_x64", True) and pass float64, or use evaluate().',
            stacklevel=4,
        )
    return rows


def estimate(reduction: Reduction, rows: jax.Array, twins: bool) -> list[jax.Array]:
    """A model's ln|Z|, sign and error for [..., weight]."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        reduced = reduction.reduce(jnp, lax.collapse(rows[None], 0, rows.ndim))
        log_z, sign, error = reduced.with_prefactor(jnp, *log_pfaffian(reduction.network, twins, reduced.atoms))
        return [value.reshape(rows.shape[:-1]) for value in (log_z, sign, lax.stop_gradient(error))]
