"""Each cell of the manual's table of what the models offer, against enumeration on the plane and on a torus."""

import functools
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from make_reference import MODELS_PAGE, models_page

import all_states
import wickgraph as wg
from wickgraph.models.asking import ALWAYS, ARGUMENTS, OPERATIONS, OUTPUTS
from wickgraph.models.problem import host_of
from wickgraph.models.registry import MODELS
from wickgraph.models.solver import OFFERS

SQUARE = [(0, 1), (1, 2), (2, 3), (3, 0)]
PRISM = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]
CELLS = [*OUTPUTS[len(ALWAYS) :], *ARGUMENTS, *OPERATIONS]
STEP = 1e-4


def close(found, expected, atol=1e-7):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=atol)


class Case:
    """A model with weights under which no state is negative."""

    def __init__(self, side, name, surface):
        if name == "ice":
            graph = wg.Graph.lattice("honeycomb", (2, 2), True) if surface == "torus" else wg.Graph(PRISM)
        else:
            graph = wg.Graph.lattice("square", (2, 3), True if surface == "torus" else (False, True))
        self.side, self.name, self.graph = side, name, graph
        self.model = getattr(side, MODELS[name].__name__)(graph, *[3] * (name == "potts"))
        rng = np.random.default_rng(len(name))
        pairs = rng.integers(7, 10, wg.Wick(graph).weight_count) / 8
        self.weights = rng.integers(2, 10, self.model.weight_count) / 8
        if name in ("wick", "tables"):
            self.weights = pairs if name == "wick" else all_states.wick_tables(graph, pairs)
        if name == "x_matching":
            self.weights[::2] *= -1
        self.terms = self.terms_at(self.weights)
        self.given = {place: self.terms.given({}).states[-2, place] for place in (0, 4)}

    def terms_at(self, weights, fields=None, beta=1.0):
        graph = self.graph
        return {
            "ising": lambda: all_states.of_spins(graph, weights, fields, beta),
            "potts": lambda: all_states.of_potts(graph, 3, weights, fields, beta),
            "dimer": lambda: all_states.of_dimers(graph, weights**beta),
            "x_matching": lambda: all_states.of_dimers(graph, -weights[::2] * weights[1::2]),
            "wick": lambda: all_states.of_wick(graph, weights),
            "tables": lambda: all_states.of_tables(graph, weights),
            "ice": lambda: all_states.of_ice(graph),
        }[self.name]()

    def output(self, name, **options):
        return getattr(self.model.evaluate(self.weights, [name], **options), name)[0]

    def marginals_of(self, terms):
        return terms.by_value(3) if self.name == "potts" else terms.mean(terms.states)

    def slope(self, direction, weights=None, terms_at=None):
        """By a complex step, which has no differences."""
        weights = self.weights if weights is None else weights
        return np.log((terms_at or self.terms_at)(weights + 1e-20j * direction).z + 0j).imag * 1e20

    @property
    def directions(self):
        return np.random.default_rng(1).normal(size=(2, len(self.weights)))

    def grad(self):
        close(self.directions @ self.output("grad"), [self.slope(each) for each in self.directions])

    def grad_z(self):
        close(self.directions[0] @ self.output("grad_z") / self.terms.z, self.slope(self.directions[0]))

    def exact(self):
        assert self.output("exact") == pytest.approx(Fraction(self.terms.z), rel=1e-14)

    def hvp(self):
        one, other = self.directions
        change = self.slope(other, self.weights + STEP * one) - self.slope(other, self.weights - STEP * one)
        close(other @ self.output("hvp", vectors=one), change / (2 * STEP), atol=1e-5)

    def marginals(self):
        close(self.output("marginals"), self.marginals_of(self.terms))

    def expected_correlations(self, terms, lists):
        own = [terms.states[:, each] for each in lists]
        if self.name == "potts":
            return [terms.mean((each == each[:, :1]).all(axis=1)) for each in own]
        return [terms.mean(each.prod(axis=1)) for each in own]

    def correlations(self):
        lists = [[0, 1], [0, 2], [3, 0], [0, 5], [4, 4], [1, 2, 5, 3], [2], []]
        close(self.output("correlations", pairs=lists), self.expected_correlations(self.terms, lists))
        found = self.output("correlations", pairs=lists, given=self.given)
        close(found, self.expected_correlations(self.terms.given(self.given), lists))

    def twisted(self):
        result, expected = self.model.evaluate(self.weights, ["twisted"]), []
        first, second = self.graph.seams
        for seam in ([], first, second, np.setxor1d(first, second)):
            weights = self.weights.copy()
            weights[np.array(seam, int) * (1 + (self.name == "x_matching"))] *= -1
            expected.append(self.terms_at(weights).z)
        close(result.twisted_sign[0] * np.exp(result.twisted[0]), expected)

    def monomers(self):
        weights = self.weights if self.name == "dimer" else -self.weights[::2] * self.weights[1::2]
        holes = [(0, 1), (0, 5), (2, 4), (0, 1, 2, 4)]
        expected = [all_states.of_dimers(self.graph, weights, each).z / self.terms.z for each in holes]
        close(self.output("monomers", monomers=holes), expected)

    def grad_edge_tables(self):
        plain = np.tile(np.eye(2), (self.graph.edge_count, 1, 1))
        direction = np.random.default_rng(2).normal(size=plain.shape)
        expected = self.slope(direction, plain, functools.partial(all_states.of_tables, self.graph, self.weights, 2))
        close((self.output("grad_edge_tables") * direction).sum(), expected)

    def beta(self):
        betas = [0.0, 1.0, -0.7, 2.5]
        result = self.model.evaluate(self.weights, ["grad", "marginals"], beta=betas)
        for row, beta in enumerate(betas):
            terms_at = functools.partial(self.terms_at, beta=beta)
            close(result.log_z[row], np.log(terms_at(self.weights).z))
            close(result.marginals[row], self.marginals_of(terms_at(self.weights)))
            close(result.grad[row] @ self.directions[0], self.slope(self.directions[0], None, terms_at))

    def fields(self):
        fields = np.random.default_rng(3).normal(size=(6, 3) if self.name == "potts" else 6)
        found = self.output("marginals", fields=fields, method="auto")
        close(found, self.marginals_of(self.terms_at(self.weights, fields)))

    def given_(self):
        result, terms = (
            self.model.evaluate(self.weights, ["marginals", "grad"], given=self.given),
            self.terms.given(self.given),
        )
        close(result.sign * np.exp(result.log_z), terms.z)
        close(result.marginals[0], self.marginals_of(terms))
        expected = self.slope(self.directions[0], None, lambda weights: self.terms_at(weights).given(self.given))
        close(result.grad[0] @ self.directions[0], expected)

    def distribution(self):
        own, terms = self.model.distribution(self.weights, given=self.given), self.terms.given(self.given)
        states, whole = terms.distribution(), self.terms.distribution()
        close(own.mean(), self.marginals_of(terms))
        close(np.exp(own.log_prob(whole.states)), states.chances_of(whole.states))
        close(own.entropy(), -states.mean(np.log(states.chances)))
        close(own.correlations([[1, 2], [3, 5]]), self.expected_correlations(terms, [[1, 2], [3, 5]]))
        close(own.kl(self.model.distribution(self.weights)), np.log(self.terms.z / terms.z))
        assert self.model.distribution(self.weights).kl(own) == np.inf
        close(states.chances_of([own.mode()]), states.chances.max())
        states.assert_drawn_from(np.asarray(own.sample(jax.random.key(0), 200)))

    def sample(self):
        for given in ({}, self.given):
            samples = self.side.sample(self.model, self.weights, 3000, seed=0, given=given or None)
            self.terms.given(given).distribution().assert_drawn_from(samples)

    def ground_state(self):
        for given in ({}, self.given):
            found = self.side.ground_state(self.model, self.weights, given=given or None)
            states = self.terms.given(given).distribution()
            close([-found.energy, np.log(states.chances_of([found.state])[0]) + states.log_z], states.logs.max())

    def fit(self):
        """With each state's true share as its weight, the data are the model."""
        states = self.terms.distribution()
        found = self.side.fit(self.model, states.states, sample_weights=1e9 * states.chances)
        assert found.converged
        close(self.terms_at(found.weights).distribution().chances_of(states.states), states.chances)
        close(found.log_likelihood, states.mean(np.log(states.chances)))

    def density_of_states(self):
        found, states = self.side.density_of_states(self.model, self.weights), self.terms.states
        energies = states @ self.weights if self.name == "dimer" else -np.log(self.terms.weights)
        levels, counts = np.unique(energies.round(9), return_counts=True)
        close(found.energies, levels)
        assert found.counts == counts.tolist()

    def thermodynamics(self):
        found, energies = self.side.thermodynamics(self.model, self.weights, beta=[1.5]), -np.log(self.terms.weights)
        terms = self.terms_at(self.weights, beta=1.5)
        energy = terms.mean(energies)
        expected = [energy, math.log(terms.z) + 1.5 * energy, 1.5**2 * terms.mean((energies - energy) ** 2)]
        close(np.r_[found.energy, found.entropy, found.specific_heat], expected)

    def bound(self):
        found = self.side.bound(self.model, self.weights)
        assert found.lower - 1e-9 <= math.log(self.terms.z) <= found.upper + 1e-9

    def approximate(self):
        close(self.side.approximate(self.model, self.weights, corrections=False).log_z, math.log(self.terms.z))

    def approximate_log_z(self):
        close(self.model.approximate_log_z(self.weights), math.log(self.terms.z))

    def ask_in_vain(self, cell):
        if cell in OUTPUTS:
            return self.output(cell)
        if cell in ARGUMENTS:
            return self.output("log_z", **{cell: 0.5})
        if cell == "approximate_log_z":  # the library's other models do not even have the method
            return host_of(self.model, cell)
        options = {"thermodynamics": {"beta": [1.0]}}.get(cell, {})
        return getattr(self.side, cell)(self.model, self.weights, **options)


@pytest.mark.parametrize("surface", ["plane", pytest.param("torus", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_each_cell_against_enumeration(side, name, surface, x64):
    case = Case(side, name, surface)
    assert case.graph.genus == (surface == "torus")
    close(case.output("log_z"), math.log(abs(case.terms.z)))
    for cell in (cell for cell in CELLS if cell in OFFERS[name]):
        getattr(case, cell + "_" * (cell == "given"))()


@pytest.mark.parametrize("name", MODELS)
def test_an_empty_cell_is_refused_with_its_reason(side, name):
    case = Case(side, name, "plane")
    for cell in set(CELLS) - OFFERS[name]:
        with pytest.raises(wg.WickgraphError, match=f"model has no {cell}. It offers") as caught:
            case.ask_in_vain(cell)
        reason = MODELS[name].__solver__.reason(cell)
        assert reason and reason in str(caught.value) and reason in MODELS_PAGE.read_text()
        listed = str(caught.value).partition("It offers ")[2].partition(".")[0].split(", ")
        assert set(listed) <= OFFERS[name] | {"evaluate"}


def test_the_manual_has_the_same_table():
    assert MODELS_PAGE.read_text() == models_page(), "Run python docs/make_reference.py."


def test_every_operation_takes_an_accuracy(side):
    model, couplings = side.Ising(SQUARE), np.array([0.3, -1.1, 0.7, 0.2])
    assert model.log_z(couplings, tolerance=1e-14, atol=1e-3) == pytest.approx(model.evaluate(couplings).log_z[0])
    assert model.distribution(couplings, tolerance=1e-4).entropy() == pytest.approx(
        model.distribution(couplings).entropy()
    )
    assert (side.sample(model, couplings, 5, seed=0, tolerance=1e-12) == side.sample(model, couplings, 5, seed=0)).all()
    moments = model.evaluate(couplings, ["grad"]).grad[0]
    rough, fine = (side.fit(model, moments=moments, tolerance=each).weights for each in (1e-2, 1e-11))
    assert np.abs(fine - couplings).max() < 1e-9 < np.abs(rough - couplings).max() < 0.1
    assert side.ground_state(model, couplings, atol=1e-6).energy == pytest.approx(-1.9)
    with pytest.raises(wg.LimitError, match="proved only to"):
        side.ground_state(model, ["1/3", "-1/7", "1/9", "1/11"], atol=1e-30)
    with pytest.raises(wg.WickgraphError, match="tolerance"):
        side.sample(model, couplings, tolerance=0.0)
