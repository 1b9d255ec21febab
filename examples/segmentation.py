"""Train a conditional random field with three labels on noisy images, and segment new ones.

Each pixel has a term for each label, so this Potts model is no Pfaffian, and goes by method="mps".
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import wickgraph as wg

SIDE, LABELS, NOISE = 20, 3, 0.8
graph, rng = wg.Graph.lattice("square", (SIDE, SIDE)), np.random.default_rng(0)
model = wg.Potts(graph, LABELS)
first, second = graph.edge_indices.T
truth = gaussian_filter(rng.normal(size=(5, LABELS, SIDE, SIDE)), (0, 0, 3, 3)).argmax(axis=1).reshape(5, -1)
colours = np.eye(LABELS)[truth] + NOISE * rng.normal(size=(*truth.shape, LABELS))


def loss(parameters, labels, pixels):
    """Minus the log-likelihood of the labels, for each pixel."""
    coupling, fields = parameters[0], parameters[1] * pixels
    exponents = coupling * (labels[:, first] == labels[:, second]).sum(axis=1)
    exponents += (fields * jnp.eye(LABELS)[labels]).sum(axis=(1, 2))
    log_z = model.log_z(coupling, fields=fields, method="mps", tolerance=1e-5, atol=1e-3)
    return (log_z - exponents).mean() / SIDE**2


step = jax.jit(jax.value_and_grad(loss))
found = minimize(step, [0.5, 0.5], (truth[:3], colours[:3]), "L-BFGS-B", jac=True, bounds=[(0, 3)] * 2, tol=1e-3)
coupling, trust = found.x

options = {"fields": trust * colours[3:], "method": "mps"}
marginals = model.evaluate(coupling, ["marginals"], tolerance=1e-5, atol=1e-3, **options).marginals
best = wg.ground_state(model, coupling, batched=True, **options).state
before, after = (np.mean(each.argmax(axis=2) != truth[3:]) for each in (colours[3:], marginals))
print(f"Coupling {coupling:.2f}, trust {trust:.2f}. Wrong pixels: {before:.3f} before, {after:.3f} after.")

figure = Figure(figsize=(8, 4.4), layout="constrained")
columns = {"truth": truth[3:], "pixel by pixel": colours[3:].argmax(axis=2), "marginals": marginals, "best state": best}
for column, (title, images) in zip(figure.subplots(2, 4).T, columns.items(), strict=True):
    column[0].set_title(title)
    for axes, image in zip(column, images, strict=True):
        wg.draw(graph, vertices=image, ax=axes)
figure.savefig("segmentation.png", dpi=80)
