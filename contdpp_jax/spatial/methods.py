"""Choosing how a pattern is scored: on one grid of nodes, or in overlapping blocks."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.limits import MAX_SPATIAL_POINTS
from contdpp_jax.numerics.checks import as_count, round_up
from contdpp_jax.numerics.transforms import call_unoptimised, compiled
from contdpp_jax.spatial.grid import LEAST_RESOLUTION, MOST_RESOLVED, band_for
from contdpp_jax.spatial.locality import NOT_LOCAL, far_mass, unit_length
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.tiling import BlockLayout
from contdpp_jax.windows.region import Region

MOST_ON_ONE_GRID = 256
"""A higher resolution is scored in blocks, if the model is local enough."""

_OVERLAPS = {1: (4.0, 8.0, 16.0), 2: (2.0, 3.0, 4.0), 3: (2.0, 2.5)}  # In spacings.
_FAR_MASS = 5e-4  # The most ``far_mass`` that an overlap may leave out.
_FINEST = 4  # The most by which a resolution may exceed the count that the blocks are sized for.
_NARROWEST = 0.6  # Of the least overlap, for a model that is sparser than its blocks were made for.


class Method(NamedTuple):
    """One grid if there is no ``design``. ``resolution`` is the count that either resolves."""

    resolution: int
    design: BlockLayout | None = None


def as_resolution(value: Any) -> int | None:
    """A user's choice, if there is one."""
    return None if value is None else as_count(value, "resolution", 1, MAX_SPATIAL_POINTS)


def method_for(
    region: Region, resolution: float, count: float, model: Model | None, is_sharp: bool
) -> Method:
    """For intensities between ``count`` and ``resolution`` points over the area.

    A concrete local ``model`` says how wide the overlaps must be. Without one, it is a guess from
    whether the family's spectrum can be sharp, which ``nan_unless_local`` must check later.
    """
    if not resolution <= MAX_SPATIAL_POINTS * 1.001:
        raise ValueError(
            f"The likelihood would have to resolve {resolution:.0f} points (the largest intensity "
            f"times the area), and the limit is {MAX_SPATIAL_POINTS:,}. Use a part of the window."
        )
    dim, rounded = region.dim, round_up(resolution, LEAST_RESOLUTION // 4)
    if min(rounded, count) <= MOST_ON_ONE_GRID and rounded <= MOST_RESOLVED[dim]:
        return Method(rounded)
    if model is None:
        count = max(count, resolution / _FINEST)
    count, resolution = min(count, resolution), min(resolution, _FINEST * count)
    spacing = (region.area / _level(count)) ** (1 / dim)
    overlaps = spacing * np.array(_OVERLAPS[dim])
    if model is None:
        is_wide = np.arange(len(overlaps)) >= is_sharp
        is_wide &= not (is_sharp and rounded <= MOST_RESOLVED[dim])
    else:
        distances = overlaps.astype(model.alpha.dtype)
        is_wide = (
            np.asarray(call_unoptimised(_far_masses, True, model, distances, dim=dim)) < _FAR_MASS
        )
    if is_wide.any():
        level = _level(resolution)
        return Method(
            round(level), BlockLayout(overlaps[is_wide.argmax()], band_for(region, level))
        )
    return on_one_grid(resolution, dim, NOT_LOCAL)


def on_one_grid(resolution: float, dim: int, refusal: str) -> Method:
    """The method for a pattern that blocks cannot take, or else the error ``refusal``."""
    if resolution > MOST_RESOLVED[dim]:
        raise ValueError(refusal)
    return Method(round_up(resolution, LEAST_RESOLUTION))


def _level(count: float) -> float:
    """One of four steps in each doubling, so that near counts share their blocks."""
    return 2 ** (round(4 * math.log2(max(count, 1))) / 4)


@compiled("dim")
def _far_masses(model: Model, distances: Array, dim: int) -> Array:
    return far_mass(model, distances, dim)


@compiled("dim")
def nan_unless_local(model: Model, overlap: Array, dim: int) -> Array:
    """1 if blocks with this ``overlap`` suit a traced local model, and else NaN."""
    is_narrow = overlap < _NARROWEST * _OVERLAPS[dim][0] * unit_length(model, dim)
    is_wrong = is_narrow | (far_mass(model, overlap, dim) > 4 * _FAR_MASS)
    return jnp.where(is_wrong, jnp.nan, 1).astype(overlap.dtype)
