"""A kernel on a finite set of points: its matrix, its determinant and its rank.

Other folders evaluate a similarity through these functions. To *embed* a point is to compute
whatever the similarity needs of that point alone, such as its features under a network. A sampler
keeps its points embedded, so that it never does that work twice.

A set of varying size is held as ``(n, d)`` points and an ``(n,)`` mask, which is false on padding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.families import Polynomial
from contdpp_jax.kernels.similarities.residual import Residual
from contdpp_jax.numerics.arrays import are_equal, has_repeat
from contdpp_jax.numerics.determinants import LogDet, log_det
from contdpp_jax.plumbing.checks import concrete, epsilon, with_check
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, detached
from contdpp_jax.reading.tables import Header


class Embedded(NamedTuple):
    """``(n, d)`` points, and a pytree of what a similarity needs of each, such as its features."""

    points: Array
    parts: Any


def embed(similarity: Similarity, x: Array) -> Embedded:
    """Embed ``(n, d)`` points for use with ``similarity``."""
    return Embedded(x, similarity._embed(x))


def between(similarity: Similarity, a: Embedded, b: Embedded) -> Array:
    """Return the ``(n, m)`` similarities between n embedded points and m others."""
    return similarity._between(a.parts, b.parts)


def among(similarity: Similarity, a: Embedded) -> Array:
    """Return the ``(n, n)`` similarities within one set of embedded points.

    Use this in place of ``between(similarity, a, a)`` for a derivative in the points, which could
    otherwise be NaN on the diagonal.
    """
    return similarity._among(a.parts)


def self_similarity(similarity: Similarity, a: Embedded) -> Array:
    """Return k(x, x) at each of n embedded points."""
    return similarity._self_similarity(a.parts)


def most_explained(similarity: Similarity, a: Embedded, mask: Array, b: Embedded) -> Array:
    """Return the largest k(x, y)² / k(y, y) for each x in ``b``, over the masked y in ``a``."""
    return similarity._most_explained(a.parts, mask, b.parts)


def gram(similarity: Similarity, x: Array, y: Array) -> Array:
    """Return the ``(n, m)`` similarities between ``(n, d)`` points and ``(m, d)`` points."""
    return between(similarity, embed(similarity, x), embed(similarity, y))


def diagonal(similarity: Similarity, x: Array) -> Array:
    """Return k(x, x) at each of ``(n, d)`` points."""
    return self_similarity(similarity, embed(similarity, x))


def rounding_scale(similarity: Similarity, a: Embedded) -> Array:
    """About how far rounding may move k(x, x), at each of n embedded points."""
    if isinstance(similarity, Residual):
        return similarity.rounding(a.points) * diagonal(similarity.similarity, a.points)
    return epsilon() * self_similarity(similarity, a)


def diagonal_bound(similarity: Similarity) -> Array | None:
    """An upper bound on k(x, x), if one is known."""
    return similarity._bound()


def is_trusted(similarity: Similarity) -> bool:
    """Whether the similarity is known to be positive semidefinite, so no sampler need check it."""
    return similarity._is_built_in()


def kernel_rank(kernel: Kernel) -> float:
    """The most points that a set can have. It is finite for a polynomial or a cosine."""
    return rank_of(kernel.similarity, kernel.dim)


def check_rank(similarity: Similarity, dim: int, k: int) -> None:
    """Raise if ``k`` is more points of ``dim`` coordinates than the similarity's rank allows."""
    rank = similarity._rank(dim)
    if isinstance(similarity, Polynomial) and concrete(similarity.offset) == 0:
        # With no offset, only the monomials of the highest degree are left.
        rank = math.comb(dim + similarity.degree - 1, similarity.degree)
    if k > rank:
        raise ValueError(
            f"k={k} is above this similarity's rank of {rank}. Lower k, raise a polynomial's "
            "degree, or add a ridge, as in similarity + 0.01 * cd.similarity.Equal()."
        )


def prepared(similarity: Any, dim: int, header: Header) -> Similarity:
    """Check a user's similarity against rows with this ``header``, and return its snapshot."""
    if not isinstance(similarity, Similarity):
        raise ValueError(
            f"similarity must be one of cd.similarity, such as Cosine(), got {similarity!r:.60}."
        )
    similarity = similarity._in_units_of(header)._validated()
    similarity._check_dim(dim)
    return similarity._snapshot(dim)


def resolved_at(similarity: Similarity, position: Array) -> Similarity:
    """Return the similarity, if floats near the ``(d,)`` ``position`` resolve its scales."""
    return similarity._resolved_at(position)


def rank_of(similarity: Similarity, dim: int) -> float:
    """The most points of ``dim`` coordinates that a set can have under this similarity."""
    return similarity._rank(dim)


def is_stationary(similarity: Any) -> bool:
    """Whether a user's value is a similarity that depends on x - y alone."""
    return isinstance(similarity, Similarity) and similarity._is_stationary()


def is_a_product(similarity: Similarity) -> bool:
    """Whether ``between`` costs no more than a matrix product, even for long rows."""
    return similarity._is_a_product()


def check_rows(status: Array, quality: Quality, k: int, given: Array) -> Array:
    """Check that a quality on the rows of a data set has enough rows left for ``k`` points.

    Args:
        status: The status so far.
        quality: A snapshot of a quality. Any but ``Rows`` passes the check.
        k: The number of points wanted.
        given: ``(m, d)`` points that are already in the set. Their rows cannot be chosen again.

    Returns:
        ``status``, or a failure if the number of rows is traced and too small.

    Raises:
        ValueError: If that number is concrete and too small.
    """
    if not isinstance(quality, Rows):
        return status
    count = quality.ranking.distinct
    if len(given):
        count = call_unoptimised(_count_beside, True, detached(quality), given)

    check = functools.partial(refuse_too_few, k=k, has_given=len(given) > 0)
    if concrete(count) is None:
        status = jnp.maximum(status, worst((count < k, Status.LOST_IN_ROUNDING)))
    return with_check(status, lambda: count < k, check, count)


def refuse_too_few(count: Any, k: int, has_given: bool) -> None:
    """Raise if ``count`` distinct rows with weight are too few for ``k`` points."""
    if count < k:
        raise ValueError(
            f"A set of {k} points needs as many distinct rows with weight"
            f"{' beside those given' * has_given}, and there are only {count}. Ask for fewer, or "
            "add rows. The functions of cd.finite can pad a short list, with at_most=True."
        )


@compiled()
def _count_beside(rows: Rows, given: Array) -> Array:
    """Count the distinct rows that have weight and are not among the ``given`` points."""
    is_repeat = jnp.tril(are_equal(given, given), -1).any(1)
    is_taken = (rows.log_value(given) > -jnp.inf) & ~is_repeat
    return rows.ranking.distinct - is_taken.sum(dtype=jnp.int32)


def with_safe_padding(quality: Quality, x: Array, mask: Array) -> Array:
    """Replace the padding of ``(n, d)`` points by a typical point of the quality.

    The kernel is well behaved there, so the padding cannot put NaN into a gradient.
    """
    return jnp.where(mask[:, None], x, lax.stop_gradient(quality)._typical_point()[None])


def can_hold(kernel: Kernel, x: Array, mask: Array) -> Array:
    """Whether the points that ``mask`` selects are distinct, and L(x, x) is nonzero at each."""
    is_zero = (kernel.quality.log_value(x) == -jnp.inf) | (diagonal(kernel.similarity, x) == 0)
    return ~has_repeat(x, mask) & ~jnp.any(mask & is_zero)


def kernel_log_det(
    kernel: Kernel, x: Array, mask: Array, method: Callable[[Array, Array], LogDet] | None = None
) -> LogDet:
    """Return log det L over the points that ``mask`` selects, with its rounding error.

    The value is -inf for a set that fails ``can_hold``. If ``method`` is given, it maps the points
    and a mask to the log determinant of the similarity alone, in place of the plain factorisation.
    """
    x = with_safe_padding(kernel.quality, x, mask)
    log_quality = jnp.where(mask, kernel.quality.log_value(x), 0)
    log_weight = (2 * log_quality + mask.astype(x.dtype) * kernel.log_amplitude).sum()
    is_possible = can_hold(kernel, x, mask)
    if method is None:
        matrix = among(kernel.similarity, embed(kernel.similarity, x))
        value, error = log_det(matrix, mask & is_possible)
    else:
        value, error = method(x, mask & is_possible)
    return LogDet(log_weight + value, error).unless(~is_possible)
