"""Counting pairs of points by distance, with the translation correction.

A pair is seen only if both of its points fall in the window, so distant pairs are undercounted. The
correction divides each pair by the share of the window that stays within it when it is moved from
one point to the other. A *shell* is a range of distances.
"""

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.windows.shapes import Overlap

PAIRS_AT_ONCE = 2**20
"""About how many pairs of points are compared at a time, which bounds the memory."""


def pair_weights(overlap: Overlap, moves: Array) -> Array:
    """The weight of each pair, which makes up for like pairs that the window's edge hides."""
    least_share = 0.01  # As in spatstat, no pair counts for more than a hundred.
    return 1 / jnp.maximum(overlap(moves), least_share)


def shell_sums(x: Array, mask: Array, overlap: Overlap, edges: Array) -> Array:
    """Sum the ``pair_weights`` of one set's ordered pairs in each shell [edge, next edge).

    ``x`` is ``(n, d)``, ``mask`` is ``(n,)``, and the result is ``(len(edges) - 1,)``.
    """
    index = jnp.arange(len(x), dtype=jnp.int32)

    def from_row(i: Array) -> Array:
        moves = x - x[i][None]
        distances = jnp.linalg.norm(moves, axis=1)
        shell = jnp.searchsorted(edges, distances, "right", method="scan_unrolled")
        is_pair = mask & mask[i] & (index != i)
        weights = jnp.where(is_pair, pair_weights(overlap, moves), 0)
        return jnp.zeros(len(edges) + 1, x.dtype).at[shell].add(weights)[1:-1]

    if not len(x):
        return jnp.zeros(len(edges) - 1, x.dtype)
    sums = map_chunks(jax.vmap(from_row), index, max(PAIRS_AT_ONCE // len(x), 1)).sum(0)
    return sums + 0 * x.sum()  # The second term passes on any NaN in the points.
