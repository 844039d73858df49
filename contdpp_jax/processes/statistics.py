"""Statistics by which sets of points are compared."""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled


@compiled()
def set_statistics(sets: PointSet) -> dict[str, Array]:
    """Summarise each of a batch of sets, in ways that ignore the order of its points.

    Returns:
        The ``"size"``, as ``(...)``. The ``"centre"`` and ``"spread"``, which are each coordinate's
        mean and standard deviation, as ``(..., d)``. The ``"spacing"``, which is the mean distance
        to a nearest neighbour, as ``(...)``. It is 0 for a set of fewer than two points.
    """
    points, mask = sets
    size = mask.sum(-1)
    is_point = mask[..., None].astype(points.dtype)
    share = is_point / jnp.maximum(size, 1)[..., None, None].astype(points.dtype)
    centre = (share * points).sum(-2)
    variance = (share * (points - centre[..., None, :]) ** 2).sum(-2)

    def spacing(points: Array, mask: Array) -> Array:
        squares = ((points[:, None] - points[None]) ** 2).sum(-1)
        apart = mask[None] & ~jnp.eye(len(mask), dtype=bool)
        nearest = jnp.sqrt(jnp.where(apart, squares, jnp.inf).min(1))
        total = jnp.where(mask & (mask.sum() > 1), nearest, 0).sum()
        return total / jnp.maximum(mask.sum(dtype=points.dtype), 1)

    return {
        "size": size,
        "centre": centre,
        "spread": jnp.sqrt(variance),
        "spacing": over_batch(spacing, 2, points, mask),
    }
