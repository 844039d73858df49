"""Using every CPU core in an eager call.

XLA runs a loop of small operations on one core. Separate calls from separate threads do run side
by side, so each thread takes blocks of the batch until none is left.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend import core

from contdpp_jax.numerics.transforms import cached_by_types


def share_out(
    work: Callable[[Any, threading.Event], None],
    jobs: Sequence,
    threads: int,
    is_safe: Callable[[], bool],
) -> None:
    """Call ``work(job, stop)`` for each job, in the caller's thread and ``threads`` - 1 others.

    ``stop`` is set on an error or on Ctrl-C, and a long job should then return. The others help
    only if the work ``is_safe``. They ask that themselves, so in a first call they trace the later
    programs while the caller compiles the first.
    """
    waiting, stop, helpers = iter(jobs), threading.Event(), min(threads, len(jobs)) - 1
    settings = dict(jax.config.values) if helpers else {}

    def take_jobs() -> None:
        try:
            for job in waiting:
                if not stop.is_set():
                    work(job, stop)
        except BaseException:
            stop.set()
            raise

    def help_out() -> None:
        """JAX's settings belong to a thread. One that cannot copy the caller's takes no job."""
        own = dict(jax.config.values)
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if own.get(name) != value:
                    setting = getattr(jax, name.removeprefix("jax_"), None)
                    if setting is None:
                        return
                    stack.enter_context(setting(value))
            if is_safe():
                take_jobs()

    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        try:
            others = [pool.submit(help_out) for _ in range(helpers)]
            take_jobs()
            for other in others:
                other.result()
        finally:
            stop.set()


def serial_blas() -> Any:
    """A context for threads that each factor small matrices. BLAS's own threads would slow them."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  It loads the LAPACK that XLA calls.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cached_by_types
def is_threadsafe(function: Callable[..., Any], *args: Any, **static: Any) -> bool:
    """Whether several threads may run ``function(*args, **static)`` at once.

    A batched LAPACK routine waits on XLA's own thread pool, which concurrent calls can exhaust.
    Foreign code and callbacks may do the same, or may not expect threads.
    """
    return not _may_wait(jax.make_jaxpr(functools.partial(function, **static))(*args).jaxpr)


def _may_wait(jaxpr: Any) -> bool:
    factorisations, foreign = _suspects()
    for equation in jaxpr.eqns:
        if equation.effects or equation.primitive in foreign:
            return True
        if equation.primitive in factorisations and equation.invars[0].aval.ndim > 2:
            return True
        if any(map(_may_wait, core.jaxprs_in_params(equation.params))):
            return True
    return False


@functools.cache
def _suspects() -> tuple[set[core.Primitive], set[core.Primitive]]:
    """JAX's primitives for linear algebra, and those that leave XLA, found without their names."""

    def leave(x: jax.Array) -> Any:
        return jax.pure_callback(abs, x, x), jax.ffi.ffi_call("unused", x)(x)

    foreign = {equation.primitive for equation in jax.make_jaxpr(leave)(np.float32(0)).eqns}
    return {p for p in vars(jax.lax.linalg).values() if isinstance(p, core.Primitive)}, foreign
