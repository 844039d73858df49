"""Observed patterns in a window's local coordinates, padded to a few shapes."""

import math

import jax.numpy as jnp
import numpy as np

from contdpp_jax.numerics.checks import is_traced, round_up
from contdpp_jax.numerics.pointset import PointSet

_LEAST_POINTS = 128


def compact(sets: PointSet) -> PointSet:
    """``(m, n, d)`` sets. If they are concrete, n is one of a few sizes."""
    *batch, size, dim = sets.points.shape
    count, xp = math.prod(batch), jnp if is_traced(sets) else np
    points, mask = sets.points.reshape(count, size, dim), sets.mask.reshape(count, size)
    wanted = max(size, 1)
    if xp is np:
        wanted = round_up(int(mask.sum(1).max(initial=0)), _LEAST_POINTS)
        first = np.arange(count)[:, None], np.argsort(~mask, axis=1, kind="stable")[:, :wanted]
        points, mask = points[first], mask[first]
    spare = (0, 0), (0, wanted - mask.shape[1])
    return PointSet(xp.pad(points, (*spare, (0, 0))), xp.pad(mask, spare))
