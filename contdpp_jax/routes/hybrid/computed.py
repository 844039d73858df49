"""A walk's normaliser and expected size, where they can be computed and need not be estimated.

Each compiled function returns a result, and whether the normaliser's error is small enough for that
result to be trusted.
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
"""The largest error at which a computed log normaliser is trusted.

The error that is measured is that of a coarser rule, so the true error seldom comes near this.
"""


class Totals(NamedTuple):
    """A process's log normaliser, about how far that may be off, and its expected size."""

    log_normalizer: Array
    error: Array
    expected_size: Array


def is_computable(walk: WalkRoute) -> bool:
    """Whether the process is unconditioned, and of a kernel whose normaliser can be computed."""
    return not walk.is_derived and static_sizes.has_normalizer(walk.kernel, _usual_size(walk))


@compiled()
def totals(walk: WalkRoute) -> tuple[Totals, Array]:
    """Return the ``Totals`` of the walk's process, and whether they can be trusted."""
    normalizer = static_sizes.normalizer(walk.kernel, _usual_size(walk))
    log_z = jnp.zeros_like(normalizer.log_powers[0])
    if isinstance(walk, FixedWalk):
        contour = normalizer.contour(walk.k, walk.k)
        value = contour.log_value
        size = log_z + walk.k
        log_z = contour.log_radius
    else:
        value, size = jax.value_and_grad(normalizer.log_total)(log_z)
    error = lax.stop_gradient(normalizer.error(log_z))
    return Totals(value, error, size), (error <= MOST_ERROR) & jnp.isfinite(value)


@compiled()
def log_amplitude_for(walk: WalkRoute, size: Array) -> tuple[Array, Array]:
    """Return the log amplitude that gives a DPP the mean ``size``, and whether to trust it."""
    normalizer = static_sizes.normalizer(walk.kernel, _usual_size(walk))
    start = saddle(normalizer.values.logs, normalizer.log_powers[0], lax.stop_gradient(size) + 0.25)
    log_z = tilt_for_size(type(normalizer).log_total, normalizer, start, size)
    return walk.kernel.log_amplitude + log_z, normalizer.error(log_z) <= MOST_ERROR


def _usual_size(walk: WalkRoute) -> int:
    """Return the size of set for which the normaliser must be accurate.

    That is k, or for a DPP half of ``max_points``, which is about its mean size. The exact spectrum
    of Gaussian × Gaussian allows for the whole of ``max_points``.
    """
    return walk.size if isinstance(walk, FixedWalk) or is_gaussian(walk.kernel) else walk.size // 2
