"""The summary functions K, L, G and F of a point pattern, with edge corrections.

K and L have the translation correction. G and F have the Kaplan-Meier correction, in which the
distance to the window's edge censors the distance to the nearest point.

A large concrete pattern is searched with a k-d tree on the host. Any other has all its pairs
compared in JAX, by the functions whose names begin with ``_all``. The private functions work in the
window's local coordinates. Terms such as ``0 * radii`` pass on NaN from an invalid input.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import as_float, epsilon, require, warn, with_check
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled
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

# A distance up to this many ε above a radius counts as within it, so that rounding cannot split the
# equal distances of a lattice.
_TIES = 4
# F is measured from at least this many test locations. It is also the size of a chunk of them.
_TEST_LOCATIONS = 4096


def ripley_k(points: Any, window: Window, radii: Any) -> Array:
    """Estimate Ripley's K function, with the translation edge correction.

    K(r) is the mean number of further points within r of a typical point, divided by the intensity.
    It is πr² for a Poisson process in the plane, and less under inhibition. The estimate assumes
    stationarity. Each pair is weighted by the reciprocal of the area that the window shares with
    its translate, and the squared intensity is estimated as n (n - 1) / area².

    Args:
        points: One ``(n, d)`` point pattern, a batch ``(..., n, d)``, a ``PointSet``, or a list of
            patterns, in the window's coordinates.
        window: The observation window.
        radii: The distances r, of any shape, in the window's unit of length.

    Returns:
        ``(..., *radii.shape)`` values, in units of area (length^d). In a batch, a pattern with
        fewer than two points gives NaN.

    Raises:
        ValueError: If a point is outside the window, if a single pattern has fewer than two points,
            or if a radius is negative or exceeds the window's least width.

    Examples:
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
    """Estimate the L function: the radius of the ball whose volume is K(r).

    In the plane L(r) = √(K(r) / π). It is r for a Poisson process, and less under inhibition. K is
    estimated by ``ripley_k``, with the translation edge correction.

    Args:
        points: One ``(n, d)`` point pattern, a batch ``(..., n, d)``, a ``PointSet``, or a list of
            patterns, in the window's coordinates.
        window: The observation window.
        radii: The distances r, of any shape, in the window's unit of length.

    Returns:
        ``(..., *radii.shape)`` values, in the window's unit of length. In a batch, a pattern with
        fewer than two points gives NaN.

    Raises:
        ValueError: If a point is outside the window, if a single pattern has fewer than two points,
            or if a radius is negative or exceeds the window's least width.

    Examples:
        >>> window = cd.spatial.Window.box([0, 0], [10, 10])
        >>> curve = cd.spatial.ripley_l([[1, 1], [2, 1], [8, 8]], window, [0.5, 1.0])
        >>> [round(value, 2) for value in curve.tolist()]
        [0.0, 3.43]
    """
    return (ripley_k(points, window, radii) / ball(window.dim)) ** (1 / window.dim)


def nearest_neighbour(points: Any, window: Window, radii: Any) -> Array:
    """Estimate the nearest-neighbour distance distribution function G, by Kaplan-Meier.

    G(r) is the probability that a typical point has another within r. The distance from a point to
    the window's edge censors the distance to its nearest neighbour. Under inhibition G lies below
    the Poisson curve, which is 1 - exp(-intensity · πr²) in the plane.

    Args:
        points: One ``(n, d)`` point pattern, a batch ``(..., n, d)``, a ``PointSet``, or a list of
            patterns, in the window's coordinates.
        window: The observation window.
        radii: The distances r, of any shape, in the window's unit of length.

    Returns:
        ``(..., *radii.shape)`` probabilities. In a batch, a pattern with fewer than two points
        gives NaN.

    Raises:
        ValueError: If a point is outside the window, if a single pattern has fewer than two points,
            or if a radius is negative.

    Examples:
        >>> window = cd.spatial.Window.box([0, 0], [10, 10])
        >>> g = cd.spatial.nearest_neighbour([[3, 5], [4, 5], [6, 5]], window, [1.5, 2.5])
        >>> [round(value, 2) for value in g.tolist()]
        [0.67, 1.0]
    """
    return _summary(_neighbours, points, window, radii, 2)


def empty_space(points: Any, window: Window, radii: Any) -> Array:
    """Estimate the empty space function F, or spherical contact distribution, by Kaplan-Meier.

    F(r) is the probability that a fixed location has a point of the pattern within r. It is
    measured from test locations spread evenly over the window, and censored by their distances to
    its edge. Under inhibition F lies above the Poisson curve, which is 1 - exp(-intensity · πr²) in
    the plane.

    Args:
        points: One ``(n, d)`` point pattern, a batch ``(..., n, d)``, a ``PointSet``, or a list of
            patterns, in the window's coordinates.
        window: The observation window.
        radii: The distances r, of any shape, in the window's unit of length.

    Returns:
        ``(..., *radii.shape)`` probabilities.

    Raises:
        ValueError: If a point is outside the window, or a radius is negative.

    Examples:
        >>> window = cd.spatial.Window.box([0, 0], [10, 10])
        >>> f = cd.spatial.empty_space([[5, 5]], window, [0.0, 1.0])
        >>> [round(value, 2) for value in f.tolist()]
        [0.0, 0.04]
    """
    return _summary(_voids, points, window, radii, 0)


def usual_radii(window: Window, count: float) -> np.ndarray:
    """Return the default radii for a pattern of ``count`` points, in the map's unit of length.

    They are evenly spaced, up to a quarter of the window's least width or a few spacings of the
    points, whichever is less.
    """
    num_radii = 64
    most_spacings = 2.5  # The largest radius is at most this many spacings.
    site = as_site(window)
    spacing = (window.area / count) ** (1 / site.dim)
    furthest = min(site.region.span() * site.unit / 4, most_spacings * spacing)
    return furthest * np.arange(1, num_radii + 1) / num_radii


def _censoring(site: Site, count: int) -> Region:
    """Return the region whose edge censors distances, for a pattern of about ``count`` points.

    A sliver between two parts of the window can hide almost no point, so it is filled in.
    """
    # These are widths of gaps, in spacings of the points. A sliver is ignored. There is a warning
    # if closing the narrow gaps would leave less than ``least_share`` of the perimeter.
    sliver = 0.01
    narrow = 0.1
    least_share = 0.75
    spacing = (site.region.area / count) ** (1 / site.dim)
    region, coarse = (site.region.closed(share * spacing) for share in (sliver, narrow))
    if coarse.perimeter < least_share * region.perimeter:
        width = float(f"{narrow * spacing * site.unit:.1g}")
        warn(
            f"Much of the window's edge runs along gaps narrower than {width:g}, and G and F "
            "cannot look across an edge. If the gaps are not real, close them with "
            f"geometry.buffer({width:g}).buffer({-width:g})."
        )
    return region


def _summary(
    measure: Callable[..., Any], points: Any, window: Window, radii: Any, least: int
) -> Array:
    """Check a user's arguments, and apply ``measure`` to the patterns in local coordinates.

    ``measure(site, sets, radii)`` returns ``(patterns, radii)`` values. A single pattern must have
    at least ``least`` points.
    """
    site = as_site(window)
    radii = as_distances(radii, "radii", site.header)
    radii = require(radii, lambda v, xp: v >= 0, "radii must not be negative, got {}.")
    sets = site.observed(points, "points").sets
    batch = sets.mask.shape[:-1]
    flat_sets = compact(sets)

    def check(mask: np.ndarray) -> None:
        if mask.sum() < least:
            raise ValueError(f"This summary needs at least {least} points, got {mask.sum()}.")

    values = measure(site, flat_sets, radii.reshape(-1) / site.unit)
    values = as_float(values, "summary").reshape(*batch, *radii.shape)
    if batch:
        return values
    return with_check(values, lambda: sets.mask.sum() < least, check, sets.mask)


def _pair_shares(site: Site, sets: PointSet, radii: Any) -> Any:
    """Return K divided by the window's area, as ``(patterns, radii)``."""
    overlap = on_device(site.region.overlap())
    if not takes_a_tree(sets, radii):
        return _all_pair_shares(overlap, *_rounded(sets, radii))
    order = np.argsort(radii)
    counts = sets.mask.sum(1, keepdims=True)
    edges = np.append(0, radii[order] + _tie(site, sets))
    sums = shell_sums_by_tree(sets, overlap, edges).cumsum(1)[:, np.argsort(order)]
    return sums / np.where(counts < 2, np.nan, counts * (counts - 1.0))


def _neighbours(site: Site, sets: PointSet, radii: Any) -> Any:
    """Return G, as ``(patterns, radii)``."""
    region = _censoring(site, sets.mask.shape[1])
    if not takes_a_tree(sets, radii):
        return _all_neighbours(on_device(region.outline()), *_rounded(sets, radii))
    curves = _by_tree(region, sets, None, radii, _tie(site, sets))
    return np.where(sets.mask.sum(1, keepdims=True) < 2, np.nan, curves)


def _voids(site: Site, sets: PointSet, radii: Any) -> Any:
    """Return F, as ``(patterns, radii)``."""
    size = sets.mask.shape[1]
    region = _censoring(site, size)
    places = site.region.survey.inside
    locations_per_point = 16  # A large pattern gets more test locations.
    places = places[: max(_TEST_LOCATIONS, locations_per_point * size)]
    if not takes_a_tree(sets, radii):
        return _all_voids(*on_device((region.outline(), places)), *_rounded(sets, radii))
    if len(places) < 2 * size:
        places = site.region.spread(2 * size)[: 2 * size]
    places = places[cKDTree(places).indices]  # Neighbouring queries then share the cache.
    return _by_tree(region, sets, places, radii, _tie(site, sets))


def _rounded(sets: PointSet, radii: Any) -> tuple[PointSet, Array]:
    """Return the sets and the radii in the default precision, with the radii widened for ties."""
    points = as_float(sets.points, "points")
    radii = as_float(radii + _TIES * epsilon(), "radii")
    return PointSet(points, sets.mask), radii


def _tie(site: Site, sets: PointSet) -> float:
    """Return the tolerance for tied distances on the host, which is far below the spacing."""
    spacing = (site.region.area / sets.mask.shape[1]) ** (1 / site.dim)
    return min(_TIES * epsilon(), 1e-4 * spacing)


def _by_tree(
    region: Region, sets: PointSet, places: np.ndarray | None, radii: np.ndarray, tie: float
) -> np.ndarray:
    """Return F from the test locations ``places``, or G if there are none, for each set.

    The search stops just past the largest radius, since no greater distance matters.
    """
    reach = radii.max(initial=0) + 4 * tie
    curves = []
    depths = None if places is None else region.depth(places, reach)
    for x, bar in each_pattern(sets):
        distances = nearest_distances(x, places, reach)
        censoring = region.depth(x, reach) if depths is None else depths
        curves.append(
            _kaplan_meier(distances, censoring, np.ones(len(censoring), bool), radii + tie, tie, np)
        )
        bar.add(len(x))
    return np.reshape(curves, (len(sets.mask), len(radii)))


@compiled()
def _all_pair_shares(overlap: Overlap, sets: PointSet, radii: Array) -> Array:
    """Return K divided by the window's area, by comparing all pairs."""
    order = jnp.argsort(radii)
    edges = jnp.pad(radii[order], (1, 0))

    def one(x: Array, mask: Array) -> Array:
        count = mask.sum(dtype=x.dtype)
        sums = jnp.cumsum(shell_sums(x, mask, overlap, edges))
        return sums[jnp.argsort(order)] / (count * (count - 1)) + 0 * radii

    return over_batch(one, 2, *sets)


@compiled()
def _all_neighbours(outline: Outline, sets: PointSet, radii: Array) -> Array:
    """Return G, by comparing all pairs."""

    def one(x: Array, mask: Array) -> Array:
        distances = _nearest(x, x, mask, apart=True)
        value = _kaplan_meier(distances, outline.depth(x), mask, radii, _TIES * epsilon(), jnp)
        return jnp.where(mask.sum() < 2, jnp.nan, value + 0 * x.sum())

    return over_batch(one, 2, *sets)


@compiled()
def _all_voids(outline: Outline, places: Array, sets: PointSet, radii: Array) -> Array:
    """Return F, by comparing every test location in ``places`` with every point."""
    depths = map_chunks(outline.depth, places, _TEST_LOCATIONS)
    every = jnp.ones(len(places), bool)

    def one(x: Array, mask: Array) -> Array:
        distances = _nearest(places, x, mask)
        return _kaplan_meier(distances, depths, every, radii, _TIES * epsilon(), jnp) + 0 * x.sum()

    return over_batch(one, 2, *sets)


def _nearest(places: Array, x: Array, mask: Array, apart: bool = False) -> Array:
    """Return the distance from each of ``places`` to the nearest point of ``x`` in ``mask``.

    If ``apart``, the locations are ``x`` itself, and no point counts as its own neighbour.
    """
    index = np.arange(len(x), dtype=np.int32)

    def one(i: Array, place: Array) -> Array:
        squares = fold_last(jnp.add, (x - place[None]) ** 2)
        is_candidate = mask & (index != i) if apart else mask
        return jnp.sqrt(jnp.where(is_candidate, squares, jnp.inf).min())

    items = jnp.arange(len(places), dtype=jnp.int32), places
    return map_chunks(lambda some: jax.vmap(one)(*some), items, max(PAIRS_AT_ONCE // len(x), 1))


def _kaplan_meier(distances: Any, depths: Any, mask: Any, radii: Any, tie: float, xp: Any) -> Any:
    """Return the Kaplan-Meier estimate of the distribution of ``distances``, at ``radii``.

    A distance is censored if it exceeds its entry of ``depths``, the distance to the window's edge,
    by more than ``tie``. ``xp`` is NumPy or ``jax.numpy``.
    """
    is_seen = mask & (distances <= depths + tie)
    # A censored item stays at risk at a distance that ties with its depth.
    times = xp.where(mask, xp.where(is_seen, distances, depths + 2 * tie), xp.inf)
    order = xp.argsort(times)
    at_risk = mask.sum(dtype=times.dtype) - xp.arange(len(times), dtype=times.dtype)
    survival = xp.cumprod(xp.where(is_seen[order], 1 - 1 / at_risk, 1))
    return xp.pad(1 - survival, (1, 0))[xp.searchsorted(times[order], radii, "right")] + 0 * radii
