import itertools

import numpy as np
import pytest

import wickgraph as wg

SQUARE = "--lattice", "square", "--shape"
COLOURS = "MARKOV 3 3 2 3 3 2 0 1 2 1 2 1 2 6 1 2 3 0 5 6 6 1 0 2 3 1 4 3 2 1 1"


def test_a_lattice_by_name(command):
    assert command("eval", *SQUARE, "8,8", "--model", "dimer", "--exact", "--json")["exact"] == ["12988816"]
    assert command("eval", *SQUARE, "4x4", "--periodic", "--model", "dimer", "--exact", "--json")["exact"] == ["272"]
    assert command("eval", *SQUARE, "4x4", "--periodic", "--twisted", "--json")["twisted"][0][1] is not None
    assert command("eval", "--lattice", "aztec", "--shape", 3, "--model", "dimer", "--exact", "--json")["exact"] == [
        "64"
    ]
    assert "--shape 8,8" in command("eval", "--lattice", "square", status=1).err
    assert "is for a file" in command("eval", *SQUARE, "2,2", "--format", "uai", status=1).err


def test_pairs_and_monomers(command):
    (row,) = command("eval", *SQUARE, "2,2", "--model", "dimer", "--pair", "0,1", "--monomers", "0,1", "--csv")
    assert [float(row["correlations_0_1"]), float(row["monomers_0_1"])] == pytest.approx([0.5, 0.5])
    (row,) = command("eval", *SQUARE, "1,3", "--pair", "0,2", "--csv")
    assert float(row["correlations_0_2"]) == pytest.approx(np.tanh(1) ** 2)
    rows = command("eval", "--lattice", "square", "--shape", "2,2", "--model", "ice", "--correlations", "--csv")
    assert [float(row["with_0"]) for row in rows] == pytest.approx([0.5, 0, 0, 0.5])


def test_a_potts_model_with_fields(command, tmp_path):
    fields = np.random.default_rng(0).normal(size=(9, 3))
    np.savetxt(tmp_path / "h.csv", fields, delimiter=",")
    model = wg.Potts(wg.Graph.lattice("square", (3, 3)), 3)
    options = *SQUARE, "3,3", "--model", "potts", "--states", 3, "--fields", "h.csv", "--given", "4=2"
    expected = model.evaluate(1, ["marginals"], fields=fields, given={4: 2}).marginals[0]
    rows = command("eval", *options, "--marginals", "--method", "mps", "--csv", "--plot", "means.png")
    np.testing.assert_allclose(
        [[float(row[f"probability_{n}"]) for n in range(3)] for row in rows], expected, atol=1e-8
    )
    best = wg.ground_state(model, 1, fields=fields, given={4: 2})
    assert command("ground-state", *options, "--json", "--plot", "best.png")["state"] == best.state.tolist()
    (tmp_path / "seen.csv").write_text(
        "\n".join(
            ",".join(row.values()) for row in command("sample", *options[:-4], "--count", 500, "--seed", 1, "--csv")
        )
    )
    rows = command("fit", *options[:-4], "--samples", "seen.csv", "--fields", "--l2", 0.001, "--csv")
    assert len(rows) == 12 + 27 and np.mean([float(row["weight"]) for row in rows[:12]]) == pytest.approx(1, abs=0.15)


def test_a_uai_file_with_three_states(command, tmp_path):
    (tmp_path / "m.uai").write_text(COLOURS)
    weights = np.einsum("ab,bc,c->abc", [[1, 2], [3, 0], [5, 6]], [[1, 0, 2], [3, 1, 4]], [2, 1, 1])
    reply = command("eval", "m.uai", "--marginals", "--beta", "1,0", "--json")
    assert np.exp(reply["log_z"]) == pytest.approx([weights.sum(), np.count_nonzero(weights)])
    assert reply["marginals"][0][1] == pytest.approx([*weights.sum(axis=(0, 2)) / weights.sum(), 0])
    assert weights[tuple(command("ground-state", "m.uai", "--json")["state"])] == weights.max()
    assert "Potts model with 3 states" in command("bound", "m.uai", status=1).err


def test_a_wick_model_is_sampled_and_fitted(command, tmp_path):
    (tmp_path / "w.csv").write_text("1,2,1,0.5")
    options = *SQUARE, "2,2", "--model", "wick"
    samples = command("sample", *options, "--weights", "w.csv", "--count", 50, "--seed", 0, "--json")["samples"]
    np.savetxt(tmp_path / "seen.csv", samples, fmt="%d", delimiter=",")
    share = np.mean(samples)
    rows = command("fit", *options, "--samples", "seen.csv", "--csv", "--plot", "fit.png")
    assert np.prod([float(row["weight"]) for row in rows]) == pytest.approx(share / (1 - share), rel=1e-6)


@pytest.mark.parametrize("command", ["here"], indirect=True)
def test_plots_show_what_was_asked(command, monkeypatch):
    seen, draw = [], wg.draw
    monkeypatch.setattr(wg, "draw", lambda graph, **values: seen.append(values) or draw(graph, **values))
    for model, name in itertools.product(("dimer", "ising"), ("eval", "sample", "ground-state")):
        command(name, *SQUARE, "2,2", "--model", model, *["--marginals"] * (name == "eval"), "--plot", "p.png")
    assert seen[0]["edges"] == pytest.approx([0.5] * 4) and sum(seen[1]["edges"]) == sum(seen[2]["edges"]) == 2
    assert seen[3]["vertices"] == [0] * 4 and seen[5]["edges"] == [1] * 4 and abs(sum(seen[5]["vertices"])) == 4
