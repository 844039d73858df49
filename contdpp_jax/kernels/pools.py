"""A similarity between a few points and a very large pool of them, in memory linear in the pool."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, between, is_a_product
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.families import Gaussian


def one_by_one(similarity: Similarity, pool: Embedded, few: Embedded, count: Any) -> Array:
    """Compute ``between(similarity, few, pool)`` one row at a time.

    Only the first ``count`` rows are computed, and the rest are zero. Asked for all rows at once,
    XLA would keep every coordinate of every difference in memory.
    """

    def fill(i: Array, rows: Array) -> Array:
        point = jax.tree.map(lambda a: a[i][None], few)
        return rows.at[i].set(between(similarity, point, pool)[0])

    empty = jnp.zeros((len(few.points), len(pool.points)), pool.points.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), fill, empty)


def against_many(similarity: Similarity, pool: Embedded) -> tuple[Callable[..., Array], Any]:
    """Prepare to evaluate the similarity many times between one pool and a few points.

    A Gaussian similarity that is wide beside the pool takes its squared distances from ‖x‖² + ‖y‖²
    - 2 x·y. That needs one matrix product and is much faster, but it loses some digits.

    Returns:
        A function of ``few`` and ``count`` that gives the transpose of ``one_by_one``, and the
        error of its values as a multiple of one rounding error. Only the first ``count`` columns of
        its result are meant to be used.
    """
    min_dim = 16  # With fewer coordinates, differences are as fast as a matrix product.
    max_square = 32  # A larger ‖x / scale‖² would lose too many digits to cancellation.
    x = pool.points

    def exactly(few: Embedded, count: Any) -> Array:
        return one_by_one(similarity, pool, few, count).T

    if is_a_product(similarity):
        return lambda few, count: between(similarity, pool, few), 1
    if type(similarity) is not Gaussian or similarity.cov is not None or x.shape[1] < min_dim:
        return exactly, 1
    precision = jnp.broadcast_to(similarity.scale**-2, x.shape[1:])[None]
    pool_half_squares = (x * x * precision).sum(1) / 2

    def by_product(few: Embedded, count: Any) -> Array:
        scaled = few.points * precision
        half_squares = (scaled * few.points).sum(1) / 2
        exponent = x @ scaled.T - half_squares[None] - pool_half_squares[:, None]
        return jnp.exp(jnp.minimum(exponent, 0))

    largest_square = 2 * pool_half_squares.max()
    is_wide = largest_square < max_square
    roundings = jnp.where(is_wide, 1 + largest_square / 2, 1)
    return lambda few, count: lax.cond(is_wide, by_product, exactly, few, count), roundings
