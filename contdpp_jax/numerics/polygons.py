"""Regions of the plane that are bounded by polygons.

A point is inside if a ray from it crosses the boundary an odd number of times, which is the
even-odd rule. A region's m edges are given as two ``(m, 2)`` arrays, ``starts`` and ``ends``.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def edges_of(rings: Sequence[Any], xp: Any = jnp) -> tuple[Array, Array]:
    """Return the starts and the ends of all edges, from a list of closed rings of vertices."""
    return xp.concatenate(rings), xp.concatenate([xp.roll(ring, -1, 0) for ring in rings])


def cross(a: Any, b: Any) -> Any:
    """Twice the signed area of the triangle (0, a, b), over the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def contains(starts: Array, ends: Array, x: Array) -> Array:
    """Whether each of ``(n, 2)`` points is inside or on an edge."""
    a = starts[None] - x[:, None]
    b = ends[None] - x[:, None]
    orientation = cross(a, b)
    rising = b[..., 1] > 0
    # These are the edges that a ray from the point toward +x crosses.
    crossed = ((a[..., 1] > 0) != rising) & ((orientation > 0) == rising)
    touched = (orientation == 0) & ((a * b).sum(-1) <= 0)
    return (crossed.sum(1, dtype=jnp.int32) % 2 == 1) | touched.any(1)


def area(starts: Any, ends: Any, xp: Any) -> Any:
    """Return the region's area, as a sum over horizontal slabs in which its width is linear in y.

    Slabs end at the vertices. If the array module ``xp`` is NumPy, they also end where edges cross.
    JAX cannot size an array of those crossings, so it gives NaN if there are any.
    """
    origin = starts[:1]
    starts = starts - origin
    ends = ends - origin
    along = ends - starts
    apart = starts[None] - starts[:, None]
    orientation = cross(along[:, None], along[None])
    divisor = xp.where(orientation == 0, 1, orientation)
    # The lines of edges i and j meet at a fraction s[i, j] along i, and t[i, j] along j.
    s = cross(apart, along[None]) / divisor
    t = cross(apart, along[:, None]) / divisor
    inner = 0.5 - 64 * np.finfo(starts.dtype).eps  # Edges that meet at their ends do not cross.
    crossing = (orientation != 0) & (xp.abs(s - 0.5) < inner) & (xp.abs(t - 0.5) < inner)
    levels = starts[:, 1]
    if xp is np:
        levels = np.append(levels, (starts[:, 1:] + s * along[:, 1:])[crossing])
    levels = xp.sort(levels)
    # The width of each slab is measured at its middle, whose line meets an even number of edges.
    y = ((levels[1:] + levels[:-1]) / 2)[:, None]
    met = (starts[None, :, 1] > y) != (ends[None, :, 1] > y)
    slopes = along[:, 0] / xp.where(along[:, 1] == 0, 1, along[:, 1])
    x = starts[None, :, 0] + (y - starts[None, :, 1]) * slopes[None]
    x = xp.sort(xp.where(met, x, starts[:, 0].max()), axis=1)
    pairs = len(starts) // 2 * 2
    total = ((x[:, 1:pairs:2] - x[:, :pairs:2]).sum(1) * xp.diff(levels)).sum()
    return total if xp is np else xp.where(crossing.any(), xp.nan, total)
