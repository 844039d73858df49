"""How often a program's loops turn and its branches are taken, which its code does not say.

The program is traced twice, with the same name around each ``while_loop`` and ``cond``. One trace
reports to the host as it runs on the CPU. The other is compiled for the accelerator.
"""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

Trips = dict[tuple[str, int], float]
"""For a name and the index of a body, the mean runs of that body each time its owner is reached."""


@contextlib.contextmanager
def named_control_flow(visits: collections.Counter | None = None) -> Iterator[None]:
    """Name each loop and branch in the order of tracing, and count their ``visits`` if asked."""
    numbers, while_loop, cond = itertools.count(), jax.lax.while_loop, jax.lax.cond

    def note(name: str, body: int | None) -> None:
        if visits is not None:
            jax.debug.callback(lambda: visits.update([(name, body)]))

    def noting(function: Callable, name: str, body: int) -> Callable:
        return lambda *args: (note(name, body), function(*args))[1]

    @contextlib.contextmanager
    def site() -> Iterator[str]:
        name = f"site{next(numbers)}"
        note(name, None)
        with jax.named_scope(name):
            yield name

    def named_while(is_going: Callable, body: Callable, state: Any) -> Any:
        with site() as name:
            return while_loop(is_going, noting(body, name, 0), state)

    def named_cond(holds: Any, if_true: Callable, if_false: Callable, *args: Any) -> Any:
        with site() as name:
            return cond(holds, noting(if_true, name, 1), noting(if_false, name, 0), *args)

    def named_fori(first: Any, end: Any, body: Callable, state: Any, **options: Any) -> Any:
        if not isinstance(first, jax.Array) and not isinstance(end, jax.Array):
            return fori_loop(first, end, body, state, **options)
        with site() as name:
            return fori_loop(first, end, noting(body, name, 0), state, **options)

    fori_loop = jax.lax.fori_loop
    jax.clear_caches()
    with mock.patch.multiple(
        jax.lax, while_loop=named_while, cond=named_cond, fori_loop=named_fori
    ):
        yield


def count_trips(function: Callable, arguments: tuple) -> Trips:
    """From one run on the CPU."""
    jax.eval_shape(function, *arguments)  # The library's own caches are then alike in both traces.
    visits: collections.Counter = collections.Counter()
    with named_control_flow(visits):
        results = jax.tree.leaves(jax.device_get(jax.jit(function)(*arguments)))
    jax.effects_barrier()
    if any(np.isnan(result).any() for result in results):
        raise ValueError("The program failed, so its loops did not run as they usually do.")
    reached = {name: n for (name, body), n in visits.items() if body is None}
    return {(name, i): visits[name, i] / n for name, n in reached.items() for i in (0, 1)}
