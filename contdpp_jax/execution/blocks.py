"""Cutting an eager call into blocks of one shape, and putting their results together.

A *block* is a run of consecutive items of a batch, which are processed together. ``cut`` chooses
the blocks. ``rows_of`` takes one block's inputs, and pads a short block so that all share one
compiled program. ``Output`` drops the padding from their results, and joins them.

``draws.py`` and ``chains.py`` use these parts for samplers. ``with_progress`` uses them for any
function that treats its items independently.
"""

import functools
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
from contdpp_jax.plumbing.checks import is_eager
from contdpp_jax.plumbing.devices import device_of, on_cpu


def cut(total: int, most: int, threads: int = 1, grain: int = 1) -> list[range]:
    """Split ``range(total)`` into consecutive blocks of at most ``most`` items.

    The blocks have one size, except that the last may be shorter. That size aims to give each of
    the ``threads`` equally many blocks, and is a multiple of ``grain`` where ``most`` allows.
    """
    rounds = math.ceil(total / (most * threads))
    size = min(grain * math.ceil(total / (rounds * threads * grain)), most)
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def rows_of(items: Any, rows: range, size: int) -> Any:
    """Return the given ``rows`` of each leaf of ``items``, repeated until there are ``size``.

    On a CPU the rows are taken in NumPy, so that nothing is compiled.
    """
    if len(rows) == size == len(jax.tree.leaves(items)[0]):
        return items
    index = rows.start + np.arange(size, dtype=np.int32) % len(rows)
    return jax.tree.map(lambda a: (np.asarray(a) if on_cpu() else jnp.asarray(a))[index], items)


class Output:
    """A result that arrives in pieces, from any thread, and is joined at the end.

    On a CPU the pieces are copied into NumPy arrays, which compiles nothing. On an accelerator or a
    mesh they stay where they are until they are joined. Either way, the peak memory is twice the
    size of the result.

    Args:
        shape: The leading axes of every leaf of the result, which is a pytree.
        is_spread: Whether the pieces are spread over a mesh.
    """

    def __init__(self, shape: tuple[int, ...], is_spread: bool = False) -> None:
        self._shape = shape
        self._on_host = on_cpu() and not is_spread
        # On the host, the whole result. The first piece gives its structure and its types.
        self._whole: Any = None
        # Elsewhere, the pieces with their padding, each under the ranges that it fills.
        self._pieces: dict[tuple[range, ...], Any] = {}
        self._allocating = threading.Lock()

    def put(self, piece: Any, *ranges: range) -> None:
        """Record one piece of the result.

        Args:
            piece: A pytree like the result. Entries beyond the lengths of the ranges are padding,
                and are dropped.
            *ranges: For each leading axis, the indices of the result that the piece fills.
        """
        if not self._on_host:
            self._pieces[ranges] = piece
            return
        with self._allocating:
            if self._whole is None:
                self._whole = jax.tree.map(
                    lambda a: np.empty(self._shape + a.shape[len(ranges) :], a.dtype), piece
                )
        where = tuple(slice(indices.start, indices.stop) for indices in ranges)
        for whole, part in zip(jax.tree.leaves(self._whole), jax.tree.leaves(piece), strict=True):
            whole[where] = _trimmed(np.asarray(part), ranges)

    def joined(self, home: Any) -> Any:
        """Return the whole result. Call this once, after every piece has been ``put``.

        A result on the host is committed to the device ``home``, unless that is None.
        """
        if self._on_host:
            return jax.device_put(self._whole, home)
        places = tuple(sorted(self._pieces, key=lambda ranges: [r.start for r in ranges]))
        pieces = [self._pieces.pop(place) for place in places]
        shapes = {leaf.shape[: len(self._shape)] for leaf in jax.tree.leaves(pieces)}
        is_whole = len(pieces) == 1 and shapes <= {self._shape}
        return pieces[0] if is_whole else _joined(pieces, places)


def _trimmed(piece: Any, ranges: tuple[range, ...]) -> Any:
    return piece[tuple(slice(len(indices)) for indices in ranges)]


@functools.partial(jax.jit, static_argnums=1)
def _joined(pieces: list[Any], places: tuple[tuple[range, ...], ...]) -> Any:
    """Drop the padding of ``pieces`` and join them, in one program. ``places`` is sorted."""

    def join(*leaves: Any) -> Any:
        parts = {place: _trimmed(a, place) for place, a in zip(places, leaves, strict=True)}
        # Join along the last axis first. Each pass shortens the keys by one range.
        for axis in reversed(range(len(places[0]))):
            groups = itertools.groupby(parts, lambda place: place[:-1])
            parts = {key: jnp.concatenate([parts[p] for p in some], axis) for key, some in groups}
        return parts[()]

    return jax.tree.map(join, *pieces)


def with_progress(
    function: Callable[..., Any],
    shared: Any,
    items: Any,
    size: int,
    unit: str,
    threads: bool = False,
    **static: Any,
) -> Any:
    """Return ``function(shared, items, **static)``, computed in blocks if the call is long.

    An eager call on more than ``size`` items runs in blocks, shows a bar, and stops on Ctrl-C. Any
    other call, or one whose items are spread over devices, goes straight to ``function``.

    Args:
        function: Gives one row of its result for each item, whatever the other items are.
        shared: A pytree that every block needs whole.
        items: A pytree whose leaves have one row for each item.
        size: The items in a block.
        unit: What the bar calls an item.
        threads: Whether to use every core, for a function that XLA would run on one.
        **static: Further arguments of ``function``, which must be hashable.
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
    """Whether any leaf of ``items`` lies on more than one device."""
    arrays = [leaf for leaf in jax.tree.leaves(items) if isinstance(leaf, jax.Array)]
    return any(len(array.sharding.device_set) > 1 for array in arrays)
