"""What the walk's route does alike for sets of fixed and of random size."""

import abc
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import raise_on_failure, unless_failed
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.matrices import kernel_log_det
from contdpp_jax.numerics.checks import concrete, float_type, warn
from contdpp_jax.numerics.linalg import are_equal
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.routes.base import EstimateOptions, Route
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.walk.estimates import POINTS_AT_ONCE
from contdpp_jax.routes.walk.growth import Growth
from contdpp_jax.routes.walk.target import Target, check_kernel, given_kernel, target_of
from contdpp_jax.routes.walk.walking import Walk

SAFETY = 0.99
"""A walk aims at this share of its tolerance, so that rounding cannot carry the bound past it."""

_NO_GRADIENT = "the walk's draws"
_ROUGH = 0.5  # A standard error above this, in a log normaliser, is worth a warning.


class WalkRoute(Route):
    """The process of ``source`` given the ``(n, d)`` points ``given``, of which n may be 0."""

    source: Kernel
    given: Array
    tolerance: float = static()
    name = "walk"

    @abc.abstractmethod
    def walk(self, target: Target) -> Walk:
        """The walk that meets the tolerance."""

    @abc.abstractmethod
    def grow(self, effort: EstimateOptions) -> tuple[Growth, Array]:
        """Sets for the estimates, and the chance of each size. A concrete failure raises."""

    @property
    def kernel(self) -> Kernel:
        return self.source

    @property
    def least_size(self) -> int:
        """The fewest points that a set has."""
        return 0

    @property
    def is_derived(self) -> bool:
        return self.given.shape[-2] > 0

    @property
    def has_pathwise_gradient(self) -> bool:
        return False

    @property
    def has_smooth_normalizer(self) -> bool:
        return False

    def snapshot(self) -> Self:
        return replace(self, source=snapshot(self.source))

    def checked(self) -> Self:
        """Refuse a concrete kernel, or given points, that the walk could not take."""
        check_kernel(snapshot(self.source), self.given, self.least_size)
        return self

    def target(self) -> Target:
        return target_of(self.source, self.given, self.least_size)

    def conditioned(self) -> Kernel:
        """The kernel of this process itself."""
        return given_kernel(self.source, self.given)

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        if method != "auto":
            raise ValueError(
                f"method={method!r} needs a spectrum, and this process takes the walk. Leave it "
                "out."
            )
        refuse_gradient(self, None, _NO_GRADIENT)
        walk = self.walk(self.target())
        raise_on_failure(walk.target.status)
        return run_draws(walk, key, count, options)

    def log_det(self, x: Array, mask: Array) -> Array:
        found = kernel_log_det(self.conditioned(), x, mask)
        return found.unless(self.repeats_given(x, mask)).value

    def repeats_given(self, x: Array, mask: Array) -> Array:
        """Whether a masked row of ``x`` is one of the given points."""
        return jnp.any(are_equal(x, self.given) & mask[:, None])

    def log_normalizer_error(self, effort: EstimateOptions) -> Array:
        return eagerly(_error, *self.grow(effort))

    def at_points(self, function: Callable[..., Array], x: Array, effort: EstimateOptions) -> Array:
        """``function(self, growth, chances, x)``, for a few rows of ``x`` at a time."""
        shared = (self, *self.grow(effort))
        return with_progress(lambda s, x: function(*s, x), shared, x, POINTS_AT_ONCE, "point")

    def most_points(self) -> Array:
        return jnp.asarray(jnp.inf, float_type())

    def points_out_of_reach(self) -> Array:
        return jnp.zeros((), float_type())

    def with_more_given(self, points: Array) -> Self:
        """The same route with ``points`` added to those given."""
        return replace(self, given=eagerly(jnp.concatenate, [self.given, points]))


def checked_estimate(growth: Growth, chances: Array, status: Array) -> tuple[Growth, Array]:
    """The first two, or an error, or under a trace NaN. It warns of a rough estimate."""
    growth = replace(growth, log_e=unless_failed(growth.log_e, status))
    error = concrete(eagerly(_error, growth, chances))
    if error is not None and error > _ROUGH:
        warn(
            f"The estimated log normaliser has a standard error of {float(error):.2g}. Raise "
            "num_samples."
        )
    return growth, unless_failed(chances, status)


@compiled()
def _error(growth: Growth, chances: Array) -> Array:
    return growth.error(chances)
