"""Normalisers, sizes and intensities from a ``Growth``, with their derivatives.

A ``Growth`` carries no derivative, so derivatives come from the *score* s = ∇ log det L_X of a set.
For the normaliser Z, ∇ log Z = E s, and for a function f of the set, ∇ E f = Cov(f, s). The grown
sets stand in for draws, so a derivative is an estimate as good as its value. It is attached by
adding a term whose value is zero and whose derivative is the one wanted.

Throughout, ``kernel`` is a snapshot that is conditioned on any given points, and ``chances`` has
the probability of each size from 0 up.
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
from contdpp_jax.numerics.arrays import are_equal, masked, pad_identity
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.linalg import inverse_lower
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, tangent_only
from contdpp_jax.routes.walk.growth import ISLANDS, Growth

POINTS_AT_ONCE = 1024
"""The most points at which an intensity is estimated in one block."""


def scores(kernel: Kernel, sets: PointSet) -> tuple[PointSet, Array]:
    """Return the sets, and for each a zero whose derivative is its score.

    The sets keep their values, but under differentiation they move with the quality's frame. The
    scores include the Jacobian of that motion.
    """
    sets, jacobians = reparametrised(kernel, sets)
    return sets, tangent_only(_log_dets, kernel, sets) + jacobians


def _log_dets(kernel: Kernel, sets: PointSet) -> Array:
    return over_batch(lambda x, mask: kernel_log_det(kernel, x, mask).value, 2, *sets)


def mean_score(
    kernel: Kernel, growth: Growth, chances: Array, values: Array | None = None
) -> Array:
    """Return a zero with the derivative of Σ chances_j values_j log e_j.

    ``chances`` and ``values`` are held constant, and ``values`` are 1 by default.
    """

    def total(kernel: Kernel, growth: Growth, chances: Array, values: Array) -> Array:
        sets, weights = growth.sample(chances)
        return (weights * values[sets.mask.sum(1)]) @ scores(kernel, sets)[1]

    values = jnp.ones_like(chances) if values is None else values
    return tangent_only(total, kernel, growth, *lax.stop_gradient((chances, values)))


def size_chances(growth: Growth) -> tuple[Array, Array]:
    """Return the chance of each size of a DPP, and the status of estimates that rest on them."""
    log_e = growth.pooled()
    chances = jax.nn.softmax(log_e)
    max_unseen = 1e-3  # The greatest chance allowed for sets larger than those grown.
    # Later ratios are smaller still, so a geometric series bounds the chance of those sets.
    ratio = jnp.exp(log_e[-1] - log_e[-2])
    truncated = (ratio >= 1) | (chances[-1] * ratio > max_unseen * (1 - ratio))
    status = worst((truncated, Status.TRUNCATED))
    return chances, jnp.maximum(growth.status_for(chances), status)


def size_moments(log_e: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a size j whose chance is proportional to e_j."""
    chances = jax.nn.softmax(log_e)
    sizes = jnp.arange(len(log_e), dtype=log_e.dtype)
    mean = chances @ sizes
    return mean, chances @ (sizes - mean) ** 2


def mean_size(kernel: Kernel, growth: Growth) -> Array:
    """Return a DPP's expected size, whose derivative is the covariance of size and score."""
    log_e = growth.pooled()
    mean = size_moments(log_e)[0]
    sizes = jnp.arange(len(log_e), dtype=log_e.dtype)
    return mean + mean_score(kernel, growth, jax.nn.softmax(log_e), sizes - mean)


@compiled()
def shift_to_size(growth: Growth, size: Array) -> Array:
    """Return the change of log amplitude that gives a DPP ``size`` points on average.

    It is found by Newton's method on the log of the mean size, and has no derivative.
    """
    num_steps = 40  # These are enough from any start.
    longest_step = 2  # The most that one step may change the log amplitude.
    log_e = growth.pooled()
    size = lax.stop_gradient(size)
    sizes = jnp.arange(len(log_e), dtype=log_e.dtype)

    def newton(_: int, change: Array) -> Array:
        mean, variance = size_moments(log_e + sizes * change)
        step = (jnp.log(size) - jnp.log(mean)) * mean / variance
        return change + jnp.clip(jnp.nan_to_num(step), -longest_step, longest_step)

    # Start at the amplitude that makes the two sizes on either side of ``size`` equally likely.
    near = jnp.clip(size.astype(jnp.int32), 0, len(log_e) - 2)
    return lax.fori_loop(0, num_steps, newton, log_e[near] - log_e[near + 1])


def mean_residual(kernel: Kernel, growth: Growth, chances: Array, x: Array) -> Array:
    """Return the mean of det L_(X+x) / det L_X at each of ``(n, d)`` points, over the sets X.

    The derivative takes each set's weight to be det L_X, with no normaliser. The caller must
    account for the normaliser's derivative.
    """
    similarity = kernel.similarity
    sets, weights = growth.sample(chances)
    sets, changes = scores(kernel, sets)
    weights *= 1 + changes
    groups = jax.tree.map(lambda a: a.reshape(-1, ISLANDS, *a.shape[1:]), (sets, weights))

    def at(x: Array) -> Array:
        there = embed(similarity, x)
        diagonal = self_similarity(similarity, there)

        def residual(points: Array, mask: Array) -> Array:
            held = embed(similarity, points)
            matrix = pad_identity(among(similarity, held), mask)
            # A set that is singular within rounding counts as 0. It is factored as if empty, so
            # that no NaN reaches the derivative.
            singular = jnp.isnan(jnp.linalg.cholesky(lax.stop_gradient(matrix))).any()
            root = inverse_lower(jnp.linalg.cholesky(pad_identity(matrix, mask & ~singular)))
            v = root @ jnp.where(mask[:, None], between(similarity, held, there), 0)
            return jnp.where(singular, 0, jnp.maximum(diagonal - (v * v).sum(0), 0))

        @jax.checkpoint
        def add(total: Array, group: tuple[PointSet, Array]) -> tuple[Array, None]:
            group_sets, group_weights = group
            return total + group_weights @ jax.vmap(residual)(*group_sets), None

        mean = lax.scan(add, jnp.zeros_like(diagonal), groups)[0]
        log_weight = kernel.log_amplitude + 2 * kernel.quality.log_value(x)
        return jnp.where(log_weight == -jnp.inf, 0, mean * jnp.exp(log_weight))

    return map_chunks(at, x, POINTS_AT_ONCE)


def with_common_rows(
    kernel: Kernel, growth: Growth, chances: Array, x: Array, given: Array, intensity: Array
) -> Array:
    """Correct an ``intensity`` at ``(n, d)`` points, if the quality is rows of data.

    A mean residual rests on the sets that lack a row, and a heavy row is in nearly all of them. So
    the chance of a common row is taken to be its share of the sets instead. At a ``given`` point
    the result is 0.
    """
    common = 0.5  # The chance above which a row's share of the sets is the better estimate.
    rows = kernel.quality
    if not isinstance(rows, Rows):
        return intensity
    sets, weights = growth.sample(chances)
    changes = scores(kernel, sets)[1]
    weights *= 1 + changes - weights @ changes
    held = rows.index.find(rows.points, sets.points)[0]
    shares = jnp.zeros_like(rows.log_weights).at[held].add(masked(weights[:, None], sets.mask))
    row, is_row = rows.index.find(rows.points, x)
    corrected = jnp.where(is_row & (shares[row] > common), shares[row], intensity)
    return jnp.where(are_equal(x, given).any(1), 0, corrected)
