import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from processes import run_python
from serving import serve

COMMAND = [sys.executable, Path(__file__).with_name("toy_model.py")]
EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 3), (0, 1)]
WEIGHTS = [0.5, 2, 0.7, 1.5, 0.3, 1.1, 0.9]
ASKING = f"""
import json, os, runpy, sys
Loops = runpy.run_path(os.environ["TOY"])["Loops"]
import jax, numpy as np, wickgraph as wg
from wickgraph_service.client import Client
jax.config.update("jax_enable_x64", True)
client, weights = Client(os.environ["URL"]), np.array({WEIGHTS})
for side, model in ((wg, Loops({EDGES})), (client, client.Loops({EDGES}))):
    samples = side.sample(model, weights, 3000, seed=0)
    gaps = np.ma.array(samples[:400], mask=np.arange(2800).reshape(400, 7) % 200 < 7 * (np.arange(7) < 3))
    distribution, fitted = model.distribution(weights), side.fit(model, samples)
    found = dict(
        marginals=model.evaluate(weights, ["marginals"]).marginals[0],
        given=model.evaluate(weights, ["marginals"], given={{0: 1, 4: 0}}).marginals[0],
        given_samples=side.sample(model, weights, 3000, seed=0, given={{0: 1, 4: 0}}).mean(axis=0),
        samples=samples.mean(axis=0),
        fitted=model.evaluate(fitted.weights, ["marginals"]).marginals[0],
        with_gaps=side.fit(model, gaps).converged,
        state=side.ground_state(model, weights).state,
        mode=distribution.mode(),
        mean=distribution.mean(),
        entropy=distribution.entropy(),
        log_prob=distribution.log_prob(np.array([[1, 1, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0, 0]])),
    )
    print(json.dumps({{name: np.asarray(each).tolist() for name, each in found.items()}}, separators=(",", ":")))
"""


def even_subgraphs():
    states = np.array(list(itertools.product((0, 1), repeat=len(EDGES))))
    states = states[(states @ np.eye(4)[np.array(EDGES)].sum(axis=1) % 2 == 0).all(axis=1)]
    terms = np.prod(np.array(WEIGHTS) ** states, axis=1)
    return states, terms / terms.sum()


@pytest.mark.slow
def test_a_model_added_in_one_file_answers_every_question_everywhere(tmp_path):
    with serve(tmp_path, command=COMMAND) as server:
        triangle = {"edges": [[0, 1], [1, 2], [2, 0]]}
        assert server.evaluate(model="loops", graph=triangle, weights=[2, 3, 4], outputs=["exact"])["exact"] == ["25"]
        assert '"loops"' in server.get("/openapi.json").text
        in_the_library, over_http = map(json.loads, run_python(ASKING, TOY=COMMAND[1], URL=server.url))
    states, chances = even_subgraphs()
    agreeing = chances * (states[:, 0] == 1) * (states[:, 4] == 0)
    for found in (in_the_library, over_http):
        assert found["marginals"] == pytest.approx(chances @ states) and found["mean"] == pytest.approx(
            chances @ states
        )
        assert found["given"] == pytest.approx(agreeing @ states / agreeing.sum())
        assert found["given_samples"] == pytest.approx(found["given"], abs=0.04)
        assert found["samples"] == pytest.approx(chances @ states, abs=0.04)
        assert found["fitted"] == pytest.approx(found["samples"]) and found["with_gaps"]
        assert found["state"] == found["mode"] == states[chances.argmax()].tolist()
        assert found["entropy"] == pytest.approx(-chances @ np.log(chances))
        assert found["log_prob"] == pytest.approx([np.log(chances[0] * np.prod(WEIGHTS[:4])), -np.inf])
    (tmp_path / "weights.csv").write_text("2,3,4\n")
    options = ["eval", "-", "--model", "loops", "--weights", tmp_path / "weights.csv", "--exact", "--json"]
    printed = subprocess.check_output([*COMMAND, *options], input=b"a b\nb c\nc a\n", timeout=120)
    assert json.loads(printed)["exact"] == ["25"]
