"""From draws at a trend's largest intensity to draws with the trend."""

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import Status, marked_failed, reported, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spatial.frequencies import packed
from contdpp_jax.spatial.models import Model

HEADROOM = 1.1
"""A trend may pass its largest surveyed value by this factor, if the model still exists there."""

_LEEWAY = 1.01  # In any case it may pass by this factor, and is cut off.


@compiled("dim")
def with_headroom(model: Model, peak: Array, dim: int) -> tuple[Model, Array]:
    """The local model to draw from, and the value of the trend at which it has its intensity."""
    headroom = jnp.clip(jnp.exp(-model._log_fill(dim)), 1, HEADROOM)
    return model._scaled(1, dim, headroom), peak * headroom


def thinned(key: Array, sets: PointSet, values: Array, peak: Array, max_points: int) -> PointSet:
    """Each point of the ``(m, n, d)`` local sets is kept with the chance ``values`` / ``peak``."""
    seeds = streams.batch_seeds(key, len(sets.mask))
    return reported(*_thinned(seeds, sets, values, peak, max_points=max_points))


@compiled("max_points")
def _thinned(
    seeds: Array, sets: PointSet, values: Array, peak: Array, max_points: int
) -> tuple[PointSet, Array]:
    def one(seed: Array, x: Array, mask: Array, shares: Array) -> tuple[PointSet, Array]:
        x, count = packed(x, mask & (streams.uniforms(seed, -3, mask.shape) < shares), max_points)
        kept = jnp.arange(max_points, dtype=jnp.int32) < count
        is_unsound = mask & ~((shares >= 0) & (shares <= _LEEWAY))
        status = worst((count > max_points, Status.OVERFLOW), (is_unsound, Status.TREND))
        return PointSet(jnp.where(kept[:, None], x, 0), kept), status

    # A draw that has failed already is all NaN, and so fails here too.
    values = jnp.where(jnp.isnan(sets.points).any(-1), jnp.nan, values)
    sets, status = jax.vmap(one)(seeds, *sets, values / peak)
    return marked_failed(sets, status), status
