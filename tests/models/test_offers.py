"""The table of what each model offers is true, in both directions, and is the one in the manual."""

import numpy as np
import pytest
from make_reference import MODELS_PAGE, models_page

import wickgraph as wg
from wickgraph.models.asking import OPERATIONS, OUTPUTS
from wickgraph.models.registry import MODELS
from wickgraph.models.solver import OFFERS

SQUARE = [(0, 1), (1, 2), (2, 3), (3, 0)]


def ask(side, name, what):
    graph = wg.Graph.lattice("square", (3, 3), True) if (name, what) == ("ising", "twisted") else SQUARE
    model = getattr(side, MODELS[name].__name__)(graph)
    weights = np.tile([1, 0, 0, 2], 4) if name == "tables" else np.ones(model.weight_count)
    if what in OUTPUTS:
        options = {"hvp": {"vectors": weights}, "correlations": {"pairs": [(0, 2)]}}.get(what, {})
        return getattr(model.evaluate(weights, [what], **options if what in OFFERS[name] else {}), what)
    if what == "fit":
        return side.fit(model, moments=[0.5] * 4, l2=0.1)
    return getattr(side, what)(model, weights, **{"beta": [1.0]} if what == "thermodynamics" else {})


@pytest.mark.parametrize("name", MODELS)
def test_what_is_offered_works_and_all_else_has_one_refusal(side, name):
    for what in {*OUTPUTS, *OPERATIONS} - {"distribution", "approximate_log_z"}:
        if what in OFFERS[name]:
            assert ask(side, name, what) is not None
            continue
        with pytest.raises(wg.WickgraphError, match=f"model has no {what}. It offers") as caught:
            ask(side, name, what)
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
