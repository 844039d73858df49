"""Sets of varying size in arrays of fixed shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import (
    as_finite,
    as_float,
    as_numpy,
    as_points,
    is_traced,
    refuse_masked,
)
from contdpp_jax.numerics.devices import home_of
from contdpp_jax.numerics.transforms import eagerly
from contdpp_jax.numerics.units import Units


class PointSet(NamedTuple):
    """``points`` of shape ``(..., n, d)``, of which those with a true ``mask`` (..., n) count.

    >>> pattern = cd.PointSet(jnp.zeros((3, 2)), jnp.array([True, True, False]))
    >>> pattern.points[pattern.mask].shape
    (2, 2)
    """

    points: Array
    mask: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """That of ``points``. NumPyro asks it of an observation."""
        return np.shape(self.points)


def as_point_set(x: Any, dim: int, name: str = "points", convert: Any = as_finite) -> PointSet:
    """A ``PointSet`` whose padding is zero, from one or from an array of points.

    With ``convert=as_data``, concrete points stay float64 NumPy. A concrete mask is NumPy.
    """
    if not isinstance(x, PointSet):
        whole = as_points(x, dim, name, convert)
        return PointSet(whole, np.ones(whole.shape[:-1], bool))  # type: ignore[arg-type]
    refuse_masked(x.mask, f"{name}.mask")
    xp: Any = jnp if is_traced(x) else np
    points: Any = (as_float if is_traced(x.points) else as_numpy)(x.points, name)
    mask = (jnp if is_traced(x.mask) else np).asarray(x.mask).astype(bool)
    if points.ndim < 2 or mask.shape != points.shape[:-1]:
        raise ValueError(
            f"{name} must pair points (..., n, {dim}) with a mask (..., n), got {points.shape} "
            f"and {mask.shape}."
        )
    points = as_points(xp.where(mask[..., None], points, 0), dim, name, convert)
    home = home_of(x) if isinstance(points, Array) and not is_traced(points) else None
    return PointSet(eagerly(jax.device_put, points, device=home) if home else points, mask)


def in_units(sets: PointSet, units: Units | None = None) -> tuple[PointSet, Units]:
    """Sets from ``as_data`` in standard ``units``, by default their own; and those units."""
    if units is None:
        units = Units() if is_traced(sets) else Units.of(sets.points[sets.mask])
    if is_traced(sets):
        points = jnp.where(sets.mask[..., None], units.standard(sets.points, "points"), 0)
    else:
        points = units.standard(np.where(sets.mask[..., None], sets.points, units.origin), "points")
    return PointSet(points, sets.mask), units
