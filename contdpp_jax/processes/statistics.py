"""Statistics by which sets of points are compared."""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled


@compiled()
def set_statistics(sets: PointSet) -> dict[str, Array]:
    """Summaries of each set that ignore the order of its points."""
    points, mask = sets
    size = mask.sum(-1)
    share = mask[..., None].astype(points.dtype) / jnp.maximum(size, 1)[..., None, None].astype(
        points.dtype
    )
    centre = (share * points).sum(-2)
    spread = (share * (points - centre[..., None, :]) ** 2).sum(-2)

    def spacing(points: Array, mask: Array) -> Array:
        squares = ((points[:, None] - points[None]) ** 2).sum(-1)
        apart = mask[None] & ~jnp.eye(len(mask), dtype=bool)
        nearest = jnp.sqrt(jnp.where(apart, squares, jnp.inf).min(1))
        return jnp.where(mask & (mask.sum() > 1), nearest, 0).sum() / jnp.maximum(
            mask.sum(dtype=points.dtype), 1
        )

    return {
        "size": size,
        "centre": centre,
        "spread": jnp.sqrt(spread),
        "spacing": over_batch(spacing, 2, points, mask),
    }
