"""The walk for sets of random size, and its certificate.

The chain. It is a birth-and-death process in continuous time, which starts from the empty set. Each
point dies at rate 1. Births are proposed at rate T, the amplitude a times the target's bound times
the proposer's mass, and each is accepted by its residual r. So points are born at x at the rate
a q(x)² r(x).

Its law. That rate is det L_(X+x) / det L_X, and the reverse move has rate 1. So a density
proportional to det L_X satisfies detailed balance, and the DPP is the stationary law.

The certificate. The DPP is empty with chance 1 / det(I + L), so the start's Kullback-Leibler
divergence from it is log det(I + L) ≤ tr L ≤ T. The divergence falls at least as fast as e^-t,
which is the limit of the bound in ``updates``. By Pinsker's inequality, at time t,

    TV ≤ √(T e^-t / 2).

The walk stops at a fixed time. Stopping after a count of events would bias the draw towards the
sets in which events come quickly.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import Status, unless_failed, worst
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.routes.walk.acceptance import Verdict
from contdpp_jax.routes.walk.base import SAFETY, WalkRoute
from contdpp_jax.routes.walk.target import Target
from contdpp_jax.routes.walk.walking import Move, Rule, Walk


def certificate(log_rate: Any, time: Any) -> Array:
    """Return the bound on the total variation at ``time``, where ``log_rate`` is log T."""
    return jnp.exp((log_rate - time - math.log(2)) / 2)


class _Lifetimes(Rule):
    """The rule of the DPP's chain. Its clock is the time, and ``log_rate`` is log T.

    An iteration is a race between the next death and the first accepted proposal. If all that were
    used are rejected before any death, the clock moves to the last of them and the set stays as it
    is. Exponential waiting times have no memory, so each iteration may draw all of them afresh.
    """

    log_rate: Array

    def spares(self, pool: int) -> int:
        return 2 + pool

    def move(self, clock: Array, slot: Array, mask: Array, verdict: Verdict, spare: Array) -> Move:
        death_uniforms, gaps = spare[:2], spare[2:]
        # Proposals arrive at exponential intervals, at rate T × pace, up to the last one used.
        used = jnp.arange(len(gaps), dtype=jnp.int32) <= verdict.last
        unit_wait = jnp.where(used, -jnp.log1p(-gaps), 0).sum()
        arrival = unit_wait * jnp.exp(-self.log_rate - verdict.log_pace)
        # The first death among n points comes at rate n, and so never in an empty set.
        lifetime = -jnp.log1p(-death_uniforms[0]) / mask.sum(dtype=clock.dtype)
        clock += jnp.minimum(arrival, lifetime)

        in_time = clock < self.end  # An event after the end does not happen.
        dies = lifetime < arrival
        free = jnp.where(mask, len(mask) - 1, jnp.arange(len(mask), dtype=jnp.int32)).min()
        slot = jnp.where(dies, choose(death_uniforms[1], mask.astype(clock.dtype)), free)
        birth = in_time & ~dies & verdict.is_accepted
        return Move(clock, birth, in_time & dies, slot, jnp.int32(0))


class RandomWalk(WalkRoute):
    """The route of a DPP on the walk. Its draws are padded to ``max_points``."""

    max_points: int = static()

    @property
    def size(self) -> int:
        return self.max_points

    @property
    def _slots(self) -> int:
        spare_slots = 8  # On its way, a walk may hold this many more points than a draw may.
        return self.max_points + spare_slots

    def walk(self, target: Target) -> Walk:
        log_rate, time, status = eagerly(_schedule, target, SAFETY * self.tolerance)
        rule = _Lifetimes(time, self._slots, log_rate)
        return Walk.of(replace(target, status=status), rule, self.max_points)

    def condition(self, points: Array) -> WalkRoute:
        return self.with_more_given(points).checked()

    def tv_bound(self) -> Array:
        log_rate, time, status = eagerly(_schedule, self.target(), SAFETY * self.tolerance)
        return unless_failed(certificate(log_rate, time), status)


@compiled()
def _schedule(target: Target, tolerance: Any) -> tuple[Array, Array, Array]:
    """Return log T, the time whose certificate meets ``tolerance``, and the target's status.

    The status is also a failure if that time is not finite.
    """
    min_time = 1.0  # So that a DPP that is nearly always empty still has its rare points.
    log_rate = target.log_mass() + jnp.log(target.bound)
    time = jnp.maximum(log_rate - math.log(2) - 2 * jnp.log(tolerance), min_time)
    invalid = worst((~jnp.isfinite(time), Status.NAN_KERNEL))
    return log_rate, time, jnp.maximum(target.status, invalid)
