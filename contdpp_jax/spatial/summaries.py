"""The summary functions K, L, G and F, corrected for the window's edge.

Each takes one pattern, a list of them, ``(..., n, d)`` points or a ``PointSet``, and gives an
array ``(..., len(radii))``. In a batch, a pattern with too few points gives NaN. A large concrete
pattern is searched with a k-d tree, and any other by comparing all its pairs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.checks import as_float, epsilon, require, warn, with_check
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.reading.tables import as_distances
from contdpp_jax.spatial.patterns import compact
from contdpp_jax.windows.neighbours import (
    each_pattern,
    nearest_distances,
    shell_sums_by_tree,
    takes_a_tree,
)
from contdpp_jax.windows.pairs import PAIRS_AT_ONCE, shell_sums
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Outline, Overlap
from contdpp_jax.windows.site import Site
from contdpp_jax.windows.window import Window, as_site

_TIES = 4  # A distance this many ε above a radius is within it, as on a lattice it should be.
# Gaps in a window, as shares of the points' spacing. A sliver is ignored. There is a warning if
# closing the narrow ones would leave under this share of the edge.
_SLIVER, _NARROW, _MOSTLY = 0.01, 0.1, 0.75
_RADII, _SPACINGS = 64, 2.5
_PLACES = 4096, 16  # At which empty space is measured: at least, and for each point.


def ripley_k(points: Any, window: Window, radii: Any) -> Array:
    """K(r): the mean number of further points within r of a point, over the intensity.

    It is πr² for a plane Poisson process, and less under repulsion. Pairs have the translation
    correction, and the squared intensity is estimated as n (n - 1) / area².

    >>> window = cd.spatial.Window.box([0, 0], [10, 10])
    >>> k = cd.spatial.ripley_k([[1, 1], [2, 1], [8, 8]], window, [0.5, 1.0])
    >>> [round(value, 2) for value in k.tolist()]
    [0.0, 37.04]
    """
    site = as_site(window)
    message = (
        f"radii must be at most {site.region.span() * site.unit:.6g}, got {{}}. The window cannot "
        "hold pairs further apart in every direction, so K has no unbiased estimate there."
    )
    reach = site.region.span() * site.unit * (1 + _TIES * epsilon())
    radii = require(as_distances(radii, "radii", site.header), lambda v, xp: v <= reach, message)
    return window.area * _summary(_pair_shares, points, window, radii, 2)


def ripley_l(points: Any, window: Window, radii: Any) -> Array:
    """L(r): the radius of the ball whose volume is K(r). It is r for a Poisson process.

    >>> window = cd.spatial.Window.box([0, 0], [10, 10])
    >>> curve = cd.spatial.ripley_l([[1, 1], [2, 1], [8, 8]], window, [0.5, 1.0])
    >>> [round(value, 2) for value in curve.tolist()]
    [0.0, 3.43]
    """
    return (ripley_k(points, window, radii) / ball(window.dim)) ** (1 / window.dim)


def nearest_neighbour(points: Any, window: Window, radii: Any) -> Array:
    """G(r): the share of points with another within r. The edge censors, as in Kaplan-Meier.

    >>> window = cd.spatial.Window.box([0, 0], [10, 10])
    >>> g = cd.spatial.nearest_neighbour([[3, 5], [4, 5], [6, 5]], window, [1.5, 2.5])
    >>> [round(value, 2) for value in g.tolist()]
    [0.67, 1.0]
    """
    return _summary(_neighbours, points, window, radii, 2)


def empty_space(points: Any, window: Window, radii: Any) -> Array:
    """F(r): the share of the window within r of a point. The edge censors, as in Kaplan-Meier.

    >>> window = cd.spatial.Window.box([0, 0], [10, 10])
    >>> f = cd.spatial.empty_space([[5, 5]], window, [0.0, 1.0])
    >>> [round(value, 2) for value in f.tolist()]
    [0.0, 0.04]
    """
    return _summary(_voids, points, window, radii, 0)


def usual_radii(window: Window, count: float) -> np.ndarray:
    """Up to a quarter of the window's least width, or to a few spacings of ``count`` points."""
    site = as_site(window)
    spacing = (window.area / count) ** (1 / site.dim)
    furthest = min(site.region.span() * site.unit / 4, _SPACINGS * spacing)
    return furthest * np.arange(1, _RADII + 1) / _RADII


def _censoring(site: Site, count: int) -> Region:
    """The region past whose edge a neighbour could go unseen, among about ``count`` points.

    A sliver between two parts of the window can hide next to no point, so it is no such edge.
    """
    spacing = (site.region.area / count) ** (1 / site.dim)
    region, coarse = (site.region.closed(share * spacing) for share in (_SLIVER, _NARROW))
    if coarse.perimeter < _MOSTLY * region.perimeter:
        width = float(f"{_NARROW * spacing * site.unit:.1g}")
        warn(
            f"Much of the window's edge runs along gaps narrower than {width:g}, and G and F "
            "cannot look across an edge. If the gaps are not real, close them with "
            f"geometry.buffer({width:g}).buffer({-width:g})."
        )
    return region


def _summary(
    measure: Callable[..., Any], points: Any, window: Window, radii: Any, least: int
) -> Array:
    site = as_site(window)
    radii = as_distances(radii, "radii", site.header)
    radii = require(radii, lambda v, xp: v >= 0, "radii must not be negative, got {}.")
    sets = site.observed(points, "points").sets
    batch, whole = sets.mask.shape[:-1], compact(sets)

    def check(mask: np.ndarray) -> None:
        if mask.sum() < least:
            raise ValueError(f"This summary needs at least {least} points, got {mask.sum()}.")

    values = measure(site, whole, radii.reshape(-1) / site.unit)
    values = as_float(values, "summary").reshape(*batch, *radii.shape)
    return (
        values if batch else with_check(values, lambda: sets.mask.sum() < least, check, sets.mask)
    )


def _pair_shares(site: Site, sets: PointSet, radii: Any) -> Any:
    """K over the area."""
    overlap = on_device(site.region.overlap())
    if not takes_a_tree(sets, radii):
        return _all_pair_shares(overlap, *_rounded(sets, radii))
    order, counts = np.argsort(radii), sets.mask.sum(1, keepdims=True)
    edges = np.append(0, radii[order] + _tie(site, sets))
    sums = shell_sums_by_tree(sets, overlap, edges).cumsum(1)[:, np.argsort(order)]
    return sums / np.where(counts < 2, np.nan, counts * (counts - 1.0))


def _neighbours(site: Site, sets: PointSet, radii: Any) -> Any:
    region = _censoring(site, sets.mask.shape[1])
    if not takes_a_tree(sets, radii):
        return _all_neighbours(on_device(region.outline()), *_rounded(sets, radii))
    curves = _by_tree(region, sets, None, radii, _tie(site, sets))
    return np.where(sets.mask.sum(1, keepdims=True) < 2, np.nan, curves)


def _voids(site: Site, sets: PointSet, radii: Any) -> Any:
    size = sets.mask.shape[1]
    region, places = _censoring(site, size), site.region.survey.inside
    places = places[: max(_PLACES[0], _PLACES[1] * size)]
    if not takes_a_tree(sets, radii):
        return _all_voids(*on_device((region.outline(), places)), *_rounded(sets, radii))
    if len(places) < 2 * size:
        places = site.region.spread(2 * size)[: 2 * size]
    return _by_tree(region, sets, places[cKDTree(places).indices], radii, _tie(site, sets))


def _rounded(sets: PointSet, radii: Any) -> tuple[PointSet, Array]:
    points, radii = as_float(sets.points, "points"), as_float(radii + _TIES * epsilon(), "radii")
    return PointSet(points, sets.mask), radii


def _tie(site: Site, sets: PointSet) -> float:
    """The slack of a distance on the host, which stays far below the spacing of the points."""
    spacing = (site.region.area / sets.mask.shape[1]) ** (1 / site.dim)
    return min(_TIES * epsilon(), 1e-4 * spacing)


def _by_tree(
    region: Region, sets: PointSet, places: np.ndarray | None, radii: np.ndarray, tie: float
) -> np.ndarray:
    """F from ``places``, or without them G, for each set. No distance past the radii matters."""
    reach, curves = radii.max(initial=0) + 4 * tie, []
    depths = None if places is None else region.depth(places, reach)
    for x, bar in each_pattern(sets):
        distances = nearest_distances(x, places, reach)
        own = region.depth(x, reach) if depths is None else depths
        curves.append(_kaplan_meier(distances, own, np.ones(len(own), bool), radii + tie, tie, np))
        bar.add(len(x))
    return np.reshape(curves, (len(sets.mask), len(radii)))


@compiled()
def _all_pair_shares(overlap: Overlap, sets: PointSet, radii: Array) -> Array:
    order = jnp.argsort(radii)
    edges = jnp.pad(radii[order], (1, 0))

    def one(x: Array, mask: Array) -> Array:
        count = mask.sum(dtype=x.dtype)
        sums = jnp.cumsum(shell_sums(x, mask, overlap, edges))
        return sums[jnp.argsort(order)] / (count * (count - 1)) + 0 * radii

    return over_batch(one, 2, *sets)


@compiled()
def _all_neighbours(outline: Outline, sets: PointSet, radii: Array) -> Array:
    def one(x: Array, mask: Array) -> Array:
        distances = _nearest(x, x, mask, apart=True)
        value = _kaplan_meier(distances, outline.depth(x), mask, radii, _TIES * epsilon(), jnp)
        return jnp.where(mask.sum() < 2, jnp.nan, value + 0 * x.sum())

    return over_batch(one, 2, *sets)


@compiled()
def _all_voids(outline: Outline, places: Array, sets: PointSet, radii: Array) -> Array:
    depths, every = map_chunks(outline.depth, places, _PLACES[0]), jnp.ones(len(places), bool)

    def one(x: Array, mask: Array) -> Array:
        distances = _nearest(places, x, mask)
        return _kaplan_meier(distances, depths, every, radii, _TIES * epsilon(), jnp) + 0 * x.sum()

    return over_batch(one, 2, *sets)


def _nearest(places: Array, x: Array, mask: Array, apart: bool = False) -> Array:
    """From each place to the nearest masked point; if ``apart``, to one with another index."""
    index = np.arange(len(x), dtype=np.int32)

    def one(i: Array, place: Array) -> Array:
        squares = fold_last(jnp.add, (x - place[None]) ** 2)
        return jnp.sqrt(jnp.where(mask & (index != i) if apart else mask, squares, jnp.inf).min())

    items = jnp.arange(len(places), dtype=jnp.int32), places
    return map_chunks(lambda some: jax.vmap(one)(*some), items, max(PAIRS_AT_ONCE // len(x), 1))


def _kaplan_meier(distances: Any, depths: Any, mask: Any, radii: Any, tie: float, xp: Any) -> Any:
    """The distribution of ``distances``, each of which is seen only if it is within its depth."""
    is_seen = mask & (distances <= depths + tie)
    # A tie between a distance and another's depth leaves that other at risk.
    times = xp.where(mask, xp.where(is_seen, distances, depths + 2 * tie), xp.inf)
    order = xp.argsort(times)
    at_risk = mask.sum(dtype=times.dtype) - xp.arange(len(times), dtype=times.dtype)
    survival = xp.cumprod(xp.where(is_seen[order], 1 - 1 / at_risk, 1))
    return xp.pad(1 - survival, (1, 0))[xp.searchsorted(times[order], radii, "right")] + 0 * radii
