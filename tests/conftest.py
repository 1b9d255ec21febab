import csv
import json
import os
from pathlib import Path

import jax
import pytest

import wickgraph as wg
from serving import serve
from wickgraph_service.cli import main
from wickgraph_service.client import Client

# The tests compile many small programs and run each once. XLA aborts on a flag that it does not know.
_FASTER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if jax.__version__.startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _FASTER_EMITTERS)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def data():
    """The folder of public instance files, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public instance files are not here")
    return SHARED / "data"


@pytest.fixture
def cases(data):
    return json.loads((SHARED / "cases.json").read_text())


@pytest.fixture
def x64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture(params=["numba", "jax"])
def backend(request, monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", request.param)
    return request.param


@pytest.fixture(params=["numba", pytest.param("jax", marks=pytest.mark.slow)])
def costly_backend(request, monkeypatch):
    """For tests that take long on JAX."""
    monkeypatch.setenv("WICKGRAPH_BACKEND", request.param)
    return request.param


@pytest.fixture(
    params=[
        pytest.param(("numba", 1), id="numba"),
        pytest.param(("jax", 4), id="jax-quarter", marks=pytest.mark.slow),
        pytest.param(("jax", 1), id="jax", marks=pytest.mark.long),
    ]
)
def thinning(request, monkeypatch):
    """A back end, and what a stress test's count of rows is divided by."""
    monkeypatch.setenv("WICKGRAPH_BACKEND", request.param[0])
    return request.param[1]


@pytest.fixture(params=["library", "client"])
def side(request):
    """What makes the models: `wickgraph` itself, or a client of the service."""
    if request.param == "library":
        yield wg
        return
    with Client(request.getfixturevalue("server").url) as client:
        yield client


@pytest.fixture(params=["here", "there"])
def command(request, capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, by itself and against a server. `command.notes` is what it said beside."""
    place = ["--url", request.getfixturevalue("server").url] if request.param == "there" else []
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main([*map(str, arguments), *place])
        printed = capsys.readouterr()
        assert found == status, printed.err
        run.notes = printed.err
        if "--csv" in arguments:
            return list(csv.DictReader(printed.out.splitlines()))
        return json.loads(printed.out) if "--json" in arguments and not status else printed

    return run
