"""The spectrum that may do a walk's work. It is built only when a call needs it.

Its sizes follow from shapes alone, since the kernel's values may be traced. So it suits only some
values, and each function that builds one also returns whether it can be trusted. There are two
kinds: the *exact* spectrum of Gaussian × Gaussian, and a short *list* of terms with no tail.
"""

import math

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.separable import is_gaussian
from contdpp_jax.numerics.linalg import sequential_decompositions
from contdpp_jax.plumbing.branches import when
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.routes.deferred import independent
from contdpp_jax.routes.spectrum.base import SpectrumRoute
from contdpp_jax.routes.spectrum.fixed_size import FixedSize
from contdpp_jax.routes.spectrum.random_size import RandomSize
from contdpp_jax.routes.walk.base import WalkRoute
from contdpp_jax.routes.walk.updates import FixedWalk
from contdpp_jax.spectra import static_sizes
from contdpp_jax.spectra.conditioned import conditioned
from contdpp_jax.spectra.expansion import Expansion


def is_exact(walk: WalkRoute) -> bool:
    """Whether the process is of Gaussian × Gaussian itself, whose whole spectrum is known."""
    return is_gaussian(walk.kernel) and not walk.is_derived


def has_few_points(walk: WalkRoute) -> bool:
    """Whether ``Independent`` replaces the walk wherever the exact spectrum is not taken."""
    return is_exact(walk) and isinstance(walk, FixedWalk) and walk.k <= independent.MOST_POINTS


def has_spectrum(walk: WalkRoute) -> bool:
    """Whether some values of its kernel would let a spectrum do the walk's work."""
    if is_exact(walk):
        degrees = static_sizes.degrees_for_draws(walk.kernel.dim, walk.size)
        return 2 * walk.size <= degrees**walk.kernel.dim
    return static_sizes.has_list(walk.kernel, _total_size(walk))


@compiled()
def listed(walk: WalkRoute) -> tuple[SpectrumRoute, Array]:
    """Return the route on a short list of terms, and whether it meets the walk's tolerance."""
    with sequential_decompositions():
        expansion = static_sizes.short_list(walk.kernel, _total_size(walk))
        route = _route_on(
            walk, conditioned(expansion, walk.given) if walk.is_derived else expansion
        )
    return route, jnp.isfinite(route.summary.log_normalizer)


@compiled()
def for_draws(walk: WalkRoute) -> tuple[SpectrumRoute, Array]:
    """Return the route on a spectrum, and whether it is both accurate and the faster way to draw.

    If no spectrum is worth building, the route's arrays may be zeros.
    """
    is_promising = _is_promising(walk)
    route, is_accurate = when(is_promising, _exact if is_exact(walk) else listed, walk)
    return route, is_promising & is_accurate


def _exact(walk: WalkRoute) -> tuple[SpectrumRoute, Array]:
    """Return the route on the exact spectrum, and whether its phase 1 is quick and safe."""
    route = _route_on(walk, static_sizes.for_draws(walk.kernel, walk.size))
    return route, route.expansion.values.is_quick(route.summary.log_z)


def _is_promising(walk: WalkRoute) -> Array:
    """Whether a spectrum is worth building, judged at next to no cost."""
    slow_walk = 0.05  # A walk that keeps less of its proposals than this repays building a list.
    quick_rejection = 0.2  # Independent sets that are kept this often are faster than a spectrum.
    if not is_exact(walk):
        is_fixed = isinstance(walk, FixedWalk)
        return static_sizes.walk_acceptance(walk.kernel, _total_size(walk), is_fixed) < slow_walk
    ratios = static_sizes.log_ratios(walk.kernel)
    degrees = static_sizes.degrees_for_draws(walk.kernel.dim, walk.size)
    # The eigenvalues must be negligible beyond the Hermite functions that are tabulated.
    is_tabulated = degrees * ratios.max() < math.log(1e-9)
    if not has_few_points(walk):
        return is_tabulated
    overlap = jnp.tanh(-ratios / 2).prod()  # The mean of k(x, y)² over independent points.
    return is_tabulated & ((1 - overlap) ** math.comb(walk.size, 2) < quick_rejection)


def _route_on(walk: WalkRoute, expansion: Expansion) -> SpectrumRoute:
    """Return the spectrum's route on ``expansion``, with the walk's size and tolerance."""
    if isinstance(walk, FixedWalk):
        return FixedSize.of(expansion, walk.k, walk.tolerance)
    return RandomSize.of(expansion, walk.size, walk.tolerance)


def _total_size(walk: WalkRoute) -> int:
    """Return the most points in a set, counting those given."""
    return walk.size + len(walk.given)
