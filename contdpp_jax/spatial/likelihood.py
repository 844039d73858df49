"""The density of a pattern on a window: det(I - K) det L_X, with L = K (I - K)⁻¹.

The spectral density φ is split. Its part φ₀ within the grid's band is treated on the nodes, edge
and all. The rest is weak, and is treated as if the window had no edge:

    log det(I - K) ≈ log det(I - K₀) + area · ∫ log(1 - φ) - log(1 - φ₀) dξ
    L ≈ K + K₀ (I - K₀)⁻¹ K₀ + the transform of φ² / (1 - φ) - φ₀² / (1 - φ₀)

That misses the rest's edge effect. Its mean over patterns is known from Kac's formula, as
-½ ∫ (H² - H₀²)(v) · (the area that a move by v loses) dv with H the transform of log(1 - φ), and is
added. What remains varies from pattern to pattern, in proportion to φ at the edge of the band.

Near the existence limit I - K₀ is singular, though the density is not. So the points are
eliminated first, which leaves the chance that the process given them has no other point.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from contdpp_jax.numerics.isotropic import cubic
from contdpp_jax.numerics.linalg import fold_last, has_repeat, pad_identity
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.spatial.grid import Grid, Weights
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.radial import ended, panels

_FLAT = 0.9  # φ₀ is φ up to this share of the band, and then falls as a cosine.
_STRONGEST = 0.8  # If φ is above this there, the rest is not weak: the grid is too coarse.
_NEARLY_ONE = 0.999
_LEVELS = (1 + np.polynomial.chebyshev.chebpts1(4)) / 2  # Of a trend, at which the rest is found.


class Trend(NamedTuple):
    """A trend that peaks at about 1: at the sets' points, the grid's places and a survey's."""

    points: Array
    places: Array
    survey: Array


class _Kernels(NamedTuple):
    """What all patterns share. Tables are over distance, and divided by the intensity."""

    log_intensity: Array
    whole: Array  # K, and the rest of L at each level of the trend.
    resolved: Array  # K₀
    between: Array  # K₀ between the nodes, not divided.
    weights: Weights
    constant: Array  # The terms of the log density that no point enters.
    per_point: Array


def log_densities(model: Model, grid: Grid, sets: PointSet, trend: Trend | None) -> Array:
    """Of ``(m, n, d)`` sets, for a local model whose intensity is the largest one."""
    kernels = _kernels(model, grid, trend)

    def score(item: tuple[PointSet, Array | None]) -> Array:
        return _log_density(kernels, grid, *item[0], item[1])

    items = sets, None if trend is None else trend.points
    if len(sets.mask) == 1:
        return score(jax.tree.map(lambda a: a[0], items))[None]
    return lax.map(jax.checkpoint(score), items)


def _kernels(model: Model, grid: Grid, trend: Trend | None) -> _Kernels:
    dim, transform, intensity = grid.nodes.shape[1], grid.transform, model.intensity
    frequencies, volumes, left = panels(model, transform.edges, dim)
    fall = jnp.clip((frequencies / transform.band - _FLAT) / (1 - _FLAT), 0, 1)
    spectrum = model._spectrum(frequencies, dim)
    resolved = spectrum * (1 + jnp.cos(math.pi * fall)) / 2

    levels = jnp.asarray([1.0] if trend is None else _LEVELS, volumes.dtype)[None, None]
    both = jnp.where(fall[None] > 0, jnp.stack([spectrum, resolved]), 0)[..., None]
    thinned = both * levels[None]
    rest = jnp.subtract(*(both**2 / (1 - thinned)))
    void = jnp.subtract(*(jnp.log1p(-thinned) + thinned)) / levels**2
    t = jnp.ones(1, volumes.dtype) if trend is None else trend.survey
    typical = jnp.sqrt((t * t).mean())
    thinned = jnp.minimum(typical * jnp.stack([spectrum, resolved], -1), _NEARLY_ONE)
    beyond_first = -jnp.log1p(-thinned) - thinned
    masses = jnp.concatenate([resolved[..., None], rest, beyond_first], -1)
    tables = transform(volumes[..., None] * masses / intensity, left)
    correlation = model._correlation(transform.radii, dim)
    logs = typical * jnp.stack([correlation, tables[:, 0]], 1) + tables[:, -2:]
    tables = tables[:, :-2]

    between = intensity * cubic(ended(tables[:, 0]), grid.rows)
    weights = grid.weights(None if trend is None else trend.places)
    rest_void = (
        (t * t) @ _at_levels(t, levels.size) @ (volumes[..., None] * void).sum((0, 1)) / len(t)
    )
    expected = intensity * grid.area * t.mean()
    edge = intensity**2 * ((logs[:, 0] ** 2 - logs[:, 1] ** 2) @ grid.lost)
    constant = weights.trace(between) - expected + grid.area * rest_void + edge / 2
    is_resolved = model._spectrum(_FLAT * transform.band, dim) < _STRONGEST
    return _Kernels(
        jnp.log(intensity),
        ended(tables.at[:, 0].set(correlation)),
        ended(tables[:, 0]),
        between,
        weights,
        constant * jnp.where(is_resolved, 1, jnp.nan).astype(constant.dtype),
        -edge / expected,
    )


def _log_density(
    kernels: _Kernels, grid: Grid, x: Array, mask: Array, trend: Array | None
) -> Array:
    """Of the masked rows of ``x``, with ``trend`` there. Singular in rounding, it is -inf."""
    eye = jnp.eye(len(x), dtype=bool)
    parts = cubic(kernels.whole, grid.transform.rows(_distances(x, x)))
    t = jnp.ones(len(x), x.dtype) if trend is None else jnp.where(mask, trend, 1)
    pairs = (t[:, None] + t[None]) / 2
    rest = pairs * (_at_levels(pairs, parts.shape[-1] - 1) * parts[..., 1:]).sum(-1)
    matrix = pad_identity(jnp.where(eye, 1, parts[..., 0]) + rest, mask)
    # A first factorisation finds a singular matrix, whose NaN would spoil a batch's gradient.
    is_regular = (jnp.diag(jnp.linalg.cholesky(lax.stop_gradient(matrix))) > 0).all()
    is_regular &= ~has_repeat(x, mask) & (t > 0).all()
    mask &= is_regular
    root = jnp.linalg.cholesky(pad_identity(matrix, mask))

    across = cubic(kernels.resolved, grid.transform.rows(_distances(x, grid.nodes)))
    across = solve_triangular(root, jnp.where(mask[:, None], across, 0), lower=True)
    given = kernels.between - jnp.exp(kernels.log_intensity) * (across.T @ across)
    value = (
        mask.sum(dtype=x.dtype) * (kernels.log_intensity + kernels.per_point)
        + jnp.log(jnp.where(mask, t, 1) * jnp.diag(root) ** 2).sum()
        + (kernels.weights.log_void(given) + kernels.constant)
    )
    is_broken = jnp.isnan(x).any() | jnp.isnan(kernels.constant) | ~(t >= 0).all()
    return jnp.where(is_broken, jnp.nan, jnp.where(is_regular, value, -jnp.inf))


def _distances(x: Array, y: Array) -> Array:
    squares = fold_last(jnp.add, (x[:, None] - y[None]) ** 2)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _at_levels(t: Array, count: int) -> Array:
    """Lagrange's weights, on a new last axis, that interpolate from ``count`` levels to ``t``."""
    if count == 1:
        return jnp.ones_like(t)[..., None]
    others = [np.delete(_LEVELS, i).tolist() for i in range(count)]
    return jnp.stack(
        [
            math.prod((t - other) / (level - other) for other in rest)  # type: ignore[misc]
            for level, rest in zip(_LEVELS.tolist(), others, strict=True)
        ],
        axis=-1,
    )
