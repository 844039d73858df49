"""The part of the walk's route that is the same for sets of fixed and of random size."""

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
from contdpp_jax.numerics.arrays import are_equal
from contdpp_jax.numerics.checks import concrete, float_type, warn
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


class WalkRoute(Route):
    """A process that is drawn by the walk, and whose normaliser is estimated.

    Attributes:
        source: The kernel, before any conditioning.
        given: The ``(n, d)`` points on which the process is conditioned. n may be 0.
        tolerance: The total variation that the walk's certificate must meet.
    """

    source: Kernel
    given: Array
    tolerance: float = static()
    name = "walk"

    @abc.abstractmethod
    def walk(self, target: Target) -> Walk:
        """Return the description of one draw from ``target``, long enough for the tolerance."""

    @abc.abstractmethod
    def grow(self, effort: EstimateOptions) -> tuple[Growth, Array]:
        """Return the sets on which estimates rest, and the process's chance of each size from 0.

        A failure raises if it is concrete, and gives NaN under a trace.
        """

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
        """Return this route, after refusing any concrete kernel or given points that are faulty."""
        check_kernel(snapshot(self.source), self.given, self.least_size)
        return self

    def target(self) -> Target:
        """Return the proposals and the conditioned kernel, with no derivative."""
        return target_of(self.source, self.given, self.least_size)

    def conditioned(self) -> Kernel:
        """Return the kernel conditioned on the given points, with its derivative."""
        return given_kernel(self.source, self.given)

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        if method != "auto":
            raise ValueError(
                f"method={method!r} needs a spectrum, and this process takes the walk. Leave it "
                "out."
            )
        refuse_gradient(self, None, "the walk's draws")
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
        """Return ``function(self, growth, chances, x)``, for a block of rows of ``x`` at a time.

        All the blocks share one result of ``grow``.
        """
        shared = (self, *self.grow(effort))
        return with_progress(lambda s, x: function(*s, x), shared, x, POINTS_AT_ONCE, "point")

    def most_points(self) -> Array:
        return jnp.asarray(jnp.inf, float_type())

    def points_out_of_reach(self) -> Array:
        return jnp.zeros((), float_type())

    def with_more_given(self, points: Array) -> Self:
        """Return a copy with ``points`` added to those given. They are not checked yet."""
        return replace(self, given=eagerly(jnp.concatenate, [self.given, points]))


def checked_estimate(growth: Growth, chances: Array, status: Array) -> tuple[Growth, Array]:
    """Return ``growth`` and ``chances``, unless ``status`` is a failure.

    A failure raises, or under a trace makes both NaN. A large standard error gives a warning.
    """
    large_error = 0.5  # A standard error above this, in a log normaliser, is worth a warning.
    growth = replace(growth, log_e=unless_failed(growth.log_e, status))
    error = concrete(eagerly(_error, growth, chances))
    if error is not None and error > large_error:
        warn(
            f"The estimated log normaliser has a standard error of {float(error):.2g}. Raise "
            "num_samples."
        )
    return growth, unless_failed(chances, status)


@compiled()
def _error(growth: Growth, chances: Array) -> Array:
    return growth.error(chances)
