"""Measures of how points are spread: their pair correlation, and their coverage of data.

The pair correlation is estimated over *shells*, which are ranges of the distance between two
points. The sums over pairs are in ``windows/pairs.py`` and ``windows/neighbours.py``.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.kernels.qualities.base import header_of
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.support import box_of
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.plumbing.checks import (
    as_data,
    as_float,
    concrete,
    epsilon,
    is_traced,
    require,
)
from contdpp_jax.plumbing.pointset import PointSet, in_units
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.plumbing.units import Units, in_data_precision, onto_box
from contdpp_jax.reading.points import as_patterns
from contdpp_jax.reading.tables import as_distances, read
from contdpp_jax.windows.neighbours import shell_sums_by_tree, takes_a_tree
from contdpp_jax.windows.pairs import shell_sums
from contdpp_jax.windows.region import on_device
from contdpp_jax.windows.shapes import BoxOverlap, Overlap
from contdpp_jax.windows.window import Window, as_site


class PairCorrelation(NamedTuple):
    """An estimate of the pair correlation g over m shells of distance.

    Attributes:
        radius: The ``(m,)`` middle distances of the shells, in the points' unit.
        value: The ``(m,)`` estimates of g.
        standard_error: Their ``(m,)`` standard errors, from the variation between sets. They are
            NaN for a single set.

    Examples:
        >>> cd.diagnostics.PairCorrelation._fields
        ('radius', 'value', 'standard_error')
    """

    radius: Array
    value: Array
    standard_error: Array


def pair_correlation(points: Any, window: Uniform | Window, edges: Any) -> PairCorrelation:
    """Estimate the pair correlation g(r) of a stationary process that is seen through a window.

    g(r) is the density of pairs at distance r, relative to that of independent points. It is 1 for
    a Poisson process, and below 1 where points repel. Each pair is weighted by the translation
    correction, so the window's edge adds no bias. Sets that all have n points are compared with n
    independent ones, and others with a Poisson process.

    Args:
        points: One or more sets, as ``(..., n, d)`` points or a ``PointSet``.
        window: The region that was observed, as a ``cd.spatial.Window`` or a
            ``cd.quality.Uniform``.
        edges: ``(m + 1,)`` increasing distances in the points' unit, which bound m shells. A shell
            includes its inner edge and not its outer one. The edges may run from 0 up to the
            window's least width.

    Returns:
        A ``PairCorrelation`` of three ``(m,)`` arrays, pooled over all the sets.

    Raises:
        ValueError: If a point lies outside the window, or if the edges do not increase or reach
            beyond the window's least width.

    Examples:
        >>> window = cd.quality.Uniform([0, 0], [1, 1])
        >>> points = window.sample(jax.random.key(0), (200, 50))
        >>> cd.diagnostics.pair_correlation(points, window, [0.0, 0.1, 0.2]).value.round(1)
        Array([1., 1.], dtype=float32)
    """
    if not isinstance(window, Uniform | Window):
        raise ValueError(
            "window must be a cd.spatial.Window or a cd.quality.Uniform(low, high): the place "
            "that was observed."
        )
    like = header_of(window) if isinstance(window, Uniform) else as_site(window).header
    edges = as_distances(edges, "edges", like)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(
            f"edges must be a vector of two or more distances, got shape {edges.shape}."
        )
    message = "edges must increase from 0 or more, got {}."
    edges = require(edges, lambda v, xp: xp.all(xp.diff(v) > 0) & (v[0] >= 0), message)
    observe = _in_box if isinstance(window, Uniform) else _in_window
    sets, overlap, area, span, unit = observe(points, window)
    known = concrete(span)
    short = "" if known is None else f", {known.min() * unit:.6g}"
    short += f" on axis {known.argmin()}" if known is not None and known.ndim else ""
    message = (
        f"edges reach beyond the window's shortest side{short}. Pairs so far apart cannot be "
        "seen in every direction, so g has no unbiased estimate there. End the edges sooner."
    )
    scaled = as_float(edges / unit, "edges")
    slack = eagerly(lambda s, e: s.min() * (1 + 4 * epsilon()) - e[-1], span, scaled)
    slack = require(slack, lambda v, xp: v >= 0, message)
    if takes_a_tree(sets, overlap, edges):
        sums = as_float(shell_sums_by_tree(sets, overlap, edges / unit), "points")
    else:
        float_sets = PointSet(as_float(sets.points, "points"), sets.mask)
        sums = _all_shell_sums(float_sets, overlap, scaled)
    value, error = _pair_correlation(sums, sets.mask, area, scaled, slack, dim=window.dim)
    radius = (edges[1:] + edges[:-1]) / 2
    return PairCorrelation(radius if is_traced(radius) else in_data_precision(radius), value, error)


class _Observed(NamedTuple):
    """Sets and the geometry of their window, with lengths measured in ``unit``."""

    sets: PointSet
    overlap: Overlap  # The window's overlap with a shifted copy, for the translation correction.
    area: Array
    span: Array  # The window's least width, or a box's width on each axis.
    unit: float


def _in_window(points: Any, window: Any) -> _Observed:
    """Read and check sets that were observed in a ``Window``."""
    site = as_site(window)
    u, mask = site.observed(points, "points").sets
    region = site.region
    overlap, area, span = cast(Any, on_device((region.overlap(), region.area, region.span())))
    return _Observed(PointSet(u, mask), overlap, area, span, site.unit)


def _in_box(points: Any, window: Any) -> _Observed:
    """Read and check sets that were observed in the box of a ``Uniform`` quality."""
    sets = as_patterns(points, window.dim, "points", as_data, header_of(window))
    low, high = cast(Any, eagerly(box_of, window))
    units = Units()
    if not is_traced(window):
        low, high = concrete((low, high))
        if not is_traced(sets):
            sets = sets._replace(points=onto_box(sets.points, low, high))  # type: ignore[arg-type]
        low, high = low.astype(float), high.astype(float)
        units = Units.of(np.stack([low, high]))
    sets = in_units(sets, units)[0]
    low, high = (as_float(units.standard(corner), "window") for corner in (low, high))
    outside = eagerly(_count_outside, sets, low, high)
    outside = require(outside, lambda v, xp: v == 0, "{} points lie outside the window. Widen it.")
    # ``outside`` is 0, or NaN if a traced check failed. Adding it passes that NaN to the result.
    sides = eagerly(lambda *a: a[1] - a[0] + a[2], low, high, outside)
    return _Observed(sets, BoxOverlap(sides), sides.prod(), sides, units.unit)


@compiled()
def _count_outside(sets: PointSet, low: Array, high: Array) -> Array:
    x = sets.points.reshape(-1, len(low))
    return (sets.mask.ravel() & ((x < low[None]) | (x > high[None])).any(1)).sum(dtype=x.dtype)


@compiled()
def _all_shell_sums(sets: PointSet, overlap: Overlap, edges: Array) -> Array:
    """Return the weighted count of pairs in each shell, as ``(sets, shells)``."""
    sums = over_batch(lambda x, mask: shell_sums(x, mask, overlap, edges), 2, *sets)
    return sums.reshape(-1, len(edges) - 1)


@compiled("dim")
def _pair_correlation(
    sums: Array, mask: Array, area: Array, edges: Array, slack: Array, dim: int
) -> tuple[Array, Array]:
    """Return g and its standard error, from each set's ``shell_sums``.

    Both are NaN if ``slack`` is, which marks traced edges that reach beyond the window.
    """
    sizes = mask.sum(-1).astype(edges.dtype).reshape(-1, 1)
    shells = ball(dim) * jnp.diff(edges**dim) / area
    # The pairs that independent points would have. If sizes vary, that is the mean size squared.
    mean = sizes.mean()
    is_fixed = jnp.all(sizes == sizes[:1])
    pairs = mean**2 - jnp.where(is_fixed, mean, sizes.var() / max(len(sizes) - 1, 1))
    each = sums / shells[None] / pairs + 0 * slack
    value = each.mean(0)
    influence = each - 2 * value[None] * sizes / mean  # The intensity is estimated too.
    return value, influence.std(0, ddof=1) / len(each) ** 0.5


def coverage(data: Any, points: Any, radii: Any) -> Array:
    """Compute the share of the data that lies within each radius of some point of a set.

    Args:
        data: An ``(N, d)`` array or data frame, or ``(N,)`` in one dimension. Its dates set the
            unit in which all dates are counted.
        points: One or more sets, as ``(..., k, d)`` points or a ``PointSet``. Named columns are
            matched to those of ``data`` by name.
        radii: ``(m,)`` Euclidean distances in the unit of ``data``, or durations if it holds dates.

    Returns:
        ``(..., m)`` shares between 0 and 1, which make one curve for each set.

    Raises:
        ValueError: If ``data`` is empty or has the wrong shape, or ``points`` has another
            dimension.

    Examples:
        >>> cd.diagnostics.coverage([0.0, 1.0, 2.0, 3.0], [0.0], [0.5, 2.5])
        Array([0.25, 0.75], dtype=float32)
    """
    data, like = read(data, "data")
    data = as_data(data, "data")
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or not data.size:
        raise ValueError(f"data must have shape (N, d) with N at least 1, got {data.shape}.")
    units = Units.of(data)
    sets = in_units(as_patterns(points, data.shape[1], "points", as_data, like), units)[0]
    radii = as_float(as_distances(radii, "radii", like).reshape(-1) / units.unit, "radii")
    return _coverage(as_float(units.standard(data), "data"), sets, radii)


@compiled()
def _coverage(data: Array, sets: PointSet, radii: Array) -> Array:
    points = jnp.where(sets.mask[..., None], sets.points, jnp.inf)

    def curve(x: Array) -> Array:
        def closer(best: Array, point: Array) -> tuple[Array, None]:
            return jnp.minimum(best, jnp.linalg.norm(data - point[None], axis=1)), None

        nearest = lax.scan(closer, jnp.full(len(data), jnp.inf, data.dtype), x)[0]
        return jax.vmap(lambda r: jnp.mean(nearest <= r, dtype=data.dtype))(radii)

    batch = points.shape[:-2]
    curves = lax.map(curve, points.reshape(math.prod(batch), *points.shape[-2:]))
    return curves.reshape(*batch, len(radii))
