"""What each main program would ask of an accelerator. It needs XLA's back end, but no device.

    python -m benchmarks.accelerators gpu|tpu [PROGRAM ...]

``make accelerators`` installs the back ends and runs both.
"""

import os

# On a cloud machine, loading the TPU's library would otherwise ask a metadata server who it is.
os.environ |= {"TPU_SKIP_MDS_QUERY": "1", "JAX_PLATFORMS": "cpu", "TF_CPP_MIN_LOG_LEVEL": "3"}

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.accelerators.cost import cost_of
from benchmarks.accelerators.programs import PROGRAMS, UNCOUNTED
from benchmarks.accelerators.trips import count_trips, named_control_flow
from benchmarks.common import print_table

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


def absent_device(kind: str) -> Any:
    """An H100 or a TPU v5e, for which XLA can compile."""
    if kind == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    description = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{description}}} '
        "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 7}"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def compile_for(device: Any, function: Callable, arguments: tuple) -> Any:
    there = jax.sharding.SingleDeviceSharding(device)

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype, sharding=there)

    return jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile()


def row(kind: str, name: str) -> list[str]:
    """The library chooses its policy by the default back end, so that is made to look like ours."""
    with mock.patch.object(jax, "default_backend", return_value=kind):
        function, arguments = PROGRAMS[name]()
        is_counted = kind == "gpu" and name not in UNCOUNTED
        trips = count_trips(function, arguments) if is_counted else None
        start = time.perf_counter()
        with named_control_flow():
            program = compile_for(absent_device(kind), function, arguments)
    memory = program.memory_analysis().temp_size_in_bytes
    cells = [name, f"{memory / 1e6:.0f} MB", f"{time.perf_counter() - start:.0f} s"]
    if trips is None:
        return cells
    cost = cost_of(program.as_text(), trips)
    counts = f"{cost.launches:,.0f}", f"{cost.waits:,.0f}", f"{cost.written / 1e9:.1f} GB"
    return [*cells, *counts, f"{cost.seconds * 1e3:.1f} ms"]


def main(kind: str = "", *names: str) -> None:
    if kind not in ("gpu", "tpu") or set(names) - set(PROGRAMS):
        sys.exit(f"{__doc__}\nThe programs are: {', '.join(PROGRAMS)}.")
    warnings.simplefilter("ignore", UserWarning)  # Of coarse ranks.
    header = ["Program, on " + ("an H100" if kind == "gpu" else "a TPU v5e"), "Memory", "Compiling"]
    header += ["Launches", "Waits", "Written", "Modelled time"] if kind == "gpu" else []
    print_table(header, (row(kind, name) for name in names or PROGRAMS))


if __name__ == "__main__":
    main(*sys.argv[1:])
