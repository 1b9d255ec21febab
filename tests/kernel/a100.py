"""Compiling for an A100 without one, and counting what would be launched. It needs JAX's CUDA plugin and ptxas.

`python tests/kernel/a100.py [case ...]` prints the counts for 4,096 rows with their gradient, for cases such as
unchecked-grid-float64, checked-grid-float64, evaluate-mesh-complex128 or probes-grid-float64. Of the rungs of
`evaluate`, probes is the one without twins. The call to the host is left out.
"""

import functools
import json
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

os.environ |= {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_ENABLE_X64": "1"}
sys.path.append(str(Path(__file__).parents[1]))

import jax
from jax.experimental import topologies

import wickgraph as wg
from graphs import grid, mesh
from wickgraph.accuracy import device
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel.xla.levels import levels_of
from wickgraph.kernel.xla.program import twin_noise
from wickgraph.kernel.xla.sweep import usable_bytes

ROWS = 4096
DATA_SHEET = {
    **{"core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "threads_per_warp": 32},
    **{"threads_per_block_limit": 1024, "threads_per_core_limit": 2048, "l2_cache_size": 40 << 20},
    **{"registers_per_block_limit": 1 << 16, "registers_per_core_limit": 1 << 16, "shared_memory_per_core": 164 << 10},
    **{"shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 163 << 10},
    **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535},
    **{"device_memory_size": 80 << 30, "memory_bandwidth": 2039 * 10**9},
}


def compiled_for_a100(function, shape, dtype):
    jax.devices()
    sheet = " ".join(f"{name}: {value}" for name, value in DATA_SHEET.items())
    target = 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "A100"'
    target += f" gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {sheet} }}"
    (gpu,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    rows = jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(gpu))
    return jax.jit(function).lower(rows).compile()


def counts_of(compiled):
    text, unknown_loops = compiled.as_text(), set()
    computations = {
        found[1]: found[2].splitlines() for found in re.finditer(r"^(?:ENTRY )?(%\S+) .*\{\n((?s:.*?))^\}", text, re.M)
    }

    def launches_of(line):
        if loop := re.search(r" while\(.*body=(%[\w.-]+)", line):
            if turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return int(turns[1]) * launches_in(loop[1])
            unknown_loops.add(loop[1])
        if re.search(r" (call|conditional)\(", line):
            return max(launches_in(name) for name in re.findall(r"%[\w.-]+", line) if name in computations)
        return re.search(r" (fusion|custom-call|copy|sort)\(", line) is not None

    def launches_in(name):
        return sum(map(launches_of, computations[name]))

    launches = launches_in(re.search(r"^ENTRY (%\S+)", text, re.M)[1])
    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e9
    return {"launches": launches, "unknown_loops": len(unknown_loops), "scratch_gb": round(scratch, 1)}


def counts(case):
    on_the_a100 = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 << 30})  # JAX takes 75%
    jax.local_devices = lambda **_: [on_the_a100]
    path, graph, dtype = case.split("-")
    model = wg.Ising(grid(32) if graph == "grid" else mesh(1000))
    rows = ROWS
    if path in ("evaluate", "probes"):  # the host sends them chunks of a power of two
        most = usable_bytes("cuda") // device.bytes_per_row(model._reduction, True, jax.numpy.dtype(dtype))
        rows = min(ROWS, 1 << most.bit_length() - 1)
        noise = jax.numpy.asarray(twin_noise(0, dtype)) if path == "evaluate" else None
        function = functools.partial(device.run, model._reduction, Demand(gradient=True), noise=noise)
    else:
        function = jax.vmap(jax.value_and_grad(functools.partial(model.log_z, checked=path == "checked")))
    found = counts_of(compiled_for_a100(function, (rows, model.weight_count), dtype))
    found["launches"] *= ROWS // rows
    return found | {"padding": round(levels_of(model._reduction.network).padding, 2)}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps({"case": name} | counts(name), separators=(",", ":")))
