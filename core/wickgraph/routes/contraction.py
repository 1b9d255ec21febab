"""Z and its gradient by contracting a model's tables, at a cost that is exponential in the graph's width."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import Outcome, none_good
from wickgraph.accuracy.route import DirectSum, Drawing
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.combinatorics.contraction_order import HOPELESS_SECONDS, contraction_order
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.kernel.small_tensors import Scaled, SmallContraction
from wickgraph.kernel.tensors import Tensor, arranged, contract, largest_sums, spread_out, tidied
from wickgraph.routes.factors import Factors
from wickgraph.routes.states import pick_at_random, walk_back
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, starts_of
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import LimitError, no_state

_EPSILON = 2.0**-52
_ENTRIES_AT_ONCE = 1 << 20  # over the rows of a chunk
_IMAGINARY_STEP = 2.0**-30  # in all exponents together; its square is lost in rounding
_LARGEST_IN_LOOPS = 1 << 14  # entries of a table, each of which has its offsets listed
_MILD_SPAN = 30  # tables within it are used as they are


class _Sum(NamedTuple):
    z: Scaled  # [row, 1]
    shares: Array  # [row, entry]: its part in d ln Z / d its weight


class Contraction(DirectSum):
    def __init__(self, factors: Factors) -> None:
        self.entries, self.is_polynomial = factors.finished(), not factors.logarithmic
        self.scopes, self.sizes = factors.scopes, factors.sizes
        self.starts = starts_of(np.array([math.prod(self.sizes[each] for each in scope) for scope in self.scopes]))
        self.order = contraction_order(self.scopes, self.sizes)
        self.rows_at_once = max(1, int(_ENTRIES_AT_ONCE // self.order.total)) if self.order else 1
        self.nbytes = 3 * self.entries.sources.nbytes + 600 * len(self.scopes)
        self._key = object()  # of its tables for compiled loops, in the cache

    def seconds(self, rows: int) -> float:
        if self.order is None:
            return HOPELESS_SECONDS
        return self.order.seconds * rows + self.order.overhead * -(-rows // self.rows_at_once)

    def numbers_held(self, gradient: bool) -> int:
        return int(3 * self.order.largest + self.order.total * gradient) if self.order else 1 << 100

    def _contracted(self, leaves: list[Tensor], gradient: bool) -> tuple[Tensor, list[Tensor]]:
        """Z, and its derivatives by each table."""
        assert self.order is not None
        tables = dict(enumerate(leaves))
        take = tables.__getitem__ if gradient else tables.pop
        for number, (first, second, summed) in enumerate(self.order.steps, len(leaves)):
            budget.checkpoint()
            tables[number] = contract(take(first), take(second), summed, self.sizes)
        z = tables[last := max(tables)]
        if not gradient:
            return z, []
        outside = {last: leaves[-1]}  # which is 1
        for number, (first, second, _) in reversed(list(enumerate(self.order.steps, len(leaves)))):
            budget.checkpoint()
            above, pair = outside.pop(number), {first: tables.pop(first), second: tables.pop(second)}
            for own, other in ((first, second), (second, first)):
                summed = frozenset(above.scope).difference(pair[own].scope)
                outside[own] = contract(above, pair[other], summed, self.sizes)
        return z, [outside[number] for number in range(len(leaves))]

    def _joined(self, tensors: list[Tensor], parts: list[Array]) -> Array:
        """[row, entry], from a part of each table in any order of its variables."""
        whole = (np.broadcast_to(part, each.values.shape) for each, part in zip(tensors, parts, strict=True))
        own = zip(whole, tensors, self.scopes, strict=True)
        return np.concatenate([arranged(part, each.scope, self.sizes, scope) for part, each, scope in own], axis=1)

    def _by_weight(self, rows: Array, by_entry: Array, zero: Any = 0.0) -> Array:
        totals = np.full((len(rows), rows.shape[1] + 1), zero, by_entry.dtype)
        np.add.at(totals, (np.arange(len(rows))[:, None], self.entries.sources), by_entry)
        return totals[:, :-1]

    def _atoms(self, rows: Array, one: Any) -> Array:
        """[row, entry]: the weight that it stands for, or its exponent."""
        atoms = np.c_[rows, np.full(len(rows), one * int(self.is_polynomial))][:, self.entries.sources]
        return np.asarray(atoms if self.is_polynomial else atoms * self.entries.powers)

    def in_numbers(self, row: Array, numbers: Numbers, gradient: bool) -> tuple[Any, Array]:
        budget.require_memory(100 * self.numbers_held(gradient), "An exact contraction")
        atoms, coefficients = self._atoms(row[None], numbers.number(1)), self.entries.coefficients
        values = coefficients * (atoms if self.is_polynomial else np.exp(atoms))
        leaves = list(map(Tensor, self.scopes, np.split(values, self.starts[1:-1], axis=1)))
        z, outside = self._contracted(leaves, gradient)
        if not gradient:
            return z.values[0], numbers.zeros(0)
        slopes = coefficients if self.is_polynomial else values * self.entries.powers
        by_entry = self._joined(outside, [each.values for each in outside]) * slopes
        return z.values[0], self._by_weight(row[None], by_entry, numbers.number(0))[0]

    def _leaves(self, values: Array, exponents: Array) -> list[Tensor]:
        spans = np.where(values == 0, 0, np.abs(exponents)).max(axis=0)
        spans, none = np.maximum.reduceat(spans, self.starts[:-1]) + 2, np.zeros((len(values), 1))
        plain = values * np.exp2(np.clip(exponents, -_MILD_SPAN, _MILD_SPAN))
        return [
            Tensor(scope, plain[:, start:stop], none, span)
            if span <= _MILD_SPAN
            else tidied(Tensor(scope, values[:, start:stop], exponents[:, start:stop]))
            for scope, span, start, stop in zip(self.scopes, spans.tolist(), self.starts, self.starts[1:], strict=False)
        ]

    def in_loops(self) -> SmallContraction | None:
        """Give the same steps for compiled loops, unless a table is too large for those."""
        if self.order is None or self.order.largest > _LARGEST_IN_LOOPS:
            return None
        return topologies.get(self._key, partial(SmallContraction, self.scopes, self.sizes, self.order.steps))

    def _by_loops(self, entries: Scaled, gradient: bool) -> tuple[Scaled, Scaled] | None:
        """Give Z and its slopes by the entries, unless matrix products are quicker."""
        assert self.order is not None
        if np.iscomplexobj(entries.values) or not self.order.suits_loops(len(entries.values)):
            return None
        if not np.isfinite(entries.values).all() or (small := self.in_loops()) is None:
            return None
        by_row = [small(row, gradient) for row in map(Scaled, *entries)]
        z, slopes = (Scaled(*map(np.stack, zip(*own, strict=True))) for own in zip(*by_row, strict=True))
        return z, slopes

    def _by_products(self, entries: Scaled, gradient: bool) -> tuple[Scaled, Scaled]:
        total, outside = self._contracted(self._leaves(*entries), gradient)
        z = Scaled(total.values, np.asarray(total.exponents))
        if not gradient:
            return z, z
        values = self._joined(outside, [each.values for each in outside])
        return z, Scaled(values, self._joined(outside, [np.asarray(each.exponents) for each in outside]))

    def _summed(self, entries: Scaled, gradient: bool) -> _Sum:
        total, slopes = self._by_loops(entries, gradient) or self._by_products(entries, gradient)
        z = Scaled(*spread_out(*total))
        if not gradient:
            return _Sum(z, entries.values[:, :0])
        shares, scales = spread_out(*slopes)
        if self.is_polynomial:
            shares = shares * self.entries.coefficients
        else:
            shares, scales = shares * entries.values * self.entries.powers, scales + entries.exponents
        shares = shares * (self.entries.sources >= 0)
        return _Sum(z, Tensor((), shares / z.values, np.where(shares == 0, 0, scales - z.exponents)).floats())

    def _table_entries(self, rows: Array) -> tuple[Scaled, Array]:
        """The tables' entries, and [row] the relative error that all roundings together leave in a term of Z."""
        assert self.order is not None
        atoms, roundings = self._atoms(rows, 1.0), np.full(len(rows), self.order.roundings + len(self.scopes))
        exponents = np.zeros(atoms.shape) if self.is_polynomial else np.round(atoms.real / math.log(2))
        if not self.is_polynomial:
            roundings += 3 * np.maximum.reduceat(np.abs(atoms), self.starts[:-1], axis=1).sum(axis=1)
            atoms = np.exp(np.clip(atoms.real - exponents * math.log(2), -1, 1) + (atoms - atoms.real))
        term_error = roundings * _EPSILON * (2 if np.iscomplexobj(rows) else 1)
        return Scaled(*spread_out(self.entries.coefficients * atoms, exponents)), term_error

    @np.errstate(all="ignore")
    def sum_floats(self, rows: Array, demand: Demand) -> Outcome:
        """Every term of Z has at most the same relative error. So Z has that times (the sum of |terms|) / |Z|.

        That ratio is the condition number. It takes a second contraction, without signs, unless there are none.
        """
        budget.require_memory(2 * rows.itemsize * len(rows) * self.numbers_held(demand.gradient), "This contraction")
        entries, term_error = self._table_entries(rows)
        signed = unsigned = self._summed(entries, demand.gradient)
        if np.iscomplexobj(entries.values) or (entries.values < 0).any():
            unsigned = self._summed(entries._replace(values=np.abs(entries.values)), demand.gradient)
        condition = np.abs(unsigned.z.values / signed.z.values * np.exp2(unsigned.z.exponents - signed.z.exponents))[
            :, 0
        ]

        has_no_terms = unsigned.z.values[:, 0] == 0
        log_z = (np.log(np.abs(signed.z.values)) + signed.z.exponents * math.log(2))[:, 0]
        error = np.where(has_no_terms, 0, term_error * condition + 2 * _EPSILON * (np.abs(log_z) + 1))
        has_right_phase = (condition < 1.001) | (error < 1e-9)
        good = (error <= demand.allowed_error(log_z)) & (np.isfinite(log_z) | has_no_terms) & has_right_phase

        derivatives = np.zeros((len(rows), 0, 0), signed.shares.dtype)
        if demand.gradient:
            derivatives = self._by_weight(rows, signed.shares)[:, None, : demand.width]
            largest = np.abs(derivatives).max(axis=2, initial=0)
            unsigned_largest = self._by_weight(rows, np.abs(unsigned.shares))[:, : demand.width].max(axis=1, initial=0)
            gradient_error = term_error * condition * (unsigned_largest + largest[:, 0])
            good &= (
                (gradient_error <= demand.allowed_in_derivatives(largest)[:, 0])
                & np.isfinite(largest[:, 0])
                & ~has_no_terms
            )
        return Outcome(Settled.of("float64", log_z, np.sign(signed.z.values[:, 0]), error, derivatives), good)

    @np.errstate(all="ignore")
    def sum_with_curvature(self, rows: Array, directions: Array, demand: Demand) -> Outcome:
        """Positive terms with tiny phases are dual numbers, and BLAS multiplies those.

        A term's phase is right to its relative error times the sum of all phases' sizes, and so are the means.
        """
        if self.is_polynomial or np.iscomplexobj(rows):
            return none_good(rows)
        budget.require_memory(32 * len(rows) * self.numbers_held(True), "This contraction")
        lengths = np.abs(directions).sum(axis=1, keepdims=True)
        turned = rows + 1j * _IMAGINARY_STEP * np.where(lengths > 0, directions / lengths, 0)
        entries, term_error = self._table_entries(turned)
        z, shares = self._summed(entries, True)
        log_z = (np.log(z.values.real) + z.exponents * math.log(2))[:, 0]
        slopes = self._by_weight(turned, shares)[:, : demand.width]
        derivatives = np.stack([slopes.real, slopes.imag / _IMAGINARY_STEP * lengths], axis=1)
        settled = Settled.of(
            "float64", log_z, np.ones(len(rows)), term_error + 2 * _EPSILON * np.abs(log_z), derivatives
        )
        settled.derivative_errors = 2 * term_error[:, None] * np.c_[np.ones(len(rows)), 2 * lengths]
        allowed = demand.allowed_in_derivatives(np.abs(derivatives).max(axis=2, initial=0))
        good = (settled.derivative_errors <= allowed).all(axis=1) & np.isfinite(derivatives).all(axis=(1, 2))
        return Outcome(settled, good & (settled.error <= demand.allowed_error(log_z)) & np.isfinite(log_z))

    def _states(self, tables: list[Tensor], count: int, pick: Callable[[Array], Array]) -> Array:
        assert self.order is not None
        if (tables[-1].values == -np.inf).any():
            raise no_state()
        return walk_back(self.order, self.sizes, tables, count, pick)

    @np.errstate(all="ignore")
    def draw(self, rows: Rows, drawing: Drawing) -> Array:
        weights = np.broadcast_to(rows.scaled(), (len(rows), rows.weights.floats.shape[1]))

        def draw_chunk(chunk: Ints) -> Array:
            tables, errors = self._in_logarithms(weights[chunk], at_most=False)
            if not (errors <= drawing.tolerance).all():
                raise LimitError(
                    "precision_limit",
                    f"A contraction in float64 knows the odds between these states only to {errors.max():.0e}. Use a "
                    "smaller beta, a wider tolerance, or ground_state.",
                )
            return self._states(tables, drawing.count, partial(pick_at_random, drawing.at(chunk).generators()))

        return np.concatenate(
            workers.map_chunks(draw_chunk, workers.chunks_of(np.arange(len(rows)), self.rows_at_once))
        )

    @np.errstate(all="ignore")
    def likeliest(self, scores: Array) -> tuple[Array, Array]:
        states = []
        for chunk in workers.chunks_of(scores, self.rows_at_once):
            tables, _ = self._in_logarithms(chunk, at_most=True)
            states.append(self._states(tables, 1, lambda logs: logs.argmax(axis=2))[:, 0])
        scores = np.where(scores == -np.inf, 0, scores)
        totals = np.abs(scores).sum(axis=1)
        is_exact = (scores % 1 == 0).all(axis=1) & (totals < 2**53)
        return np.concatenate(states), np.where(is_exact, 0, 2.0**-52 * scores.shape[1] * totals)

    def _in_logarithms(self, rows: Array, at_most: bool) -> tuple[list[Tensor], Array]:
        """All tables of a contraction without signs, as logarithms, and [row] their error.

        With `at_most`, each sum is replaced by its largest term.
        """
        assert self.order is not None
        budget.require_memory(16 * len(rows) * self.numbers_held(True), "This contraction")
        if at_most:
            logs = np.where(self.entries.coefficients == 0, -np.inf, self._atoms(rows, 1.0))
            tables = list(map(Tensor, self.scopes, np.split(logs, self.starts[1:-1], axis=1)))
            term_error = np.zeros(len(rows))
        else:
            entries, term_error = self._table_entries(rows)
            tables = self._leaves(*entries)
        for first, second, summed in self.order.steps:
            budget.checkpoint()
            tables.append((largest_sums if at_most else contract)(tables[first], tables[second], summed, self.sizes))
        for number, table in enumerate(() if at_most else tables):
            tables[number] = Tensor(table.scope, np.log(table.values) + np.asarray(table.exponents) * math.log(2))
        return tables, term_error
