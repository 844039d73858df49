"""Choose how a pattern is scored: on one grid of nodes, or in overlapping blocks.

A *resolution* is the expected number of points, at the largest intensity, that the approximation is
sized for. A *spacing* is intensity^(-1/d).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.limits import MAX_SPATIAL_POINTS
from contdpp_jax.plumbing.checks import as_count, round_up
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.scores.grid import LEAST_RESOLUTION, MOST_RESOLVED, band_for
from contdpp_jax.spatial.scores.tiling import BlockLayout
from contdpp_jax.spatial.stationary.locality import NOT_LOCAL, far_mass, unit_length
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.region import Region

MOST_ON_ONE_GRID = 256
"""A higher resolution is scored in blocks, if the model is local enough."""

# For each dimension, the widths that the overlap of two blocks may have, in spacings.
_OVERLAPS = {1: (4.0, 8.0, 16.0), 2: (2.0, 3.0, 4.0), 3: (2.0, 2.5)}
# An overlap is wide enough if the ``far_mass`` beyond it is below this.
_FAR_MASS = 5e-4


class Method(NamedTuple):
    """The ``resolution`` of a likelihood, and the ``design`` of its blocks: None for one grid."""

    resolution: int
    design: BlockLayout | None = None


def as_resolution(value: Any) -> int | None:
    """Check a user's ``resolution``, which may be None."""
    return None if value is None else as_count(value, "resolution", 1, MAX_SPATIAL_POINTS)


def method_for(
    region: Region, resolution: float, count: float, model: Model | None, is_sharp: bool
) -> Method:
    """Choose the method for patterns of about ``count`` points, at the given ``resolution``.

    A concrete ``model``, in local units, says how wide the overlaps must be. Without one they are
    guessed from ``is_sharp``, which says whether the family's spectral density can drop abruptly.
    ``nan_unless_local`` must check that guess later.
    """
    if not resolution <= MAX_SPATIAL_POINTS * 1.001:
        raise ValueError(
            f"The likelihood would have to resolve {resolution:.0f} points (the largest intensity "
            f"times the area), and the limit is {MAX_SPATIAL_POINTS:,}. Use a part of the window."
        )
    dim = region.dim
    rounded = round_up(resolution, LEAST_RESOLUTION // 4)
    if min(rounded, count) <= MOST_ON_ONE_GRID and rounded <= MOST_RESOLVED[dim]:
        return Method(rounded)
    finest = 4  # The resolution is at most this many times the count that blocks are sized for.
    if model is None:
        count = max(count, resolution / finest)
    count, resolution = min(count, resolution), min(resolution, finest * count)
    spacing = (region.area / _level(count)) ** (1 / dim)
    overlaps = spacing * np.array(_OVERLAPS[dim])
    if model is None:
        is_wide_enough = np.arange(len(overlaps)) >= is_sharp
        is_wide_enough &= not (is_sharp and rounded <= MOST_RESOLVED[dim])
    else:
        distances = overlaps.astype(model.alpha.dtype)
        masses = call_unoptimised(_far_masses, True, model, distances, dim=dim)
        is_wide_enough = np.asarray(masses) < _FAR_MASS
    if is_wide_enough.any():
        level = _level(resolution)
        design = BlockLayout(overlaps[is_wide_enough.argmax()], band_for(region, level))
        return Method(round(level), design)
    return on_one_grid(resolution, dim, NOT_LOCAL)


def on_one_grid(resolution: float, dim: int, refusal: str) -> Method:
    """Fall back on one grid where blocks will not do. If it is too large, raise ``refusal``."""
    if resolution > MOST_RESOLVED[dim]:
        raise ValueError(refusal)
    return Method(round_up(resolution, LEAST_RESOLUTION))


def _level(count: float) -> float:
    """Round a count to one of four steps in each doubling, so that near counts share blocks."""
    return 2 ** (round(4 * math.log2(max(count, 1))) / 4)


@compiled("dim")
def _far_masses(model: Model, distances: Array, dim: int) -> Array:
    return far_mass(model, distances, dim)


@compiled("dim")
def nan_unless_local(model: Model, overlap: Array, dim: int) -> Array:
    """Return 1 if blocks with this ``overlap`` suit a model that may be traced, and else NaN."""
    # A model may be sparser than its blocks were made for, until their overlap is only this share
    # of the least one that it would have been given.
    narrowest = 0.6
    is_narrow = overlap < narrowest * _OVERLAPS[dim][0] * unit_length(model, dim)
    is_wrong = is_narrow | (far_mass(model, overlap, dim) > 4 * _FAR_MASS)
    return jnp.where(is_wrong, jnp.nan, 1).astype(overlap.dtype)
