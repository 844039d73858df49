"""The walk for sets of exactly k points, and its certificate.

It places k points one after another, each given the earlier ones. That start's density is at most
k! times the k-DPP's (Deshpande and Vempala, 2006). Then, t times, it picks a point uniformly and
redraws it exactly. Each update multiplies the Kullback-Leibler divergence by at most 1 - 1/k, as
the law is strongly log-concave (Cryan, Guo and Mousa, 2019). By Pinsker's inequality,

    TV ≤ √(log k! · (1 - 1/k)^t / 2).

It counts updates and not proposals: stopping on a budget of proposals would bias the draw.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import unless_failed
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import check_rank
from contdpp_jax.numerics.checks import as_float, float_type
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.routes.base import EstimateOptions, Route
from contdpp_jax.routes.walk.estimates import mean_residual, mean_score, with_common_rows
from contdpp_jax.routes.walk.growth import Growth
from contdpp_jax.routes.walk.route import SAFETY, WalkRoute, checked_estimate
from contdpp_jax.routes.walk.search import likely_sets
from contdpp_jax.routes.walk.target import Target
from contdpp_jax.routes.walk.walking import Move, Rule, Walk


def certificate(k: int, updates: int) -> float:
    """The bound on the total variation after that many ``updates``."""
    return math.sqrt(math.lgamma(k + 1) * (1 - 1 / k) ** updates / 2) if k > 1 else 0.0


def updates_for(k: int, tolerance: float) -> int:
    """The fewest whose ``certificate`` meets ``tolerance``."""
    if k <= 1:
        return 0
    return max(
        math.ceil(2 * math.log(SAFETY * tolerance / certificate(k, 0)) / math.log1p(-1 / k)), 0
    )


class _Updates(Rule):
    """The clock counts the points placed. Once the set is full, each takes another's slot."""

    redraws = True

    def move(
        self, clock: Array, slot: Array, mask: Array, first: Array, spare: Array, pace: Any
    ) -> Move:
        birth = first < spare.shape[1]
        clock += birth.astype(clock.dtype)
        anywhere = jnp.minimum((spare[0, 0] * self.slots).astype(jnp.int32), self.slots - 1)
        upcoming = jnp.where(birth, jnp.where(clock < self.slots, clock, anywhere), slot)
        return Move(clock, birth, birth, slot, upcoming)


class FixedWalk(WalkRoute):
    k: int = static()

    @staticmethod
    def of(kernel: Kernel, given: Array, k: int, tolerance: float) -> "FixedWalk":
        """``k`` points beside those given."""
        check_rank(kernel, k + len(given))
        return FixedWalk(kernel, given, tolerance, k).checked()

    @property
    def size(self) -> int:
        return self.k

    @property
    def least_size(self) -> int:
        return self.k

    def likely_sets(self, key: Array, most: int) -> Array:
        return unless_failed(*eagerly(likely_sets, self.target(), key, k=self.k, most=most))

    def walk(self, target: Target) -> Walk:
        changes = self.k + updates_for(self.k, self.tolerance)
        end: Any = np.int32(changes)
        return Walk.of(target, _Updates(end, self.k), self.k, changes)

    def grow(self, effort: EstimateOptions) -> tuple[Growth, Array]:
        growth = Growth.of(self.target(), self.k, effort)
        chances = as_float(np.arange(self.k + 1) == self.k, "k")
        return checked_estimate(growth, chances, eagerly(_verdict, growth, chances))

    def log_normalizer(self, effort: EstimateOptions) -> Array:
        if not self.k:
            return jnp.zeros((), float_type())
        return eagerly(_log_normalizer, self, *self.grow(effort))

    def log_normalizer_error(self, effort: EstimateOptions) -> Array:
        return super().log_normalizer_error(effort) if self.k else jnp.zeros((), float_type())

    def expected_size(self, effort: EstimateOptions) -> Array:
        return unless_failed(as_float(self.k, "k"), self.target().status)

    def intensity(self, x: Array, effort: EstimateOptions) -> Array:
        return self.at_points(_intensity, x, effort)

    def condition(self, points: Array) -> Route:
        return replace(self.with_more_given(points), k=self.k - len(points)).checked()

    def tv_bound(self) -> Array:
        bound = certificate(self.k, updates_for(self.k, self.tolerance))
        return unless_failed(as_float(bound, "tolerance"), self.target().status)


@compiled()
def _verdict(growth: Growth, chances: Array) -> Array:
    return growth.status_for(chances)


@compiled()
def _log_normalizer(route: FixedWalk, growth: Growth, chances: Array) -> Array:
    return growth.pooled()[-1] + mean_score(route.conditioned(), growth, chances)


@compiled()
def _intensity(route: FixedWalk, growth: Growth, chances: Array, x: Array) -> Array:
    """e_(k-1) / e_k times the mean residual beside k - 1 points."""
    kernel = route.conditioned()
    residual = mean_residual(kernel, growth, jnp.roll(chances, -1), x)
    intensity = residual * jnp.exp(growth.pooled()[-2] - _log_normalizer(route, growth, chances))
    return with_common_rows(kernel, growth, chances, x, route.given, intensity)
