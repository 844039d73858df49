"""Pad observed patterns to one of a few sizes, so that they share compiled programs."""

import math

import numpy as np

from contdpp_jax.plumbing.checks import array_module, round_up
from contdpp_jax.plumbing.pointset import PointSet


def compact(sets: PointSet) -> PointSet:
    """Flatten a batch of sets to the shape ``(m, n, d)``.

    Concrete sets have their points moved to the front, and n is rounded up to one of a few sizes.
    Traced sets keep their size, or get one slot if they have none.
    """
    least_slots = 128  # All concrete patterns up to this size share one shape.
    *batch, size, dim = sets.points.shape
    count = math.prod(batch)
    xp = array_module(sets)
    points = sets.points.reshape(count, size, dim)
    mask = sets.mask.reshape(count, size)
    wanted = max(size, 1)
    if xp is np:
        wanted = round_up(int(mask.sum(1).max(initial=0)), least_slots)
        first = np.arange(count)[:, None], np.argsort(~mask, axis=1, kind="stable")[:, :wanted]
        points = points[first]
        mask = mask[first]
    padding = (0, 0), (0, wanted - mask.shape[1])
    return PointSet(xp.pad(points, (*padding, (0, 0))), xp.pad(mask, padding))
