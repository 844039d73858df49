"""Using every CPU core in an eager call.

XLA runs a loop of small operations on one core. Separate calls from separate threads do run
side by side, so a batch is cut into equal blocks that share one compilation.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from contdpp_jax.numerics.checks import float_type, is_traced, round_up

_MOST_ITEMS = 2048  # In a block. Larger batches then share a compilation too.
_EXACT_ITEMS = 128  # A block of up to this many is not rounded up: the padding would show.
_MOST_THREADS = 32


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)


def map_cores(function: Callable[[Any, Any], Any], shared: Any, items: Any, least: int) -> Any:
    """``function(shared, items)``, in blocks of ``least`` or more items if that is possible.

    ``function`` must be compiled, and must not call batched LAPACK routines: those wait on
    XLA's own thread pool, which concurrent calls can exhaust.
    """
    count = len(jax.tree.leaves(items)[0])
    blocks = min(_cores(), count // least)
    if jax.default_backend() != "cpu" or is_traced((shared, items)) or blocks < 2:
        return function(shared, items)
    size = math.ceil(count / blocks)
    size = min(round_up(size), _MOST_ITEMS) if size > _EXACT_ITEMS else size
    host, x64 = jax.tree.map(np.asarray, items), float_type() == np.float64

    def run(start: int) -> Any:
        block = jax.tree.map(lambda a: a[np.arange(start, start + size) % count], host)
        with jax.enable_x64(x64):  # The setting belongs to the thread.
            return jax.tree.map(np.asarray, function(shared, block))

    starts, whole = range(0, count, size), None
    pool = ThreadPoolExecutor(blocks)
    try:
        for start, part in zip(starts, pool.map(run, starts), strict=True):
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
            for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[start : start + size] = source[: count - start]
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(whole)
