"""A kernel on a finite set of points: its matrix, its determinant and its rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import concrete, with_check
from contdpp_jax.numerics.linalg import LogDet, are_equal, has_repeat, log_det
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, detached


class Embedded(NamedTuple):
    """n points, with whatever a similarity needs of each, such as its features."""

    points: Array
    parts: Any


def embed(similarity: Similarity, x: Array) -> Embedded:
    """Of ``(n, d)`` points. A sampler keeps it, so that it never maps a point twice."""
    return Embedded(x, similarity._embed(x))


def between(similarity: Similarity, a: Embedded, b: Embedded) -> Array:
    """K between all of n points and all of m."""
    return similarity._between(a.parts, b.parts)


def among(similarity: Similarity, a: Embedded) -> Array:
    """K between all pairs of one set. Use it for a derivative in the points."""
    return similarity._among(a.parts)


def self_similarity(similarity: Similarity, a: Embedded) -> Array:
    """k(x, x) at each point."""
    return similarity._self_similarity(a.parts)


def gram(similarity: Similarity, x: Array, y: Array) -> Array:
    """``between``, for plain rows."""
    return between(similarity, embed(similarity, x), embed(similarity, y))


def diagonal(similarity: Similarity, x: Array) -> Array:
    """``self_similarity``, for plain rows."""
    return self_similarity(similarity, embed(similarity, x))


def diagonal_bound(similarity: Similarity) -> Array | None:
    """An upper bound on k(x, x), if one is known."""
    return similarity._bound()


def is_trusted(similarity: Similarity) -> bool:
    """Whether it is known to be positive semidefinite, so that a sampler need not watch."""
    return similarity._is_built_in()


def kernel_rank(kernel: Kernel) -> float:
    """The most points that a set can have. It is infinite but for a polynomial."""
    return kernel.similarity._rank(kernel.dim)


def check_rank(kernel: Kernel, k: int) -> None:
    """Refuse more points than a polynomial can hold."""
    if k > kernel_rank(kernel):
        raise ValueError(
            f"k={k} is above this polynomial similarity's rank of {kernel_rank(kernel)}. Lower k, "
            "or raise the degree."
        )


def check_rows(status: Array, quality: Quality, k: int, given: Array) -> Array:
    """``status``, unless a settled quality of rows has fewer than ``k`` beside those ``given``."""
    if not isinstance(quality, Rows):
        return status
    count = quality.ranking.distinct
    if len(given):
        count = call_unoptimised(_count_beside, True, detached(quality), given)

    def check(count: Any) -> None:
        if count < k:
            raise ValueError(
                f"A set of {k} points needs as many distinct rows with weight"
                f"{' beside those given' * bool(len(given))}, and there are only {count}. Ask for "
                "fewer, or add rows."
            )

    if concrete(count) is None:
        status = jnp.maximum(status, worst((count < k, Status.LOST_IN_ROUNDING)))
    return with_check(status, lambda: count < k, check, count)


@compiled()
def _count_beside(rows: Rows, given: Array) -> Array:
    is_repeat = jnp.tril(are_equal(given, given), -1).any(1)
    is_taken = (rows.log_value(given) > -jnp.inf) & ~is_repeat
    return rows.ranking.distinct - is_taken.sum(dtype=jnp.int32)


def snapshot_similarity(kernel: Kernel) -> Similarity:
    """That of ``snapshot(kernel)``, for a caller that has no use for the quality's tables."""
    return kernel.similarity._snapshot(kernel.dim)


def with_safe_padding(quality: Quality, x: Array, mask: Array) -> Array:
    """``(n, d)`` points whose padding lies where the kernel is tame, so that it spoils no slope."""
    return jnp.where(mask[:, None], x, lax.stop_gradient(quality)._typical_point()[None])


def can_hold(kernel: Kernel, x: Array, mask: Array) -> Array:
    """Whether the masked rows of ``x`` differ, and L is not zero at any of them."""
    void = (kernel.quality.log_value(x) == -jnp.inf) | (diagonal(kernel.similarity, x) == 0)
    return ~has_repeat(x, mask) & ~jnp.any(mask & void)


def kernel_log_det(
    kernel: Kernel, x: Array, mask: Array, method: Callable[[Array, Array], LogDet] | None = None
) -> LogDet:
    """Log det L over the masked rows of ``x``. ``method`` may give that of the similarity."""
    x = with_safe_padding(kernel.quality, x, mask)
    log_quality = jnp.where(mask, kernel.quality.log_value(x), 0)
    weight = (2 * log_quality + mask.astype(x.dtype) * kernel.log_amplitude).sum()
    possible = can_hold(kernel, x, mask)
    if method is None:
        matrix = among(kernel.similarity, embed(kernel.similarity, x))
        value, error = log_det(matrix, mask & possible)
    else:
        value, error = method(x, mask & possible)
    return LogDet(weight + value, error).unless(~possible)
