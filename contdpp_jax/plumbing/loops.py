"""Loops whose length depends on the data, in the form that suits the device.

On a GPU the host waits for the device at each iteration of such a loop, to read its condition. It
need not wait in a *counted* loop, whose length is known when it is compiled.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.plumbing.devices import on_cpu, on_gpu

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def shared_max(counts: Array) -> Array:
    """Return the largest of ``counts`` in any lane of a ``vmap``, as a bound for a loop.

    A loop whose length differed between lanes would copy its whole state in each iteration.
    """
    return counts.max(initial=0)


shared_max.def_vmap(lambda size, batched, counts: (shared_max(counts), False))


def in_any_lane(holds: Array) -> Array:
    """Whether any entry of ``holds`` is true, in any lane of a ``vmap``."""
    return shared_max(holds.astype(jnp.int32)) > 0


def unrolling(iterations: int) -> int:
    """Return the ``unroll`` for a loop with a short body: ``iterations`` on a GPU, and else 1.

    A GPU spends launches on the loop's own counter and condition, which unrolling saves.
    """
    return iterations if on_gpu() else 1


def repeat_while(
    is_going: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    stride: int,
    most: int | None = None,
    unroll: int = 1,
) -> T:
    """Apply ``body`` for as long as any lane ``is_going``, and return the last state.

    Args:
        is_going: Gives flags from a state. The loop goes on while any is true, in any lane.
        body: Gives the next state. It must do no harm to a lane that has finished.
        state: The first state.
        stride: How many iterations an accelerator takes between two tests of ``is_going``. A CPU
            tests after every one.
        most: A bound on the iterations, if one is known. If it is no more than ``stride``, an
            accelerator takes that many and never tests.
        unroll: How many iterations a GPU unrolls.
    """

    def counted(iterations: int, state: T) -> T:
        return lax.fori_loop(
            0, iterations, lambda _, state: body(state), state, unroll=unrolling(unroll)
        )

    if not on_cpu() and most is not None and most <= stride:
        return counted(most, state)
    advance = body if on_cpu() else lambda state: counted(stride, state)
    return lax.while_loop(lambda state: in_any_lane(is_going(state)), advance, state)
