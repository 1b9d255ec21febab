import json
import subprocess
import sys
from pathlib import Path

from processes import run_python
from serving import serve

COMMAND = [sys.executable, Path(__file__).with_name("toy_model.py")]
FROM_THE_CLIENT = """
import os, runpy
runpy.run_path(os.environ["TOY"])
from wickgraph_service.client import Client
print(*Client(os.environ["URL"]).Loops([(0, 1), (1, 2), (2, 0)]).evaluate([2, 3, 4], ["exact"]).exact)
"""


def test_a_model_added_in_one_file_is_reached_from_everywhere(tmp_path):
    with serve(tmp_path, command=COMMAND) as server:
        triangle = {"edges": [[0, 1], [1, 2], [2, 0]]}
        assert server.evaluate(model="loops", graph=triangle, weights=[2, 3, 4], outputs=["exact"])["exact"] == ["25"]
        assert '"loops"' in server.get("/openapi.json").text
        assert run_python(FROM_THE_CLIENT, TOY=COMMAND[1], URL=server.url) == ["25"]
    (tmp_path / "weights.csv").write_text("2,3,4\n")
    options = ["eval", "-", "--model", "loops", "--weights", tmp_path / "weights.csv", "--exact", "--json"]
    printed = subprocess.check_output([*COMMAND, *options], input=b"a b\nb c\nc a\n", timeout=120)
    assert json.loads(printed)["exact"] == ["25"]
