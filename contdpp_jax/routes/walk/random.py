"""The walk for sets of random size, and its certificate.

The chain. It is a birth-and-death process in continuous time, which starts from the empty set. Each
point dies at rate 1. Births are proposed at rate T, the amplitude a times the target's bound times
the proposer's mass, and each is accepted by its residual r. So points are born at x at the rate
a q(x)² r(x).

Its law. That rate is det L_(X+x) / det L_X, and the reverse move has rate 1. So a density
proportional to det L_X satisfies detailed balance, and the DPP is the stationary law.

The certificate. The DPP is empty with chance 1 / det(I + L), so the start's Kullback-Leibler
divergence from it is log det(I + L) ≤ tr L ≤ T. The divergence falls at least as fast as e^-t,
which is the limit of the bound in ``fixed``. By Pinsker's inequality, at time t,

    TV ≤ √(T e^-t / 2).

The walk stops at a fixed time. Stopping after a count of events would bias the draw towards the
sets in which events come quickly.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from contdpp_jax.execution.status import Status, raise_on_failure, unless_failed, worst
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.support import data_rows
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.arrays import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.numerics.checks import concrete, round_up
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import compiled, eagerly, tangent_of
from contdpp_jax.routes.base import (
    NO_MAX_POINTS,
    OVERFLOW_CHANCE,
    PADDING,
    EstimateOptions,
    Route,
    capacity_for,
)
from contdpp_jax.routes.walk.estimates import (
    mean_residual,
    mean_score,
    mean_size,
    shift_to_size,
    size_chances,
    size_moments,
    with_common_rows,
)
from contdpp_jax.routes.walk.growth import Growth
from contdpp_jax.routes.walk.route import SAFETY, WalkRoute, checked_estimate
from contdpp_jax.routes.walk.target import Target, check_kernel
from contdpp_jax.routes.walk.walking import Move, Rule, Walk


def certificate(log_rate: Any, time: Any) -> Array:
    """Return the bound on the total variation at ``time``, where ``log_rate`` is log T."""
    return jnp.exp((log_rate - time - math.log(2)) / 2)


class _Lifetimes(Rule):
    """The rule of the DPP's chain. Its clock is the time, and ``log_rate`` is log T.

    An iteration is a race between the next death and the first accepted proposal. If the whole pool
    is rejected before any death, the clock moves to the last proposal and the set stays as it is.
    Exponential waiting times have no memory, so each iteration may draw all of them afresh.
    """

    log_rate: Array

    def move(
        self, clock: Array, slot: Array, mask: Array, first: Array, spare: Array, pace: Any
    ) -> Move:
        gaps, death_uniforms = spare
        # Proposals arrive at exponential intervals, at rate T × pace, up to the first accepted.
        used = jnp.arange(len(gaps), dtype=jnp.int32) <= first
        unit_wait = jnp.where(used, -jnp.log1p(-gaps), 0).sum()
        arrival = unit_wait * jnp.exp(-self.log_rate - jnp.log(pace))
        # The first death among n points comes at rate n, and so never in an empty set.
        lifetime = -jnp.log1p(-death_uniforms[0]) / mask.sum(dtype=clock.dtype)
        clock += jnp.minimum(arrival, lifetime)

        in_time = clock < self.end  # An event after the end does not happen.
        dies = lifetime < arrival
        free = jnp.argmin(mask).astype(jnp.int32)
        slot = jnp.where(dies, choose(death_uniforms[1], mask.astype(clock.dtype)), free)
        birth = in_time & ~dies & (first < len(gaps))
        return Move(clock, birth, in_time & dies, slot, jnp.int32(0))


class RandomWalk(WalkRoute):
    """The route of a DPP on the walk. Its draws are padded to ``max_points``."""

    max_points: int = static()

    @staticmethod
    def of(
        kernel: Kernel, given: Array, max_points: int | None, tolerance: float, size: Any = None
    ) -> "RandomWalk":
        """Return the checked route of the DPP that is conditioned on the ``given`` points.

        If ``max_points`` is None, it is chosen to suit the kernel's own amplitude. A caller that is
        about to change the amplitude passes the mean ``size`` that it wants, to be suited instead.
        """
        route = RandomWalk(kernel, given, tolerance, max_points or PADDING).checked()
        known = None if data_rows(kernel.quality) is None else concrete(size)
        if known is not None:  # A data set must have more rows than the mean size.
            check_kernel(snapshot(kernel), given, math.floor(known) + 1)
        if max_points is None:
            route = replace(route, max_points=_safe_size(route.snapshot().target(), size))
        return route

    def log_amplitude_for(self, size: Array) -> Array:
        """Estimate the log amplitude at which the DPP has ``size`` points on average."""
        growth = Growth.of(self.target(), self._slots, EstimateOptions.usual())
        return unless_failed(*eagerly(_amplitude, self, growth, size))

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

    def grow(self, effort: EstimateOptions) -> tuple[Growth, Array]:
        growth = Growth.of(self.target(), self._slots, effort)
        return checked_estimate(growth, *eagerly(_size_chances, growth))

    def log_normalizer(self, effort: EstimateOptions) -> Array:
        return eagerly(_log_normalizer, self, *self.grow(effort))

    def expected_size(self, effort: EstimateOptions) -> Array:
        return eagerly(_expected_size, self, self.grow(effort)[0])

    def intensity(self, x: Array, effort: EstimateOptions) -> Array:
        return self.at_points(_intensity, x, effort)

    def condition(self, points: Array) -> Route:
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


_size_chances = compiled()(size_chances)


@compiled()
def _log_normalizer(route: RandomWalk, growth: Growth, chances: Array) -> Array:
    """Return the estimate of log det(I + L) = log Σ e_j, with its derivative attached."""
    return jax.nn.logsumexp(growth.pooled()) + mean_score(route.conditioned(), growth, chances)


@compiled()
def _expected_size(route: RandomWalk, growth: Growth) -> Array:
    return mean_size(route.conditioned(), growth)


@compiled()
def _intensity(route: RandomWalk, growth: Growth, chances: Array, x: Array) -> Array:
    """Return the mean of det L_(X+x) / det L_X over draws X, which is the intensity at x."""
    kernel = route.conditioned()
    residual = mean_residual(kernel, growth, chances, x)
    # This factor is 1. It supplies the normaliser's derivative, which ``mean_residual`` leaves out.
    intensity = residual * (1 - mean_score(kernel, growth, chances))
    return with_common_rows(kernel, growth, chances, x, route.given, intensity)


@compiled()
def _amplitude(route: RandomWalk, growth: Growth, size: Array) -> tuple[Array, Array]:
    """Return the log amplitude for a mean ``size``, with its implicit derivative, and a status."""
    kernel = route.conditioned()
    change = shift_to_size(growth, size)
    growth = growth.shifted(change)
    found = lax.stop_gradient(kernel.log_amplitude) + change
    excess = mean_size(replace(kernel, log_amplitude=found), growth) - size
    status = jnp.maximum(size_chances(growth)[1], growth.status_for(_one_hot_above(size, growth)))
    # The derivative of the mean size in the log amplitude is the variance of the size.
    return found - tangent_of(excess) / size_moments(growth.pooled())[1], status


def _one_hot_above(size: Array, growth: Growth) -> Array:
    """Return chances that are 1 for the first size above ``size``, which must be reachable."""
    count = growth.log_e.shape[1]
    next_size = jnp.minimum(size.astype(jnp.int32) + 1, count - 1)
    return jax.nn.one_hot(next_size, count, dtype=size.dtype)


def _safe_size(target: Target, size: Any) -> int:
    """Return a ``max_points`` that all but never overflows, from a small pilot ``Growth``.

    A DPP has j points with chance proportional to e_j. The ratio j e_j / e_(j-1) never rises with
    j, so holding it level beyond the sizes grown overstates the tail, which is safe. The pilot is
    repeated with larger sets until they pass the mean size. If ``size`` is not None, the amplitude
    is first shifted to give that mean.
    """
    first_pilot = 32  # The size to which the first pilot grows its sets.
    pilot_factor = 2  # Each further pilot grows sets this many times as large.
    pilot_sets = 256  # The number of sets in a pilot.

    known = concrete((target, size))
    if known is None:
        if size is None or concrete(size) is None:
            raise ValueError(NO_MAX_POINTS)
        return min(capacity_for(float(concrete(size))), MAX_POINTS)
    grown = first_pilot if size is None else round_up(known[1] + 2, first_pilot)
    sizes = np.arange(2 * MAX_POINTS)
    while True:
        growth = Growth.of(target, grown, EstimateOptions.usual(pilot_sets))
        raise_on_failure(growth.status)
        log_e = special.logsumexp(np.asarray(growth.log_e, float), axis=0)
        if size is not None:
            with np.errstate(invalid="ignore"):
                log_e += sizes[: grown + 1] * float(eagerly(shift_to_size, growth, known[1]))
        log_e = np.nan_to_num(log_e, nan=LOG_ZERO, neginf=LOG_ZERO, posinf=LOG_ZERO)
        log_ratio = log_e[-1] - log_e[-2] + math.log(grown) if is_log_of_nonzero(log_e[-1]) else 0
        beyond = log_e[-1] + np.cumsum(log_ratio - np.log(sizes[grown + 1 :]))
        chances = special.softmax(np.concatenate([log_e, beyond]))
        needed = int((np.cumsum(chances[::-1]) > OVERFLOW_CHANCE).sum()) - 1
        if chances @ sizes < grown and needed <= MAX_POINTS:
            return PADDING * max(math.ceil(needed / PADDING), 1)
        # Refuse without a larger pilot if even the best case is over the limit.
        least = _fewest_points(log_e, log_ratio)
        if grown >= MAX_POINTS or least > MAX_POINTS:
            raise ValueError(
                f"This DPP has too many points: the limit is {MAX_POINTS}. Lower log_amplitude, "
                "or use DPP.with_expected_size."
            )
        grown = min(grown * pilot_factor, MAX_POINTS)


def _fewest_points(log_e: np.ndarray, log_ratio: float) -> float:
    """Return a low guess at the mean size, from a pilot that did not reach it.

    ``log_ratio`` is log(j e_j / e_(j-1)) at the last size grown. The guess assumes that it goes on
    falling as fast as it has so far.
    """
    grown = len(log_e) - 1
    fall = max(log_e[1] - log_e[0] - log_ratio, 0) / grown
    later = np.arange(grown, 2 * MAX_POINTS)
    return grown + int((log_ratio - fall * (later - grown) > np.log(later)).sum())
