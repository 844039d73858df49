"""Cutting an eager call into blocks of one shape, and putting their results together."""

import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from contdpp_jax.execution.policy import policy
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.threads import is_threadsafe, share_out
from contdpp_jax.numerics.checks import is_eager
from contdpp_jax.numerics.devices import device_of, on_cpu


def cut(total: int, most: int, threads: int = 1, grain: int = 1) -> list[range]:
    """Even blocks of at most ``most`` items, as many for each thread, in multiples of ``grain``."""
    rounds = math.ceil(total / (most * threads))
    size = min(grain * math.ceil(total / (rounds * threads * grain)), most)
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def rows_of(items: Any, rows: range, size: int) -> Any:
    """Those ``rows`` of each leaf, repeated to make ``size``. On a CPU this compiles nothing."""
    if len(rows) == size == len(jax.tree.leaves(items)[0]):
        return items
    index = rows.start + np.arange(size, dtype=np.int32) % len(rows)
    return jax.tree.map(lambda a: (np.asarray(a) if on_cpu() else jnp.asarray(a))[index], items)


class Output:
    """A pytree whose leaves begin with the axes ``shape``, and which arrives in pieces.

    On a CPU the pieces are copied into NumPy arrays, which compiles nothing. On an accelerator or
    a mesh they stay where they are until they are joined. Either way the peak is twice the result.
    """

    def __init__(self, shape: tuple[int, ...], is_spread: bool = False) -> None:
        self._shape, self._on_host = shape, on_cpu() and not is_spread
        self._whole: Any = None
        self._pieces: dict[tuple[int, ...], Any] = {}
        self._allocating = threading.Lock()

    def put(self, piece: Any, *place: range) -> None:
        """Keep the start of ``piece``, as the entries whose indices on each axis are ``place``."""
        wanted = tuple(slice(len(indices)) for indices in place)
        if not self._on_host:
            corner = tuple(indices.start for indices in place)
            self._pieces[corner] = jax.tree.map(lambda a: a[wanted], piece)
            return
        with self._allocating:
            if self._whole is None:
                self._whole = jax.tree.map(
                    lambda a: np.empty(self._shape + a.shape[len(place) :], a.dtype), piece
                )
        where = tuple(slice(indices.start, indices.stop) for indices in place)
        for whole, part in zip(jax.tree.leaves(self._whole), jax.tree.leaves(piece), strict=True):
            whole[where] = np.asarray(part)[wanted]

    def joined(self, home: Any) -> Any:
        """The whole, committed to the device ``home`` unless that is None."""
        if self._on_host:
            return jax.device_put(self._whole, home)
        for axis in reversed(range(len(self._shape))):
            for start, corners in itertools.groupby(sorted(self._pieces), lambda c: c[:-1]):
                self._pieces[start] = _concatenated([self._pieces.pop(c) for c in corners], axis)
        return self._pieces[()]


def _concatenated(pieces: list[Any], axis: int) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *pieces)


def with_progress(
    function: Callable[..., Any],
    shared: Any,
    items: Any,
    size: int,
    unit: str,
    threads: bool = False,
    **static: Any,
) -> Any:
    """``function(shared, items, **static)``, which treats each of ``items`` by itself.

    An eager call on more than ``size`` items runs in blocks, with a bar, and stops on Ctrl-C.
    ``threads`` asks for every core, for a function that XLA would run on one.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= size or not is_eager((shared, items)) or _is_spread(items):
        return function(shared, items, **static)
    output = Output((count,))

    def is_safe() -> bool:
        return is_threadsafe(function, shared, rows_of(items, range(size), size), **static)

    with progress_bar(count, None, unit) as bar:

        def work(rows: range, stop: threading.Event) -> None:
            result = function(shared, rows_of(items, rows, size), **static)
            output.put(jax.block_until_ready(result), rows)
            bar.add(len(rows))

        share_out(work, cut(count, size), policy().threads if threads else 1, is_safe)
    return output.joined(device_of((shared, items)))


def _is_spread(items: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(items) if isinstance(leaf, jax.Array)]
    return any(len(array.sharding.device_set) > 1 for array in arrays)
