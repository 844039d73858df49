"""The walk for sets of random size, and its certificate.

It runs in continuous time from the empty set. Each point dies at rate 1. Births are proposed at
rate T, the amplitude times the bound times the proposer's mass, and kept by their residual. The
Kullback-Leibler divergence starts at log det(I + L) ≤ T, and falls at least as e^-t; this is the
limit of the bound in ``fixed``. So

    TV ≤ √(T e^-t / 2).

It stops at a time, and not after a count of events, which would bias the draw.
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
from contdpp_jax.numerics.checks import concrete, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO, is_log_of_nonzero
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

_SPARE_SLOTS = 8  # On its way a walk may hold this many more points than a draw may.
_LEAST_TIME = 1.0  # So that a DPP that is nearly always empty still has its rare points.
_FIRST_PILOT, _PILOT_STEP, _PILOT_SETS = 32, 2, 256  # The sizes grown to find it, and the effort.


def certificate(log_rate: Any, time: Any) -> Array:
    """The bound on the total variation at ``time``, for proposals at rate exp(``log_rate``)."""
    return jnp.exp((log_rate - time - math.log(2)) / 2)


class _Lifetimes(Rule):
    """The clock is time. No waiting time has a memory, so each turn may draw all afresh."""

    log_rate: Array

    def move(
        self, clock: Array, slot: Array, mask: Array, first: Array, spare: Array, pace: Any
    ) -> Move:
        gaps, more = spare
        used = jnp.arange(len(gaps), dtype=jnp.int32) <= first
        arrival = jnp.where(used, -jnp.log1p(-gaps), 0).sum() * jnp.exp(
            -self.log_rate - jnp.log(pace)
        )
        lifetime = -jnp.log1p(-more[0]) / mask.sum(dtype=clock.dtype)
        clock += jnp.minimum(arrival, lifetime)
        in_time, dies = clock < self.end, lifetime < arrival
        free = jnp.argmin(mask).astype(jnp.int32)
        slot = jnp.where(dies, choose(more[1], mask.astype(clock.dtype)), free)
        birth = in_time & ~dies & (first < len(gaps))
        return Move(clock, birth, in_time & dies, slot, jnp.int32(0))


class RandomWalk(WalkRoute):
    max_points: int = static()

    @staticmethod
    def of(
        kernel: Kernel, given: Array, max_points: int | None, tolerance: float, size: Any = None
    ) -> "RandomWalk":
        """By default with room for ``size`` points on average, if that is stated."""
        route = RandomWalk(kernel, given, tolerance, max_points or PADDING).checked()
        known = None if data_rows(kernel.quality) is None else concrete(size)
        if known is not None:  # A mean size is below the largest.
            check_kernel(snapshot(kernel), given, math.floor(known) + 1)
        if max_points is None:
            route = replace(route, max_points=_safe_size(route.snapshot().target(), size))
        return route

    def log_amplitude_for(self, size: Array) -> Array:
        """That at which it has ``size`` points on average."""
        growth = Growth.of(self.target(), self._slots, EstimateOptions.usual())
        return unless_failed(*eagerly(_amplitude, self, growth, size))

    @property
    def size(self) -> int:
        return self.max_points

    @property
    def _slots(self) -> int:
        return self.max_points + _SPARE_SLOTS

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
    """Log T, the time that meets ``tolerance``, and the target's status given those."""
    log_rate = target.log_mass() + jnp.log(target.bound)
    time = jnp.maximum(log_rate - math.log(2) - 2 * jnp.log(tolerance), _LEAST_TIME)
    invalid = worst((~jnp.isfinite(time), Status.NAN_KERNEL))
    return log_rate, time, jnp.maximum(target.status, invalid)


_size_chances = compiled()(size_chances)


@compiled()
def _log_normalizer(route: RandomWalk, growth: Growth, chances: Array) -> Array:
    return jax.nn.logsumexp(growth.pooled()) + mean_score(route.conditioned(), growth, chances)


@compiled()
def _expected_size(route: RandomWalk, growth: Growth) -> Array:
    return mean_size(route.conditioned(), growth)


@compiled()
def _intensity(route: RandomWalk, growth: Growth, chances: Array, x: Array) -> Array:
    """The mean residual beside a draw."""
    kernel = route.conditioned()
    intensity = mean_residual(kernel, growth, chances, x) * (
        1 - mean_score(kernel, growth, chances)
    )
    return with_common_rows(kernel, growth, chances, x, route.given, intensity)


@compiled()
def _amplitude(route: RandomWalk, growth: Growth, size: Array) -> tuple[Array, Array]:
    """The log amplitude for ``size``, with its implicit derivative; and a status."""
    kernel, change = route.conditioned(), shift_to_size(growth, size)
    growth = growth.shifted(change)
    found = lax.stop_gradient(kernel.log_amplitude) + change
    excess = mean_size(replace(kernel, log_amplitude=found), growth) - size
    status = jnp.maximum(size_chances(growth)[1], growth.status_for(_about(size, growth)))
    return found - tangent_of(excess) / size_moments(growth.pooled())[1], status


def _about(size: Array, growth: Growth) -> Array:
    """All the chance on the first size above ``size``, which the similarity must hold."""
    count = growth.log_e.shape[1]
    return jax.nn.one_hot(
        jnp.minimum(size.astype(jnp.int32) + 1, count - 1), count, dtype=size.dtype
    )


def _safe_size(target: Target, size: Any) -> int:
    """A ``max_points`` that all but never overflows, from a small ``Growth``.

    j e_j / e_(j-1) never rises with j, so holding it level beyond the sizes grown is safe.
    """
    known = concrete((target, size))
    if known is None:
        if size is None or concrete(size) is None:
            raise ValueError(NO_MAX_POINTS)
        return min(capacity_for(float(concrete(size))), MAX_POINTS)
    grown = _FIRST_PILOT if size is None else round_up(known[1] + 2, _FIRST_PILOT)
    sizes = np.arange(2 * MAX_POINTS)
    while True:
        growth = Growth.of(target, grown, EstimateOptions.usual(_PILOT_SETS))
        raise_on_failure(growth.status)
        log_e = special.logsumexp(np.asarray(growth.log_e, float), axis=0)
        if size is not None:
            with np.errstate(invalid="ignore"):
                log_e += sizes[: grown + 1] * float(eagerly(shift_to_size, growth, known[1]))
        log_e = np.nan_to_num(log_e, nan=LOG_ZERO, neginf=LOG_ZERO, posinf=LOG_ZERO)
        ratio = log_e[-1] - log_e[-2] + math.log(grown) if is_log_of_nonzero(log_e[-1]) else 0
        beyond = log_e[-1] + np.cumsum(ratio - np.log(sizes[grown + 1 :]))
        chances = special.softmax(np.concatenate([log_e, beyond]))
        needed = int((np.cumsum(chances[::-1]) > OVERFLOW_CHANCE).sum()) - 1
        if chances @ sizes < grown and needed <= MAX_POINTS:
            return PADDING * max(math.ceil(needed / PADDING), 1)
        # To be refused at once, where even the best case is over the limit.
        least = _fewest_points(log_e, ratio)
        if grown >= MAX_POINTS or least > MAX_POINTS:
            raise ValueError(
                f"This DPP has too many points: the limit is {MAX_POINTS}. Lower log_amplitude, "
                "or use DPP.with_expected_size."
            )
        grown = min(grown * _PILOT_STEP, MAX_POINTS)


def _fewest_points(log_e: np.ndarray, ratio: float) -> float:
    """About the mean size, if log(j e_j / e_(j-1)) goes on falling as fast as it has so far."""
    grown = len(log_e) - 1
    fall = max(log_e[1] - log_e[0] - ratio, 0) / grown
    later = np.arange(grown, 2 * MAX_POINTS)
    return grown + int((ratio - fall * (later - grown) > np.log(later)).sum())
