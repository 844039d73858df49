"""All that the likelihood needs of a window, for intensities up to some level. It is cached."""

import abc
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from contdpp_jax.numerics.checks import float_type, round_up
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.numerics.linalg import log_det
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.nodes import Nodes, inverse_of
from contdpp_jax.spatial.places import Places
from contdpp_jax.spatial.radial import Transform
from contdpp_jax.spatial.split import lost_areas
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.site import Site

LEAST_RESOLUTION = 128
"""A resolution is the expected count, at the largest intensity, that a grid serves."""

MOST_RESOLVED = {1: 2048, 2: 2048, 3: 768}
"""For each dimension, the resolution that takes up to about 10,000 nodes."""

_ROOM = {1: 3.0, 2: 4.4, 3: 6.0}  # Frequencies in the band for each point.
_EDGE, _ERROR, _TOLERANCE = 0.9, 0.06, 0.025  # The last is a standard deviation of log_prob.
_REFINEMENTS, _MOST_REFINED = 3, 1024
_PADDING = 64  # The count of nodes is a multiple of this, so that like windows share a compilation.
_AWAY = 1e6  # Where the padding lies.
_TURNS = 64, 1024  # Kernels reach the whole window, or as many short waves as half the nodes.


class Weights(Module):
    """G = ∫ t s sᵀ over the window, for a trend t."""

    @abc.abstractmethod
    def trace(self, kernel: Array) -> Array:
        """Tr G K."""

    @abc.abstractmethod
    def log_void(self, kernel: Array) -> Array:
        """Log det(I - G K): the log chance that the process of K puts no point in the window."""


class EvenWeights(Weights):
    """With no trend G is known beforehand, so one Cholesky factorisation of G⁻¹ - K will do.

    ``inverse`` is scaled to a determinant of about 1, so that no large logarithms cancel.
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
    """G is singular where a trend is zero, so it is neither inverted nor factored."""

    matrix: Array

    def trace(self, kernel: Array) -> Array:
        return (self.matrix * kernel).sum(1).sum()

    def log_void(self, kernel: Array) -> Array:
        sign, value = jnp.linalg.slogdet(
            jnp.eye(len(kernel), dtype=kernel.dtype) - self.matrix @ kernel
        )
        return jnp.where(sign <= 0, -jnp.inf, value)


class Grid(Module):
    """Nodes on a window, with either ``even`` weights or the means to weigh by a trend."""

    area: Array
    transform: Transform
    nodes: Array
    rows: Array  # Of the transform's table, for the distance between each two nodes.
    lost: Array  # From ``lost_areas``.
    even: EvenWeights | None
    cardinal: Array | None

    def weights(self, trend: Array | None) -> Weights:
        """Given the ``trend`` at ``places_of`` it, if this grid is for one."""
        if self.cardinal is None or trend is None:
            return self.even  # type: ignore[return-value]
        return TrendWeights((self.cardinal * trend[:, None]).T @ self.cardinal)


def count_to_resolve(model: Model, region: Region, most: int) -> float:
    """A concrete local model's expected count. One up to ``most`` is raised for a broad spectrum.

    The likelihood's error was measured to be about φ at the band's edge, times ``_ERROR``, times
    the root of the number of points along the window's edge.
    """
    dim, intensity = region.dim, float(model.intensity)
    if not (count := round(intensity * region.area, 2)) <= most:
        return count
    counts = [round_up(count, LEAST_RESOLUTION)]
    for _ in range(_REFINEMENTS):
        counts.append(round_up(counts[-1] + 1, LEAST_RESOLUTION))
    bands = np.array([band_for(region, count) for count in counts], float_type())
    edges = np.asarray(call_unoptimised(_spectrum, True, model, _EDGE * bands, dim=dim))
    errors = _ERROR * edges * (region.perimeter * intensity ** (1 - 1 / dim)) ** 0.5
    is_last = (errors < _TOLERANCE) | (
        np.array([*counts[1:], np.inf]) > min(_MOST_REFINED, MOST_RESOLVED[dim])
    )
    return counts[np.argmax(is_last)]


@compiled("dim")
def _spectrum(model: Model, frequencies: Array, dim: int) -> Array:
    return model._spectrum(frequencies, dim)


def band_for(region: Region, resolution: float) -> float:
    """The highest frequency that is treated exactly."""
    return (_ROOM[region.dim] * resolution / region.area / ball(region.dim)) ** (1 / region.dim)


def grid_of(region: Region, resolution: int, has_trend: bool) -> Grid:
    """In the default precision."""
    return _in_precision(region, resolution, has_trend, float_type())


@functools.lru_cache(4)
def _in_precision(region: Region, resolution: int, has_trend: bool, dtype: Any) -> Grid:
    return on_device(_built(region, resolution, has_trend)[0])


@functools.lru_cache(4)
def places_of(site: Site, resolution: int) -> Places:
    """Where the grid needs a trend's values."""
    return Places(site, site.units.restored(_built(site.region, resolution, True)[1]))


@functools.lru_cache(4)
def _built(region: Region, resolution: int, has_trend: bool) -> tuple[Grid, np.ndarray]:
    dim, band = region.dim, band_for(region, resolution)
    nodes = Nodes.of(region, band)
    count = len(nodes.points)
    spare = -count % _PADDING
    turns = min(band * float(np.linalg.norm(region.sides)), float(np.clip(count / 2, *_TURNS)))
    transform = Transform.of(band, round_up(turns), dim)
    distances = np.pad(cdist(nodes.points, nodes.points), (0, spare), constant_values=_AWAY)
    even: Any = None
    cardinal: Any = None
    if has_trend:
        cardinal = np.pad(np.vstack([*nodes.cardinal()]), ((0, 0), (0, spare)))
    else:
        even = _even(sum(rows.T @ rows for rows in nodes.cardinal()), spare)
    points = np.pad(nodes.points, ((0, spare), (0, 0)), constant_values=_AWAY)
    rows, lost = transform.rows(distances, np), lost_areas(region, np.asarray(transform.radii))
    return Grid(region.area, transform, points, rows, lost, even, cardinal), nodes.places  # type: ignore[arg-type]


def _even(matrix: Any, spare: int) -> EvenWeights:
    inverse, log_det = inverse_of(matrix)
    scales = np.diag(inverse) ** -0.5
    scales *= math.exp((log_det / 2 - np.log(scales).sum()) / len(scales))
    scaled = np.pad(scales[:, None] * inverse * scales, (0, spare))
    scaled += np.diag(np.arange(len(scaled)) >= len(scales))
    return EvenWeights(np.pad(matrix, (0, spare)), scaled, np.pad(scales, (0, spare)), 0.0)  # type: ignore[arg-type]
