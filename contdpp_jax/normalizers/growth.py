"""Estimating the normalisers e_0, e_1, ... by growing many sets a point at a time.

e_j is the integral of det L_X over all sets X of j points, and so the normaliser of the j-DPP. The
ratio (j + 1) e_(j+1) / e_j is the mean, over the j-DPP, of ∫ det L_(X+x) / det L_X dx. The method
is sequential Monte Carlo. At each size, each set tries a few proposals, which estimate that
integral. The next sets are then resampled from all those pairs of a set and a proposal, in
proportion to weight × residual. The product of the ratios is an unbiased estimate of each e_j.

An *island* is a group of sets that are resampled only among themselves. The islands are
independent, so their spread gives the estimate's standard error.

The mean above counts a set of j + 1 points once for each point that could have come last, with
equal shares. A very heavy row of data all but never comes last, so its share would go unseen. For
rows of data, each point's share is therefore made inversely proportional to its weight. The shares
still sum to 1, so the estimate stays unbiased.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.symmetric import solve_for_size
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.branches import branch_outside
from contdpp_jax.plumbing.checks import epsilon, is_known
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled, eagerly, materialised
from contdpp_jax.routes.walk.factor import Factor, rounding_share
from contdpp_jax.routes.walk.target import MAX_ROUNDING_SHARE, Target

ISLANDS = 16
"""The number of independent islands among which an estimate's sets are divided."""

_PROPOSALS = 16  # The proposals that each set tries at each size.


class Growth(Module):
    """The islands' estimates, with the family tree from which ``sample`` rebuilds their sets.

    Each island has n sets, which were grown to ``size`` points.

    Attributes:
        log_e: ``(ISLANDS, size + 1)`` estimates of log e_0, ..., log e_size.
        rounding_share: ``(size,)`` mean relative errors of the residuals added at each step.
        parents: ``(ISLANDS, size, n)`` indices of the set that each set grew from, at each step.
        points: The ``(ISLANDS, size, n, d)`` points that were added to those parents.
        status: The code of any fault in the kernel.
        thinning_status: The target's ``thinning_status``. If that is a failure, it is reported as
            the reason why sets could not be grown.
    """

    log_e: Array
    rounding_share: Array
    parents: Array
    points: Array
    status: Array
    thinning_status: Array

    @staticmethod
    def of(target: Target, size: int, key: Array | None, num_samples: int | None) -> "Growth":
        """Grow sets from ``target``, from empty up to ``size`` points. The default key is fixed."""
        # A set costs the cube of its size, so beyond 24 points the default number of sets falls as
        # the square of the size. A traced call is most often one step of many, and takes fewer.
        most_sets, least_sets = (8192, 1024) if is_known(target) else (256, 256)
        doublings = max(math.ceil(math.log2(max(size, 1) / 24)), 0)
        count = math.ceil((num_samples or max(most_sets / 4**doublings, least_sets)) / ISLANDS)
        island_elements = count * size * (size + _PROPOSALS * target.kernel.dim)
        at_once = min(chunk_size(1, island_elements), ISLANDS)

        def run(target: Target, key: Array) -> Growth:
            seeds = streams.batch_seeds(key, ISLANDS)
            target = target if target.is_discrete else _rescaled(target)
            sizes = {"points": size, "count": count, "at_once": at_once}
            found = with_progress(_grow, target, seeds, at_once, "batch", True, **sizes)
            return _gathered(target, *found)

        return eagerly(run, target, eagerly(jax.random.key, 0) if key is None else key)

    def pooled(self) -> Array:
        """Return log e_0, ..., log e_size, from the mean of the islands' estimates."""
        return jax.nn.logsumexp(self.log_e, axis=0) - math.log(ISLANDS)

    @compiled()
    def shift_to_size(self, size: Array) -> Array:
        """Return the change of log amplitude that gives a DPP ``size`` points on average."""
        log_e, size = lax.stop_gradient((self.pooled(), size))
        sizes = jnp.arange(len(log_e), dtype=log_e.dtype)

        def moments(change: Array) -> tuple[Array, Array]:
            chances = jax.nn.softmax(log_e + sizes * change)
            return chances @ sizes, chances @ (sizes - chances @ sizes) ** 2

        return solve_for_size(moments, jnp.log(size) - log_e[1], size, 1e-4)

    def error(self, gradient: Array) -> Array:
        """Return the standard error of a function of the log e_j, from its ``gradient``."""
        shares = jnp.where(gradient[None] != 0, jnp.exp(self.log_e - self.pooled()[None]), 0)
        return (shares @ gradient).std(ddof=1) / math.sqrt(ISLANDS)

    def status_for(self, chances: Array) -> Array:
        """Return the status of estimates that rest on each size with these ``chances``.

        They fail if a size that they need was never reached, or if the steps that lead to those
        sizes had too much rounding.
        """
        reached = jnp.cumsum(chances[::-1])[::-1][1:]  # The chance of needing each step.
        is_lost = ~(reached @ self.rounding_share <= MAX_ROUNDING_SHARE * reached.sum())
        empty = (chances > 0) & (self.pooled() == -jnp.inf)
        cause = jnp.maximum(self.thinning_status, Status.LOST_IN_ROUNDING.code)
        return jnp.maximum(self.status, jnp.where(is_lost | empty.any(), cause, OK))

    def sample(self, chances: Array) -> tuple[PointSet, Array]:
        """Return weighted sets that stand for draws whose sizes have these ``chances``.

        Each set comes from the j-DPP of its own size j. It is rebuilt by following its parents back
        through the family tree.

        Returns:
            The padded sets, with ``(ISLANDS * n, size, d)`` points, one island after another; and
            their ``(ISLANDS * n,)`` weights, which sum to 1.
        """
        _, size, count = self.parents.shape
        # Multiples of the golden ratio spread evenly, however neighbouring sets are related.
        golden = (5**0.5 - 1) / 2
        levels = (0.5 + np.arange(ISLANDS * count) * golden) % 1
        # Sizes follow the root of the chances, so that rare sizes, which matter in a covariance,
        # get sets too. The weights below make up for that.
        sizes = choose(jnp.asarray(levels, chances.dtype), jnp.sqrt(chances))
        sizes = sizes.reshape(ISLANDS, count)

        def ancestry(parents: Array, points: Array, sizes: Array) -> Array:
            def back(index: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
                j, parents, points = step
                return jnp.where(j < sizes, parents[index], index), points[index]

            steps = (jnp.arange(size, dtype=jnp.int32), parents, points)
            found = lax.scan(back, jnp.arange(count, dtype=jnp.int32), steps, reverse=True)[1]
            return jnp.swapaxes(found, 0, 1)

        points = jax.vmap(ancestry)(self.parents, self.points, sizes)
        shares = jnp.exp(self.log_e - self.pooled()[None])
        shares = jnp.take_along_axis(shares, sizes, 1).ravel()
        sizes = sizes.ravel()
        totals = jnp.zeros_like(chances).at[sizes].add(shares)
        weights = jnp.where(shares > 0, shares * (chances / totals)[sizes], 0)
        mask = jnp.arange(size, dtype=jnp.int32)[None] < sizes[:, None]
        points = points.reshape(len(sizes), size, self.points.shape[-1])
        return PointSet(points, mask), weights / weights.sum()


_rescaled = compiled()(Target.rescaled)


@compiled("points", "count", "at_once")
def _grow(target: Target, seeds: Array, points: int, count: int, at_once: int) -> tuple[Array, ...]:
    """Run ``_island`` for each seed, ``at_once`` at a time, to sets of ``points`` points."""

    def grow(target: Target) -> tuple[Array, ...]:
        return map_chunks(jax.vmap(lambda s: _island(target, s, points, count)), seeds, at_once)

    return branch_outside(grow, target.flattened(points))


def _island(target: Target, seed: Array, size: int, count: int) -> tuple[Array, ...]:
    """Grow one island of ``count`` sets to ``size`` points.

    Returns:
        Five arrays, each with a leading axis for the ``size`` steps: the log of the mean of
        weight × residual, the mean rounding share, each set's parent, each set's new point, and a
        status.
    """
    min_residual = 16  # A relative residual under this many ε is rounding, and counts as 0.
    similarity = target.similarity

    def step(
        carry: tuple[Factor, Array], j: Array
    ) -> tuple[tuple[Factor, Array], tuple[Array, ...]]:
        """Grow sets of j points to sets of j + 1.

        The carry has the sets' factors, and for rows of data each set's log Σ 1 / q² over its
        points.
        """
        factors, log_inverse_sums = carry
        bits = streams.words(seed, j, (target.proposer.words + 1, count * _PROPOSALS))
        proposals = target.candidates(bits[1:])
        # XLA would otherwise make each proposal again for every point that it is compared with.
        proposals = proposals._replace(embedded=jax.tree.map(materialised, proposals.embedded))
        tried = jax.tree.map(
            lambda a: a.reshape(count, _PROPOSALS, *a.shape[1:]), proposals.embedded
        )
        v = jax.vmap(lambda factor, some: factor.explain(similarity, some))(factors, tried)
        residuals = proposals.self_similarity - (v * v).sum(1).ravel()
        is_usable = (residuals > min_residual * epsilon() * proposals.self_similarity) & (
            proposals.weight > 0
        )
        odds = proposals.weight * residuals
        if target.is_discrete:
            is_usable &= ~jax.vmap(Factor.holds)(factors, tried.points).ravel()
            log_inverse = -2 * target.kernel.quality.log_value(proposals.embedded.points)
            log_inverse_sums = jnp.logaddexp(jnp.repeat(log_inverse_sums, _PROPOSALS), log_inverse)
            # The new point's share of the set, in place of the equal share 1 / (j + 1).
            odds *= (j + 1).astype(odds.dtype) * jnp.exp(log_inverse - log_inverse_sums)
        odds = jnp.where(is_usable, odds, 0)

        # Systematic resampling: evenly spaced levels, all shifted by one uniform.
        offsets = jnp.arange(count, dtype=odds.dtype) + streams.to_uniform(bits[0, 0])
        pick = choose(offsets / count, odds)
        parent = pick // _PROPOSALS
        residual = residuals[pick]
        point = jax.tree.map(lambda a: a[pick], proposals.embedded)
        factors, magnification = jax.vmap(Factor.added)(
            jax.tree.map(lambda a: a[parent], factors),
            point,
            v[parent, :, pick % _PROPOSALS],
            residual,
            is_usable[pick][:, None] & (jnp.arange(size, dtype=jnp.int32) == j)[None],
        )
        rounding = rounding_share(magnification, residual, target.bound)
        rounding = jnp.where(is_usable[pick], rounding, 0)
        carry = factors, log_inverse_sums[pick] if target.is_discrete else log_inverse_sums
        record = jnp.log(odds.mean()), rounding.mean(), parent, point.points, proposals.status
        return carry, record

    empty = Factor.empty(similarity, size, target.kernel.dim)
    start = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), empty)
    log_inverse_sums = jnp.full(count, -jnp.inf, start.root.dtype)
    return lax.scan(step, (start, log_inverse_sums), jnp.arange(size, dtype=jnp.int32))[1]


@compiled()
def _gathered(
    target: Target, log_means: Array, roundings: Array, parents: Array, points: Array, status: Array
) -> Growth:
    """Make a ``Growth`` from the islands' results, by multiplying up the ratios e_(j+1) / e_j."""
    orders = jnp.log(jnp.arange(1, log_means.shape[1] + 1, dtype=log_means.dtype))
    log_mass = target.flattened(log_means.shape[1]).log_mass()
    log_e = jnp.cumsum(jnp.pad(log_means + (log_mass - orders)[None], ((0, 0), (1, 0))), 1)
    is_nan = (status == Status.NAN_KERNEL.code).any()  # A broken bound does an estimate no harm.
    status = jnp.maximum(worst((is_nan, Status.NAN_KERNEL)), target.faults)
    return Growth(log_e, roundings.mean(0), parents, points, status, target.thinning_status)
