"""Sets of varying size in arrays of fixed shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.checks import as_float, as_points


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
