"""Sets of varying size in arrays of fixed shape."""

from typing import NamedTuple

import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import array_module, as_float, is_traced
from contdpp_jax.plumbing.units import Units


class PointSet(NamedTuple):
    """A set of points, or a batch of sets, padded to a fixed number n of rows.

    JAX needs fixed shapes, so sets of varying size come with a mask that says which rows count.
    ``DPP.sample`` returns one. Pass it on whole, since without the mask its padding would count as
    points. It is a named tuple, and so a pytree.

    Attributes:
        points: ``(..., n, d)`` coordinates. The rows where ``mask`` is false are ignored.
        mask: ``(..., n)`` booleans, which are true for the rows that are in the set.

    Examples:
        >>> pattern = cd.PointSet(jnp.zeros((3, 2)), jnp.array([True, True, False]))
        >>> pattern.points[pattern.mask].shape
        (2, 2)
    """

    points: Array
    mask: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape ``(..., n, d)`` of ``points``, which NumPyro asks of an observation."""
        return np.shape(self.points)

    @property
    def ndim(self) -> int:
        """The number of axes of ``points``."""
        return len(self.shape)


def in_units(sets: PointSet, units: Units | None = None) -> tuple[PointSet, Units]:
    """Convert sets whose points came from ``as_data`` to standard units, in default precision.

    Returns:
        The converted sets, with zeros as padding, and the units. If no ``units`` are given, they
        are chosen from the points, and traced points stay as they are.
    """
    if units is None:
        units = Units() if is_traced(sets) else Units.of(sets.points[sets.mask])
    xp = array_module(sets)
    points = xp.where(sets.mask[..., None], units.standard(sets.points), 0)
    return PointSet(as_float(points, "points"), sets.mask), units
