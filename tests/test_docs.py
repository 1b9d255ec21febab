"""The examples, and the code in the manual, run as written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(command, directory):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
@pytest.mark.slow
def test_example(name, server, tmp_path):
    assert run([sys.executable, ROOT / "examples" / name, server.url], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, server, tmp_path):
    """`python` and `sh` blocks run. `bash` blocks install or serve, and `.ci/run` covers those."""
    text = page.read_text().replace("http://127.0.0.1:8000", server.url)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, interpreter in [("python", [sys.executable, "-c"]), ("sh", ["sh", "-ec"])]:
        if blocks := re.findall(f"```{language}\n(.*?)```", text, re.DOTALL):
            assert '"code":' not in run([*interpreter, "\n".join(blocks)], tmp_path)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_readme_shows_what_its_first_command_prints():
    readme = (ROOT / "README.md").read_text()
    printed = run(["sh", "-c", re.search(r"bin/(wickgraph eval .*)", readme)[1]], ROOT)
    for line in printed.splitlines()[1:]:
        assert line.split()[1][:12] in readme
