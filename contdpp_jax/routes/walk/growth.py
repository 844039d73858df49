"""Estimating e_0, e_1, ... by growing many sets a point at a time (sequential Monte Carlo).

(j + 1) e_(j+1) / e_j is the mean, over the j-DPP, of the integral of L's residual. Each set tries
a few proposals, and the next sets are drawn from all those pairs in proportion to the residual.
The estimate of each e_j is unbiased. Independent islands of sets give its standard error.

That mean counts each set once for every point that could have come last. A very heavy row of data
all but never comes last, so its share would go unseen. There each point's share is made inversely
proportional to its weight. The shares still sum to 1, so the estimate stays unbiased.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.execution.status import OK, Status
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.branches import branch_outside
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.routes.base import EstimateOptions
from contdpp_jax.routes.walk.factor import Factor, rounding_share
from contdpp_jax.routes.walk.target import MOST_BLUR, Target

ISLANDS = 16
_PROPOSALS = 16  # For each set, at each size.
_CLEAR = 16  # A relative residual under this many ε is rounding, and counts as 0.
_MOST_SETS, _FEWEST_SETS = 8192, 1024  # By default.
_SMALL = 24  # Beyond this size the default falls as the square, since a set costs the cube.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, however neighbouring sets are related.


class Growth(Module):
    """What the islands found, with the family tree from which ``sample`` rebuilds their sets."""

    log_e: Array  # (ISLANDS, size + 1)
    rounding_share: Array  # (size,): that of the points added at each step.
    parents: Array  # (ISLANDS, size, n)
    points: Array  # (ISLANDS, size, n, d)
    status: Array
    thinning_status: Array  # The target's. If there is any, it is why no set could be grown.

    @staticmethod
    def of(target: Target, size: int, effort: EstimateOptions) -> "Growth":
        """Up to ``size`` points."""
        usual = _MOST_SETS / 4 ** max(math.ceil(math.log2(max(size, 1) / _SMALL)), 0)
        count = math.ceil((effort.num_samples or max(usual, _FEWEST_SETS)) / ISLANDS)
        at_once = min(
            chunk_size(1, count * size * (size + _PROPOSALS * target.kernel.dim)), ISLANDS
        )

        def run(target: Target, key: Array) -> Growth:
            seeds = streams.batch_seeds(key, ISLANDS)
            sizes = {"points": size, "count": count, "at_once": at_once}
            found = with_progress(_grow, target, seeds, at_once, "island", True, **sizes)
            return _gathered(target, *found)

        return eagerly(run, target, effort.key)

    def pooled(self) -> Array:
        """The estimates of log e_0, ..., log e_size."""
        return jax.nn.logsumexp(self.log_e, axis=0) - math.log(ISLANDS)

    def shifted(self, change: Array) -> "Growth":
        """For exp(change) times the kernel, whose sets grow just the same."""
        sizes = jnp.arange(self.log_e.shape[1], dtype=self.log_e.dtype)
        return replace(self, log_e=self.log_e + sizes[None] * change)

    def error(self, slopes: Array) -> Array:
        """The standard error of a function of the log e_j that has these ``slopes`` in them."""
        shares = jnp.where(slopes[None] != 0, jnp.exp(self.log_e - self.pooled()[None]), 0)
        return (shares @ slopes).std(ddof=1) / math.sqrt(ISLANDS)

    def status_for(self, chances: Array) -> Array:
        """The status of estimates that rest on each size with these ``chances``."""
        reached = jnp.cumsum(chances[::-1])[::-1][1:]
        blurred = ~(reached @ self.rounding_share <= MOST_BLUR * reached.sum())
        empty = (chances > 0) & (self.pooled() == -jnp.inf)
        cause = jnp.maximum(self.thinning_status, Status.LOST_IN_ROUNDING.code)
        return jnp.maximum(self.status, jnp.where(blurred | empty.any(), cause, OK))

    def sample(self, chances: Array) -> tuple[PointSet, Array]:
        """Sets whose sizes have these ``chances``, each from the DPP of its size; and weights.

        The weights sum to 1. Islands come one after another along the first axis.
        """
        _, size, count = self.parents.shape
        levels = (0.5 + np.arange(ISLANDS * count) * _GOLDEN) % 1
        # By the root of the chances, so that rare sizes, which weigh in a covariance, get sets too.
        sizes = choose(jnp.asarray(levels, chances.dtype), jnp.sqrt(chances)).reshape(
            ISLANDS, count
        )

        def ancestry(parents: Array, points: Array, sizes: Array) -> Array:
            def back(index: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
                j, parents, points = step
                return jnp.where(j < sizes, parents[index], index), points[index]

            steps = (jnp.arange(size, dtype=jnp.int32), parents, points)
            found = lax.scan(back, jnp.arange(count, dtype=jnp.int32), steps, reverse=True)[1]
            return jnp.swapaxes(found, 0, 1)

        points = jax.vmap(ancestry)(self.parents, self.points, sizes)
        shares = jnp.exp(self.log_e - self.pooled()[None])
        shares, sizes = jnp.take_along_axis(shares, sizes, 1).ravel(), sizes.ravel()
        totals = jnp.zeros_like(chances).at[sizes].add(shares)
        weights = jnp.where(shares > 0, shares * (chances / totals)[sizes], 0)
        mask = jnp.arange(size, dtype=jnp.int32)[None] < sizes[:, None]
        points = points.reshape(len(sizes), size, self.points.shape[-1])
        return PointSet(points, mask), weights / weights.sum()


@compiled("points", "count", "at_once")
def _grow(target: Target, seeds: Array, points: int, count: int, at_once: int) -> tuple[Array, ...]:
    """What each step up to ``points`` reports, for an island of ``count`` sets from each seed."""

    def grow(target: Target) -> tuple[Array, ...]:
        return map_chunks(jax.vmap(lambda s: _island(target, s, points, count)), seeds, at_once)

    return branch_outside(grow, target.flattened(points))


def _island(target: Target, seed: Array, size: int, count: int) -> tuple[Array, ...]:
    similarity = target.similarity

    def step(
        carry: tuple[Factor, Array], j: Array
    ) -> tuple[tuple[Factor, Array], tuple[Array, ...]]:
        """From sets of j points to sets of j + 1. ``lightness`` is each one's log Σ 1 / weight."""
        factors, lightness = carry
        bits = streams.words(seed, j, (target.proposer.words + 1, count * _PROPOSALS))
        found = target.candidates(bits[1:])
        tried = jax.tree.map(lambda a: a.reshape(count, _PROPOSALS, *a.shape[1:]), found.embedded)
        v = jax.vmap(lambda factor, some: factor.explain(similarity, some))(factors, tried)
        residuals = found.self_similarity - (v * v).sum(1).ravel()
        clear = (residuals > _CLEAR * epsilon() * found.self_similarity) & (found.weight > 0)
        odds = found.weight * residuals
        if target.is_discrete:
            clear &= ~jax.vmap(Factor.holds)(factors, tried.points).ravel()
            own = -2 * target.kernel.quality.log_value(found.embedded.points)
            lightness = jnp.logaddexp(jnp.repeat(lightness, _PROPOSALS), own)
            odds *= (j + 1).astype(odds.dtype) * jnp.exp(own - lightness)
        odds = jnp.where(clear, odds, 0)

        offsets = jnp.arange(count, dtype=odds.dtype) + streams.to_uniform(bits[0, 0])
        pick = choose(offsets / count, odds)
        parent, residual = pick // _PROPOSALS, residuals[pick]
        point = jax.tree.map(lambda a: a[pick], found.embedded)
        factors, magnified = jax.vmap(Factor.added)(
            jax.tree.map(lambda a: a[parent], factors),
            point,
            v[parent, :, pick % _PROPOSALS],
            residual,
            clear[pick][:, None] & (jnp.arange(size, dtype=jnp.int32) == j)[None],
        )
        blurs = jnp.where(clear[pick], rounding_share(magnified, residual, target.bound), 0)
        carry = factors, lightness[pick] if target.is_discrete else lightness
        return carry, (jnp.log(odds.mean()), blurs.mean(), parent, point.points, found.status)

    empty = Factor.empty(similarity, size, target.kernel.dim)
    start = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), empty)
    lightness = jnp.full(count, -jnp.inf, start.root.dtype)
    return lax.scan(step, (start, lightness), jnp.arange(size, dtype=jnp.int32))[1]


@compiled()
def _gathered(
    target: Target, means: Array, blurs: Array, parents: Array, points: Array, status: Array
) -> Growth:
    orders = jnp.log(jnp.arange(1, means.shape[1] + 1, dtype=means.dtype))
    log_mass = target.flattened(means.shape[1]).log_mass()
    log_e = jnp.cumsum(jnp.pad(means + (log_mass - orders)[None], ((0, 0), (1, 0))), 1)
    status = jnp.maximum(status.max(), target.status)
    return Growth(log_e, blurs.mean(0), parents, points, status, target.thinning_status)
