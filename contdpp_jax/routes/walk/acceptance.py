"""The test of one iteration: which proposal of a pool is the first to be accepted.

A proposal with the uniform u is accepted if u × bound < weight × residual. The first to pass is an
exact draw with density ∝ q² r, just as if they had been tried one by one.

A residual costs k² for a set of k points. But it is at most the residual given any one of them,
k(x, x) - k(x, y)² / k(y, y), which costs k. The *screen* tests the pool against that ceiling, and
gives only the first survivor the full test, with the same uniform. Those before it would have
failed the full test too, and those after it are thrown away unseen. So the law is the same.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import most_explained
from contdpp_jax.routes.walk.factor import Factor, Trial
from contdpp_jax.routes.walk.heavy import HeavyRows
from contdpp_jax.routes.walk.target import Candidates, Target


class Verdict(NamedTuple):
    """The result of testing a pool.

    Attributes:
        last: The index of the last proposal that was used.
        is_accepted: Whether that one was accepted.
        point: The point that it gives, which may be a heavy row.
        log_pace: The log of the mass of this iteration's majorant, as a share of the target's own.
            It is 0 unless there are heavy rows.
        residuals: The residuals that were computed.
    """

    last: Array
    is_accepted: Array
    point: Trial
    log_pace: Any
    residuals: Array


def tested(
    target: Target,
    factor: Factor,
    without: Array | None,
    pool: Candidates,
    uniforms: Array,
    heavy: tuple[HeavyRows, Array] | None = None,
) -> Verdict:
    """Test every proposal, given the points of ``factor`` less the one in slot ``without``.

    ``heavy`` holds any heavy rows, and a uniform with which to choose among them.
    """
    v = factor.explain(target.similarity, pool.embedded)
    trial = factor.tried(pool.embedded, pool.self_similarity, v, without)
    is_free = pool.weight > 0
    if target.is_discrete:
        is_free &= ~factor.holds(pool.embedded.points, without)
    residuals = jnp.where(is_free, trial.residual, 0)
    odds = pool.weight * residuals
    if heavy is None:
        last, is_accepted = _first(uniforms * target.bound < odds)
        return Verdict(last, is_accepted, trial.pick(last), 0.0, residuals)
    # The majorant is the heavy rows' exact mass, followed by the bound on all the others' mass.
    # A uniform that falls in the first part, where its level is negative, takes the heavy row.
    rows, uniform = heavy
    offer = rows.offer(factor, target.similarity, without, uniform)
    log_bound = jnp.log(target.bound)
    log_majorant = jnp.logaddexp(offer.log_mass, rows.log_rest + log_bound)
    level = uniforms - jnp.exp(offer.log_mass - log_majorant)
    last, is_accepted = _first((level < 0) | (level < jnp.exp(rows.log_rest - log_majorant) * odds))
    pick = functools.partial(jnp.where, level[last] < 0)
    point = jax.tree.map(pick, offer.point, trial.pick(last))
    return Verdict(last, is_accepted, point, log_majorant - log_bound, residuals)


def screened(
    target: Target, factor: Factor, without: Array | None, pool: Candidates, uniforms: Array
) -> Verdict:
    """Test only the first proposal that survives the screen, or the last one if none does."""
    explained = most_explained(
        target.similarity, factor.embedded, factor.others(without), pool.embedded
    )
    ceiling = pool.self_similarity - explained
    # NaN survives, so that the full test reports it.
    last = _first(~(uniforms * target.bound >= pool.weight * ceiling))[0]
    take = functools.partial(
        lax.dynamic_slice_in_dim, start_index=last, slice_size=1, allow_negative_indices=False
    )
    return tested(target, factor, without, *jax.tree.map(take, (pool, uniforms)))._replace(
        last=last
    )


def _first(flags: Array) -> tuple[Array, Array]:
    """Return the index of the first true flag, or else the last index, and whether one is true."""
    count = len(flags)
    first = jnp.where(flags, jnp.arange(count, dtype=jnp.int32), count).min()
    return jnp.minimum(first, count - 1), first < count
