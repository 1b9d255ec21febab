import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid

torch = pytest.importorskip("torch")


def test_first_and_second_derivatives_in_the_cold():
    model = wg.Ising(graph := wg.Graph(nx.complete_graph(4)))
    products = torch.tensor(ref.ising_enumeration(graph, np.ones(6))[3] * 1.0)
    point = torch.tensor(np.append(-1 - np.random.default_rng(0).normal(size=6) / 50, 15))
    functions = lambda p: wg.torch.log_z(model, p[:-1], p[-1]), lambda p: torch.logsumexp(p[-1] * products @ p[:-1], 0)
    tools = torch.autograd.functional
    for derivative in (lambda f, p: f(p), tools.jacobian, tools.hessian, lambda f, p: tools.hvp(f, p, p.flip(0))[1]):
        torch.testing.assert_close(*(derivative(function, point) for function in functions), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_batches_pass_gradcheck(dtype):
    model = wg.Dimer(grid(2, 3))
    weights = (1 + torch.rand(2, 3, 7, dtype=getattr(torch, dtype), generator=torch.manual_seed(0))).requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: wg.torch.log_z(model, rows), weights)
    assert dtype == "complex128" or torch.autograd.gradgradcheck(lambda rows: wg.torch.log_z(model, rows), weights)


def test_float32_stays_float32():
    value = wg.torch.log_z(wg.Ising([(0, 1)]), torch.ones(5, 1), fields=[0.5, 0])
    assert value.dtype == torch.float32 and value.tolist() == pytest.approx([np.log(4 * np.cosh(1) * np.cosh(0.5))] * 5)
