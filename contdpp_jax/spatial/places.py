"""Known points of a window, at which users' functions are evaluated."""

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
    """Concrete ``(n, d)`` points ``x`` of the map, none of them outside by more than rounding.

    A function may be undefined on the window's edge, as an array's index is on its far one. So a
    point that rounding could carry there is first moved inside, by no more than that rounding.
    """

    def __init__(self, site: Site, x: np.ndarray) -> None:
        self.site, self.x = site, x
        self._rounded: dict[Any, tuple[Array, Array]] = {}

    @functools.cached_property
    def exact(self) -> np.ndarray:
        """For a function on the host, in float64."""
        return self.site.inside(self.x, float(np.finfo(float).eps))

    def rounded(self) -> tuple[Array, Array]:
        """For a JAX function, in the default precision; and what leads from them to ``x``."""
        if float_type() not in self._rounded:
            near = self.site.inside(self.x, epsilon()).astype(float_type())
            self._rounded[float_type()] = as_float(near, "x"), as_float(self.x - near, "x")
        return self._rounded[float_type()]


class Probes(NamedTuple):
    """Where a function's mean and its largest value are sought. ``places`` has three parts.

    The first ``even`` are spread evenly. With a point in each cell of any raster, they make the
    first ``inner``, where a value is needed. The rest lie along the edge.
    """

    places: Places
    even: int
    inner: int


@functools.lru_cache(4)
def probes_of(site: Site, grids: tuple[Borders, ...]) -> Probes:
    """For functions that are constant on the cells of ``grids``, if there are any."""
    inside, rim = site.region.survey
    core = site.region.shrunk(rounding(float(np.finfo(np.float32).eps)))
    cells = [core.in_cells([np.linspace(a, b, n + 1) for a, b, n in grid]) for grid in grids]
    u = np.vstack([inside, *cells, rim])
    return Probes(Places(site, site.units.restored(u)), len(inside), len(u) - len(rim))
