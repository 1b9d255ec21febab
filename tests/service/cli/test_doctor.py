import json

import numpy as np
import pytest

import wickgraph as wg
from wickgraph.accuracy import device
from wickgraph.doctor import examination, paths
from wickgraph.doctor.known_answers import dimers_on_a_square
from wickgraph_service.cli import main


def test_the_known_answers_count_the_tilings_of_a_chessboard():
    known = dimers_on_a_square(wg.Graph.lattice("square", (8, 8)), 8, np.zeros((1, 2)))
    assert round(np.exp(known.log_z[0])) == 12_988_816 and known.gradient[0] == pytest.approx([16, 16])


@pytest.mark.slow
def test_every_path_passes_on_both_back_ends(capsys):
    assert main(["doctor", "--json"]) == 0
    versions, *findings, choice = map(json.loads, capsys.readouterr().out.splitlines())
    assert versions["numpy"] == np.__version__ and "Numba" in choice["auto"]
    assert {each["path"] for each in findings if each["place"] == "jax cpu:0"} == set(paths.PATHS)
    assert sum(each["place"] == "numba" for each in findings) == len(paths.PATHS) - 1


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda run: run._replace(logs=run.logs + 1e-6), "ln Z is off"),
        (lambda run: run._replace(derivatives=run.derivatives * np.nan), "the gradient is off"),
        (lambda run: run._replace(spread=run.spread + np.inf), "mild rows fail"),
        (lambda run: 1 / 0, "division by zero"),
    ],
)
@pytest.mark.slow
def test_a_faulty_device_is_named(monkeypatch, capsys, change, fault):
    run_chunk = device.run_chunk
    monkeypatch.setattr(device, "run_chunk", lambda *arguments: change(run_chunk(*arguments)))
    monkeypatch.setattr(paths, "PATHS", {"gradients": paths.PATHS["gradients"]})
    assert main(["doctor"]) == 1
    printed = capsys.readouterr()
    assert f"FAILED: {fault}" in printed.out and printed.out.count(" ok ") == 1
    faulty = printed.out.count("FAILED")  # one for each of JAX's devices
    assert f"{faulty} of {faulty + 1} checks failed, on jax" in printed.err and "jax cpu:0" in printed.err


def test_the_shares_follow_the_times(monkeypatch):
    monkeypatch.delenv("WICKGRAPH_BACKEND", raising=False)
    host = examination.Finding("numba", paths.LARGE_BATCH, None, rows=100, seconds=0.01)
    gpu = examination.Finding("jax gpu:0", paths.LARGE_BATCH, None, rows=3000, seconds=0.1, is_gpu=True)
    choice = examination.choice_of_auto([host, gpu])
    assert "25% to numba, 75% to jax gpu:0" in choice and "under 1,000 rows" in choice
    assert "Numba alone" in examination.choice_of_auto([host, gpu, examination.Finding(gpu.place, "tori", "wrong")])
