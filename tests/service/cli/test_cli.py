import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest

import wickgraph as wg
from serving import WICKGRAPH
from wickgraph_service.cli import main


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in arguments and status == 0 else printed

    return run


@pytest.fixture
def square(tmp_path):
    (tmp_path / "square.csv").write_text("from,to,weight\n=1+1,b,1\nb,c,2\nc,d,3\nd,=1+1,4\n")
    return tmp_path / "square.csv"


@pytest.mark.parametrize(
    ("name", "options", "log_z"),
    [
        ("10x10_uniform_seed1.txt", [], 100.24567295516351),
        ("20x20_uniform_seed1.txt", [], 395.3917398235381),
        ("FrustTriangleL6.tsv", [], 64.8426706037553),
        ("G11.txt", ["--beta", "-1"], 1187.1054923994836),
        ("contiguous-usa.dat", ["--beta", "0.5"], 56.62301036119141),
        ("contiguous-usa.dat", ["--model", "dimer"], None),
        ("Abilene.graphml", ["--temperature", "2"], 9.501445958122702),
        ("C60_Ih.g6", ["--model", "dimer"], np.log(12500)),
        ("C60_Ih.pc", ["--model", "dimer", "--exact"], np.log(12500)),
        ("ea10_seed1.bqm.json", [], 100.24567295516351),
        ("ea10_seed1.binary.bqm.json", [], 100.24567295516351),
        ("ea10_seed1.coo", [], 100.24567155693212),
    ],
)
def test_public_files(run, data, name, options, log_z):
    assert run("eval", data / name, "--json", *options)["log_z"] == [log_z and pytest.approx(log_z, rel=1e-12)]


def test_public_ground_states(run, data):
    for name, energy in [
        ("10x10_uniform_seed1.txt", -78.6504),
        ("20x20_uniform_seed1.txt", -313.5652),
        ("FrustTriangleL6.tsv", -50),
    ]:
        assert run("ground-state", data / name, "--json")["energy"] == pytest.approx(energy, rel=1e-6)
    for name, cut in [("G11.txt", 564), ("t2g10_5555.txt", 6049461)]:
        assert run("ground-state", data / name, "--max-cut", "--json")["cut"] == cut


def test_public_files_that_eval_must_refuse(run, data):
    for name, word in [
        ("t3g5_5555.txt", "bound"),
        ("Grids_12.uai", "bound"),
        ("FrustTriangleL21.tsv", "--both-directions"),
    ]:
        assert word in run("eval", data / name, status=1).err.splitlines()[-1]
    assert "153 vertices, 191 edges" in run("bound", data / "Colt.gml", "--time-limit", 1).err


@pytest.mark.parametrize(("name", "log10_z"), [("Grids_12.uai", 303.0859566), ("Grids_15.uai", 291.7326526)])
@pytest.mark.slow
def test_bounds_meet_at_the_published_values(run, data, name, log10_z):
    reply = run("bound", data / name, "--json", "--time-limit", 8)
    assert [reply["lower"], reply["upper"]] == pytest.approx([log10_z * np.log(10)] * 2, abs=1e-6)


def test_tables_csv_and_batches(run, square, tmp_path):
    assert run("eval", square, "--model", "dimer", "--exact").out.split()[-1] == "11"
    rows = list(csv.DictReader(run("eval", square, "--model", "dimer", "--grad", "--csv").out.splitlines()))
    assert rows[0]["from"] == "'=1+1" and float(rows[0]["grad"]) == pytest.approx(3 / 11)
    np.save(tmp_path / "rows.npy", [[1, 1, 1, 1], [2, 0, 2, 0]])
    assert run("eval", square, "--model", "dimer", "--weights", tmp_path / "rows.npy", "--exact", "--json")[
        "exact"
    ] == ["2", "4"]


def test_samples_can_be_fitted(run, square, tmp_path):
    (tmp_path / "samples.csv").write_text(
        run("sample", square, "--beta", 0.1, "--count", 4000, "--seed", 1, "--csv").out
    )
    weights = run("fit", square, "--samples", tmp_path / "samples.csv", "--json")["weights"]
    np.testing.assert_allclose(weights, [0.1, 0.2, 0.3, 0.4], atol=0.06)


@pytest.mark.parametrize(
    "command",
    [
        "eval --grad",
        "eval --temperature 1:4:5 --thermodynamics",
        "sample --seed 1",
        "ground-state --model dimer",
        "bound",
    ],
)
def test_plots_and_a_running_service(run, server, square, tmp_path, command):
    here = run(*command.split(), square, "--json", "--plot", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert run(*command.split(), square, "--json", "--url", server.url) == here


def test_errors_are_one_line(run, tmp_path):
    (tmp_path / "bad.txt").write_text("0 1 1\n1 2 inf\n")
    for name, text in [("bad.txt", "line 2"), ("absent.txt", "No such file")]:
        (line,) = run("eval", tmp_path / name, status=1).err.splitlines()
        assert text in line


def test_help_does_not_load_jax():
    script = (
        "import sys\nfrom wickgraph_service.cli import main\ntry: main(['eval', '--help'])\nfinally: "
        "assert 'jax' not in sys.modules"
    )
    assert "--beta" in subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60)


def test_one_refused_graph_among_many_does_not_stop_the_rest(run, tmp_path):
    (tmp_path / "many.g6").write_text("C~\nE~~w\nCr\n")
    printed = run("eval", tmp_path / "many.g6", "--model", "dimer", "--exact", "--csv", status=1)
    assert [(row["graph"], row["exact"]) for row in csv.DictReader(printed.out.splitlines())] == [
        ("1", "3"),
        ("3", "2"),
    ]
    assert printed.err.splitlines()[-1].startswith("wickgraph: Graph 2: The graph is not planar")


def test_bench_prints_its_table(run):
    printed = run("bench", "--sides", 4, 6, "--no-mesh", "--rows", 8, "--rounds", 1)
    assert "back end on" in printed.err and [line.split()[0] for line in printed.out.splitlines()] == [
        "graph",
        "4",
        "6",
    ]


def test_density_of_states_and_correlations(run, square, tmp_path):
    reply = run("density-of-states", square, "--json", "--plot", tmp_path / "density.png")
    assert (reply["energies"][0], sum(map(int, reply["counts"]))) == (-10, 16)
    assert (tmp_path / "density.png").stat().st_size > 1000
    assert run("density-of-states", square, "--model", "dimer", "--csv").out.split() == [
        "energy,count",
        "4.0,1",
        "6.0,1",
    ]
    assert np.diag(run("eval", square, "--correlations", "--json")["correlations"][0]).tolist() == [1] * 4


@pytest.mark.parametrize("is_remote", [False, True])
def test_decode(run, tmp_path, server, is_remote):
    files = {
        "m.dem": b"error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.2) D1",
        "s.01": b"00\r\n10\r\n01",
        "s.b8": b"\0\1\2",
    }
    for name, content in (files | {"truth.01": b"0\n1\n1\n", "wide.b8": b"\4"}).items():
        (tmp_path / name).write_bytes(content)
    decode = ["decode", *["--url", server.url] * is_remote, tmp_path / "m.dem"]
    printed = run(*decode, tmp_path / "s.01", "--observables", tmp_path / "truth.01")
    assert (printed.out, "1 mistakes in 3 shots" in printed.err) == ("0\n1\n0\n", True)
    reply = run(*decode, tmp_path / "s.b8", "--log-probabilities", "--json")
    np.testing.assert_allclose(np.exp(reply["log_probabilities"][0]), [0.648, 0.002])
    run(*decode, tmp_path / "s.b8", "--fit", tmp_path / "fitted.dem")
    assert (tmp_path / "fitted.dem").read_text().count("error(") == 3
    assert "expected 2 digits" in run(*decode, tmp_path / "truth.01", status=1).err
    assert "bits beyond" in run(*decode, tmp_path / "wide.b8", status=1).err


@pytest.mark.parametrize("is_remote", [False, True])
def test_beyond_one_pfaffian(run, data, server, tmp_path, is_remote):
    place = ["--url", server.url] * is_remote
    assert "--method auto" in run("eval", data / "Grids_12.uai", *place, status=1).err
    exact = run("eval", data / "Grids_12.uai", "--method", "auto", "--beta", "0.1,1", "--json", *place)
    assert (exact["method"], exact["log_z"][1]) == ("contraction", pytest.approx(303.0859566 * np.log(10)))
    nearest = run("approximate", data / "Grids_12.uai", "--beta", "0.1", "--json", *place)
    assert abs(nearest["log_z"] - exact["log_z"][0]) < abs(nearest["bethe"] - exact["log_z"][0]) / 10
    for name, text in {"edge.txt": "0 1\n", "tables.csv": "1,2,3,4,5,6\n", "bond.csv": "1,0,0,0,1,0,0,0,2\n"}.items():
        (tmp_path / name).write_text(text)
    files = [tmp_path / "edge.txt", "--weights", tmp_path / "tables.csv", "--edge-tables", tmp_path / "bond.csv"]
    assert run("eval", *files, "--model", "tables", "--alphabet", 3, "--exact", "--json", *place)["exact"] == ["50"]
    assert "Give 4 for each edge" in run("approximate", *files, "--model", "tables", *place, status=1).err


def test_pymatchings_own_files(run, data):
    files = [data / "negative_weight_circuit.dem", data / "negative_weight_circuit_1000.b8"]
    assert "mistakes in 1000 shots" in run("decode", *files, "--appended-observables").err
    assert run("decode", data / "three_errors.dem", data / "three_errors.dets").out.split() == [
        "000",
        "100",
        "001",
        "010",
    ]


def test_uai_with_evidence_or_zeros(run, tmp_path):
    (tmp_path / "core.uai").write_text("MARKOV 3 2 2 2 2 2 0 1 2 1 2 4 1 1 1 0 4 1 1 1 0")
    (tmp_path / "core.evid").write_text("1 0 1")
    for options, z in (([], 5), (["--method", "auto"], 5), (["--evidence", tmp_path / "core.evid"], 2)):
        assert run("eval", tmp_path / "core.uai", "--json", *options)["log_z"] == [pytest.approx(np.log(z))]
    assert "zeros" in run("sample", tmp_path / "core.uai", status=1).err


def test_twisted_ground_states_and_atol(run, tmp_path):
    edges = wg.Graph.lattice("square", (4, 5), True).edge_indices
    np.savetxt(path := tmp_path / "torus.txt", np.c_[edges, np.ones(len(edges))], "%d")
    assert run("ground-state", path, "--twisted", "--json")["twisted"] == [-40, -30, -32, -22]
    loose, strict = (run("eval", path, "--grad", "--json", *more)["grad"] for more in (["--atol", "1e-3"], []))
    np.testing.assert_allclose(loose, strict, atol=1e-3)
    assert "atol" in run("eval", path, "--atol", "-1", status=1).err


def test_negate_reads_an_energy(run, tmp_path):
    (tmp_path / "model.txt").write_text("0 1 1\n1 2 2\n2 0 0.5\n0 0 0.3\n")
    (tmp_path / "bare.txt").write_text("0 1\n1 2\n2 0\n")
    (tmp_path / "rows.csv").write_text("1,2,0.5\n")
    spins = 1 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1)
    products = spins * np.roll(spins, -1, axis=1)
    energies = products @ [1, 2, 0.5] + 0.3 * spins[:, 0]
    found = run("eval", tmp_path / "model.txt", "--negate", "--json")["log_z"]
    assert found == pytest.approx([np.log(np.exp(-energies).sum())])
    assert run("ground-state", tmp_path / "model.txt", "--negate", "--json")["energy"] == pytest.approx(energies.min())
    for options, couplings in [([], [1, 1, 1]), (["--weights", tmp_path / "rows.csv"], [1, 2, 0.5])]:
        found = run("eval", tmp_path / "bare.txt", "--negate", "--json", *options)["log_z"]
        assert found == pytest.approx([np.log(np.exp(-products @ couplings).sum())])
    assert "--negate" in run("eval", tmp_path / "bare.txt", "--negate", "--model", "dimer", status=1).err
    (tmp_path / "model.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 2 3 4")
    assert "convention of its own" in run("eval", tmp_path / "model.uai", "--negate", status=1).err


@pytest.mark.parametrize("is_remote", [False, True])
def test_an_error_names_its_row_among_all_the_pieces(run, tmp_path, server, is_remote):
    (tmp_path / "two.txt").write_text("0 1\n2 3\n")
    (tmp_path / "rows.csv").write_text("\n".join(["1,2"] * 150 + ["1e-310,1e-310"] + ["1,2"] * 49))
    options = ["--model", "dimer", "--grad", "--weights", tmp_path / "rows.csv", *["--url", server.url] * is_remote]
    assert "Row 150: grad" in run("eval", tmp_path / "two.txt", *options, status=1).err


def test_a_carriage_return_stays_in_its_cell(tmp_path, capsys):
    (path := tmp_path / "graph.json").write_text(json.dumps({"edges": [["a\r=1+1", "b"]]}))
    assert main(["ground-state", str(path), "--csv"]) == 0
    assert [row[0] for row in csv.reader(io.StringIO(capsys.readouterr().out, newline=""))] == [
        "vertex",
        "a\r=1+1",
        "b",
    ]


def test_the_plot_is_written_though_the_table_s_pipe_closes(tmp_path):
    (tmp_path / "edge.txt").write_text("0 1")
    command = [WICKGRAPH, "eval", "edge.txt", "--beta", "0:1:3000", "--plot", "curve.png"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
