"""A similarity between a few points and a very large pool of them, in memory linear in the pool."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, between
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.families import Gaussian

_LEAST_DIM = 16  # With fewer coordinates, differences are as fast as a product.
_MOST_SQUARE = 32  # In scales. Larger squared lengths would cancel too many digits.


def one_by_one(similarity: Similarity, pool: Embedded, few: Embedded, count: Any) -> Array:
    """``between(similarity, few, pool)`` for the first ``count`` of ``few``, and then zeros.

    All at once, XLA would store every coordinate of every difference.
    """

    def fill(i: Array, rows: Array) -> Array:
        return rows.at[i].set(between(similarity, jax.tree.map(lambda a: a[i][None], few), pool)[0])

    empty = jnp.zeros((len(few.points), len(pool.points)), pool.points.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), fill, empty)


def against_many(similarity: Similarity, pool: Embedded) -> tuple[Callable[..., Array], Any]:
    """The transpose of ``one_by_one``, given ``few`` and ``count``; and its error in roundings.

    A wide Gaussian similarity takes its distances from one matrix product, which is much faster.
    """
    x = pool.points

    def exactly(few: Embedded, count: Any) -> Array:
        return one_by_one(similarity, pool, few, count).T

    if type(similarity) is not Gaussian or similarity.cov is not None or x.shape[1] < _LEAST_DIM:
        return exactly, 1
    precision = jnp.broadcast_to(similarity.scale**-2, x.shape[1:])[None]
    halves = (x * x * precision).sum(1) / 2

    def by_product(few: Embedded, count: Any) -> Array:
        scaled = few.points * precision
        own = (scaled * few.points).sum(1) / 2
        return jnp.exp(jnp.minimum(x @ scaled.T - own[None] - halves[:, None], 0))

    square = 2 * halves.max()
    is_wide = square < _MOST_SQUARE
    roundings = jnp.where(is_wide, 1 + square / 2, 1)
    return lambda few, count: lax.cond(is_wide, by_product, exactly, few, count), roundings
