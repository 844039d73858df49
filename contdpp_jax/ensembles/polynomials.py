"""Orthonormal Jacobi polynomials on [0, 1], and the order of their products in d dimensions."""

import functools
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.checks import float_type
from contdpp_jax.plumbing.loops import unrolling


@functools.lru_cache(maxsize=32)
def degrees(n: int, dim: int) -> np.ndarray:
    """The first n multi-indices, ``(n, dim)``, by largest entry and then lexicographically."""

    def in_order() -> Iterator[tuple[int, ...]]:
        for top in itertools.count():
            cube = itertools.product(range(top + 1), repeat=dim)
            yield from (index for index in cube if max(index) == top)

    return np.array(list(itertools.islice(in_order(), n)))


def unit_values(a: Array, b: Array, x: Array, count: int) -> tuple[Array, Array]:
    """The first ``count`` polynomials that are orthonormal for the law Beta(a, b), at ``(m,)`` x.

    Their values may overflow, so they are given as a direction and a size.

    Returns:
        ``(count, m)`` values whose columns have norm 1, and ``(m,)`` logarithms of the norms.
    """
    diagonal, beside = _jacobi_matrix(a, b, count)

    def step(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        """The carry is the last two polynomials, divided by the norm of all so far."""
        before, current = carry
        centre, behind, ahead = row
        new = ((x - centre) * current - behind * before) / ahead
        shrink = lax.rsqrt(1 + new * new)
        return (current * shrink, new * shrink), (new * shrink, -jnp.log(shrink))

    rows = diagonal[:-1], beside[:-1], beside[1:]
    start = jnp.zeros_like(x), jnp.ones_like(x)
    values, growths = lax.scan(step, start, rows, unroll=unrolling(4))[1]
    values = jnp.concatenate([start[1][None], values])
    # The growth of the norm after each polynomial, which has yet to be divided out of it.
    later = lax.cumsum(jnp.concatenate([growths, start[0][None]]), reverse=True)
    return values * jnp.exp(-later), later[0]


def _jacobi_matrix(a: Array, b: Array, count: int) -> tuple[Array, Array]:
    """The coefficients of x p_k = beside[k + 1] p_(k+1) + diagonal[k] p_k + beside[k] p_(k-1).

    They come from the canonical moments of Beta(a, b), in which no term cancels.
    """
    k = jnp.arange(count, dtype=float_type())
    odd, odd_complement = (a + k) / (a + b + 2 * k), (b + k) / (a + b + 2 * k)
    total = jnp.where(k > 0, a + b + (2 * k - 1), 1)
    even, even_complement = k / total, jnp.where(k > 0, (a + b + (k - 1)) / total, 1)
    up = even_complement * odd
    down = even * jnp.roll(odd_complement, 1)
    return up + down, jnp.pad(jnp.sqrt(down[1:]) * jnp.sqrt(up[:-1]), (1, 0))
