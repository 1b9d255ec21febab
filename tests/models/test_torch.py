import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from enumeration import spin_states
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


TRIANGLE, COUPLINGS = wg.Ising([(0, 1), (1, 2), (2, 0)]), [0.3, -0.5, 0.7]
SPINS = torch.cartesian_prod(*[torch.tensor([1.0, -1], dtype=torch.float64)] * 3)


def by_enumeration(couplings, beta=1, fields=(0, 0, 0)):
    exponents = (SPINS * SPINS.roll(-1, 1) * couplings).sum(-1) + (SPINS * torch.from_numpy(np.array(fields))).sum(-1)
    return (beta * exponents).exp().sum().abs().log()


def checked(couplings, **options):
    return wg.torch.log_z(TRIANGLE, couplings, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_torch_compile_does_not_trace_the_sweep():
    couplings = torch.tensor(COUPLINGS, dtype=torch.float64, requires_grad=True)
    compiled = torch.compile(lambda each: 2 * checked(each / 2 * 2), backend="aot_eager")
    plain = torch.compile(lambda each: each.sum() * 0 + float(TRIANGLE.evaluate(each).log_z[0]), backend="eager")
    for _ in range(3):
        assert (compiled(couplings).item() / 2, plain(couplings).item()) == pytest.approx([2.38631] * 2, abs=1e-5)
    torch.testing.assert_close(
        torch.autograd.grad(compiled(couplings) / 2, couplings)[0], torch.func.grad(by_enumeration)(couplings)
    )


@pytest.mark.parametrize("name", ["grad", "jacfwd", "hessian"])
def test_torch_func(name):
    rows, transformation = torch.tensor([COUPLINGS, [-20, -20, -20.5]], dtype=torch.float64), getattr(torch.func, name)
    found, expected = (torch.vmap(transformation(each), in_dims=1)(rows.T) for each in (checked, by_enumeration))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("options", [{"fields": [0.4j, 0, 0.9j]}, {"beta": 0.5 + 0.5j}])
def test_complex_fields_and_beta(options):
    couplings = torch.tensor(COUPLINGS, dtype=torch.float64, requires_grad=True)
    found, expected = checked(couplings, **options), by_enumeration(couplings, **options)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, couplings) for each in (found, expected)))


def test_bfloat16_and_lazy_views():
    short, turned = torch.tensor(COUPLINGS, dtype=torch.bfloat16), torch.tensor([0.3 + 0.1j, -0.5j, 0.7])
    for tensor in (short, turned.conj(), turned.conj().imag):
        expected = pytest.approx(by_enumeration(tensor).item(), rel=1e-6)
        assert checked(tensor).item() == expected and TRIANGLE.evaluate(tensor).log_z[0] == expected


def test_the_distribution(side):
    graph, rng, given = grid(3), np.random.default_rng(0), np.eye(9)[4]
    couplings, fields = (torch.tensor(rng.normal(size=count), requires_grad=True) for count in (12, 9))
    truth = spin_states(graph, couplings.detach().numpy(), 1, fields.detach().numpy(), given)
    own = wg.torch.distribution(side.Ising(graph), couplings, fields=fields, given=given, method="auto")
    states, products = torch.tensor(truth.states * 1.0), torch.tensor(truth.statistics * 1.0)
    log_p = torch.log_softmax(products @ couplings + states @ fields, 0)
    uniform = wg.torch.distribution(side.Ising(graph), torch.zeros(12, dtype=torch.float64))
    found = own.log_prob(states[5]), own.entropy(), own.mean[2], torch.distributions.kl_divergence(own, uniform)
    entropy = -log_p.exp() @ log_p
    for one, other in zip(found, (log_p[5], entropy, log_p.exp() @ states[:, 2], 9 * np.log(2) - entropy), strict=True):
        torch.testing.assert_close(one, other)
        torch.testing.assert_close(
            *(torch.autograd.grad(each, (couplings, fields), retain_graph=True) for each in (one, other))
        )
    torch.manual_seed(0)
    truth.assert_drawn_from(own.expand((2,)).sample((300,)).reshape(600, 9).numpy())
    assert (
        isinstance(own, torch.distributions.Distribution)
        and truth.chances_of([own.mode.numpy()]) == truth.chances.max()
    )
    dimers = wg.torch.distribution(side.Dimer([(0, 1)] * 2), torch.tensor([1.0, 3], requires_grad=True))
    torch.testing.assert_close(dimers.mean, torch.tensor([0.25, 0.75]))


def test_forward_mode_twice():
    one_edge = torch.func.jacfwd(torch.func.jacfwd(lambda row: wg.torch.log_z(wg.Ising([(0, 1)]), row)))
    assert one_edge(torch.tensor([0.5])).item() == pytest.approx(1 / np.cosh(0.5) ** 2)
    point, forward, reverse = torch.tensor(COUPLINGS, dtype=torch.float64), torch.func.jacfwd, torch.func.jacrev
    for outer, inner in ((forward, forward), (reverse, forward)):
        torch.testing.assert_close(*(outer(inner(each))(point) for each in (checked, by_enumeration)))
        assert outer(forward(inner(checked)))(point).isnan().all()
    by_direction = forward(lambda direction: torch.func.jvp(checked, (point,), (direction,))[1])(point)
    torch.testing.assert_close(by_direction, torch.func.grad(by_enumeration)(point))


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_hessian(strategy):
    rows, options = torch.tensor([COUPLINGS, [1, 2, -3]], dtype=torch.float64), {"outer_jacobian_strategy": strategy}
    found = torch.autograd.functional.hessian(
        lambda each: checked(each).square().sum(), rows, vectorize=True, **options
    )
    torch.testing.assert_close(
        found, torch.func.hessian(lambda each: torch.vmap(by_enumeration)(each).square().sum())(rows)
    )


def test_a_mixture():
    rows, shares = torch.tensor([COUPLINGS, [1, 2, -3]], dtype=torch.float64), torch.tensor([0.25, 0.75]).double()
    parts = wg.torch.distribution(TRIANGLE, rows)
    mixture = torch.distributions.MixtureSameFamily(torch.distributions.Categorical(shares), parts)
    expected = shares @ torch.softmax(rows @ (SPINS * SPINS.roll(-1, 1)).T, 1)
    torch.testing.assert_close(mixture.log_prob(SPINS).exp(), expected)
    assert mixture.sample((5,)).shape == (5, 3)


def test_states_under_vmap():
    rows = torch.tensor([[30.0, 30, 30], [-30, -30, 30]])
    for state in (lambda each: each.sample(), lambda each: each.mode):
        draw = torch.vmap(lambda row, state=state: state(wg.torch.distribution(TRIANGLE, row)), randomness="different")
        spins = draw(rows)
        assert (spins * spins.roll(-1, 1) == rows.sign()).all()


def test_another_default_device_does_not_matter():
    couplings = torch.tensor(COUPLINGS, dtype=torch.float64, requires_grad=True)

    def everything():
        spins = wg.torch.distribution(TRIANGLE, couplings, 0.5, {0: 0.2}, given={1: 1})
        dimers = wg.torch.distribution(wg.Dimer([(0, 1)] * 3), couplings.abs())
        values = [checked(couplings, beta=2), wg.torch.approximate_log_z(TRIANGLE, couplings, fields=[1, 0, 2])]
        for each in (spins, dimers):
            values += [
                each.mean,
                each.variance,
                each.entropy(),
                each.log_prob(each.mode),
                each.sample((2,)).abs().sum(),
            ]
            values.append(torch.distributions.kl_divergence(each, each))
        values += [spins.correlations([(0, 2)]), spins.log_prob([1, 1, None])]
        return values, torch.autograd.grad(sum(value.sum() for value in values), couplings)

    expected = everything()
    with torch.device("meta"):
        found = everything()
    torch.testing.assert_close(found, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_torch_compile_does_not_trace_a_first_call():
    traced = []

    def backend(graph, _):
        traced.extend(str(node.target) for node in graph.graph.nodes if node.op.startswith("call"))
        return graph

    model = wg.Ising(nx.cycle_graph(23))
    compiled = torch.compile(lambda each: wg.torch.distribution(model, each.sin()).log_z, backend=backend)
    expected = np.log((2 * np.cosh(np.sin(1))) ** 23 + (2 * np.sinh(np.sin(1))) ** 23)
    assert compiled(torch.ones(23, dtype=torch.float64)).item() == pytest.approx(expected) and traced == ["sin"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_tensors_on_a_gpu():
    couplings = torch.tensor(COUPLINGS, dtype=torch.float64, device="cuda", requires_grad=True)
    own = wg.torch.distribution(TRIANGLE, couplings)
    gradient = torch.autograd.grad(own.log_z, couplings)[0]
    torch.testing.assert_close(gradient.cpu(), torch.func.grad(by_enumeration)(couplings.cpu()))
    answers = gradient, own.mean, own.mode, own.entropy(), own.log_prob(own.sample((2,))), own.correlations([(0, 1)])
    assert all(each.is_cuda and each.isfinite().all() for each in answers)
