"""Observed point patterns: read, moved near the origin, checked, and padded to a few shapes.

Padding lets similar data sets share a compilation. Moving the origin keeps the digits of map
coordinates and timestamps, which float32 would lose.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, as_kernel, snapshot
from contdpp_jax.kernels.qualities.base import Quality, header_of
from contdpp_jax.kernels.support import box_of, is_movable, translated
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.plumbing.checks import (
    array_module,
    as_data,
    as_float,
    concrete,
    is_traced,
    round_up,
)
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.runtime_checks import is_inside_checked, with_runtime_check
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.plumbing.units import Units, onto_box
from contdpp_jax.reading.points import as_patterns, read_patterns


class Patterns(NamedTuple):
    """A padded batch of m patterns, each with n slots."""

    points: Array  # (m, n, d)
    mask: Array  # (m, n), true where a slot holds a point.
    weights: Array  # (m,), 1 for a real pattern and 0 for one that is padding.


def observed_patterns(patterns: Any, kernel: Kernel) -> Patterns:
    """Read and pad one array, a stack of them, a ``PointSet``, or a ragged list of either.

    Concrete patterns stay in float64 NumPy.
    """
    dim = kernel.dim
    patterns = read_patterns(patterns, dim, "patterns", header_of(kernel.quality))[0]
    if isinstance(patterns, Mapping):
        raise ValueError("patterns is a dictionary. Pass its values, as a list.")
    if isinstance(patterns, list | tuple) and not patterns:
        raise ValueError(
            f"patterns is an empty list. Give at least one (n, {dim}) array; a pattern with "
            f"no points is an array of shape (0, {dim})."
        )
    if dim == 1 and type(patterns) in (list, tuple):  # An array of one number is a whole pattern.
        patterns = [p[:, None] if getattr(p, "ndim", 0) == 1 else p for p in patterns]
    points, mask = as_patterns(patterns, dim, "patterns", as_data)
    count = math.prod(mask.shape[:-1])
    size = mask.shape[-1]
    if not count:
        raise ValueError(f"patterns holds no pattern: its shape is {points.shape}.")
    if size > MAX_POINTS:
        raise ValueError(
            f"A pattern has {size} points, and the limit is {MAX_POINTS}. Split the window."
        )
    total = round_up(count, 2) if count > 1 else 1
    least_slots = 16  # Every pattern gets this many or more, so small ones share a compilation.
    padding = (0, total - count), (0, round_up(size, least_slots) - size)
    pad_points = array_module(points).pad
    points = pad_points(points.reshape(count, size, dim), (*padding, (0, 0)))
    mask = array_module(mask).pad(mask.reshape(count, size), padding)
    return Patterns(points, mask, as_float(np.arange(total) < count, "weights"))


def origin_for(kernel: Kernel, data: Patterns) -> np.ndarray:
    """Choose a ``(d,)`` origin: among the data if they lie far out and the kernel can be moved."""
    if is_traced(data) or not is_movable(kernel):
        return np.zeros(kernel.dim)
    origin = Units.of(data.points[data.mask]).origin + np.zeros(kernel.dim)
    # The origin is exact in float32, so a traced location loses no digits when it is subtracted.
    return origin.astype(np.float32).astype(float)


def placed(kernel: Kernel, data: Patterns, origin: np.ndarray) -> tuple[Kernel, Patterns]:
    """Return the kernel and the patterns, measured from ``origin`` and in the default precision.

    An impossible pattern raises an error.
    """
    points: Any = data.points
    if not is_traced(data):
        points = _onto_edges(points, kernel.quality)
        points = np.where(data.mask[..., None], points - origin, 0)
    if origin.any():
        kernel = replace(kernel, quality=translated(kernel.quality, -origin))
    kernel = as_kernel(kernel)
    data = Patterns(as_float(points, "patterns"), data.mask, as_float(data.weights, "weights"))
    return kernel, _checked(data, kernel, origin)


def _onto_edges(points: np.ndarray, quality: Quality) -> np.ndarray:
    """Undo what rounding a box's corners to float32 did to points that lay on its edge."""
    box = concrete(eagerly(box_of, quality))
    return points if box is None else onto_box(points, *box)


def _checked(patterns: Patterns, kernel: Kernel, origin: np.ndarray) -> Patterns:
    """Return ``patterns``, or raise if one has duplicate points or points outside the support.

    Under a trace such a pattern scores -inf instead, unless the call is inside ``checked``.
    """
    kernel = snapshot(kernel)
    check = functools.partial(_refuse_impossible, origin)
    if (known := concrete((patterns, kernel))) is not None:
        (points, mask, _), kernel = known
        check(points, mask, np.asarray(eagerly(_outside, kernel, points)))
    elif is_inside_checked():
        points, mask, weights = patterns
        outside = _outside(kernel, points)
        is_wrong = (outside & mask).any() | jax.vmap(has_repeat)(points, mask).any()
        weights = with_runtime_check(weights, lambda: is_wrong, check, points, mask, outside)
        return patterns._replace(weights=weights)
    return patterns


def _refuse_impossible(origin: np.ndarray, points: Any, masks: Any, outside: np.ndarray) -> None:
    """Raise for the first impossible pattern, and name its point in the user's coordinates."""
    outside = outside & masks
    for i, (x, mask) in enumerate(zip(points, masks, strict=True)):
        if outside[i].any():
            raise ValueError(
                f"Pattern {i} has {outside[i].sum()} points outside the window, the first being "
                f"{(x[outside[i]][0] + origin).tolist()}. Widen the support, or drop them."
            )
        rows, counts = np.unique(x[mask], axis=0, return_counts=True)
        if (counts > 1).any():
            twice = rows[counts > 1][0] + origin
            remedy = "Drop them, or jitter them by the rounding of the data."
            if not twice.any():
                remedy = "Drop them, or if they are padding, pass the whole PointSet with its mask."
            raise ValueError(
                f"Pattern {i} has duplicate points, such as {twice.tolist()}, which a DPP never "
                f"makes. {remedy}"
            )


@compiled()
def _outside(kernel: Kernel, points: Array) -> Array:
    return kernel.quality.log_value(points) == -jnp.inf
