import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.gpu_shape
@pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="needs JAX's CUDA plugin")
@pytest.mark.parametrize(
    ("case", "mb_a_row", "launches", "scratch_gb"),
    [
        ("probes-grid-float64", 7, 1200, 6),
        ("unchecked-grid-float64", 6, 1000, 6),
        ("checked-grid-float64", 14, 3600, 6),
        ("twins-grid-complex128", 18, 3200, 12),
        pytest.param("probes-mesh-float64", 13, 1700, 12, marks=pytest.mark.long),
        pytest.param("twins-grid-float64", 9, 1500, 12, marks=pytest.mark.long),
        pytest.param("unchecked-grid-complex128", 8, 1000, 12, marks=pytest.mark.long),
    ],
)
def test_little_traffic_few_launches_and_no_loop_of_unknown_length(case, mb_a_row, launches, scratch_gb):
    counts = json.loads(
        subprocess.check_output([sys.executable, Path(__file__).with_name("a100.py"), case], timeout=1200)
    )
    assert 1 < counts["mb_a_row"] <= mb_a_row and 100 < counts["launches"] <= launches
    assert counts["scratch_gb"] <= scratch_gb and counts["unknown_loops"] == 0
