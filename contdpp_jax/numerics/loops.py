"""Loops whose length depends on the data, in the form that suits the device.

On a GPU the host waits for the device at each turn of such a loop, but not in a counted one.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.devices import on_cpu, on_gpu

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def shared_max(counts: Array) -> Array:
    """The largest of ``counts`` in any lane of a ``vmap``, to bound a loop by.

    A loop whose length differed between lanes would copy its whole state in each turn.
    """
    return counts.max(initial=0)


shared_max.def_vmap(lambda size, batched, counts: (shared_max(counts), False))


def in_any_lane(holds: Array) -> Array:
    """Whether any entry of ``holds`` is true, in any lane of a ``vmap``."""
    return shared_max(holds.astype(jnp.int32)) > 0


def unrolling(turns: int) -> int:
    """An ``unroll`` for a short body. A GPU spends launches on a loop's own upkeep."""
    return turns if on_gpu() else 1


def repeat_while(
    is_going: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    stride: int,
    most: int | None = None,
    unroll: int = 1,
) -> T:
    """Apply ``body`` while any lane ``is_going``. It must do no harm to a lane that is not.

    A CPU asks after each turn, and an accelerator after every ``stride`` turns. If the loop is
    known to end within ``most`` turns and those are no more than a stride, it never asks.
    """

    def counted(turns: int, state: T) -> T:
        return lax.fori_loop(
            0, turns, lambda _, state: body(state), state, unroll=unrolling(unroll)
        )

    if not on_cpu() and most is not None and most <= stride:
        return counted(most, state)
    turn = body if on_cpu() else lambda state: counted(stride, state)
    return lax.while_loop(lambda state: in_any_lane(is_going(state)), turn, state)
