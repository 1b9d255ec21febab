"""Samples and a best state, decided gate by gate. The backward pass says what each choice leaves for the rest."""

from collections.abc import Callable

import numpy as np

from wickgraph.kernel.chains import Chains
from wickgraph.routes.mps.circuits import Sweep
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints


class _Side:
    """For each number of sites at one end of the chain, each walker's product of their matrices."""

    def __init__(self, chains: Chains, count: int, is_right: bool) -> None:
        self._chains, self._is_right = chains, is_right
        self._names: list[int] = []
        self._vectors = [np.ones((1, 1))]
        self._owners = np.zeros((1, count), np.int64)  # [level, walker]: its row of the vectors

    def over(self, names: list[int], values: Array) -> Array:
        """Give [walker, bond]. Both arguments begin at this end, and stop at the only sites that may change."""
        known = next(
            (n for n, (a, b) in enumerate(zip(names, self._names, strict=False)) if a != b),
            min(len(names), len(self._names)),
        )
        del self._vectors[known + 1 :]
        vectors, walkers = self._vectors[-1][self._owners[known]], np.arange(len(values))
        for level in range(known, len(names)):
            site = self._chains.site(names[level])
            site = site.T if self._is_right else site
            vectors = (vectors @ site.reshape(len(site), -1)).reshape(len(values), *site.shape[1:])[
                walkers, values[:, level]
            ]
            self._vectors.append(vectors)
        self._names = names
        self._owners = np.concatenate(
            [self._owners[: known + 1], np.broadcast_to(walkers, (len(names) - known, len(walkers)))]
        )
        return np.asarray(vectors)

    def keep(self, parents: Ints) -> None:
        self._owners = self._owners[:, parents]


Choose = Callable[[int, Ints, Array, Array], tuple[Ints | None, Ints]]
"""From a gate, and [walker, choice] its entries, what comes after them and the sites' new values, to the walkers that
go on, or None for all, and the choice of each."""


def _walk(sweep: Sweep, chains: Chains, count: int, variable_count: int, choose: Choose) -> Array:
    """Give [walker, variable]."""
    circuit, front, trail = sweep.circuit, np.zeros((count, 0), np.int8), []
    sides = _Side(chains, count, False), _Side(chains, count, True)
    for gate, (position, old, new) in enumerate(circuit.gates.tolist()):
        budget.checkpoint()
        names, (start, stop) = chains.after(gate), circuit.starts[gate : gate + 2]
        inputs, before, beyond = circuit.inputs[start:stop], front[:, :position], front[:, position + old :]
        amplitudes, right = (
            sides[0].over(names[:position], before),
            sides[1].over(names[position + new :][::-1], beyond[:, ::-1]),
        )
        for name in names[position : position + new]:
            site = chains.site(name)
            amplitudes = amplitudes.reshape(-1, len(site)) @ site.reshape(len(site), -1)
        amplitudes = (amplitudes.reshape(len(front), -1, right.shape[1]) * right[:, None]).sum(axis=2)
        own = np.searchsorted(inputs, front[:, position : position + old] @ circuit.size ** np.arange(old)[::-1])
        entries = start + own[:, None] + np.arange(np.searchsorted(inputs, 0, "right"))
        outputs = circuit.outputs[entries]
        values = (outputs[..., None] // circuit.size ** np.arange(new)[::-1] % circuit.size).astype(np.int8)
        fronts = np.concatenate(
            [before[:, None].repeat(entries.shape[1], 1), values, beyond[:, None].repeat(entries.shape[1], 1)], axis=2
        )
        parents, choices = choose(gate, entries, np.take_along_axis(amplitudes, outputs, 1), fronts)
        for side in () if parents is None else sides:
            side.keep(parents)  # type: ignore[arg-type]
        rows = np.arange(len(front)) if parents is None else parents
        front = fronts[rows, choices]
        trail.append((parents, entries[rows, choices] - start))
    states, walkers = np.zeros((len(front), variable_count), np.int8), np.arange(len(front))
    for (parents, entries), (variables, digits) in zip(trail[::-1], sweep.decided[::-1], strict=True):
        states[:, variables] = digits[entries[walkers]]
        walkers = walkers if parents is None else parents[walkers]
    return states


@np.errstate(all="ignore")
def drawn(sweep: Sweep, chains: Chains, values: Array, uniforms: Array, variable_count: int) -> tuple[Array, Array]:
    """For uniforms [gate, sample], give the samples, and ln of each one's weight over the chance that it had."""
    excess, samples = np.zeros(uniforms.shape[1]), np.arange(uniforms.shape[1])

    def choose(gate: int, entries: Ints, amplitudes: Array, _: Array) -> tuple[None, Ints]:
        odds = np.abs(amplitudes * values[entries])  # a cut can leave a tiny one with the wrong sign
        totals = odds.cumsum(axis=1)
        choices = (totals < (1 - uniforms[gate, :, None]) * totals[:, -1:]).sum(axis=1)
        excess[:] += np.log(values[entries[samples, choices]] * totals[:, -1] / odds[samples, choices])
        return None, choices

    return _walk(sweep, chains, len(samples), variable_count, choose), excess


@np.errstate(all="ignore")
def heaviest(sweep: Sweep, chains: Chains, logs: Array, beam: int, variable_count: int) -> tuple[Array, float]:
    """Follow the beginnings with the most weight after them, and give the best state and the sum of its `logs`.

    Of two beginnings that leave the same sites, only the heavier can lead to it.
    """
    totals, keys = np.zeros(1), np.random.default_rng(0).integers(1 << 62, size=sweep.circuit.lengths.max())

    def choose(gate: int, entries: Ints, amplitudes: Array, fronts: Array) -> tuple[Ints, Ints]:
        nonlocal totals
        own = (totals[:, None] + logs[entries]).ravel()
        order = np.argsort(-own, kind="stable")
        distinct = order[np.unique((fronts @ keys[: fronts.shape[2]]).ravel()[order], return_index=True)[1]]
        promise = own[distinct] + np.log(np.maximum(np.abs(amplitudes.ravel()[distinct]), 1e-300))
        kept = distinct[np.argsort(-promise, kind="stable")[:beam]]
        totals = own[kept]
        return np.divmod(kept, entries.shape[1])

    return _walk(sweep, chains, 1, variable_count, choose)[0], float(totals[0])
