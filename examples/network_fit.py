"""Train a small network that outputs couplings, through jit and optax, into the cold.

The teacher is a frustrated glass whose couplings are a function of each edge's features. The student sees only its
correlations, at lower and lower temperatures. Plain float64 would give nonsense at the last of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import wickgraph as wg

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
model = wg.Ising(wg.Graph.lattice("square", (16, 16)))
features = rng.normal(size=(model.weight_count, 2))
teacher = np.tanh(2 * features[:, 0]) + 0.3 * features[:, 1]


def couplings_of(layers):
    return jnp.tanh(features @ layers[0]) @ layers[1]


def cross_entropy(layers, beta, correlations):
    """Per spin and unit of beta."""
    couplings = couplings_of(layers)
    return (model.log_z(couplings, beta) / beta - couplings @ correlations) / model.graph.vertex_count


optimiser, layers = optax.adam(0.02), [rng.normal(size=(2, 8)), rng.normal(size=8) / 10]
state = optimiser.init(layers)


@jax.jit
def step(layers, state, beta, correlations):
    updates, state = optimiser.update(jax.grad(cross_entropy)(layers, beta, correlations), state)
    return optax.apply_updates(layers, updates), state


for beta in (0.5, 2.0, 10.0):
    correlations = model.evaluate(teacher, ["grad"], beta=beta).grad[0] / beta
    for _ in range(150):
        layers, state = step(layers, state, beta, correlations)
    learnt = jax.grad(model.log_z)(couplings_of(layers), beta) / beta
    print(f"beta {beta:4}: the correlations are off by {np.abs(learnt - correlations).mean():.4f} on average")
assert np.abs(learnt - correlations).mean() < 0.05
