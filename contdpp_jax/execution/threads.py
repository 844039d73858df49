"""Using every CPU core in an eager call.

XLA runs a loop of small operations on one core. Separate calls from separate threads do run side by
side, so each thread takes blocks of the batch until none is left.

Some programs can deadlock when several threads run them at once. ``is_threadsafe`` recognises those
from their jaxpr, and they stay in the caller's thread.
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

from contdpp_jax.numerics.svd import svd_p
from contdpp_jax.plumbing.transforms import cached_by_types


def share_out(
    work: Callable[[Any, threading.Event], None],
    jobs: Sequence,
    threads: int,
    is_safe: Callable[[], bool],
) -> None:
    """Call ``work(job, stop)`` for each job, in the caller's thread and in helper threads.

    An error in any thread is raised in the caller's.

    Args:
        work: Does one job. Its event ``stop`` is set on an error or on Ctrl-C, and a long job
            should then return early.
        jobs: The jobs. Each thread takes the next one when it is free.
        threads: The most threads to use, counting the caller's.
        is_safe: Says whether ``work`` may run in several threads at once. If not, the caller does
            every job. The helpers call this themselves, so that in a first call they trace the
            later programs while the caller compiles the first.
    """
    waiting = iter(jobs)  # All threads share this iterator, so each job is taken once.
    stop = threading.Event()
    helpers = min(threads, len(jobs)) - 1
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
        """Take jobs under the caller's JAX settings, which a new thread does not inherit.

        A helper that cannot copy one of those settings takes no job.
        """
        current = dict(jax.config.values)
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if current.get(name) != value:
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
    """Return a context in which BLAS uses one thread.

    It is for threads that each factor small matrices, which BLAS's own threads would slow down.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    """Return a controller of the native libraries' thread pools."""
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
    """Whether a jaxpr has, at any depth, an effect, a foreign call or a batched factorisation."""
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
    """Return two sets of JAX's primitives: those of linear algebra, and those that leave XLA.

    They are found by inspection and by tracing, so that this does not depend on their names.
    """

    def leave_xla(x: jax.Array) -> Any:
        return jax.pure_callback(abs, x, x), jax.ffi.ffi_call("unused", x)(x)

    foreign = {equation.primitive for equation in jax.make_jaxpr(leave_xla)(np.float32(0)).eqns}
    factorisations = {p for p in vars(jax.lax.linalg).values() if isinstance(p, core.Primitive)}
    factorisations.add(svd_p)
    return factorisations, foreign
