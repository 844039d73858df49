"""How points are spread: pair correlation, and coverage of data."""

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
from contdpp_jax.numerics.checks import (
    as_data,
    as_float,
    concrete,
    epsilon,
    is_traced,
    require,
)
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.numerics.pointset import PointSet, in_units
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.units import Units, in_data_precision, onto_box
from contdpp_jax.reading.points import as_patterns
from contdpp_jax.reading.tables import as_distances, read
from contdpp_jax.windows.neighbours import shell_sums_by_tree, takes_a_tree
from contdpp_jax.windows.pairs import shell_sums
from contdpp_jax.windows.region import on_device
from contdpp_jax.windows.shapes import BoxOverlap, Overlap
from contdpp_jax.windows.window import Window, as_site


class PairCorrelation(NamedTuple):
    """The ``value`` of g over each shell, at its middle ``radius``, with a ``standard_error``.

    >>> cd.diagnostics.PairCorrelation._fields
    ('radius', 'value', 'standard_error')
    """

    radius: Array
    value: Array
    standard_error: Array


def pair_correlation(points: Any, window: Uniform | Window, edges: Any) -> PairCorrelation:
    """g(r) of a stationary process seen through a window: 1 for Poisson, below 1 for repulsion.

    ``points`` are ``(..., n, d)`` or a ``PointSet``. ``edges`` bound the shells of distance,
    each with its inner edge and without its outer one, and may reach the window's least width.
    Each pair is weighted by the translation correction, so the window's edge adds no bias.
    Sets that all have n points are compared with n independent ones, and others with a Poisson
    process. The standard error is between sets, and is NaN for a single one.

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
    sets, overlap, area, span, unit = (_in_box if isinstance(window, Uniform) else _in_window)(
        points, window
    )
    known = concrete(span)
    short = "" if known is None else f", {known.min() * unit:.6g}"
    short += f" on axis {known.argmin()}" if known is not None and known.ndim else ""
    message = (
        f"edges reach beyond the window's shortest side{short}. Pairs so far apart cannot be "
        "seen in every direction, so g has no unbiased estimate there. End the edges sooner."
    )
    scaled = as_float(edges / unit, "edges")
    room = eagerly(lambda s, e: s.min() * (1 + 4 * epsilon()) - e[-1], span, scaled)
    room = require(room, lambda v, xp: v >= 0, message)
    if takes_a_tree(sets, overlap, edges):
        sums = as_float(shell_sums_by_tree(sets, overlap, edges / unit), "points")
    else:
        sums = _all_shell_sums(
            PointSet(as_float(sets.points, "points"), sets.mask), overlap, scaled
        )
    value, error = _pair_correlation(sums, sets.mask, area, scaled, room, dim=window.dim)
    radius = (edges[1:] + edges[:-1]) / 2
    return PairCorrelation(radius if is_traced(radius) else in_data_precision(radius), value, error)


class _Seen(NamedTuple):
    """Sets and their window, with lengths in ``unit``."""

    sets: PointSet
    overlap: Overlap
    area: Array
    span: Array  # The least width, or a box's on each axis.
    unit: float


def _in_window(points: Any, window: Any) -> _Seen:
    site = as_site(window)
    (u, mask), region = site.observed(points, "points").sets, site.region
    overlap, area, span = cast(Any, on_device((region.overlap(), region.area, region.span())))
    return _Seen(PointSet(u, mask), overlap, area, span, site.unit)


def _in_box(points: Any, window: Any) -> _Seen:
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
    sides = eagerly(lambda *a: a[1] - a[0] + a[2], low, high, outside)
    return _Seen(sets, BoxOverlap(sides), sides.prod(), sides, units.unit)


@compiled()
def _count_outside(sets: PointSet, low: Array, high: Array) -> Array:
    x = sets.points.reshape(-1, len(low))
    return (sets.mask.ravel() & ((x < low[None]) | (x > high[None])).any(1)).sum(dtype=x.dtype)


@compiled()
def _all_shell_sums(sets: PointSet, overlap: Overlap, edges: Array) -> Array:
    sums = over_batch(lambda x, mask: shell_sums(x, mask, overlap, edges), 2, *sets)
    return sums.reshape(-1, len(edges) - 1)


@compiled("dim")
def _pair_correlation(
    sums: Array, mask: Array, area: Array, edges: Array, room: Array, dim: int
) -> tuple[Array, Array]:
    """G and its standard error, from each set's ``shell_sums``. They are NaN if ``room`` is."""
    sizes = mask.sum(-1).astype(edges.dtype).reshape(-1, 1)
    shells = ball(dim) * jnp.diff(edges**dim) / area
    # The pairs that independent points would have. If sizes vary, that is the mean size squared.
    mean, is_fixed = sizes.mean(), jnp.all(sizes == sizes[:1])
    pairs = mean**2 - jnp.where(is_fixed, mean, sizes.var() / max(len(sizes) - 1, 1))
    each = sums / shells[None] / pairs + 0 * room
    value = each.mean(0)
    influence = each - 2 * value[None] * sizes / mean  # The intensity is estimated too.
    return value, influence.std(0, ddof=1) / len(each) ** 0.5


def coverage(data: Any, points: Any, radii: Any) -> Array:
    """The share of the rows of ``data`` (N, d) within each of ``radii`` of one of ``points``.

    ``points``, a ``PointSet`` or ``(..., k, d)``, give curves of shape ``(..., len(radii))``. Named
    columns are matched by name. Dates are counted in the unit of ``data``, and so are ``radii``
    unless they are durations.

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

    curves = lax.map(curve, points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:]))
    return curves.reshape(*points.shape[:-2], len(radii))
