"""Split a model's spectral density φ into a strong part and a weak rest, and tabulate both.

The *resolved* part φ₀ lies within a band of low frequencies, and has the kernel K₀. It is treated
exactly, with the window's edge, in a basis of functions. The *rest* is weak, and is treated as if
the window had no edge. With L = K (I - K)⁻¹:

    log det(I - K) ≈ log det(I - K₀) + area · ∫ log(1 - φ) - log(1 - φ₀) dξ
    L ≈ K + K₀ (I - K₀)⁻¹ K₀ + the transform of φ² / (1 - φ) - φ₀² / (1 - φ₀)

That misses the rest's edge effect, so its mean over patterns is added. By Kac's formula the mean is
-½ ∫ (H² - H₀²)(v) · (the area that a shift by v loses) dv, where H is the transform of log(1 - φ).
The error that remains varies from pattern to pattern, in proportion to φ at the edge of the band.

Log det(I - K) is the log of the *void* probability: the chance that the window has no point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.isotropic import ball, cubic
from contdpp_jax.spatial.stationary.hankel import Transform, cut_off, panels
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.region import Region

FLAT = 0.9
"""φ₀ is φ up to this share of the band, and then falls as a cosine."""

FAINT = 1 / 8
"""Where a trend is below this share of its peak, all of φ may be treated as the rest."""

# The rest is computed at these four values of a trend, and interpolated between them.
_LEVELS = (1 + np.polynomial.chebyshev.chebpts1(4)) / 2


class Shares(NamedTuple):
    """A trend's ``values`` as shares of its peak, with quadrature ``weights`` that sum to 1."""

    values: Array
    weights: Array

    def mean(self) -> Array:
        """Return the trend's mean over the window."""
        return (self.values * self.weights).sum()


class Split(NamedTuple):
    """A model's resolved part and rest, as tables over the distances of ``transform``.

    Attributes:
        transform: The transform that made the tables, which finds the row for a distance.
        intensity: The model's intensity, which with a trend is the largest one.
        whole: K in the first column, and then the rest of L at each level of the trend. All are
            divided by the intensity.
        resolved: K₀, divided by the intensity.
        void: The rest's terms of log det(I - K) beyond the first order, plus the first-order term
            -tr K of the whole kernel. It is per unit area.
        edge: H² - H₀², for Kac's formula.
        mean: The intensity, averaged over the window.
    """

    transform: Transform
    intensity: Array
    whole: Array
    resolved: Array
    void: Array
    edge: Array
    mean: Array

    @staticmethod
    def of(
        model: Model, transform: Transform, trend: Shares | None, dim: int, is_faint: bool = False
    ) -> "Split":
        """Tabulate a model at its largest intensity. ``void`` is NaN if the rest is not weak.

        If the model ``is_faint``, nothing is resolved.
        """
        # If φ reaches this where φ₀ begins to fall, the rest is not weak: the band is too narrow.
        strongest = 0.8
        nearly_one = 0.999  # This cap on φ keeps log(1 - φ) finite on the existence limit.
        intensity = model.intensity
        frequencies, volumes, kept = panels(model, transform.edges, dim)
        fall = jnp.clip((frequencies / transform.band - FLAT) / (1 - FLAT), float(is_faint), 1)
        spectrum = model._spectrum(frequencies, dim)
        resolved = spectrum * (1 + jnp.cos(math.pi * fall)) / 2

        # The rest of L and of the void term, at each level of the trend.
        levels = jnp.asarray([1.0] if trend is None else _LEVELS, volumes.dtype)[None, None]
        both = jnp.where(fall[None] > 0, jnp.stack([spectrum, resolved]), 0)[..., None]
        thinned = both * levels[None]
        rest = jnp.subtract(*(both**2 / (1 - thinned)))
        void = jnp.subtract(*(jnp.log1p(-thinned) + thinned)) / levels**2

        # H and H₀ for the edge effect, at the trend's root mean square.
        t, weights = [jnp.ones(1, volumes.dtype)] * 2 if trend is None else trend
        typical = jnp.sqrt((weights * t * t).sum())
        thinned = jnp.minimum(typical * jnp.stack([spectrum, resolved], -1), nearly_one)
        beyond_first = -jnp.log1p(-thinned) - thinned
        masses = jnp.concatenate([resolved[..., None], rest, beyond_first], -1)
        tables = transform(volumes[..., None] * masses / intensity, kept)
        correlation = model._correlation(transform.radii, dim)
        logs = typical * jnp.stack([correlation, tables[:, 0]], 1) + tables[:, -2:]
        tables = tables[:, :-2]

        mean = intensity * (weights * t).sum()
        level_weights = (weights * t * t) @ _at_levels(t, levels.size)
        void = level_weights @ (volumes[..., None] * void).sum((0, 1))
        is_weak = model._spectrum(FLAT * transform.band, dim) < strongest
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
        """Return K₀ at ``distances``, divided by the intensity."""
        return cubic(self.resolved, self.transform.rows(distances))

    def among(self, x: Array, t: Array) -> tuple[Array, Array]:
        """Return the ``(n, n)`` matrices of K and of the rest of L, divided by the intensity.

        They are between the ``(n, d)`` points ``x``, at which the trend is ``t``.
        """
        parts = cubic(self.whole, self.transform.rows(distances(x, x)))
        pairs = (t[:, None] + t[None]) / 2
        rest = pairs * (_at_levels(pairs, parts.shape[-1] - 1) * parts[..., 1:]).sum(-1)
        return jnp.where(jnp.eye(len(x), dtype=bool), 1, parts[..., 0]), rest

    def plain_terms(self, count: Array, area: Array, lost: Array) -> Array:
        """Return the terms of the log density that depend on a pattern only by its ``count``.

        ``lost`` holds the weights from ``lost_areas``.
        """
        edge = self.edge @ lost
        per_point = jnp.log(self.intensity) - edge / (self.mean * area)
        return count * per_point + (area * self.void + edge / 2)


def distances(x: Array, y: Array) -> Array:
    """Return the distance from each row of ``x`` to each of ``y``, with a finite gradient at 0."""
    squares = fold_last(jnp.add, (x[:, None] - y[None]) ** 2)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _at_levels(t: Array, count: int) -> Array:
    """Return Lagrange weights, on a new last axis, to interpolate ``count`` levels to ``t``."""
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
    region: Region,
    radii: np.ndarray,
    together: Callable[[np.ndarray], np.ndarray] | None = None,
    thinned: tuple[Callable[[np.ndarray], np.ndarray], float] | None = None,
) -> np.ndarray:
    """Return weights w for which f(radii) @ w is ∫ f(|v|) · (the area that a shift by v loses) dv.

    If the region is scored in parts, ``together`` gives the share of the pairs at each of
    ``(..., d)`` shifts that lie in one part. The other pairs count as lost too. To count a
    trend's edges as well, ``thinned`` holds its form of ``Region.kept``, and the shortest shift
    that matters.
    """
    # The lost area is measured at this many distances, in this many directions.
    num_probes = 24
    num_rays = 12
    dim = region.dim
    fractions = (np.arange(num_rays) + 0.5) / num_rays
    heights = fractions if dim == 3 else 0 * fractions
    angles = np.pi * (fractions if dim == 2 else np.arange(num_rays) * (3 - 5**0.5) * (dim == 3))
    flat = np.sqrt(1 - heights**2)
    rays = np.stack([flat * np.cos(angles), flat * np.sin(angles), heights], 1)[:, :dim]
    kept_by, shortest = thinned or (region.kept, region.area / region.perimeter / 16)
    probes = np.geomspace(shortest, 2, num_probes)
    shifts = (probes[:, None, None] * rays).reshape(-1, dim)
    kept = kept_by(shifts).reshape(num_probes, -1).mean(1)
    kept = np.interp(radii, np.append(0, probes), np.append(1, kept))
    if together is not None:
        kept *= together(radii[:, None, None] * rays).mean(1)
    return region.area * (1 - kept) * dim * ball(dim) * radii ** (dim - 1) * np.gradient(radii)
