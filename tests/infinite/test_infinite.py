import itertools
import json
import math

import mpmath
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from sweep_derived import onsager
from wickgraph.infinite import means
from wickgraph_service.cli import main

SQUARE = [(0, 1), (1, 0)]
UNION_JACK = wg.Cell(
    [(0, 0), (0.5, 0.5)], [(0, 0, 0, 1), (0, 0, 1, 0), (1, 0, 0, 0), (1, 0, 0, 1), (1, 0, 1, 0), (1, 0, 1, 1)], SQUARE
)
SHEARED = wg.Cell([(0, 0)], [(0, 0, 0, 1), (0, 0, 1, -2)], [(2, -1), (1, 0)])  # the square lattice, mirrored
CRITICAL = math.asinh(1) / 2
CATALAN = float(mpmath.catalan)


@pytest.mark.parametrize("cell", ["square", SHEARED])
def test_onsager(cell, side):
    rows = [(k, k) for k in (0, 1e-200, 0.2, CRITICAL, CRITICAL + 1e-9, CRITICAL - 1e-5, 1, 400)] + [
        (0.3, -0.9),
        (15, 1e-3),
        (0, 30),
    ]
    found = side.bulk(cell, rows)
    assert (np.abs(found.log_z - [onsager(*map(mpmath.mpf, map(abs, row))) for row in rows]) <= found.error).all()
    assert (found.error < 1e-10).all()
    np.testing.assert_allclose(found.grad[[0, 3, 7, 10]], [[0, 0], [0.5**0.5] * 2, [1, 1], [0, 1]], atol=1e-7)


def test_published_constants():
    wannier = 0.3230659472194505  # also that of lozenge tilings, for each pair of sites
    for found, expected in [
        (wg.bulk("square", 1, "dimer"), CATALAN / math.pi),
        (wg.bulk(SHEARED, 1, "dimer"), CATALAN / math.pi),
        (wg.bulk("honeycomb", 1, "dimer"), wannier / 2),
        (wg.bulk("honeycomb", [5, 1, 2], "dimer"), math.log(5) / 2),
        (wg.bulk("kagome", 1, "dimer"), math.log(2) / 3),
        (wg.bulk("square", [3, 0], "dimer"), math.log(3) / 2),
        (wg.bulk("triangular", -1, beta=200), 200 + wannier),
    ]:
        assert abs(found.log_z[0] - expected) <= found.error[0] < 1e-10
    assert wg.bulk("triangular", 1, "dimer").log_z[0] == pytest.approx(0.8571890749 / 2, abs=1e-10)
    assert (
        wg.bulk("square", 0, "dimer").log_z[0]
        == wg.bulk(wg.Cell([(0, 0)], [], SQUARE), [], "dimer").log_z[0]
        == -np.inf
    )


@pytest.mark.parametrize("sides", [(1, 1, 1), (3, 4, 5), (1, 1, 1.999), (1, 1, 2), (1e-6, 1, 1)])
def test_a_lozenge_is_as_likely_as_its_angle(sides):
    a, b, c = map(mpmath.mpf, sides)
    with mpmath.workdps(40):
        angles = [
            float(mpmath.acos((y * y + z * z - x * x) / (2 * y * z))) for x, y, z in ((a, b, c), (b, c, a), (c, a, b))
        ]
    np.testing.assert_allclose(
        2 * wg.bulk("honeycomb", sides, "dimer").grad[0] * sides, np.array(angles) / np.pi, atol=1e-7
    )


@pytest.mark.parametrize(
    "cell", [UNION_JACK, *map(wg.Cell.named, ["triangular", "honeycomb", "kagome", "square_octagon"])]
)
def test_large_tori_approach_it(cell):
    rng, torus = np.random.default_rng(0), wg.Graph.lattice(cell, (32, 32), True)
    for model, weights, tolerance in (
        ("ising", rng.uniform(-0.3, 0.3, len(cell.bonds)), 1e-9),
        ("dimer", rng.uniform(0.5, 2, len(cell.bonds)), 5e-3),
    ):
        finite = getattr(wg, model.title())(torus).evaluate(weights.repeat(1024), ["grad"])
        found, count = wg.bulk(cell, weights, model), torus.vertex_count
        assert found.log_z[0] == pytest.approx(finite.log_z[0] / count, abs=tolerance)
        np.testing.assert_allclose(found.grad[0], finite.grad.reshape(-1, 1024).sum(axis=1) / count, atol=5 * tolerance)


@pytest.mark.parametrize("model", ["ising", pytest.param("dimer", marks=pytest.mark.slow)])
def test_the_choice_of_cell_does_not_matter(model):
    """Zero, tied, tiny and huge weights."""
    twice = wg.Cell([(0, 0), (1, 0)], [(0, 1, 0, 0), (1, 0, 0, 1), (0, 0, 1, 0), (1, 1, 1, 0)], [(0, 1), (2, 0)])
    rows = np.array([(0, 3), (3, 0), (1e-9, 1), (2, 2), (1, 300), (1e-300, 1e-300)])
    first, *others = (
        wg.bulk("square", rows, model),
        wg.bulk(SHEARED, rows, model),
        wg.bulk(twice, rows.repeat(2, 1), model),
    )
    for other in others:
        assert (np.abs(other.log_z - first.log_z) <= first.error + other.error).all()
        scale = rows if model == "dimer" else 1
        np.testing.assert_allclose(other.grad.reshape(6, 2, -1).sum(axis=2) * scale, first.grad * scale, atol=2e-7)
    assert model == "ising" or np.allclose((first.grad * rows).sum(axis=1), 0.5, atol=1e-7)


def test_critical_temperatures(side):
    for cell, couplings, expected in [
        ("square", -1, 1 / CRITICAL),
        (SHEARED, 3, 3 / CRITICAL),
        ("kagome", 1, 4 / math.log(3 + 2 * 3**0.5)),
        ("honeycomb", 1, 2 / math.log(2 + 3**0.5)),
        (UNION_JACK, 1, 3.9310131927132),
        ("triangular", -1, 0),
        ("kagome", -1, 0),
        ("square", [1, 0], 0),
        ("square", 0, 0),
    ]:
        assert side.critical_temperature(cell, couplings) == pytest.approx(expected, rel=1e-13)
    weak = side.critical_temperature("square", [1, 1e-30])
    assert math.sinh(2 / weak) * math.sinh(2e-30 / weak) == pytest.approx(1)


@pytest.mark.parametrize("sides", [(1, 1, 1), (2, 3, 4), (5, 1, 3)])
def test_macmahon(sides):
    boxes = [sum(each) for each in itertools.product(*map(range, sides))]
    graph = wg.Graph.lattice("hexagon", sides)
    assert wg.Dimer(graph).evaluate(None, ["exact"]).exact == [
        math.prod(n + 2 for n in boxes) // math.prod(n + 1 for n in boxes)
    ]
    *inner, _ = sorted(graph.faces, key=len)
    assert len(inner) == graph.edge_count - graph.vertex_count + 1 and {*map(len, inner)} == {6}
    assert all({*graph.edges[face[n]]} & {*graph.edges[face[n - 1]]} for face in inner for n in range(6))


@pytest.mark.parametrize("periodic", [True, (True, False), False])
@pytest.mark.parametrize(
    ("cell", "shape"), [(UNION_JACK, (2, 3)), (UNION_JACK, (1, 1)), (SHEARED, (3, 1)), (SHEARED, (3, 4))]
)
def test_any_cell_gives_finite_lattices(cell, shape, periodic, side):
    graph = wg.Graph.lattice(cell, shape, periodic)
    couplings = np.random.default_rng(0).normal(size=graph.edge_count)
    assert graph.vertex_count == len(cell.sites) * math.prod(shape) and graph.genus == (periodic is True)
    assert side.Ising(graph).evaluate(couplings).log_z[0] == pytest.approx(ref.ising_enumeration(graph, couplings)[0])
    if periodic is True:
        model, turns = (
            side.Ising(graph),
            [np.add(place, bond[2:]) // shape for bond in cell.bonds for place in np.ndindex(shape)],
        )
        twisted = [couplings * (-1.0) ** (np.array(turns) @ twist) for twist in ((0, 0), (1, 0), (0, 1), (1, 1))]
        for _ in range(2):
            np.testing.assert_allclose(
                model.evaluate(couplings, ["twisted"]).twisted[0],
                [ref.ising_enumeration(graph, each)[0] for each in twisted],
            )


def test_a_bad_cell_is_named():
    for message, arguments in {
        r"bonds\[1\] crosses or covers bond 0": ([(0, 0)], [(0, 0, 1, 1), (0, 0, 1, -1)], SQUARE),
        "covers": ([(0, 0)], [(0, 0, 0, 1), (0, 0, 0, -1)], SQUARE),
        "passes through site 0": ([(0, 0), (0.5, 0)], [(1, 1, 0, 1)], SQUARE),
        "lies on site": ([(0, 0), (1, 0)], [], SQUARE),
        "one point": ([(0, 0)], [(0, 0, 0, 0)], SQUARE),
        "two sites from 0 to 0": ([(0, 0)], [(0, 1, 0, 0)], SQUARE),
        "different directions": ([(0, 0)], [], [(1, 0), (2, 0)]),
    }.items():
        with pytest.raises(wg.WickgraphError, match=message):
            wg.Cell(*arguments)


@pytest.mark.parametrize("is_remote", [False, True])
def test_the_commands(is_remote, server, tmp_path, capsys):
    def run(*words):
        assert main([*map(str, words), "--json", *["--url", server.url] * is_remote]) == 0
        return json.loads(capsys.readouterr().out)

    cell = {name: getattr(UNION_JACK, name).tolist() for name in ("sites", "bonds", "axes")}
    (tmp_path / "cell.json").write_text(json.dumps(cell))
    (tmp_path / "torus.json").write_text(json.dumps({"cell": cell, "shape": [2, 2], "periodic": True}))
    assert run("critical-temperature", tmp_path / "cell.json")["temperature"] == pytest.approx(3.9310131927132)
    assert run("bulk", "square", "--weights", "1,2", "--beta", "0.1,0.2")["log_z"] == pytest.approx(
        [onsager(0.1, 0.2), onsager(0.2, 0.4)]
    )
    assert run("bulk", "square", "--model", "dimer")["log_z"] == pytest.approx([CATALAN / math.pi])
    assert len(run("eval", tmp_path / "torus.json", "--twisted")["twisted"][0]) == 4


def supercell(side):
    sites = list(itertools.product(range(side), repeat=2))
    bonds = [(side * r + c, side * r + (c + 1) % side, 0, (c + 1) // side) for r, c in sites]
    bonds += [(side * r + c, side * ((r + 1) % side) + c, (r + 1) // side, 0) for r, c in sites]
    return wg.Cell([(c, r) for r, c in sites], bonds, [(0, side), (side, 0)])


@pytest.mark.parametrize("model", ["ising", "dimer"])
def test_a_supercell_gives_the_same(model):
    small, large = wg.bulk("square", [0.3, 0.7], model), wg.bulk(supercell(4), [0.3] * 16 + [0.7] * 16, model)
    assert abs(large.log_z - small.log_z) <= large.error + small.error
    np.testing.assert_allclose(large.grad.reshape(2, 16).sum(axis=1), small.grad[0], atol=1e-6)


@pytest.mark.parametrize("cell", ["square", SHEARED])
def test_chains_that_are_hardly_coupled(cell):
    """They order once sinh 2J sinh 2K passes 1. Well before that, the correlation across is J cosh 2K."""
    found = wg.bulk(cell, [(1e-22, 30), (30, -1e-22), (1e-31, 30)])
    np.testing.assert_allclose(found.grad, [(1, 1), (1, -1), (1e-31 * math.cosh(60), 1)], atol=1e-7)


@pytest.mark.slow
def test_chains_that_are_apart_are_not_correlated():
    np.testing.assert_allclose(wg.bulk("square", [(27.3, 0), (0, -200)]).grad, [(1, 0), (0, -1)])
    assert wg.bulk("triangular", [30, 30, 0]).grad[0] == pytest.approx([1, 1, 1])


def test_a_scale_beyond_reach_gives_no_slope(monkeypatch):
    monkeypatch.setattr(means, "SQUARINGS", (70,))
    found = wg.bulk("square", [1e-60, 75])
    assert np.isnan(found.grad).all() and found.log_z == pytest.approx([75])


def test_the_slope_at_a_dimer_weight_of_zero_is_one_sided():
    found = wg.bulk("square", [(1, 0), (0, 2), (1, 1e-20)], "dimer").grad
    np.testing.assert_allclose(found, [(0.5, 1 / np.pi), (0.5 / np.pi, 0.25), (0.5, 1 / np.pi)], atol=1e-7)
    assert wg.bulk("honeycomb", [1, 1, 0], "dimer").grad[0] == pytest.approx([0.25, 0.25, 0.5 / np.pi], abs=1e-7)


@pytest.mark.parametrize("dangling", [1, 25, 1e4])
def test_an_ordered_phase_is_found_however_short(dangling):
    """A dangling bond changes nothing but the scale of the couplings."""
    cell = wg.Cell([*UNION_JACK.sites, (0.5, 0.2)], [*UNION_JACK.bonds, (1, 2, 0, 0)], SQUARE)
    assert wg.critical_temperature(cell, [-0.908, -0.908, 1, 1, 1, 1, dangling]) == pytest.approx(0.809392, abs=1e-6)


def test_a_transition_does_not_depend_on_the_cell():
    assert wg.critical_temperature(supercell(2), -1) == pytest.approx(1 / CRITICAL, rel=1e-13)
    assert wg.critical_temperature(supercell(3), 1) == pytest.approx(1 / CRITICAL, rel=1e-13)
    villain = [1, 1, -1, -1, 1, 1, 1, 1]  # every face is frustrated
    assert wg.critical_temperature(supercell(2), villain) == 0
