"""A process whose sampler is chosen while the program runs, by the kernel's values.

The walk serves any kernel, but it is slow under strong repulsion. An eager call can look at a
product over axes and take a spectrum instead. Under a trace it cannot, so each draw here tries a
spectrum of a fixed size, and falls back on the walk where that will not do.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import unless_failed
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.separable import has_gaussian_similarity
from contdpp_jax.plumbing.branches import or_else
from contdpp_jax.plumbing.checks import concrete, is_known
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    detached,
    eagerly,
)
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.deferred import spectra
from contdpp_jax.routes.deferred.independent import Independent
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.spectrum.pathwise import is_covered
from contdpp_jax.routes.spectrum.sampling import Rejection
from contdpp_jax.routes.walk.base import WalkRoute
from contdpp_jax.routes.walk.updates import FixedWalk
from contdpp_jax.spectra.determinant import accurate_log_det
from contdpp_jax.spectra.spectral import with_a_rank


class Deferred(Route):
    """The process of a ``walk`` on a traced kernel, which may be better off on a spectrum."""

    walk: WalkRoute
    name = "auto"

    @staticmethod
    def of(walk: WalkRoute) -> Route:
        """Wrap ``walk``, or return it as it is if there is nothing to choose."""
        has_choice = walk.size > 0 and not is_known(walk) and spectra.has_spectrum(walk)
        return Deferred(walk) if has_choice else walk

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

    def snapshot(self) -> Self:
        return replace(self, walk=self.walk.snapshot())

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        if method != "auto":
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

    def log_det(self, x: Array, mask: Array) -> Array:
        if not has_gaussian_similarity(self.kernel):
            return self.walk.log_det(x, mask)
        found = accurate_log_det(self.kernel, x, mask, self.walk.given)
        return found.unless(self.walk.repeats_given(x, mask)).value

    def condition(self, points: Array) -> Route:
        return Deferred.of(self.walk.condition(points))

    def tv_bound(self) -> Array:
        if spectra.has_few_points(self.walk):
            return unless_failed(jnp.zeros(()), self.walk.target().status)
        walk = detached(self.walk)
        spectrum, is_taken = eagerly(spectra.for_draws, walk)
        return or_else(spectrum.tv_bound(), is_taken, type(walk).tv_bound, walk)

    def most_points(self) -> Array:
        return self.walk.most_points()

    def points_out_of_reach(self) -> Array:
        return self.walk.points_out_of_reach()
