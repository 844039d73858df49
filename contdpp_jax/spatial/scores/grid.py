"""What the likelihood of a small pattern needs of a window, built once and cached.

A ``Grid`` holds the interpolation nodes from ``nodes.py``, and the matrix G that integrates over
the window between them. It does not depend on the model, and serves every intensity up to its
*resolution*: an expected number of points.
"""

import abc
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from contdpp_jax.numerics.determinants import log_det
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.plumbing.checks import float_type, round_up
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.fields.places import Places
from contdpp_jax.spatial.scores.nodes import Nodes, inverse_of
from contdpp_jax.spatial.stationary.hankel import Transform
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.split import lost_areas
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.site import Site

LEAST_RESOLUTION = 128
"""A resolution is the expected count, at the largest intensity, that a grid serves."""

MOST_RESOLVED = {1: 2048, 2: 2048, 3: 768}
"""For each dimension, the resolution that takes up to about 10,000 nodes."""


class Weights(Module):
    """The matrix G = ∫ t s sᵀ over the window, for a trend t and the cardinal functions s."""

    @abc.abstractmethod
    def trace(self, kernel: Array) -> Array:
        """Return tr(G K), for the matrix K of a kernel between the nodes."""

    @abc.abstractmethod
    def log_void(self, kernel: Array) -> Array:
        """Return log det(I - G K), the log probability that the DPP has no point in the window."""


class EvenWeights(Weights):
    """G with no trend. It is known beforehand, so one Cholesky factorisation of G⁻¹ - K will do.

    ``matrix`` is G. ``inverse`` is G⁻¹ with its rows and columns multiplied by ``scales``. That
    makes its log determinant, ``log_det``, about 0, so that no large logarithms cancel.
    """

    matrix: Array
    inverse: Array
    scales: Array
    log_det: Array

    def trace(self, kernel: Array) -> Array:
        return (self.matrix * kernel).sum(1).sum()

    def log_void(self, kernel: Array) -> Array:
        matrix = self.inverse - self.scales[:, None] * kernel * self.scales[None]
        return log_det(matrix, jnp.ones(len(matrix), bool)).value - self.log_det


class TrendWeights(Weights):
    """G with a trend. It is singular where the trend is zero, so is not inverted or factored."""

    matrix: Array

    def trace(self, kernel: Array) -> Array:
        return (self.matrix * kernel).sum(1).sum()

    def log_void(self, kernel: Array) -> Array:
        identity = jnp.eye(len(kernel), dtype=kernel.dtype)
        sign, value = jnp.linalg.slogdet(identity - self.matrix @ kernel)
        return jnp.where(sign <= 0, -jnp.inf, value)


class Grid(Module):
    """Nodes on a window, with the means to integrate between them, in local units.

    Attributes:
        area: The window's area.
        transform: The Fourier transform for the grid's band of frequencies.
        nodes: ``(nodes, d)`` points, whose padding lies far outside the window.
        rows: ``(nodes, nodes)`` rows of the transform's table, for the distance between each two.
        lost: The weights from ``lost_areas``. The grid of a ``Focus`` has a second row of them,
            for its faint ground.
        even: G, or None if the grid is for a trend.
        cardinal: The ``(locations, nodes)`` result of ``Nodes.cardinal``, or None with no trend.
    """

    area: Array
    transform: Transform
    nodes: Array
    rows: Array
    lost: Array
    even: EvenWeights | None
    cardinal: Array | None

    def weights(self, trend: Array | None) -> Weights:
        """Return G, given any trend's values at the locations from ``places_of``."""
        if self.cardinal is None or trend is None:
            return self.even  # type: ignore[return-value]
        return TrendWeights((self.cardinal * trend[:, None]).T @ self.cardinal)


def count_to_resolve(model: Model, region: Region, most: int) -> float:
    """Return the resolution that a concrete model in local units needs.

    That is its expected count. A count up to ``most`` is rounded up, and is raised further if the
    spectral density φ is broad.
    """
    # The likelihood's error was measured to be about φ at ``edge`` times the band, multiplied by
    # ``error_factor`` and by the root of the number of points along the window's edge.
    edge = 0.9
    error_factor = 0.06
    tolerance = 0.025  # The error that is accepted, as a standard deviation of ``log_prob``.
    # The resolution is raised at most ``refinements`` times, and not past ``most_refined``.
    refinements = 3
    most_refined = 1024
    dim = region.dim
    intensity = float(model.intensity)
    if not (count := round(intensity * region.area, 2)) <= most:
        return count
    counts = [round_up(count, LEAST_RESOLUTION)]
    for _ in range(refinements):
        counts.append(round_up(counts[-1] + 1, LEAST_RESOLUTION))
    bands = np.array([band_for(region, count) for count in counts], float_type())
    at_edge = np.asarray(call_unoptimised(_spectrum, True, model, edge * bands, dim=dim))
    errors = error_factor * at_edge * (region.perimeter * intensity ** (1 - 1 / dim)) ** 0.5
    next_counts = np.array([*counts[1:], np.inf])
    is_last = (errors < tolerance) | (next_counts > min(most_refined, MOST_RESOLVED[dim]))
    return counts[np.argmax(is_last)]


@compiled("dim")
def _spectrum(model: Model, frequencies: Array, dim: int) -> Array:
    return model._spectrum(frequencies, dim)


def band_for(region: Region, resolution: float) -> float:
    """Return the highest frequency that is treated exactly, in cycles per local unit of length."""
    # For each dimension, the number of frequencies in the band for each expected point.
    per_point = {1: 3.0, 2: 4.4, 3: 6.0}
    return (per_point[region.dim] * resolution / region.area / ball(region.dim)) ** (1 / region.dim)


def grid_of(region: Region, resolution: int, has_trend: bool) -> Grid:
    """Return the cached grid for a region, on the device and in the default precision."""
    return _in_precision(region, resolution, has_trend, float_type())


@functools.lru_cache(4)
def _in_precision(region: Region, resolution: int, has_trend: bool, dtype: Any) -> Grid:
    """Put a grid on the device. ``dtype`` serves only as a part of the cache's key."""
    return on_device(_built(region, resolution, has_trend)[0])


@functools.lru_cache(4)
def places_of(site: Site, resolution: int) -> Places:
    """Return the locations at which the grid needs a trend's values."""
    return Places(site, site.units.restored(_built(site.region, resolution, True)[1]))


@functools.lru_cache(4)
def _built(region: Region, resolution: int, has_trend: bool) -> tuple[Grid, np.ndarray]:
    """Build a grid in NumPy, and return it with the local points of its quadrature rule."""
    band = band_for(region, resolution)
    nodes = Nodes.of(region, band)
    grid = grid_on(region, nodes, band, has_trend)
    return replace(grid, lost=lost_areas(region, np.asarray(grid.transform.radii))), nodes.places


def grid_on(region: Region, nodes: Nodes, band: float, has_trend: bool) -> Grid:
    """Build a grid on ``nodes`` in NumPy, all but its ``lost``."""
    # The nodes are padded to a multiple of this, so that similar windows share a compilation.
    multiple = 64
    far_away = 1e6  # The padding lies here, where every kernel is zero.
    # The tables reach across the whole window, or else as many of the band's shortest wavelengths
    # as half the number of nodes, clipped to this range.
    period_range = 64, 1024
    dim = region.dim
    count = len(nodes.points)
    spare = -count % multiple
    across_window = band * float(np.linalg.norm(region.sides))
    periods = min(across_window, float(np.clip(count / 2, *period_range)))
    transform = Transform.of(band, round_up(periods), dim)
    distances = np.pad(cdist(nodes.points, nodes.points), (0, spare), constant_values=far_away)
    even: Any = None
    cardinal: Any = None
    if has_trend:
        cardinal = np.pad(np.vstack([*nodes.cardinal()]), ((0, 0), (0, spare)))
    else:
        even = _even(sum(rows.T @ rows for rows in nodes.cardinal()), spare)
    points = np.pad(nodes.points, ((0, spare), (0, 0)), constant_values=far_away)
    rows = transform.rows(distances, np)
    return Grid(region.area, transform, points, rows, None, even, cardinal)  # type: ignore[arg-type]


def _even(matrix: Any, spare: int) -> EvenWeights:
    """Invert and scale the matrix G, and pad it with ``spare`` rows and columns."""
    inverse, log_det = inverse_of(matrix)
    scales = np.diag(inverse) ** -0.5
    scales *= math.exp((log_det / 2 - np.log(scales).sum()) / len(scales))
    scaled = np.pad(scales[:, None] * inverse * scales, (0, spare))
    scaled += np.diag(np.arange(len(scaled)) >= len(scales))
    return EvenWeights(np.pad(matrix, (0, spare)), scaled, np.pad(scales, (0, spare)), 0.0)  # type: ignore[arg-type]
