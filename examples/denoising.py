"""Train a conditional random field to clean 32 x 32 images, and draw what it makes of new ones.

Each pixel is a spin with a field from the noisy image, so no exact method applies and ln Z is the Wick estimate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import wickgraph as wg

SIDE, NOISE = 32, 1.3
model, rng = wg.Ising(wg.Graph.lattice("square", (SIDE, SIDE))), np.random.default_rng(0)
first, second = model.graph.edge_indices.T
clean = np.sign(gaussian_filter(rng.normal(size=(12, SIDE, SIDE)), (0, 3, 3))).reshape(12, -1)
noisy = clean + NOISE * rng.normal(size=clean.shape)


def loss(parameters, spins, pixels):
    """Minus the log-likelihood of the clean images, for each pixel."""
    coupling, fields = parameters[0], parameters[1] * pixels
    exponents = coupling * (spins[:, first] * spins[:, second]).sum(axis=1) + (fields * spins).sum(axis=1)
    return (model.approximate_log_z(coupling, 1.0, fields) - exponents).mean() / SIDE**2


@jax.jit
def step(parameters, spins, pixels):
    return parameters - jax.grad(loss)(parameters, spins, pixels)


parameters = jnp.array([0.1, 0.1])
for number in range(60):
    batch = number % 4 * 2 + np.arange(2)
    parameters = step(parameters, clean[batch], noisy[batch])

coupling, trust = parameters.tolist()
means = np.array([wg.approximate(model, coupling, False, fields=trust * each).marginals for each in noisy[8:]])
before, after = (np.mean(np.sign(each) != clean[8:]) for each in (noisy[8:], means))
print(f"Coupling {coupling:.2f}, field {trust:.2f} a grey level. Wrong pixels: {before:.3f} before, {after:.3f} after.")

figure = Figure(figsize=(6, 4.6), layout="constrained")
rows = {"clean": clean[8:], "noisy": noisy[8:] / 3, "marginals": means}
for line, (title, images) in zip(figure.subplots(3, 4), rows.items(), strict=True):
    line[0].set_ylabel(title)
    for axes, image in zip(line, images, strict=True):
        axes.imshow(image.reshape(SIDE, SIDE), cmap="gray", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[])
figure.savefig("denoising.png", dpi=90)
