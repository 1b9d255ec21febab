"""Fit a planar model to a non-planar one with optax. The planar model's gradients come from the service.

Start `wickgraph serve`, then run this with the service's address if it is not the default.
"""

import itertools
import sys

import jax
import numpy as np
import optax
from scipy.special import logsumexp

from wickgraph_service.client import Client

jax.config.update("jax_enable_x64", True)
all_pairs = list(itertools.combinations(range(5), 2))  # K5, which is planar without its last edge
target = np.random.default_rng(0).normal(size=10) / 2
planar = Client(*sys.argv[1:]).Ising(all_pairs[:-1])

products = np.array(list(itertools.product([-1, 1], repeat=5)))[:, all_pairs].prod(axis=2)
log_p = products @ target - logsumexp(products @ target)
moments, entropy = np.exp(log_p) @ products[:, :-1], -np.exp(log_p) @ log_p


def divergence(couplings):
    """KL(target || planar model), in nats."""
    return planar.log_z(couplings) - moments @ couplings - entropy


optimiser, couplings = optax.sgd(0.3, momentum=0.7), np.zeros(9)
state = optimiser.init(couplings)
for _ in range(80):
    updates, state = optimiser.update(jax.grad(divergence)(couplings), state)
    couplings = optax.apply_updates(couplings, updates)
print(f"Dropping the edge costs {divergence(target[:-1]):.5f} nats; after the fit, {divergence(couplings):.5f}")
assert 0 < divergence(couplings) < divergence(target[:-1])
