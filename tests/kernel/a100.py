"""Compiling for an A100 without one, and counting what would run. It needs JAX's CUDA plugin and ptxas.

`python tests/kernel/a100.py [case ...]` prints the counts for 4,096 rows with their gradient, for cases such as
probes-grid-float64 or twins-mesh-complex128. The paths are

    probes, twins         the rungs of `evaluate` without twins and with them, as `auto` and the JAX back end run them
    checked, unchecked    `log_z` in a caller's program, without the call to the host

Of the branches of a condition, the dearest counts. So `checked` is the case in which rows go on to their twins.
"""

import json
import math
import os
import re
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import Mock

os.environ |= {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_ENABLE_X64": "1"}
sys.path.append(str(Path(__file__).parents[1]))

import jax
from jax.experimental import topologies

import wickgraph as wg
from graphs import grid, mesh
from wickgraph.accuracy import device
from wickgraph.accuracy.settled import Demand
from wickgraph.kernel import places
from wickgraph.kernel.xla.arithmetic import twin_noise
from wickgraph.kernel.xla.executables import lowered_for
from wickgraph.kernel.xla.phases import GPU_COSTS
from wickgraph.kernel.xla.shapes import roomy_shape
from wickgraph.kernel.xla.sweep import Task, chunk_lengths
from wickgraph.kernel.xla.tables import layout_of

ROWS = 4096
DATA_SHEET = {
    **{"core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "threads_per_warp": 32},
    **{"threads_per_block_limit": 1024, "threads_per_core_limit": 2048, "l2_cache_size": 40 << 20},
    **{"registers_per_block_limit": 1 << 16, "registers_per_core_limit": 1 << 16, "shared_memory_per_core": 164 << 10},
    **{"shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 163 << 10},
    **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535},
    **{"device_memory_size": 80 << 30, "memory_bandwidth": 2039 * 10**9},
}


def compiled_for_a100(function, *arguments):
    jax.devices()
    sheet = " ".join(f"{name}: {value}" for name, value in DATA_SHEET.items())
    target = 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "A100"'
    target += f" gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {sheet} }}"
    (gpu,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    return lowered_for(gpu, function, arguments).compile()


def bytes_of(line):
    """Of an instruction's results, whose types stand between its name and its operation."""
    types = re.match(r"[^=]*= (.*?) [a-z-]+\(", line)[1]
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", types)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sides))) for bits, sides in arrays)


def counts_of(text):
    """Launches and the bytes that they write, with loops counted out, and the loops of unknown length."""
    computations = {
        found[1]: found[2].splitlines() for found in re.finditer(r"^(?:ENTRY )?(%\S+) .*\{\n((?s:.*?))^\}", text, re.M)
    }

    def written_by(line):
        """A fusion that ends in an update works in place, and writes only that update."""
        fused = re.search(r"calls=(%[\w.-]+)", line)
        lines = {re.search(r"%[\w.-]+", each)[0]: each for each in computations[fused[1]]} if fused else {}
        for each in lines.values():
            update = re.search(r" dynamic-update-slice\(%[\w.-]+, (%[\w.-]+)", each)
            if update and bytes_of(each) == bytes_of(line):
                return bytes_of(lines[update[1]])
        return bytes_of(line)

    def of_line(line):
        if loop := re.search(r" while\(.*body=(%[\w.-]+)", line):
            turns, body = re.search(r'"known_trip_count":\{"n":"(\d+)"', line), of_computation(loop[1])
            if not turns:
                return body + Counter(unknown_loops=1)
            return Counter({name: int(turns[1]) * count for name, count in body.items()})
        if re.search(r" (call|conditional)\(", line):
            branches = [of_computation(name) for name in re.findall(r"%[\w.-]+", line) if name in computations]
            return max(branches, key=lambda counts: counts["launches"])
        if re.search(r" (fusion|custom-call|copy|sort)\(", line):
            return Counter(launches=1, written=written_by(line))
        return Counter()

    def of_computation(name):
        return sum(map(of_line, computations[name]), Counter())

    return of_computation(re.search(r"^ENTRY (%\S+)", text, re.M)[1])


def programs_of_a_rung(model, task):
    """As `device.run_chunk` makes them, and the length of their chunk."""
    reduction, layout = (
        model.__host__.solver.reduction,
        layout_of(model.__host__.solver.reduction.network, True, task.has_probes),
    )
    shape, length = roomy_shape(layout, GPU_COSTS), chunk_lengths(reduction.network, task)[1]
    rows = jax.ShapeDtypeStruct((length, model.weight_count), task.dtype)
    before = compiled_for_a100(partial(device.before_kernel, reduction, shape.input_count), rows)
    arguments = layout.in_shape(shape), before.out_info, twin_noise(0, task.dtype)
    kernel = compiled_for_a100(task.function(is_for_cpu=False), *arguments)
    after = compiled_for_a100(partial(device.after_kernel, reduction, Demand(gradient=True)), rows, kernel.out_info)
    return [before, kernel, after], length


def counts(case):
    on_the_a100 = Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 << 30})  # JAX takes 75%
    jax.local_devices = lambda **_: [on_the_a100]
    path, graph, dtype = case.split("-")
    model, dtype = wg.Ising(grid(32) if graph == "grid" else mesh(1000)), jax.numpy.dtype(dtype)
    start = sum(os.times()[:4])  # with that of ptxas
    if path in ("probes", "twins"):
        with places.on_device(on_the_a100):
            programs, length = programs_of_a_rung(model, Task(True, path == "probes", dtype))
    else:
        function = jax.vmap(jax.value_and_grad(partial(model.log_z, checked=path == "checked")))
        programs, length = [compiled_for_a100(function, jax.ShapeDtypeStruct((ROWS, model.weight_count), dtype))], ROWS
    seconds = sum(os.times()[:4]) - start
    found = sum((counts_of(each.as_text()) for each in programs), Counter())
    memories = [each.memory_analysis() for each in programs]
    passed_on = sum(each.output_size_in_bytes for each in memories[:-1])
    return {
        "mb_a_row": round(found["written"] / length / 1e6, 1),
        "launches": found["launches"] * (ROWS // length),
        "unknown_loops": found["unknown_loops"],
        "scratch_gb": round((max(each.temp_size_in_bytes for each in memories) + passed_on) / 1e9, 1),
        "compile_cpu_seconds": round(seconds, 1),
        "chunks": ROWS // length,
    }


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps({"case": name} | counts(name), separators=(",", ":")))
