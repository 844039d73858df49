"""A kernel on a finite set of points: its matrix, its determinant and its rank."""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.base import SeparableSimilarity, Similarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.linalg import LogDet, has_repeat, log_det


def gram(similarity: Similarity, x: Array, y: Array) -> Array:
    """k between all rows of ``(n, d)`` and ``(m, d)``."""
    return similarity._matrix(x, y)


def diagonal(similarity: Similarity, x: Array) -> Array:
    """k(x, x) at each row of ``(n, d)``."""
    if isinstance(similarity, SeparableSimilarity):
        return jnp.ones(len(x), x.dtype)
    return similarity(x, x)


def is_trusted(similarity: Similarity) -> bool:
    """Whether it is known to be positive semidefinite, so that a sampler need not watch."""
    return similarity._is_built_in()


def kernel_rank(kernel: Kernel) -> float:
    """The most points that a set can have. It is infinite but for a polynomial."""
    return kernel.similarity._rank(kernel.dim)


def can_hold(kernel: Kernel, x: Array, mask: Array) -> Array:
    """Whether the masked rows of ``x`` differ, and L is not zero at any of them."""
    void = (kernel.quality.log_value(x) == -jnp.inf) | (diagonal(kernel.similarity, x) == 0)
    return ~has_repeat(x, mask) & ~jnp.any(mask & void)


def kernel_log_det(kernel: Kernel, x: Array, mask: Array) -> LogDet:
    """log det L over the masked rows of ``x``."""
    log_quality = jnp.where(mask, kernel.quality.log_value(x), 0)
    weight = (2 * log_quality + mask.astype(x.dtype) * kernel.log_amplitude).sum()
    possible = can_hold(kernel, x, mask)
    value, error = log_det(gram(kernel.similarity, x, x), mask & possible)
    return LogDet(weight + value, error).unless(~possible)
