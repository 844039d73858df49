"""Sets of varying size in arrays of fixed shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_float, is_traced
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

    @property
    def ndim(self) -> int:
        """That of ``points``."""
        return len(self.shape)


def in_units(sets: PointSet, units: Units | None = None) -> tuple[PointSet, Units]:
    """Sets from ``as_data`` in standard ``units``, by default their own; and those units."""
    if units is None:
        units = Units() if is_traced(sets) else Units.of(sets.points[sets.mask])
    xp: Any = jnp if is_traced(sets) else np
    points = xp.where(sets.mask[..., None], units.standard(sets.points), 0)
    return PointSet(as_float(points, "points"), sets.mask), units
