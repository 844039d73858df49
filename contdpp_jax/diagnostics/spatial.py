"""How points are spread: pair correlation, and coverage of data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.numerics.batching import over_batch
from contdpp_jax.numerics.checks import as_finite, require
from contdpp_jax.numerics.pointset import PointSet, as_point_set
from contdpp_jax.numerics.transforms import compiled


class PairCorrelation(NamedTuple):
    """The ``value`` of g over each shell, at its middle ``radius``, with a ``standard_error``.

    >>> cd.diagnostics.PairCorrelation._fields
    ('radius', 'value', 'standard_error')
    """

    radius: Array
    value: Array
    standard_error: Array


def pair_correlation(points: Any, window: Uniform, edges: Any) -> PairCorrelation:
    """g(r) of a stationary process seen through a box: 1 for Poisson, below 1 for repulsion.

    ``points`` are ``(..., n, d)`` or a ``PointSet``. ``edges`` bound the shells of distance.
    Each pair is weighted by the translation correction, so the box's edges add no bias.
    The standard error is between sets, and is NaN for a single one.

    >>> window = cd.quality.Uniform([0, 0], [1, 1])
    >>> points = window.sample(jax.random.key(0), (200, 50))
    >>> cd.diagnostics.pair_correlation(points, window, [0.0, 0.1, 0.2]).value.round(1)
    Array([1., 1.], dtype=float32)
    """
    if not isinstance(window, Uniform):
        raise ValueError(
            "window must be a cd.quality.Uniform(low, high), the box that was observed."
        )
    edges = as_finite(edges, "edges")
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(
            f"edges must be a vector of two or more distances, got shape {edges.shape}."
        )
    message = "edges must increase from 0 or more, got {}."
    edges = require(edges, lambda v, xp: xp.all(xp.diff(v) > 0) & (v[0] >= 0), message)
    sets = as_point_set(points, window.dim)
    outside = jnp.sum(sets.mask & (window.log_value(sets.points) < 0)).astype(edges.dtype)
    outside = require(outside, lambda v, xp: v == 0, "{} points lie outside the window. Widen it.")
    return _pair_correlation(sets, window, edges + outside)


@compiled()
def _pair_correlation(sets: PointSet, window: Uniform, edges: Array) -> PairCorrelation:
    dim, sides = window.dim, 2 * standardise(window).frame.forward

    def weigh(x: Array, mask: Array) -> Array:
        apart = jnp.abs(x[:, None] - x[None])
        pairs = mask[:, None] & mask[None] & ~jnp.eye(len(x), dtype=bool)
        weights = jnp.where(pairs, 1 / (1 - apart / sides[None, None]).prod(-1), 0)
        return jnp.histogram(jnp.linalg.norm(apart, axis=-1), edges, weights=weights)[0]

    sums = over_batch(weigh, 2, *sets).reshape(-1, len(edges) - 1)
    sizes = sets.mask.sum(-1).astype(edges.dtype).reshape(-1, 1)
    shells = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * jnp.diff(edges**dim) / sides.prod()
    each = sums / shells[None] / sizes.mean() ** 2
    value = each.mean(0)
    influence = each - 2 * value[None] * sizes / sizes.mean()  # The intensity is estimated too.
    error = influence.std(0, ddof=1) / len(each) ** 0.5
    return PairCorrelation((edges[1:] + edges[:-1]) / 2, value, error)


def coverage(data: Any, points: Any, radii: Any) -> Array:
    """The share of the rows of ``data`` (N, d) within each of ``radii`` of one of ``points``.

    ``points``, a ``PointSet`` or ``(..., k, d)``, give curves of shape ``(..., len(radii))``.

    >>> cd.diagnostics.coverage([0.0, 1.0, 2.0, 3.0], [0.0], [0.5, 2.5])
    Array([0.25, 0.75], dtype=float32)
    """
    data = as_finite(data, "data")
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or not data.size:
        raise ValueError(f"data must have shape (N, d) with N at least 1, got {data.shape}.")
    sets = as_point_set(points, data.shape[1])
    return _coverage(data, sets, as_finite(radii, "radii").reshape(-1))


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
