"""Using every CPU core in an eager call.

XLA runs a loop of small operations on one core. Separate calls from separate threads do run
side by side, so a batch is cut into equal blocks that share one compilation.
"""

import contextlib
import math
import operator
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from contdpp_jax.numerics.checks import is_eager, is_traced, round_up
from contdpp_jax.numerics.devices import home_of, platform
from contdpp_jax.numerics.progress import progress_bar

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
    if platform() != "cpu" or is_traced((shared, items)) or blocks < 2:
        return function(shared, items)
    size = math.ceil(count / blocks)
    size = min(round_up(size), _MOST_ITEMS) if size > _EXACT_ITEMS else size
    return map_blocks(
        lambda block, *_: function(shared, block), items, size, home_of((shared, items))
    )


def _thread_settings() -> list[tuple[Any, Any]]:
    """JAX's settings that belong to a thread, and that another must copy to run the same code."""
    names = ("enable_x64", "default_device", "numpy_dtype_promotion", "numpy_rank_promotion")
    return [(getattr(jax, name), jax.config.values[f"jax_{name}"]) for name in names]


def block_size(lanes: int, count: int) -> int:
    """Items in a block of an eager call. On CPU any batch has ``lanes``, so it compiles once."""
    return lanes if platform() == "cpu" else min(lanes, round_up(count))


def map_blocks(
    function: Callable[[Any, int, threading.Event], Any],
    items: Any,
    size: int,
    home: Any,
    threads: bool = True,
    grain: int = 0,
) -> Any:
    """``function(block, count, stop)`` for concrete blocks of ``size`` items, joined.

    The first ``count`` items of a block are real, and the rest repeat them. ``stop`` is set on
    an error or Ctrl-C, and a long function should then return. On CPU each core takes a thread.
    The result is committed to the device ``home``, if that is not None. A ``grain`` says that
    ``function`` skips the repeats, in whole multiples of it.
    """
    host, settings = jax.tree.map(np.asarray, items), _thread_settings()
    total, cores = len(jax.tree.leaves(host)[0]), _cores() if threads and platform() == "cpu" else 1
    step = size
    if grain:  # Part-filled blocks are then cheap, so share the items out evenly.
        rounds = math.ceil(total / (size * cores))
        step = min(grain * math.ceil(total / (rounds * cores * grain)), size)
    starts, stop, lock = iter(range(0, total, step)), threading.Event(), threading.Lock()
    whole: list[Any] = []

    def store(start: int, count: int, part: Any) -> None:
        with lock:
            if not whole:
                whole.append(jax.tree.map(lambda a: np.empty((total, *a.shape[1:]), a.dtype), part))
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + count] = np.asarray(source)[:count]

    def work() -> None:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            try:
                for start in starts:
                    count = min(step, total - start)
                    take = operator.itemgetter(start + np.arange(size) % count)
                    part = function(jax.tree.map(take, host), count, stop)
                    if stop.is_set():
                        return
                    store(start, count, part)
            except BaseException:
                stop.set()
                raise

    helpers = min(cores, math.ceil(total / step)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        try:
            others = [pool.submit(work) for _ in range(helpers)]
            work()
            for other in others:
                other.result()
        finally:
            stop.set()
    return jax.device_put(whole[0], home)


def with_progress(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    size: int,
    unit: str,
    threads: bool = False,
) -> Any:
    """``function(shared, items)``. An eager call on over ``size`` items gets a bar, and Ctrl-C."""
    count = len(jax.tree.leaves(items)[0])
    spread = any(len(a.sharding.device_set) > 1 for a in jax.tree.leaves(items) if _is_placed(a))
    if count <= size or spread or not is_eager((shared, items)):
        return function(shared, items)
    with progress_bar(count, None, unit) as bar:

        def block(items: Any, count: int, stop: threading.Event) -> Any:
            result = jax.block_until_ready(function(shared, items))
            bar.update(count)
            return result

        return map_blocks(block, items, size, home_of((shared, items)), threads)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not is_traced(leaf)
