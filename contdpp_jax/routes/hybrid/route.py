"""A process whose method is chosen while the program runs, by the kernel's values.

The walk serves any kernel, but its normaliser is an estimate, and it is slow under strong
repulsion. An eager call can look at the kernel and take a spectrum instead. Under a trace it
cannot, so each call here tries the better method, and falls back on the walk where that fails.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import Status, unless_failed, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.separable import has_gaussian_similarity
from contdpp_jax.numerics.branches import attempted, or_else
from contdpp_jax.numerics.checks import concrete, is_known
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import (
    compiled,
    detached,
    eagerly,
    nan_derivative_in,
)
from contdpp_jax.routes.base import EstimateOptions, Route
from contdpp_jax.routes.hybrid import computed, spectra
from contdpp_jax.routes.hybrid.independent import Independent
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.spectrum.pathwise import is_covered
from contdpp_jax.routes.spectrum.sampling import Rejection
from contdpp_jax.routes.walk.fixed import FixedWalk
from contdpp_jax.routes.walk.route import WalkRoute
from contdpp_jax.spectra.determinant import accurate_log_det
from contdpp_jax.spectra.spectral import with_a_rank
from contdpp_jax.spectra.static_sizes import is_product


class Hybrid(Route):
    """The process of a walk, with a better method wherever the kernel's values allow one.

    To a user it is a walk, since it holds no one spectrum.

    Attributes:
        walk: The route on which each method falls back.
        is_blind: Whether the kernel's values were traced when the process was built, and some
            values would let a spectrum do the work. If not, only the normaliser, the expected size
            and an exact intensity improve on the walk's.
    """

    walk: WalkRoute
    is_blind: bool = static()
    name = "walk"

    @staticmethod
    def of(walk: WalkRoute) -> Route:
        """Wrap ``walk``, or return it as it is if no values of its kernel allow a better method."""
        may_use_spectrum = walk.size > 0 and not is_known(walk) and spectra.has_spectrum(walk)
        if may_use_spectrum or computed.is_computable(walk):
            return Hybrid(walk, may_use_spectrum)
        return walk

    @property
    def kernel(self) -> Kernel:
        return self.walk.kernel

    @property
    def size(self) -> int:
        return self.walk.size

    @property
    def is_derived(self) -> bool:
        return self.walk.is_derived

    @property
    def has_pathwise_gradient(self) -> bool:
        return False

    @property
    def has_smooth_normalizer(self) -> bool:
        return computed.is_computable(self.walk)

    def snapshot(self) -> Self:
        return replace(self, walk=self.walk.snapshot())

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        if not self.is_blind or method != "auto":
            return self.walk.draw(key, count, method, options)
        remedy = None
        if is_covered(self.kernel) and isinstance(self.walk, FixedWalk):
            remedy = f"The draws have one on a spectrum of fixed rank. {with_a_rank(self.kernel)}"
        refuse_gradient(self, None, "draws whose method is chosen under a trace", remedy)
        walk = detached(self.walk)
        spectrum, is_taken = eagerly(spectra.for_draws, walk)
        few = spectra.has_few_points(walk)
        other = Independent(walk.kernel, walk.size) if few else walk.walk(walk.target())
        if (known := concrete(is_taken)) is not None:
            return run_draws(Rejection(spectrum) if known else other, key, count, options)
        # The choice is traced, so both methods are compiled. The one not wanted takes no steps.
        first = run_draws(Rejection(spectrum), key, count, options, is_wanted=is_taken)
        second = run_draws(other, key, count, options, is_wanted=~is_taken)
        return jax.tree.map(functools.partial(jnp.where, is_taken), first, second)

    def likely_sets(self, key: Array, most: int) -> Array:
        if self.is_blind:  # A wide similarity may be beyond a greedy search, but not a spectrum.
            return super().likely_sets(key, most)
        return self.walk.likely_sets(key, most)

    def log_det(self, x: Array, mask: Array) -> Array:
        if not (self.is_blind and has_gaussian_similarity(self.kernel)):
            return self.walk.log_det(x, mask)
        found = accurate_log_det(self.kernel, x, mask, self.walk.given)
        return found.unless(self.walk.repeats_given(x, mask)).value

    def log_normalizer(self, effort: EstimateOptions) -> Array:
        return self._total("log_normalizer", type(self.walk).log_normalizer, effort)

    def log_normalizer_error(self, effort: EstimateOptions) -> Array:
        return self._total("error", type(self.walk).log_normalizer_error, effort)

    def expected_size(self, effort: EstimateOptions) -> Array:
        if isinstance(self.walk, FixedWalk) and not self.is_derived:
            return self.walk.expected_size(effort)
        return self._total("expected_size", type(self.walk).expected_size, effort)

    def intensity(self, x: Array, effort: EstimateOptions) -> Array:
        if spectra.is_exact(self.walk):
            block_size = 2**14  # The points between two reports of an eager call's progress.
            run = functools.partial(eagerly, _exact_intensity)
            values, codes = with_progress(run, self.walk, x, block_size, "point")
            return unless_failed(values, codes.max(initial=0))
        if not self.is_blind:
            return self.walk.intensity(x, effort)
        found = attempted(_listed_intensity, self.walk, x)
        return or_else(*found, type(self.walk).intensity, self.walk, x, effort)

    def condition(self, points: Array) -> Route:
        walk: Any = self.walk.condition(points)
        return Hybrid.of(walk)

    def tv_bound(self) -> Array:
        if not self.is_blind:
            return self.walk.tv_bound()
        if spectra.has_few_points(self.walk):
            return unless_failed(jnp.zeros(()), self.walk.target().status)
        walk = detached(self.walk)
        spectrum, is_taken = eagerly(spectra.for_draws, walk)
        return or_else(spectrum.tv_bound(), is_taken, type(walk).tv_bound, walk)

    def most_points(self) -> Array:
        return self.walk.most_points()

    def points_out_of_reach(self) -> Array:
        return self.walk.points_out_of_reach()

    def log_amplitude_for(self, size: Array) -> Array:
        """Return the log amplitude at which this DPP has ``size`` points on average."""
        walk: Any = self.walk
        if not computed.is_computable(walk):
            return walk.log_amplitude_for(size)
        found = attempted(computed.log_amplitude_for, walk, size)
        if spectra.is_exact(walk):
            return _unless_truncated(*found)
        return or_else(*found, type(walk).log_amplitude_for, walk, size)

    def _total(self, name: str, estimate: Callable[..., Array], effort: EstimateOptions) -> Array:
        """Return the field ``name`` of ``Totals`` if it can be trusted, and else ``estimate``'s."""
        walk = self.walk
        # A user who gives a key or a number of sets wants an estimate, perhaps one that is closer
        # than the quadrature.
        if not self.size or (effort.is_stated and not is_product(self.kernel)):
            return estimate(walk, effort)
        compute = _listed_totals if self.is_derived else computed.totals
        totals, is_accurate = attempted(compute, walk)
        value = getattr(totals, name)
        if spectra.is_exact(walk):
            return _unless_truncated(value, is_accurate)
        if not effort.must_be_smooth:
            return or_else(value, is_accurate, estimate, walk, effort)
        value = or_else(value, is_accurate, estimate, detached(walk), effort)
        message = (
            "At these values the kernel's normaliser could only be estimated, so it has no "
            "gradient that NUTS may use. The scale is too wide for this precision, or far narrower "
            "on one axis than the quality. Keep the prior away from such scales."
        )
        return nan_derivative_in(value, walk, ~is_accurate, message)


def _unless_truncated(value: Array, is_accurate: Array) -> Array:
    """Return a ``value`` from an exact spectrum, or fail if it is not accurate.

    That happens only for a DPP whose sets are far larger than ``max_points``.
    """
    return unless_failed(value, worst((~is_accurate, Status.TRUNCATED)))


def _exact_intensity(walk: WalkRoute, x: Array) -> tuple[Array, Array]:
    """Return the exact intensity with a status for each point, so that blocks can be joined."""
    values, status = spectra.exact_intensity(walk, x)
    return values, jnp.broadcast_to(status, values.shape)


@compiled()
def _listed_totals(walk: WalkRoute) -> tuple[computed.Totals, Array]:
    """Return the ``Totals`` of a short list of eigenvalues, and whether it meets the tolerance."""
    route, is_accurate = spectra.listed(walk)
    summary = route.summary
    totals = computed.Totals(summary.log_normalizer, route.tv_bound(), summary.expected_size)
    return totals, is_accurate


@compiled()
def _listed_intensity(walk: WalkRoute, x: Array) -> tuple[Array, Array]:
    """Return the intensity from a short list of terms, and whether it meets the tolerance."""
    route, is_accurate = spectra.listed(walk)
    return route.intensity(x, EstimateOptions.usual()), is_accurate
