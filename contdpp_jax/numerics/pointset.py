"""Sets of varying size in arrays of fixed shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.batching import over_batch
from contdpp_jax.numerics.checks import as_float, as_points
from contdpp_jax.numerics.transforms import compiled


class PointSet(NamedTuple):
    """``points`` of shape ``(..., n, d)``, of which those with a true ``mask`` (..., n) count.

    >>> pattern = cd.PointSet(jnp.zeros((3, 2)), jnp.array([True, True, False]))
    >>> pattern.points[pattern.mask].shape
    (2, 2)
    """

    points: Array
    mask: Array


def as_point_set(x: Any, dim: int, name: str = "points") -> PointSet:
    """A ``PointSet`` whose padding is zero, from one or from an array of points."""
    if not isinstance(x, PointSet):
        points = as_points(x, dim, name)
        return PointSet(points, jnp.ones(points.shape[:-1], bool))
    points, mask = as_float(x.points, name), jnp.asarray(x.mask).astype(bool)
    if points.ndim < 2 or mask.shape != points.shape[:-1]:
        raise ValueError(
            f"{name} must pair points (..., n, {dim}) with a mask (..., n), got {points.shape} "
            f"and {mask.shape}."
        )
    return PointSet(as_points(jnp.where(mask[..., None], points, 0), dim, name), mask)


@compiled()
def set_statistics(sets: PointSet) -> dict[str, Array]:
    """Summaries of each set that ignore the order of its points."""
    points, mask = sets
    size = mask.sum(-1)
    share = mask[..., None] / jnp.maximum(size, 1)[..., None, None].astype(points.dtype)
    centre = (share * points).sum(-2)
    spread = (share * (points - centre[..., None, :]) ** 2).sum(-2)

    def spacing(points: Array, mask: Array) -> Array:
        squares = ((points[:, None] - points[None]) ** 2).sum(-1)
        apart = mask[None] & ~jnp.eye(len(mask), dtype=bool)
        nearest = jnp.sqrt(jnp.where(apart, squares, jnp.inf).min(1))
        return jnp.where(mask & (mask.sum() > 1), nearest, 0).sum() / jnp.maximum(mask.sum(), 1)

    return {
        "size": size,
        "centre": centre,
        "spread": jnp.sqrt(spread),
        "spacing": over_batch(spacing, 2, points, mask),
    }
