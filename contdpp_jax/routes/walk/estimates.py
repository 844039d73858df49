"""Normalisers, sizes and intensities from a ``Growth``, with their derivatives.

With s = ∇ log det L_X, ∇ log Z = E s and ∇ E f = Cov(f, s). The grown sets stand in for draws, so
a derivative is an estimate as good as its value. ``kernel`` is settled and conditioned.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import among, between, embed, kernel_log_det, self_similarity
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.support import reparametrised
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.linalg import are_equal, inverse_lower, masked, pad_identity
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, tangent_only
from contdpp_jax.routes.walk.growth import ISLANDS, Growth

_UNSEEN = 1e-3  # The most weight that sets too large to be grown may have.
_NEWTON_STEPS, _LONGEST_STEP = 40, 2  # In the log amplitude, from any start.
_COMMON = 0.5  # The chance above which a row's share of the sets is the better estimate.
POINTS_AT_ONCE = 1024


def scores(kernel: Kernel, sets: PointSet) -> tuple[PointSet, Array]:
    """The sets, riding on the quality's frame, and zeros with the derivative of their weights."""
    sets, jacobians = reparametrised(kernel, sets)
    return sets, tangent_only(_log_dets, kernel, sets) + jacobians


def _log_dets(kernel: Kernel, sets: PointSet) -> Array:
    return over_batch(lambda x, mask: kernel_log_det(kernel, x, mask).value, 2, *sets)


def mean_score(
    kernel: Kernel, growth: Growth, chances: Array, values: Array | None = None
) -> Array:
    """Zero, with the derivative of Σ chances_j values_j log e_j. ``values`` are 1 by default."""

    def total(kernel: Kernel, growth: Growth, chances: Array, values: Array) -> Array:
        sets, weights = growth.sample(chances)
        return (weights * values[sets.mask.sum(1)]) @ scores(kernel, sets)[1]

    values = jnp.ones_like(chances) if values is None else values
    return tangent_only(total, kernel, growth, *lax.stop_gradient((chances, values)))


def size_chances(growth: Growth) -> tuple[Array, Array]:
    """The law of a DPP's size, and the status of estimates that rest on it."""
    log_e = growth.pooled()
    chances = jax.nn.softmax(log_e)
    ratio = jnp.exp(log_e[-1] - log_e[-2])  # Later ratios are smaller still.
    truncated = (ratio >= 1) | (chances[-1] * ratio > _UNSEEN * (1 - ratio))
    status = worst((truncated, Status.TRUNCATED))
    return chances, jnp.maximum(growth.status_for(chances), status)


def size_moments(log_e: Array) -> tuple[Array, Array]:
    """The mean and the variance of a size whose chances go as e_j."""
    chances, sizes = jax.nn.softmax(log_e), jnp.arange(len(log_e), dtype=log_e.dtype)
    mean = chances @ sizes
    return mean, chances @ (sizes - mean) ** 2


def mean_size(kernel: Kernel, growth: Growth) -> Array:
    """A DPP's expected size."""
    log_e = growth.pooled()
    mean, sizes = size_moments(log_e)[0], jnp.arange(len(log_e), dtype=log_e.dtype)
    return mean + mean_score(kernel, growth, jax.nn.softmax(log_e), sizes - mean)


@compiled()
def shift_to_size(growth: Growth, size: Array) -> Array:
    """The change of log amplitude that gives a DPP ``size`` points on average. No derivative."""
    log_e, size = growth.pooled(), lax.stop_gradient(size)
    sizes = jnp.arange(len(log_e), dtype=log_e.dtype)

    def newton(_: int, change: Array) -> Array:
        mean, variance = size_moments(log_e + sizes * change)
        step = (jnp.log(size) - jnp.log(mean)) * mean / variance
        return change + jnp.clip(jnp.nan_to_num(step), -_LONGEST_STEP, _LONGEST_STEP)

    near = jnp.clip(size.astype(jnp.int32), 0, len(log_e) - 2)  # There, two sizes are as likely.
    return lax.fori_loop(0, _NEWTON_STEPS, newton, log_e[near] - log_e[near + 1])


def mean_residual(kernel: Kernel, growth: Growth, chances: Array, x: Array) -> Array:
    """The mean of det L_(X+x) / det L_X at ``(n, d)`` points, over sets X with these sizes.

    Its derivative takes each set's weight as det L_X, with no normaliser.
    """
    similarity, (sets, weights) = kernel.similarity, growth.sample(chances)
    sets, changes = scores(kernel, sets)
    weights *= 1 + changes
    groups = jax.tree.map(lambda a: a.reshape(-1, ISLANDS, *a.shape[1:]), (sets, weights))

    def at(x: Array) -> Array:
        there = embed(similarity, x)
        diagonal = self_similarity(similarity, there)

        def residual(points: Array, mask: Array) -> Array:
            held = embed(similarity, points)
            matrix = pad_identity(among(similarity, held), mask)
            singular = jnp.isnan(jnp.linalg.cholesky(lax.stop_gradient(matrix))).any()
            root = inverse_lower(jnp.linalg.cholesky(pad_identity(matrix, mask & ~singular)))
            v = root @ jnp.where(mask[:, None], between(similarity, held, there), 0)
            return jnp.where(singular, 0, jnp.maximum(diagonal - (v * v).sum(0), 0))

        @jax.checkpoint
        def add(total: Array, group: tuple[PointSet, Array]) -> tuple[Array, None]:
            return total + group[1] @ jax.vmap(residual)(*group[0]), None

        mean = lax.scan(add, jnp.zeros_like(diagonal), groups)[0]
        log_weight = kernel.log_amplitude + 2 * kernel.quality.log_value(x)
        return jnp.where(log_weight == -jnp.inf, 0, mean * jnp.exp(log_weight))

    return map_chunks(at, x, POINTS_AT_ONCE)


def with_common_rows(
    kernel: Kernel, growth: Growth, chances: Array, x: Array, given: Array, intensity: Array
) -> Array:
    """An ``intensity`` at ``(n, d)`` points, mended where the quality is one of rows.

    A mean residual rests on the sets that lack a row, and a heavy row is in nearly all of them. So
    the chance of a common row is its share of the sets instead.
    """
    rows = kernel.quality
    if not isinstance(rows, Rows):
        return intensity
    sets, weights = growth.sample(chances)
    changes = scores(kernel, sets)[1]
    weights *= 1 + changes - weights @ changes
    held = rows.index.find(rows.points, sets.points)[0]
    shares = jnp.zeros_like(rows.log_weights).at[held].add(masked(weights[:, None], sets.mask))
    row, is_row = rows.index.find(rows.points, x)
    mended = jnp.where(is_row & (shares[row] > _COMMON), shares[row], intensity)
    return jnp.where(are_equal(x, given).any(1), 0, mended)
