"""Plane regions by the even-odd rule. A region's edges are two ``(m, 2)`` arrays of ends."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def edges_of(rings: Sequence[Any], xp: Any = jnp) -> tuple[Array, Array]:
    """The starts and the ends of all edges."""
    return xp.concatenate(rings), xp.concatenate([xp.roll(ring, -1, 0) for ring in rings])


def cross(a: Any, b: Any) -> Any:
    """Twice the signed area of the triangle (0, a, b), over the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def contains(starts: Array, ends: Array, x: Array) -> Array:
    """Whether each of ``(n, 2)`` points is inside or on an edge."""
    a, b = starts[None] - x[:, None], ends[None] - x[:, None]
    turn, rising = cross(a, b), b[..., 1] > 0
    crossed = ((a[..., 1] > 0) != rising) & ((turn > 0) == rising)  # By a ray toward +x.
    touched = (turn == 0) & ((a * b).sum(-1) <= 0)
    return (crossed.sum(1, dtype=jnp.int32) % 2 == 1) | touched.any(1)


def area(starts: Any, ends: Any, xp: Any) -> Any:
    """By slabs, within each of which the region's width is linear in y.

    With ``xp`` NumPy, slabs also end where edges cross. JAX cannot size those, and gives NaN.
    """
    origin = starts[:1]
    starts, ends = starts - origin, ends - origin
    along, apart = ends - starts, starts[None] - starts[:, None]
    turn = cross(along[:, None], along[None])
    divisor = xp.where(turn == 0, 1, turn)
    s, t = cross(apart, along[None]) / divisor, cross(apart, along[:, None]) / divisor
    inner = 0.5 - 64 * np.finfo(starts.dtype).eps  # Neighbours meet at their ends.
    crossing = (turn != 0) & (xp.abs(s - 0.5) < inner) & (xp.abs(t - 0.5) < inner)
    levels = starts[:, 1]
    if xp is np:
        levels = np.append(levels, (starts[:, 1:] + s * along[:, 1:])[crossing])
    levels = xp.sort(levels)
    y = ((levels[1:] + levels[:-1]) / 2)[:, None]
    met = (starts[None, :, 1] > y) != (ends[None, :, 1] > y)
    slopes = along[:, 0] / xp.where(along[:, 1] == 0, 1, along[:, 1])
    x = starts[None, :, 0] + (y - starts[None, :, 1]) * slopes[None]
    x = xp.sort(xp.where(met, x, starts[:, 0].max()), axis=1)  # An even number are met.
    pairs = len(starts) // 2 * 2
    total = ((x[:, 1:pairs:2] - x[:, :pairs:2]).sum(1) * xp.diff(levels)).sum()
    return total if xp is np else xp.where(crossing.any(), xp.nan, total)
