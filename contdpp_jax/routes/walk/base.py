"""The part of the walk's route that is the same for sets of fixed and of random size."""

import abc
from typing import Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import raise_on_failure, unless_failed
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.matrices import kernel_log_det
from contdpp_jax.numerics.arrays import are_equal
from contdpp_jax.plumbing.checks import as_float, float_type
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.walk.search import likely_sets
from contdpp_jax.routes.walk.target import Target, check_kernel, given_kernel, target_of
from contdpp_jax.routes.walk.walking import Walk

SAFETY = 0.99
"""A walk aims at this share of its tolerance, so that rounding cannot carry the bound past it."""


class WalkRoute(Route):
    """A process that is drawn by the walk.

    Attributes:
        source: The kernel, before any conditioning.
        given: The ``(n, d)`` points on which the process is conditioned. n may be 0.
        tolerance: The total variation that the walk's certificate must meet.
        k: The number of points beside those given, or None for a random size.
    """

    source: Kernel
    given: Array
    tolerance: float = static()
    k: int | None = static()
    name = "walk"

    @abc.abstractmethod
    def walk(self, target: Target) -> Walk:
        """Return the description of one draw from ``target``, long enough for the tolerance."""

    @abc.abstractmethod
    def condition(self, points: Array) -> "WalkRoute":
        """The walk of the other points, given one or more ``(n, d)`` ``points``."""

    @property
    def kernel(self) -> Kernel:
        return self.source

    @property
    def is_derived(self) -> bool:
        return self.given.shape[-2] > 0

    @property
    def has_pathwise_gradient(self) -> bool:
        return False

    def snapshot(self) -> Self:
        return replace(self, source=snapshot(self.source))

    def checked(self) -> Self:
        """Return this route, after refusing any concrete kernel or given points that are faulty."""
        check_kernel(snapshot(self.source), self.given, self.k or 0, needs_bounds=False)
        return self

    def target(self) -> Target:
        """Return the proposals and the conditioned kernel, with no derivative."""
        return target_of(self.source, self.given, self.k or 0)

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

    def likely_sets(self, key: Array, most: int, size: Array) -> Array:
        sets, status = eagerly(likely_sets, self.target(), key, size, k=self.size, most=most)
        return unless_failed(sets, status)

    def log_det(self, x: Array, mask: Array) -> Array:
        found = kernel_log_det(self.conditioned(), x, mask)
        return found.unless(self.repeats_given(x, mask)).value

    def repeats_given(self, x: Array, mask: Array) -> Array:
        """Whether a masked row of ``x`` is one of the given points."""
        return jnp.any(are_equal(x, self.given) & mask[:, None])

    def if_valid(self, value: float) -> Array:
        """Return ``value`` as an array, or fail if the kernel or the given points are faulty."""
        return unless_failed(as_float(value, "value"), self.target().faults)

    def most_points(self) -> Array:
        return jnp.asarray(jnp.inf, float_type())

    def points_out_of_reach(self) -> Array:
        return jnp.zeros((), float_type())

    def with_more_given(self, points: Array) -> Self:
        """Return a copy with ``points`` added to those given. They are not checked yet."""
        return replace(self, given=eagerly(jnp.concatenate, [self.given, points]))
