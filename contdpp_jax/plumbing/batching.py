"""Running one function on a long batch, a chunk at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def padded_to(tree: Any, count: int) -> Any:
    """Extend the first axis of each leaf to ``count`` rows, by repeating from the start."""
    size = len(jax.tree.leaves(tree)[0])
    if size == count:
        return tree
    rows = jnp.arange(count, dtype=jnp.int32) % size
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], tree)


def map_chunks(function: Callable[[Any], Any], items: Any, chunk: int) -> Any:
    """Apply a batched ``function`` to at most ``chunk`` items at a time, and join the results.

    The chunks are padded to one size, so that ``function`` is compiled only once.
    """
    return scan_chunks(lambda _, some: (None, function(some)), None, items, chunk)[1]


def scan_chunks(function: Callable[[Any, Any], Any], carry: Any, items: Any, chunk: int) -> Any:
    """Like ``map_chunks``, with a ``carry`` as in ``lax.scan``.

    ``function(carry, some_items)`` returns the new carry and its results. The padding repeats some
    items, so the carry may see those twice.

    Returns:
        The last carry, and the results for all items.
    """
    count = len(jax.tree.leaves(items)[0])
    if count == 0:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[1:]), a.dtype), items)
        shapes = jax.eval_shape(function, carry, one)[1]
        return carry, jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), shapes)
    if count <= chunk:
        return function(carry, items)
    chunks = math.ceil(count / chunk)
    chunk = math.ceil(count / chunks)
    padded = padded_to(items, chunks * chunk)
    stacked = jax.tree.map(lambda a: a.reshape(chunks, chunk, *a.shape[1:]), padded)
    carry, results = lax.scan(function, carry, stacked)
    return carry, jax.tree.map(lambda a: a.reshape(chunks * chunk, *a.shape[2:])[:count], results)
