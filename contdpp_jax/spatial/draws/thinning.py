"""Apply a trend by independent thinning of draws made at its largest intensity."""

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import Status, marked_failed, reported, worst
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spatial.draws.frequencies import packed
from contdpp_jax.spatial.stationary.models import Model

HEADROOM = 1.1
"""A trend may pass its largest surveyed value by this factor, if the model still exists there."""


@compiled("dim")
def with_headroom(model: Model, peak: Array, dim: int) -> tuple[Model, Array]:
    """Raise the intensity by up to ``HEADROOM``, as far as the existence limit allows.

    Returns:
        The model to draw from, and the value of the trend at which the process has that intensity.
    """
    headroom = jnp.clip(jnp.exp(-model._log_fill(dim)), 1, HEADROOM)
    return model._scaled(1, dim, headroom), peak * headroom


def thinned(key: Array, sets: PointSet, values: Array, peak: Array, max_points: int) -> PointSet:
    """Keep each point of the ``(m, n, d)`` local sets with probability ``values`` / ``peak``."""
    seeds = streams.batch_seeds(key, len(sets.mask))
    return reported(*_thinned(seeds, sets, values, peak, max_points=max_points))


@compiled("max_points")
def _thinned(
    seeds: Array, sets: PointSet, values: Array, peak: Array, max_points: int
) -> tuple[PointSet, Array]:
    """Return the thinned sets in ``max_points`` slots, and the status of each."""
    # The trend may always exceed ``peak`` by this factor, and is cut off. Any more is a failure.
    leeway = 1.01

    def one(seed: Array, x: Array, mask: Array, shares: Array) -> tuple[PointSet, Array]:
        is_retained = mask & (streams.uniforms(seed, -3, mask.shape) < shares)
        x, count = packed(x, is_retained, max_points)
        kept = jnp.arange(max_points, dtype=jnp.int32) < count
        is_invalid = mask & ~((shares >= 0) & (shares <= leeway))
        status = worst((count > max_points, Status.OVERFLOW), (is_invalid, Status.TREND))
        return PointSet(jnp.where(kept[:, None], x, 0), kept), status

    # A draw that has failed already is all NaN, and so fails here too.
    values = jnp.where(jnp.isnan(sets.points).any(-1), jnp.nan, values)
    sets, status = jax.vmap(one)(seeds, *sets, values / peak)
    return marked_failed(sets, status), status
