import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.gpu_shape
@pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="needs JAX's CUDA plugin")
@pytest.mark.parametrize(
    "case",
    [
        "evaluate-mesh-float64",
        "evaluate-grid-complex128",
        "unchecked-grid-float64",
        *(
            pytest.param(case, marks=pytest.mark.long)
            for case in ("unchecked-grid-complex128", "evaluate-grid-float64", "probes-grid-float64")
        ),
    ],
)
def test_few_launches_and_no_loop_of_unknown_length(case):
    counts = json.loads(
        subprocess.check_output([sys.executable, Path(__file__).with_name("a100.py"), case], timeout=1200)
    )
    allowance = 3 if "mesh" in case else 1
    assert 100 < counts["launches"] <= 3000 * allowance and counts["scratch_gb"] < 24 * allowance
    assert counts["unknown_loops"] == 0
