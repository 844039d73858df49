"""The two stages of each kind of row, as ``workers`` runs them in a process of their own."""

import math
import os
import platform
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from benchmarks.common import once, peak_bytes
from benchmarks.device.assumptions import ASSUMPTIONS
from benchmarks.device.jobs import JOBS

Stages = Iterator[dict[str, Any]]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def machine(clock: Callable[[], float]) -> Stages:
    device = jax.devices()[0]
    yield {"platform": device.platform}
    yield {
        "title": f"{device.device_kind}, {CORES} cores, JAX {jax.__version__}, "
        f"Python {platform.python_version()}, {jax.numpy.zeros(()).dtype}"
    }


def _width() -> int:
    """How many small sets fill the device. On a GPU, all the rows in progress share its memory."""
    stats = jax.devices()[0].memory_stats()
    bytes_for_each = 2**21
    fitting = 2 ** round(math.log2(stats["bytes_limit"] / bytes_for_each)) if stats else 512 * CORES
    return max(fitting, 4096)  # With fewer, a check could miss a scale that is a tenth off.


def job(name: str, error: float, is_peer: bool, clock: Callable[[], float]) -> Stages:
    """With ``is_peer``, the job runs on the CPU and is only timed."""
    if is_peer:
        jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", UserWarning)  # Of coarse ranks, and of short chains.
    width = _width()
    start = clock()
    call, count, unit, check = JOBS[name](width, error)
    result = jax.block_until_ready(call())
    found = {"first": clock() - start, "peak": peak_bytes(), "count": count, "unit": unit}
    with threadpool_limits(1):  # The other cores are compiling.
        verdict = None if is_peer else check(jax.device_get(result))
    yield found | {"verdict": verdict}
    times = [once(call)]
    while sum(times) < 1:
        times.append(once(call))
    yield {"warm": statistics.median(times)}


def assumption(name: str, clock: Callable[[], float]) -> Stages:
    with threadpool_limits(1):
        verdict, report = ASSUMPTIONS[name]()
    yield {"verdict": verdict}
    yield {"figures": report()}
