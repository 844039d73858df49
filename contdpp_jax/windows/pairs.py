"""Counting pairs of points by distance, with the translation correction."""

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.windows.shapes import Overlap

PAIRS_AT_ONCE = 2**20
_LEAST_SHARE = 0.01  # As in spatstat, no pair counts for more than a hundred.


def pair_weights(overlap: Overlap, moves: Array) -> Array:
    """What pairs count for, so that those which the window's edge hides are made up."""
    return 1 / jnp.maximum(overlap(moves), _LEAST_SHARE)


def shell_sums(x: Array, mask: Array, overlap: Overlap, edges: Array) -> Array:
    """The ordered pairs of one set in each shell [edge, next edge), each over its ``overlap``."""
    index = jnp.arange(len(x), dtype=jnp.int32)

    def from_row(i: Array) -> Array:
        moves = x - x[i][None]
        shell = jnp.searchsorted(
            edges, jnp.linalg.norm(moves, axis=1), "right", method="scan_unrolled"
        )
        counts = mask & mask[i] & (index != i)
        weights = jnp.where(counts, pair_weights(overlap, moves), 0)
        return jnp.zeros(len(edges) + 1, x.dtype).at[shell].add(weights)[1:-1]

    if not len(x):
        return jnp.zeros(len(edges) - 1, x.dtype)
    sums = map_chunks(jax.vmap(from_row), index, max(PAIRS_AT_ONCE // len(x), 1)).sum(0)
    return sums + 0 * x.sum()
