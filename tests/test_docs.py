"""The examples, and the code in the manual, run as written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid
from processes import run_without_network

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(command, directory):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def numbers_in(text):
    return np.array(re.findall(r"-?\d+(?:\.\d+)?(?:e-?\d+)?", text), float)


def _peaks_approach_the_critical_temperature(printed):
    peaks = numbers_in(printed).reshape(-1, 3)[:, 2]
    return len(peaks) == 3 and (np.diff([1.5, *peaks, 2 / np.log(1 + 2**0.5)]) > 0).all()


def _zeros_are_near_the_circle(printed):
    count, critical, real, imaginary = numbers_in(printed)
    return count == 288 and abs(np.hypot(real + 1, imaginary) - 2**0.5) < 0.02 and abs(real - critical) < 0.02


def _likelihood_beats_matching(printed):
    _, _, ours, matching = numbers_in(printed).reshape(12, 4).T
    return (ours > 0).all() and (ours < matching).all() and (matching < 0.3).all()


EXAMPLE_CHECKS = {
    "arctic_circle.py": lambda printed: numbers_in(printed)[1] == 64 * 63 / 2 and 0.9 < numbers_in(printed)[2] < 1.1,
    "aztec_diamond.py": lambda printed: numbers_in(printed).tolist() == [2, 300, 600],
    "decoding.py": _likelihood_beats_matching,
    "fisher_zeros.py": _zeros_are_near_the_circle,
    "learn_graph.py": lambda printed: numbers_in(printed).tolist() == [24, 24, 0],
    "network_fit.py": lambda printed: (numbers_in(printed)[-1] < 0.05) and numbers_in(printed)[-2] > 1,
    "segmentation.py": lambda printed: numbers_in(printed)[3] < numbers_in(printed)[2] / 3,
    "specific_heat.py": _peaks_approach_the_critical_temperature,
    "variational_fit.py": lambda printed: numbers_in(printed)[0] > numbers_in(printed)[1] > 0,
}


@pytest.mark.parametrize("name", sorted({path.name for path in (ROOT / "examples").glob("*.py")} - {"nishimori.py"}))
@pytest.mark.slow
def test_example(name, server, tmp_path):
    printed = run([sys.executable, ROOT / "examples" / name, server.url], tmp_path)
    assert EXAMPLE_CHECKS[name](printed), printed
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in tmp_path.glob("*.png"))


@pytest.mark.slow
def test_the_nishimori_study_resumes_and_finds_the_published_point(tmp_path):
    command, table = [sys.executable, ROOT / "examples" / "nishimori.py", "--batches", "1"], tmp_path / "nishimori.csv"
    printed = run(command, tmp_path)
    p, error = numbers_in(printed)[:2]
    assert abs(p - 0.1092212) < 3 * error < 0.006
    whole = table.read_text()
    table.write_text(whole[:-70])
    assert run(command, tmp_path) == printed and table.read_text() == whole
    table.write_text(whole[:-200])
    run_without_network(*command[1:], "--table", table, "--ray", "local")
    assert sorted(table.read_text().split()) == sorted(whole.split())


def glass_log_z(beta):
    (glass,) = wg.read(ROOT / "examples" / "glass.txt")
    return ref.ising_log_z(glass.graph, beta * np.array(glass.weights))


def must_print(page, language):
    """Numbers from closed forms and from the transfer matrix. Blocks that print none of these hold assertions."""
    triangle = np.log(2 * np.exp(3) + 6 * np.exp(-1))
    if (page, language) == ("tutorial.md", "python"):
        couplings = np.random.default_rng(0).choice([-1.0, 1.0], (100, 112))[0]
        return [ref.ising_log_z(grid(8), couplings)]
    if (page, language) == ("tutorial.md", "sh"):
        return [glass_log_z(2), glass_log_z(1)]
    return {
        ("README.md", "python"): [triangle, 1 - 4 / (np.exp(4) + 3)],
        ("README.md", "sh"): numbers_in(re.search(r'"grad":(.*?]])', PAGES[0].read_text(), re.DOTALL)[1]).tolist(),
        ("http.md", "python"): [triangle],
        ("http.md", "sh"): [np.log(2 * np.exp(1.5) + 6 * np.exp(-0.5)), 12988816],
    }.get((page, language), [])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, server, tmp_path):
    """`python` and `sh` blocks run. `bash` blocks install or serve, and `.ci/run` covers those."""
    text = page.read_text().replace("http://127.0.0.1:8000", server.url)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, interpreter in [("python", [sys.executable, "-c"]), ("sh", ["sh", "-ec"])]:
        if blocks := re.findall(f"```{language}\n(.*?)```", text, re.DOTALL):
            printed = run([*interpreter, code := "\n".join(blocks)], tmp_path)
            expected = must_print(page.name, language)
            assert '"code":' not in printed and (expected or "assert " in code)
            for number in expected:
                assert np.isclose(numbers_in(printed), number, rtol=1e-8, atol=0).any(), number
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_readme_shows_what_its_first_command_prints():
    readme = (ROOT / "README.md").read_text()
    printed = run(["sh", "-c", re.search(r"bin/(wickgraph eval .*)", readme)[1]], ROOT)
    shown = re.search("```text\n(.*?)```", readme, re.DOTALL)[1]
    for table in (printed, shown):
        log_z = [float(line.split()[1]) for line in table.splitlines()[1:]]
        np.testing.assert_allclose(log_z, [glass_log_z(beta) for beta in (1, 3, 30)], rtol=1e-10)
