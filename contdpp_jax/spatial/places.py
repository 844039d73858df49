"""Concrete locations in a window, at which users' trends and covariates are evaluated."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_float, epsilon, float_type
from contdpp_jax.windows.region import rounding
from contdpp_jax.windows.site import Site

Borders = tuple[tuple[float, float, int], ...]
"""A grid's two ends in local coordinates and its count of cells, for each axis."""


class Places:
    """Concrete ``(n, d)`` map coordinates ``x``, none outside the window by more than rounding.

    A function may be undefined on the window's edge, as an array's index is on its far side. So a
    point that rounding could carry there is first moved inside, by no more than that rounding.
    """

    def __init__(self, site: Site, x: np.ndarray) -> None:
        self.site = site
        self.x = x
        self._rounded: dict[Any, tuple[Array, Array]] = {}

    @functools.cached_property
    def exact(self) -> np.ndarray:
        """The points in float64, for a function on the host."""
        return self.site.inside(self.x, float(np.finfo(float).eps))

    def rounded(self) -> tuple[Array, Array]:
        """Return the points in the default precision, and ``x`` less them, for a JAX function."""
        if float_type() not in self._rounded:
            inside = self.site.inside(self.x, epsilon()).astype(float_type())
            self._rounded[float_type()] = as_float(inside, "x"), as_float(self.x - inside, "x")
        return self._rounded[float_type()]


class Probes(NamedTuple):
    """The locations at which a function's mean and its largest value are looked for.

    Attributes:
        places: Evenly spread points, then a point in each cell of any raster, and then points along
            the window's edge.
        even: The number of evenly spread points.
        inner: The number of points before those on the edge. The function must have a value at
            these.
    """

    places: Places
    even: int
    inner: int


@functools.lru_cache(4)
def probes_of(site: Site, grids: tuple[Borders, ...]) -> Probes:
    """Return the probes of a window, with one in each cell of ``grids`` that meets it."""
    inside, rim = site.region.survey
    core = site.region.shrunk(rounding(float(np.finfo(np.float32).eps)))
    cells = [core.in_cells([np.linspace(a, b, n + 1) for a, b, n in grid]) for grid in grids]
    u = np.vstack([inside, *cells, rim])
    return Probes(Places(site, site.units.restored(u)), len(inside), len(u) - len(rim))
