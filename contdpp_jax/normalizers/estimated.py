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
from contdpp_jax.normalizers.base import Normalizer, Total
from contdpp_jax.normalizers.growth import ISLANDS, Growth
from contdpp_jax.numerics.arrays import are_equal, masked, pad_identity
from contdpp_jax.numerics.linalg import inverse_lower
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled, tangent_only
from contdpp_jax.routes.walk.target import Target


class Estimated(Normalizer):
    """The normalisers of ``kernel``, which is conditioned on ``given``, from its grown sets."""

    kernel: Kernel
    given: Array
    growth: Growth

    def chances(self, log_z: Array) -> Array:
        """Return the chance of each size under the DPP of zL. It has no derivative."""
        return lax.stop_gradient(jax.nn.softmax(self.growth.pooled() + self._sizes() * log_z))

    def shares(self, sizes: Array) -> Array:
        """Return the share of ``sizes`` that each size has."""
        return jnp.zeros_like(self._sizes()).at[sizes].add(1 / len(sizes))

    def random(self, log_z: Array) -> Total:
        max_unseen = 1e-3  # The greatest chance allowed for sets larger than those grown.
        chances = self.chances(log_z)
        logs = self._log_e(chances) + self._sizes() * log_z
        # Later ratios are smaller still, so a geometric series bounds the chance of those sets.
        ratio = jnp.exp(logs[-1] - logs[-2])
        is_cut = (ratio >= 1) | (chances[-1] * ratio > max_unseen * (1 - ratio))
        return self._judged(jax.nn.logsumexp(logs), chances, worst((is_cut, Status.TRUNCATED)))

    def fixed(self, sizes: Array, most: int) -> Total:
        return self._judged(self._log_e(self.shares(sizes))[sizes], self.shares(sizes), worst())

    def log_z_near(self, size: Array) -> Array:
        return self.growth.shift_to_size(size)

    def intensity(self, x: Array, k: int | None) -> Array:
        """Average det L_(X+x) / det L_X over a DPP's sets X, or over those of k - 1 points."""
        zero = jnp.zeros((), x.dtype)
        chances = self.chances(zero) if k is None else self.shares(jnp.full(1, k))
        others = chances if k is None else jnp.roll(chances, -1)
        log_total = self.total(k).value
        log_others = lax.stop_gradient(log_total) if k is None else self.growth.pooled()[k - 1]
        found = _mean_residual(self.kernel, self.growth, others, x) * jnp.exp(
            log_others - log_total
        )
        return _with_common_rows(self.kernel, self.growth, chances, x, self.given, found)

    def _sizes(self) -> Array:
        return jnp.arange(self.growth.log_e.shape[1], dtype=self.growth.log_e.dtype)

    def _log_e(self, chances: Array) -> Array:
        """Return log e_0, log e_1, ..., with a derivative for the sizes that have ``chances``."""

        def mean_scores(kernel: Kernel, growth: Growth, chances: Array) -> Array:
            sets, weights = growth.sample(chances)
            sizes = sets.mask.sum(1)
            totals = jnp.zeros_like(chances).at[sizes].add(weights * _scores(kernel, sets)[1])
            return totals / jnp.maximum(chances, 1e-20)

        return self.growth.pooled() + tangent_only(mean_scores, self.kernel, self.growth, chances)

    def _judged(self, value: Array, chances: Array, status: Array) -> Total:
        status = jnp.maximum(status, self.growth.status_for(chances))
        return Total(value, self.growth.error(chances), jnp.zeros_like(chances[0]), status)


def estimated(
    kernel: Kernel, target: Target, size: int, key: Array | None, num_samples: int | None
) -> Estimated:
    """Grow sets of ``size`` points from the ``target`` of ``kernel``."""
    return Estimated(kernel, target.given, Growth.of(target, size, key, num_samples))


def _scores(kernel: Kernel, sets: PointSet) -> tuple[PointSet, Array]:
    """Return the sets, and for each a zero whose derivative is its score.

    The sets keep their values, but under differentiation they move with the quality's frame. The
    scores include the Jacobian of that motion.
    """
    sets, jacobians = reparametrised(kernel, sets)
    return sets, tangent_only(set_log_dets, kernel, sets) + jacobians


@compiled()
def set_log_dets(kernel: Kernel, sets: PointSet) -> Array:
    """Return log det L_X for each of a batch of sets."""
    return over_batch(lambda x, mask: kernel_log_det(kernel, x, mask).value, 2, *sets)


def _mean_residual(kernel: Kernel, growth: Growth, chances: Array, x: Array) -> Array:
    """Return the mean of det L_(X+x) / det L_X at each of ``(n, d)`` points, over the sets X.

    The derivative takes each set's weight to be det L_X, with no normaliser. The caller must
    account for the normaliser's derivative.
    """
    similarity = kernel.similarity
    sets, weights = growth.sample(chances)
    sets, changes = _scores(kernel, sets)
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

    return map_chunks(at, x, 1024)


def _with_common_rows(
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
    changes = _scores(kernel, sets)[1]
    weights *= 1 + changes - weights @ changes
    held = rows.index.find(rows.points, sets.points)[0]
    shares = jnp.zeros_like(rows.log_weights).at[held].add(masked(weights[:, None], sets.mask))
    row, is_row = rows.index.find(rows.points, x)
    corrected = jnp.where(is_row & (shares[row] > common), shares[row], intensity)
    return jnp.where(are_equal(x, given).any(1), 0, corrected)
