"""A model's spectral density φ, split at a band of frequencies.

The part φ₀ within the band is treated exactly, edge and all, by a basis of functions. The rest is
weak, and is treated as if the window had no edge. With L = K (I - K)⁻¹:

    log det(I - K) ≈ log det(I - K₀) + area · ∫ log(1 - φ) - log(1 - φ₀) dξ
    L ≈ K + K₀ (I - K₀)⁻¹ K₀ + the transform of φ² / (1 - φ) - φ₀² / (1 - φ₀)

That misses the rest's edge effect. Its mean over patterns is known from Kac's formula, as
-½ ∫ (H² - H₀²)(v) · (the area that a move by v loses) dv with H the transform of log(1 - φ), and is
added. What remains varies from pattern to pattern, in proportion to φ at the edge of the band.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.isotropic import ball, cubic
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.radial import Transform, cut_off, panels
from contdpp_jax.windows.region import Region

FLAT = 0.9
"""φ₀ is φ up to this share of the band, and then falls as a cosine."""

_STRONGEST = 0.8  # If φ is above this there, the rest is not weak: the band is too narrow.
_NEARLY_ONE = 0.999
_PROBES, _RAYS = 24, 12  # Distances and directions at which the window's edge is measured.
_LEVELS = (1 + np.polynomial.chebyshev.chebpts1(4)) / 2  # Of a trend, at which the rest is found.


class Shares(NamedTuple):
    """A trend that peaks at about 1, at places whose ``weights`` sum to 1."""

    values: Array
    weights: Array

    @staticmethod
    def even(values: Array) -> "Shares":
        """At evenly spread places."""
        return Shares(values, jnp.full_like(values, 1 / len(values)))


class Split(NamedTuple):
    """Tables over the distances of ``transform``, divided by the intensity."""

    transform: Transform
    intensity: Array
    whole: Array  # K, and then the rest of L at each level of the trend.
    resolved: Array  # K₀
    void: Array  # The rest of log det(I - K) for each unit of area, less the whole first order.
    edge: Array  # H² - H₀², which is not divided.
    mean: Array  # The intensity, averaged over the window.

    @staticmethod
    def of(model: Model, transform: Transform, trend: Shares | None, dim: int) -> "Split":
        """For a model whose intensity is the largest one. ``void`` is NaN if the rest is strong."""
        intensity = model.intensity
        frequencies, volumes, left = panels(model, transform.edges, dim)
        fall = jnp.clip((frequencies / transform.band - FLAT) / (1 - FLAT), 0, 1)
        spectrum = model._spectrum(frequencies, dim)
        resolved = spectrum * (1 + jnp.cos(math.pi * fall)) / 2

        levels = jnp.asarray([1.0] if trend is None else _LEVELS, volumes.dtype)[None, None]
        both = jnp.where(fall[None] > 0, jnp.stack([spectrum, resolved]), 0)[..., None]
        thinned = both * levels[None]
        rest = jnp.subtract(*(both**2 / (1 - thinned)))
        void = jnp.subtract(*(jnp.log1p(-thinned) + thinned)) / levels**2
        t, weights = Shares.even(jnp.ones(1, volumes.dtype)) if trend is None else trend
        typical = jnp.sqrt((weights * t * t).sum())
        thinned = jnp.minimum(typical * jnp.stack([spectrum, resolved], -1), _NEARLY_ONE)
        beyond_first = -jnp.log1p(-thinned) - thinned
        masses = jnp.concatenate([resolved[..., None], rest, beyond_first], -1)
        tables = transform(volumes[..., None] * masses / intensity, left)
        correlation = model._correlation(transform.radii, dim)
        logs = typical * jnp.stack([correlation, tables[:, 0]], 1) + tables[:, -2:]
        tables = tables[:, :-2]

        mean = intensity * (weights * t).sum()
        void = (
            (weights * t * t) @ _at_levels(t, levels.size) @ (volumes[..., None] * void).sum((0, 1))
        )
        is_weak = model._spectrum(FLAT * transform.band, dim) < _STRONGEST
        return Split(
            transform,
            intensity,
            cut_off(tables.at[:, 0].set(correlation)),
            cut_off(tables[:, 0]),
            (void - mean) * jnp.where(is_weak, 1, jnp.nan).astype(mean.dtype),
            intensity**2 * (logs[:, 0] ** 2 - logs[:, 1] ** 2),
            mean,
        )

    def resolved_at(self, distances: Array) -> Array:
        """K₀, over the intensity."""
        return cubic(self.resolved, self.transform.rows(distances))

    def among(self, x: Array, t: Array) -> tuple[Array, Array]:
        """K and the rest of L between ``(n, d)`` points, at which the trend is ``t``."""
        parts = cubic(self.whole, self.transform.rows(distances(x, x)))
        pairs = (t[:, None] + t[None]) / 2
        rest = pairs * (_at_levels(pairs, parts.shape[-1] - 1) * parts[..., 1:]).sum(-1)
        return jnp.where(jnp.eye(len(x), dtype=bool), 1, parts[..., 0]), rest

    def plain_terms(self, count: Array, area: Array, lost: Array) -> Array:
        """Those of the log density that know only the ``count`` of points. See ``lost_areas``."""
        edge = self.edge @ lost
        per_point = jnp.log(self.intensity) - edge / (self.mean * area)
        return count * per_point + (area * self.void + edge / 2)


def distances(x: Array, y: Array) -> Array:
    """Between all rows, with a finite gradient at zero."""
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


def lost_areas(
    region: Region, radii: np.ndarray, together: Callable[[np.ndarray], np.ndarray] | None = None
) -> np.ndarray:
    """Weights w for which f(``radii``) @ w is ∫ f(|v|) · (the area that a move by v loses) dv.

    If the region is scored in parts, ``together`` gives the share of the pairs at each of
    ``(..., d)`` moves that lie in one part. The others are lost too.
    """
    dim, turns = region.dim, (np.arange(_RAYS) + 0.5) / _RAYS
    heights = turns if dim == 3 else 0 * turns
    angles = np.pi * (turns if dim == 2 else np.arange(_RAYS) * (3 - 5**0.5) * (dim == 3))
    flat = np.sqrt(1 - heights**2)
    rays = np.stack([flat * np.cos(angles), flat * np.sin(angles), heights], 1)[:, :dim]
    probes = np.geomspace(region.area / region.perimeter / 16, 2, _PROBES)
    kept = region.kept((probes[:, None, None] * rays).reshape(-1, dim)).reshape(_PROBES, -1).mean(1)
    kept = np.interp(radii, np.append(0, probes), np.append(1, kept))
    if together is not None:
        kept *= together(radii[:, None, None] * rays).mean(1)
    return region.area * (1 - kept) * dim * ball(dim) * radii ** (dim - 1) * np.gradient(radii)
