"""Every state of a small Ising or dimer model, with its probability."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import references as ref


class States(NamedTuple):
    states: np.ndarray
    statistics: np.ndarray
    logs: np.ndarray  # of the weights

    @property
    def log_z(self):
        return logsumexp(self.logs) if len(self.logs) else -np.inf

    @property
    def chances(self):
        return np.exp(self.logs - self.log_z)

    def mean(self, values):
        return self.chances @ values

    def chances_of(self, samples):
        """Of each sample, which is 0 for what is no state."""
        known = dict(zip(map(tuple, self.states.tolist()), self.chances, strict=True))
        return np.array([known.get(tuple(sample), 0) for sample in np.asarray(samples).tolist()])

    def assert_drawn_from(self, samples):
        assert (self.chances_of(samples) > 0).all()
        for values, own in ((self.states, samples), (np.log(self.chances + 1e-300), np.log(self.chances_of(samples)))):
            spread = np.sqrt(np.maximum(self.mean((values - self.mean(values)) ** 2), 0) / len(samples))
            assert (np.abs(own.mean(axis=0) - self.mean(values)) <= 5 * spread + 12 / len(samples)).all()


def spin_states(graph, couplings, beta=1.0, fields=None, given=None):
    spins = ref.all_spins(graph.vertex_count).astype(int)
    if given is not None:
        spins = spins[((given == 0) | (spins == given)).all(axis=1)]
    products = spins[:, graph.edge_indices].prod(axis=2)
    return States(spins, products, beta * (products @ couplings + (0 if fields is None else spins @ fields)))


def matchings(graph, log_weights, given=None):
    found = [
        np.isin(np.arange(graph.edge_count), chosen).astype(int)
        for chosen in itertools.combinations(range(graph.edge_count), graph.vertex_count // 2)
        if len(set(graph.edge_indices[list(chosen)].ravel())) == graph.vertex_count
    ]
    states = np.array([each for each in found if given is None or ((given < 0) | (each == given)).all()], int)
    states = states.reshape(-1, graph.edge_count)
    return States(states, states, states @ log_weights)
