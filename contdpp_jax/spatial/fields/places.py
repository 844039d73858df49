"""Concrete locations in a window, at which users' trends and covariates are evaluated."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import as_float, epsilon, float_type
from contdpp_jax.windows.region import GRAIN, Region, rounding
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
        places: The points of a quadrature rule, and then points along the window's edge. The
            function must have a value at the former.
        weights: The weights of that rule, which sum to 1.
    """

    places: Places
    weights: np.ndarray


@functools.lru_cache(4)
def probes_of(site: Site, grids: tuple[Borders | None, ...], is_fine: bool = False) -> Probes:
    """Return the probes of a window, for fields with these ``grids``. A function's is None.

    Rasters get one point in each cell that all their lines make, which integrates them exactly.
    Functions alone get evenly spread points, and about a million if ``is_fine``.
    """
    region = site.region
    inside, rim = region.survey
    if any(grids):
        lines = lines_of(region, grids, round(len(inside) ** (1 / site.dim)))
        core = region.shrunk(rounding(float(np.finfo(np.float32).eps)))
        inside, areas = core.in_cells([np.round(ticks / GRAIN) * GRAIN for ticks in lines])
    else:
        inside = region.spread(2**20) if is_fine else inside
        areas = np.ones(len(inside))
    return Probes(Places(site, site.units.restored(np.vstack([inside, rim]))), areas / areas.sum())


def lines_of(region: Region, grids: tuple[Borders | None, ...], count: int) -> list[np.ndarray]:
    """Return the lines of all the ``grids``, on each axis. A function gets ``count`` even cells."""
    even = tuple((low, high, count) for low, high in region.bounds().T)
    return [
        np.unique(np.hstack([np.linspace(a, b, n + 1) for a, b, n in axis]))
        for axis in zip(*(grid or even for grid in grids), strict=True)
    ]
