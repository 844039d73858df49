"""A walk's normaliser and expected size, where they can be computed and need not be estimated.

Each function gives a result, and whether the normaliser's error lets that result be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.separable import is_gaussian
from contdpp_jax.numerics.symmetric import saddle, tilt_for_size
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.routes.walk.fixed import FixedWalk
from contdpp_jax.routes.walk.route import WalkRoute
from contdpp_jax.spectra import static_sizes

MOST_ERROR = 0.05
"""In a computed log normaliser. The error is that of a coarser rule, so it is seldom reached."""


class Totals(NamedTuple):
    log_normalizer: Array
    error: Array
    expected_size: Array


def is_computable(walk: WalkRoute) -> bool:
    """Whether the functions here take it."""
    return not walk.is_derived and static_sizes.has_normalizer(walk.kernel, _usual_size(walk))


@compiled()
def totals(walk: WalkRoute) -> tuple[Totals, Array]:
    """Those of the walk's own process."""
    normalizer = static_sizes.normalizer(walk.kernel, _usual_size(walk))
    log_z = jnp.zeros_like(normalizer.log_powers[0])
    if isinstance(walk, FixedWalk):
        contour = normalizer.contour(walk.k, walk.k)
        value, size, log_z = contour.log_value, log_z + walk.k, contour.log_radius
    else:
        value, size = jax.value_and_grad(normalizer.log_total)(log_z)
    error = lax.stop_gradient(normalizer.error(log_z))
    return Totals(value, error, size), (error <= MOST_ERROR) & jnp.isfinite(value)


@compiled()
def log_amplitude_for(walk: WalkRoute, size: Array) -> tuple[Array, Array]:
    """That at which a DPP has ``size`` points on average."""
    normalizer = static_sizes.normalizer(walk.kernel, _usual_size(walk))
    start = saddle(normalizer.values.logs, normalizer.log_powers[0], lax.stop_gradient(size) + 0.25)
    log_z = tilt_for_size(type(normalizer).log_total, normalizer, start, size)
    return walk.kernel.log_amplitude + log_z, normalizer.error(log_z) <= MOST_ERROR


def _usual_size(walk: WalkRoute) -> int:
    """A DPP's ``max_points`` is about twice its mean size. An exact spectrum allows for all."""
    return walk.size if isinstance(walk, FixedWalk) or is_gaussian(walk.kernel) else walk.size // 2
